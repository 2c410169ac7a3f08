"""record, replay and export."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ..bus.bus import Bus
from ..errors import Damaged
from ..links.files.tables import RecorderTable, ReplayTable
from ..runtime.stop_signals import handling_stop_signals
from .linking import HERE, queue_options, report, running, showing_the_log
from .options import bus_option, json_option, max_payload_option, time_option
from .terminal import say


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
@click.option("--trigger", multiple=True, metavar="PATTERN", help="Write only around these topics. May be repeated.")
@time_option("--before", help="How much to keep from before a trigger.  [default: 10s]")
@time_option("--after", help="And from after it.  [default: 10s]")
@time_option("--split-time", help="Begin a new file this often.")
@click.option("--split-size", metavar="SIZE", help="Begin a new file at this size, such as 100MB.")
@click.option("--keep", type=int, metavar="N", help="Remove its own oldest files beyond N.")
@queue_options
@max_payload_option
@bus_option
@json_option
def record(
    patterns: tuple[str, ...], max_payload: int | None, bus_name: str | None, as_json: bool, **settings: Any
) -> None:
    """Record occurrences in an MCAP file.

    It runs until Ctrl-C or SIGTERM. The default PATTERN is '**'. {time} in FILE stands for the time of its start.

    \b
    Example:
      shmbus record run.mcap 'oven.**' --bus plant
      shmbus record 'trip-{time}.mcap' --trigger oven.overtemp --before 30s
      shmbus record 'run-{time}.mcap' --split-time 1h --keep 24
    """
    table = RecorderTable(topics=patterns or ("**",), **settings)
    table.check(HERE)
    from ..links.files import recorder

    with running() as stopping, Bus(bus_name, participant="record", max_payload=max_payload) as bus:
        path = table.path(HERE)
        started = f"listening to {' '.join(table.topics)} on bus {bus.name!r}, and recording to {path}"
        started += f" around {' '.join(table.trigger)}" if table.trigger else ""
        report(recorder.record(bus, table, path, lambda: say(started), stopping), as_json)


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
    table.check(HERE)
    from ..links.files.replay import replay as play

    with running() as stopping, Bus(bus_name, participant="replay", max_payload=max_payload) as bus:
        with _progress_bar() as progress:
            tally = play(bus, table, Path(file), lambda: None, stopping, progress)
        report(tally, as_json)


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.argument("out", type=click.Path(path_type=Path))
@click.argument("patterns", metavar="[PATTERN]...", nargs=-1)
@click.option("--overwrite", is_flag=True, help="Replace OUT if it exists.")
@json_option
def export(file: Path, out: Path, patterns: tuple[str, ...], overwrite: bool, as_json: bool) -> None:
    """Write a recording as a table, in a .csv or .parquet file.

    With a PATTERN, only the topics that match.

    \b
    Example:
      shmbus export run.mcap run.parquet 'drive.*'
    """
    from ..links.files.export.exporting import export as write_table

    with showing_the_log(), handling_stop_signals(lambda number: sys.exit(128 + number)):
        tally = write_table(file, out, patterns, overwrite=overwrite)
    report(tally, as_json)
    if tally["damaged"] or tally["unreadable"]:
        raise Damaged(f"not all of {file} could be read; {out} has the rest")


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
