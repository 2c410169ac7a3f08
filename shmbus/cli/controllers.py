"""The commands that steer a running controller."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from ..bus.bus import Bus
from ..bus.inspection.buses import looking_at
from ..control.core.machine import RESET_KINDS, ResetKind
from ..control.remote.commands import VERBS
from ..control.session import ControlSession, known_controllers
from ..errors import Error
from ..text import printable
from .options import bus_option, time_option

_timeout_option = time_option("--timeout", default="5s", help="How long to wait for a gap between two cycles.")
_event_argument = click.argument("target", metavar="CONTROLLER.EVENT")


@click.command()
@_event_argument
@click.argument("mode", type=click.Choice(["set", "reset", "auto-reset"]))
@bus_option
@_timeout_option
def force(target: str, mode: Any, bus_name: str | None, timeout: float) -> None:
    """Hold an event active (set), lift that (reset), or make it active for one cycle (auto-reset).

    \b
    Example:
      shmbus force oven.overtemp set --bus plant
    """
    with _session_for(target, bus_name, timeout) as (session, event):
        session.force(event, mode.replace("-", "_"))
        if session.state != "run" or session.paused:
            click.echo(f"shmbus: {_describe(session)}, so this shows only once it runs a cycle", err=True)


@click.command()
@_event_argument
@click.option("--by", metavar="NAME", help="Who acknowledges it.  [default: your user name]")
@click.option("--count", type=click.IntRange(min=1), metavar="N", help="Only if the alarm's count is still N.")
@bus_option
@_timeout_option
def ack(target: str, by: str | None, count: int | None, bus_name: str | None, timeout: float) -> None:
    """Acknowledge an alarm. A latched event then ends as soon as its condition is gone.

    \b
    Example:
      shmbus ack oven.overtemp --bus plant
    """
    with _session_for(target, bus_name, timeout) as (session, event):
        if not session.acknowledge(event, by=by, count=count):
            raise Error(f"the count of {target} is not {count}, so nothing was acknowledged; see `shmbus alarms`")


@click.command()
@click.argument("controller")
@click.argument("verb", type=click.Choice(VERBS))
@click.option("--kind", type=click.Choice(RESET_KINDS), help="The kind of reset.  [default: warm]")
@bus_option
@_timeout_option
def control(controller: str, verb: str, kind: ResetKind | None, bus_name: str | None, timeout: float) -> None:
    """Change a controller's state, or have it read its definitions again.

    \b
    Example:
      shmbus control oven pause --bus plant
      shmbus control oven reset --kind cold
    """
    if kind and verb != "reset":
        raise click.UsageError("--kind goes only with reset")
    with (
        _join(bus_name) as bus,
        ControlSession(bus, controller, timeout=timeout) as session,
    ):
        notes = getattr(session, verb)(*([kind] if kind else []))
        click.echo("\n".join([_describe(session), *map(printable, notes or ())]))


def _join(bus_name: str | None) -> Bus:
    with looking_at(bus_name):  # an unknown bus is an error, and is not created
        return Bus(bus_name, participant="shmbus-control")


@contextmanager
def _session_for(target: str, bus_name: str | None, timeout: float) -> Iterator[tuple[ControlSession, str]]:
    if "." not in target.strip("."):
        raise click.UsageError(f"name the event as CONTROLLER.EVENT, such as oven.overtemp, not {target!r}")
    with _join(bus_name) as bus:
        matching = [name for name in known_controllers(bus) if target.startswith(f"{name}.")]  # names may have dots
        controller = max(matching, key=len, default=target.rpartition(".")[0])
        with ControlSession(bus, controller, timeout=timeout) as session:
            yield session, target.removeprefix(f"{controller}.")


def _describe(session: ControlSession) -> str:
    state = "paused" if session.paused else f"in {session.state}"
    return f"{printable(session.controller)} is {state} after cycle {session.cycle}"
