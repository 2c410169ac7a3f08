"""run, check, demo and init."""

import os
import shlex
import sys
from pathlib import Path

import click

from ..errors import InvalidArgument
from ..text import printable
from .options import json_option, time_option
from .terminal import print_json, say

_bus_option = click.option(
    "--bus", "bus_name", metavar="NAME", help="The bus.  [default: the file's, or $SHMBUS_BUS, or 'default']"
)
_DURATION_HELP = "Stop this long after everything has started: 500ms, 10s, 5min, 2h."


@click.command()
@click.argument("file")
@time_option("--duration", help=_DURATION_HELP)
@click.option("--timestamps", is_flag=True, help="Put the time before each line.")
@click.option("--without", multiple=True, metavar="NAME", help="Leave out this table, or KIND.NAME. May be repeated.")
@_bus_option
def run(file: str, duration: float | None, timestamps: bool, without: tuple[str, ...], bus_name: str | None) -> None:
    """Run a topology: one process for each table of FILE.

    It ends when every controller's input has, or at Ctrl-C: producers stop, the queues drain, and the rest stop.
    A second Ctrl-C stops everything at once.

    \b
    Example:
      shmbus run plant.toml
      shmbus run plant.toml --duration 10s --bus trial --without hmi
      shmbus run plant.toml --timestamps >> plant.log 2>&1
    """
    _run(file, duration, bus_name, timestamps=timestamps, without=without)


def _run(
    file: str,
    duration: float | None,
    bus_name: str | None,
    *,
    timestamps: bool = False,
    without: tuple[str, ...] = (),
    greeting: str | None = None,
) -> None:
    from ..launch.flow import trace
    from ..launch.running.launcher import launch
    from ..launch.topology import Topology

    topology = Topology(file, bus_name, without=without)
    topology.check()
    remarks = []
    if greeting:
        remarks += [greeting, f"to look inside, run `shmbus top --bus {topology.bus}` in another terminal"]
    if left_out := topology.original.left_out:
        remarks.append(f"running without {', '.join(dict.fromkeys(left_out))}")
    shows_all = not (left_out or any(table.has_unseen_topics for table in topology.tables))
    warnings = trace(topology).warnings if shows_all else [each for table in topology.tables for each in table.warnings]
    remarks += [f"warning: {warning}" for warning in warnings]
    if not launch(topology, duration, timestamps=timestamps, remarks=map(printable, remarks)):
        sys.exit(1)


@click.command()
@click.argument("file")
@click.option("--mermaid", is_flag=True, help="Draw a Mermaid chart, in place of the tree.")
@_bus_option
@json_option
def check(file: str, mermaid: bool, bus_name: str | None, as_json: bool) -> None:
    """Check a topology, and draw who publishes to whom.

    For a recording it shows the header's line, and each signal's column and first values. It starts nothing, and
    runs none of your code.

    \b
    Example:
      shmbus check plant.toml
      shmbus check plant.toml --mermaid > plant.mmd
    """
    from ..launch.drawing import as_mermaid, as_tree
    from ..launch.flow import trace
    from ..launch.topology import Topology

    if mermaid and as_json:
        raise InvalidArgument("give --mermaid or --json, not both")
    topology = Topology(file, bus_name)
    topology.check()
    flow = trace(topology)
    if as_json:
        print_json(flow)
    else:
        in_ascii = not sys.stdout.encoding.startswith("utf")
        print(as_mermaid(flow) if mermaid else as_tree(flow, in_ascii=in_ascii), flush=True)
    for warning in flow.warnings:
        say(f"warning: {warning}")


@click.command()
@time_option("--duration", help=f"{_DURATION_HELP}  [default: 10s; with --web, none]")
@click.option("--web", is_flag=True, help="Run an oven with a live page, and open that.")
@click.option(
    "--bus", "bus_name", metavar="NAME", envvar="SHMBUS_BUS", help="The bus.  [default: $SHMBUS_BUS, or 'demo']"
)
def demo(duration: float | None, web: bool, bus_name: str | None) -> None:
    """Run a simulated plant for ten seconds.

    \b
    Example:
      shmbus demo
      shmbus demo --duration 1min
      shmbus demo --web
    """
    from ..launch.samples import DEMO, DEMO_WITH_PAGE

    if web:
        from .browser import open_when_served

        open_when_served(bus_name or "demo")
        greeting = "a simulated oven: on its page, set panel.setpoint to 230 to trip it. Ctrl-C ends it"
        _run(str(DEMO_WITH_PAGE), duration, bus_name, greeting=greeting)
    else:
        greeting = "a simulated oven: a 1 kHz controller, a dispatcher and two consumers"
        _run(str(DEMO), 10 if duration is None else duration, bus_name, greeting=greeting)


@click.command()
@click.argument("folder", default=".", type=click.Path(path_type=Path))
@click.option("--bus", "bus_name", metavar="NAME", default="plant", show_default=True, help="The bus that it names.")
@click.option("--systemd", is_flag=True, help="Also write a unit that runs it as a service.")
def init(folder: Path, bus_name: str, systemd: bool) -> None:
    """Write a topology to start from, and its module.

    They are plant.toml and oven.py, in FOLDER or else here. Nothing is overwritten. Given a .toml file that exists
    in place of FOLDER, --systemd writes only the unit.

    \b
    Example:
      shmbus init my-plant
      shmbus run my-plant/plant.toml
      shmbus init my-plant/plant.toml --systemd
    """
    from ..launch.samples import write_starter
    from ..shm.machine import check_remove_ipc

    topology, written = write_starter(folder, bus_name, systemd=systemd)
    *others, last = map(str, written)
    listed = f"{', '.join(others)} and {last}" if others else last
    print(printable(f"Wrote {listed}. Now try: shmbus run {shlex.quote(str(topology))}"))
    if systemd:
        print(printable(f"To run it as a service: sudo systemctl enable --now {shlex.quote(os.path.abspath(last))}"))
        if (found := check_remove_ipc(os.getuid())).level != "ok":
            say(f"warning: {found.finding}; {found.remedy}")
