"""record, replay, bridge and metrics."""

import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ..bus.bus import Bus
from ..errors import InvalidArgument
from ..links import extras
from ..links.tables import BUFFER, DEPTH, BridgeTable, MetricsTable, RecorderTable, ReplayTable
from ..links.tally import Tally
from ..runtime.threads import start_thread
from ..shm import names
from .options import bus_option, json_option, max_payload_option, time_option
from .terminal import print_json, say, until_stopped

_HERE = Path()


def _queue_options(command: Callable[..., None]) -> Callable[..., None]:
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
def running() -> Iterator[threading.Event]:
    """Shows the log, and gives the event that a signal sets: from a thread, as this one may hold the event's lock."""
    logger = logging.getLogger("shmbus")
    stopping, handler, level = threading.Event(), _Say(), logger.level

    def stop() -> None:
        start_thread("shmbus stop", stopping.set)

    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with until_stopped(stop):
            yield stopping
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _report(tally: Tally, as_json: bool) -> None:
    if as_json:
        print_json(dict(tally))
    else:
        say(tally.summary())


@click.command()
@click.argument("file")
@click.argument("patterns", metavar="[PATTERN]...", nargs=-1)
@click.option("-n", "--count", type=click.IntRange(min=0), metavar="N", help="End after N occurrences.")
@click.option(
    "--encoding",
    type=click.Choice(["msgpack", "json"]),
    default="msgpack",
    show_default=True,
    help="JSON is for viewers such as Foxglove.",
)
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
@_queue_options
@max_payload_option
@bus_option
@json_option
def record(
    patterns: tuple[str, ...], max_payload: int | None, bus_name: str | None, as_json: bool, **settings: Any
) -> None:
    """Record occurrences in an MCAP file.

    It runs until Ctrl-C or SIGTERM. The default PATTERN is '**'. {time} in FILE stands for the time of the start.

    \b
    Example:
      shmbus record run.mcap 'oven.**' --bus plant
    """
    table = RecorderTable(topics=patterns or ("**",), **settings)
    table.check(_HERE)
    from ..links.files import recorder

    with running() as stopping, Bus(bus_name, participant="record", max_payload=max_payload) as bus:
        path = table.path(_HERE)
        started = f"listening to {' '.join(table.topics)} on bus {bus.name!r}, and recording to {path}"
        _report(recorder.record(bus, table, path, lambda: say(started), stopping), as_json)


@click.command()
@click.argument("file")
@click.argument("patterns", metavar="[PATTERN]...", nargs=-1)
@click.option("--speed", default=1.0, show_default=True, help="A factor; 0 is as fast as the subscribers can take it.")
@max_payload_option
@bus_option
@json_option
def replay(
    file: str, patterns: tuple[str, ...], speed: float, max_payload: int | None, bus_name: str | None, as_json: bool
) -> None:
    """Publish a recording again, in its order and at its pace.

    With a PATTERN, only the topics that match. Start the subscribers first.

    \b
    Example:
      shmbus replay run.mcap --speed 10 --bus rehearsal
    """
    table = ReplayTable(file, patterns or ("**",), speed)
    table.check(_HERE)
    from ..links.files.replay import replay as play

    with running() as stopping, Bus(bus_name, participant="replay", max_payload=max_payload) as bus:
        with _progress_bar() as progress:
            tally = play(bus, table, Path(file), lambda: None, stopping, progress)
        _report(tally, as_json)


@contextmanager
def _progress_bar() -> Iterator[Callable[[float, int], None] | None]:
    if not sys.stderr or not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = ("replaying", BarColumn(), TaskProgressColumn(), "{task.fields[count]:,}", TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task("", total=1, count=0)
        yield lambda done, count: bar.update(task, completed=done, count=count)


@click.command()
@click.option("--url", required=True, envvar="NATS_URL", metavar="URL", help="As nats://HOST:4222.  [or $NATS_URL]")
@click.option("--out", "outgoing", multiple=True, metavar="PATTERN", help="Send these topics. May be repeated.")
@click.option("--in", "incoming", multiple=True, metavar="PATTERN", help="Bring in these topics. May be repeated.")
@click.option("--prefix", default="", metavar="SUBJECT", help="Put this before every subject.")
@click.option("--jetstream", is_flag=True, help="Lose nothing in an outage. Give it at both ends.")
@click.option("--stream", default="shmbus", show_default=True, metavar="NAME", help="The JetStream stream.")
@click.option("--domain", default="", metavar="NAME", help="Its JetStream domain, if URL is a leaf node.")
@click.option("--name", default="bridge", show_default=True, help="What it resumes under, with --jetstream.")
@time_option(
    "--connect-timeout",
    default="3s",
    help="How long to try at the start; 'inf' is for ever. Later outages are always waited out.",
)
@_queue_options
@max_payload_option
@bus_option
@json_option
def bridge(name: str, max_payload: int | None, bus_name: str | None, as_json: bool, **settings: Any) -> None:
    """Join this bus to others through a NATS server.

    Credentials come from $NATS_USER and $NATS_PASSWORD, $NATS_TOKEN, or the file $NATS_CREDS; TLS from the files
    $NATS_CA, $NATS_CERT and $NATS_KEY.

    \b
    Example:
      shmbus bridge --url nats://hub:4222 --out 'oven.**' --in 'orders.**' --jetstream
    """
    table = BridgeTable(**settings)
    table.check(_HERE)
    from ..links.bridge.running import bridge as carry

    with running() as stopping, Bus(bus_name, participant="bridge", max_payload=max_payload) as bus:
        ways = [f"{way} {' '.join(each)}" for way, each in (("out", table.outgoing), ("in", table.incoming)) if each]
        started = f"bridging bus {bus.name!r} and {table.url}: {', '.join(ways)}"
        _report(carry(bus, table, name, lambda: say(started), stopping), as_json)


@click.command()
@click.option("--listen", metavar="[HOST:]PORT", help="Serve them over HTTP, on loopback unless HOST is given.")
@bus_option
@json_option
def metrics(listen: str | None, bus_name: str | None, as_json: bool) -> None:
    """Print a bus's metrics for Prometheus, or serve them.

    It only reads, so it works on a crashed bus too.

    \b
    Example:
      shmbus metrics --bus plant --listen 9464
    """
    extras.require("metrics")
    from ..links.metrics import samples, serve, text

    if as_json:
        if listen is not None:
            raise InvalidArgument("give --listen or --json, not both")
        print_json(samples(bus_name))
        return
    if listen is None:
        click.echo(text(bus_name).encode(), nl=False)
        return
    MetricsTable(listen).check(_HERE)
    name = names.bus_name(bus_name)
    with running() as stopping:
        serve(name, listen, lambda url: say(f"listening on {url} for bus {name!r}"), stopping)
