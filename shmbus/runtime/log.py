"""The library's log. Writing to it never raises, never runs a handler under the guard, and escapes others' text."""

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ..text import printable
from .guard import outside_guard
from .signals import as_the_user

_DEBUG, _INFO, _WARNING, _ERROR = 10, 20, 30, 40


class _Here(threading.local):
    hand_over: Callable[[Callable[[], object]], None] | None = None  # to a scribe


here = _Here()


def debug(message: str, *values: object) -> None:
    outside_guard(partial(_send, _DEBUG, message, values, None))


def info(message: str, *values: object) -> None:
    outside_guard(partial(_send, _INFO, message, values, None))


def warning(message: str, *values: object) -> None:
    outside_guard(partial(_send, _WARNING, message, values, None))


def error(message: str, *values: object, cause: BaseException | None = None) -> None:
    """With the traceback of `cause`."""
    outside_guard(partial(_send, _ERROR, message, values, cause))


def exception(message: str, *values: object) -> None:
    error(message, *values, cause=sys.exception())


def show() -> None:
    """For a worker of the library's own, whose output is the log."""
    import logging

    logging.basicConfig(format="%(message)s")
    logging.getLogger("shmbus").setLevel(_INFO)


def _send(level: int, message: str, values: tuple[object, ...], cause: BaseException | None) -> None:
    write = partial(_write, level, message, values, cause)
    here.hand_over(write) if here.hand_over else write()


def _write(level: int, message: str, values: tuple[object, ...], cause: BaseException | None) -> None:
    outlasts_exit = threading.current_thread() is not threading.main_thread()  # else SystemExit means what it says
    with suppress(BaseException if outlasts_exit else Exception):  # there is nowhere left to say so
        import logging
        import traceback

        logger = logging.getLogger("shmbus")
        if not logger.isEnabledFor(level):
            return
        text = printable(message % values if values else message, keep_newlines=True)
        details = (type(cause), cause, cause.__traceback__) if cause is not None else None
        record = logger.makeRecord(logger.name, level, __file__, 0, text, (), details)
        if cause is not None:
            record.exc_text = printable("".join(traceback.format_exception(cause)).rstrip(), keep_newlines=True)
        with as_the_user():
            logger.handle(record)
