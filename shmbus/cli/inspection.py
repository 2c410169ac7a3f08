"""ls, status, alarms and top. They only read."""

import itertools
import sys
import time
from collections.abc import Iterable

import click
from rich.text import Text

from ..bus.alarms import as_payloads, read_alarms
from ..bus.inspection import list_buses, snapshot
from ..bus.inspection.buses import looking_at
from ..errors import Error, InvalidArgument
from ..shm.controller_status import controllers
from ..text import byte_size, printable
from . import views
from .dashboard import Dashboard, full_screen
from .options import bus_option, json_option, time_option
from .tables import Cell, Column, Output, Table
from .terminal import key_presses, print_json, reader_has_gone, say, until_stopped

_FIRST_INTERVAL = 0.25
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 0.01, 3600
_SLICE = 0.1  # how soon `top` follows a new size of terminal, or notices that its reader has gone


@click.command()
@click.option("--bus", "bus_name", metavar="NAME", help="List only this bus.")
@json_option
def ls(bus_name: str | None, as_json: bool) -> None:
    """List the buses on this machine.

    \b
    Example:
      shmbus ls
    """
    buses = list_buses(bus_name)
    if as_json:
        print_json(buses)
    elif not buses:
        say("there is no bus; one exists while a process has it open")
    else:
        numbers = [Column(heading, "number") for heading in ("PARTICIPANTS", "TOPICS", "SUBSCRIPTIONS", "MEMORY")]
        rows: list[list[Cell | str]] = [
            [
                bus.name,
                views.state(bus.state),
                bus.owner,
                *("-" if count is None else str(count) for count in (bus.participants, bus.topics, bus.subscriptions)),
                byte_size(bus.bytes),
            ]
            for bus in buses
        ]
        table = Table([Column("BUS"), Column("STATE"), Column("OWNER"), *numbers], rows)
        Output().print(table.lines(None))  # whole names, since they are to be typed


def _check_interval(seconds: float) -> None:
    if not _SHORTEST_INTERVAL <= seconds <= _LONGEST_INTERVAL:
        raise InvalidArgument(f"--interval must be from {_SHORTEST_INTERVAL} to {_LONGEST_INTERVAL} s, not {seconds:g}")


@click.command()
@time_option("--interval", default="250ms", help="How long to measure rates and CPU for.")
@click.option("--all", "everything", is_flag=True, help="Also show system events and the bus's own topics.")
@bus_option
@json_option
def status(interval: float, everything: bool, bus_name: str | None, as_json: bool) -> None:
    """Show who is on a bus, and what needs a look.

    It only reads, so it works on a crashed bus too.

    \b
    Example:
      shmbus status --bus plant
      shmbus status --json | jq '.subscriptions[] | select(.missed > 0)'
    """
    _check_interval(interval)
    first = snapshot(bus_name)
    time.sleep(interval)
    found = snapshot(bus_name, since=first)
    if as_json:
        print_json(found)
        return
    output = Output()
    lines = [Text(f"bus {printable(found.bus)}", "bold")]
    shown = found if everything else views.abridged(found)
    if shown != found:
        lines[0] = Text.assemble(lines[0], " (--all shows system events and the bus's own topics too)")
    for table in views.tables(shown):
        lines += [Text(), *table.lines(output.width)]
    lines += [Text()] if found.findings else []
    for finding in found.findings:
        lines += output.paragraph(Text("! ", "yellow"), finding)
    output.print(lines)


@click.command()
@bus_option
@json_option
def alarms(bus_name: str | None, as_json: bool) -> None:
    """List the alarms that are active or not yet acknowledged, gravest first.

    \b
    Example:
      shmbus alarms --bus plant
    """
    with looking_at(bus_name) as registry:
        listed = as_payloads(read_alarms(registry))
        alive = {entry.name for entry in controllers(registry) if registry.alive(entry.owner)}
    if as_json:
        print_json(listed)
    elif listed:
        Output().print(views.alarms(listed).lines(None))  # whole names, since they are to be typed
    else:
        say("no alarms" if alive else "no alarms, and no controller to raise one")
    for name in sorted({each["controller"] for each in listed} - alive):
        say(f"controller {name!r} is not running, so its alarms are as it left them")


@click.command()
@time_option("--interval", default="1s", help="The time between updates.")
@click.option("-n", "--count", type=click.IntRange(min=1), metavar="N", help="Print N updates, and end.")
@bus_option
@json_option
def top(interval: float, count: int | None, bus_name: str | None, as_json: bool) -> None:
    """Watch a bus, live.

    It fills the terminal until q or Ctrl-C. With --count, --json or no terminal it prints one update after another.

    \b
    Example:
      shmbus top --bus plant
      shmbus top --json --interval 10 >> plant.jsonl
    """
    _check_interval(interval)
    with until_stopped():
        output, board = Output(), Dashboard(snapshot(bus_name))
        pauses = itertools.chain([min(interval, _FIRST_INTERVAL)], itertools.repeat(interval))
        if sys.stdout.isatty() and not (count or as_json or output.console.is_dumb_terminal):
            _fill_the_screen(output, board, pauses)
            return
        for pause in itertools.islice(pauses, count and min(count, sys.maxsize)):
            for seconds in _slices(pause):
                time.sleep(seconds)
                if reader_has_gone():
                    return
            board.update(snapshot(bus_name, since=board.latest))
            if as_json:
                print_json(board.latest, indent=None)
            else:
                output.print([*board.lines(output.width, None), Text()])


def _fill_the_screen(output: Output, board: Dashboard, pauses: Iterable[float]) -> None:
    """It outlasts the bus, so that it can be left running while that is restarted."""
    with key_presses() as wait_for_keys, full_screen(output) as draw:
        for pause in pauses:
            drawn_for = None
            for seconds in _slices(pause):
                if (size := output.console.size) != drawn_for:
                    draw(board.lines(*size))
                    drawn_for = size
                if b"q" in wait_for_keys(seconds).lower():
                    return
            try:
                board.update(snapshot(board.latest.bus, since=board.latest))
            except Error as error:
                board.trouble = str(error)


def _slices(seconds: float) -> Iterable[float]:
    deadline = time.monotonic() + seconds
    while seconds > 0:
        yield min(seconds, _SLICE)
        seconds = deadline - time.monotonic()
