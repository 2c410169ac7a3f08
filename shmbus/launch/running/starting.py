"""Starting a topology's tables in order."""

import time
from collections.abc import Sequence
from typing import get_args

from ...links.times import show_seconds
from ..table import Role
from . import backlog
from .draining import drain
from .loop import Loop
from .supervisor import Supervisor

_SLOW_START = 10.0
_WAIT_FOR_OPTIONAL = 5.0


def start(loop: Loop) -> None:
    _outwait_orphans(loop)
    waiting = backlog.describe(backlog.look_at(loop.bus))
    for each in waiting:
        loop.console.say(f"an earlier run left a backlog of {each}")
    if inherited := _retained_signals(loop):
        loop.console.say(f"signals begin with the retained values that were already on {', '.join(inherited)}")
    for role in get_args(Role):
        _start_together(loop, loop.with_role(role))
        if waiting and not loop.must_end():
            drain(loop, loop.must_end)


def _retained_signals(loop: Loop) -> list[str]:
    """Those that nobody is publishing, such as the set points of an earlier run."""
    wanted = {topic for each in loop.with_role("producer") for topic in each.table.patterns}
    seen = backlog.look_at(loop.bus) if wanted else None
    return [each.name for each in (seen.topics if seen else ()) if each.name in wanted and not each.publishers]


def _outwait_orphans(loop: Loop) -> None:
    """Their wardens end them within a second. Until then they hold the names that this run needs."""

    def orphans() -> list[str]:
        return backlog.orphans(backlog.look_at(loop.bus))

    if names := orphans():
        loop.console.say(f"waiting for what a killed launcher has left to end: {', '.join(names)}")
        deadline = time.monotonic() + loop.topology.settings.drain_timeout
        loop.until(lambda: loop.must_end() or time.monotonic() > deadline or not orphans())


def _start_together(loop: Loop, supervisors: Sequence[Supervisor]) -> None:
    for supervisor in supervisors:
        if loop.must_end():
            return
        supervisor.start()
    began, required = time.monotonic(), [each for each in supervisors if each.table.policy.required]

    def late(among: Sequence[Supervisor]) -> list[Supervisor]:
        return [] if loop.must_end() else [each for each in among if not _is_settled(each, loop.bus)]

    loop.until(lambda: not late(required) or time.monotonic() > began + _SLOW_START)
    for supervisor in late(required):
        supervisor.say(f"is not ready after {show_seconds(_SLOW_START)}; the others wait for it")
    loop.until(lambda: not late(required))
    # One that is not required gets a moment too, so that it misses nothing if all is well with it.
    deadline = time.monotonic() + _WAIT_FOR_OPTIONAL
    loop.until(lambda: all(each.ending for each in late(supervisors)) or time.monotonic() > deadline)
    for supervisor in late(supervisors):
        supervisor.was_absent = True
        supervisor.say("is not ready; it is not required, so the others go ahead")
        if supervisor.table.ready:  # nobody will look for it on the bus again
            supervisor.note_ready()


def _is_settled(supervisor: Supervisor, bus: str) -> bool:
    """Ready, or never going to be. A program of the user's does not report, but the bus shows how far it is."""
    if not supervisor.has_been_ready and supervisor.table.ready in ("joined", "subscribed"):
        find = backlog.participants_of if supervisor.table.ready == "joined" else backlog.subscriptions_of
        if find(supervisor, backlog.look_at(bus)):
            supervisor.note_ready()
    return supervisor.has_been_ready or supervisor.has_ended
