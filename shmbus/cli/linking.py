"""What the commands that run a link share."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from ..links.tables import BUFFER, DEPTH
from ..links.tally import Tally
from ..runtime.threads import start_thread
from .terminal import print_json, say, until_stopped

HERE = Path()


def queue_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--overflow", type=click.Choice(["overrun", "block"]), default="overrun", help="Beyond that."),
        click.option("--buffer", default=BUFFER, show_default=True, help="Bytes that may wait, from each sender."),
        click.option("--depth", default=DEPTH, show_default=True, help="Occurrences that may wait, from each sender."),
    ):
        command = option(command)
    return command


class _Say(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def showing_the_log() -> Iterator[None]:
    logger = logging.getLogger("shmbus")
    handler, level = _Say(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def running() -> Iterator[threading.Event]:
    """Shows the log, and gives the event that a signal sets: from a thread, as this one may hold the event's lock."""
    stopping = threading.Event()

    def stop() -> None:
        start_thread("shmbus stop", stopping.set)

    with showing_the_log(), until_stopped(stop):
        yield stopping


def report(tally: Tally, as_json: bool) -> None:
    if as_json:
        print_json(dict(tally))
    else:
        say(tally.summary())
