"""ControlSession: commanding a controller in another process."""

import itertools
import time
from contextlib import suppress
from typing import Any, Self

import msgspec

from .. import checks
from ..bus.alarms import listed, read_alarms
from ..bus.bus import Bus, participant_of
from ..bus.requests import Requester
from ..errors import Closed, Error, NoResponder, NotFound, Timeout
from ..runtime import clock
from ..shm.controller_status import controllers
from ..shm.topology_status import supervised_controllers
from .core.levels import FORCES, Force
from .core.machine import RESET_KINDS, ResetKind
from .options import check_acknowledgement
from .remote.commands import VERSION, Command, Outcome, error_named, topic_of

_REPLY_TIME = 1.0  # beyond the deadline, to hear why it was missed
_LOGOUT_TIMEOUT = 1.0
_RETRY = 0.01
_REPEATABLE = ("login", "stop", "pause", "reset")

_numbers = itertools.count(1)


def known_controllers(bus: Bus) -> list[str]:
    """Those that live, and those that a launcher is about to start."""
    registry = participant_of(bus).registry
    registry.catch_up()
    alive = [entry.name for entry in controllers(registry) if registry.alive(entry.owner)]
    return list(dict.fromkeys([*alive, *supervised_controllers(registry)]))


class ControlSession:
    """Commands the controller of that name, which posts Login now, and Logout when this closes or its process dies.

    Each method returns once it has taken effect, between two cycles. One that the controller refuses raises
    RemoteError; one that cannot begin within `timeout` seconds raises Timeout. `state`, `paused` and `cycle` are
    the controller's as of the last command.
    """

    def __init__(self, bus: Bus, name: str, *, timeout: float | None = 5.0) -> None:
        self._bus, self._participant = bus, participant_of(bus)
        self.controller = controller = checks.name("controller", name)
        self._timeout, self._number = checks.seconds("timeout", timeout), next(_numbers)
        self._closed = False
        if controller not in (names := known_controllers(bus)):
            problem = f"on bus {bus.name!r} {checks.no_such('controller', controller, names)}"
            if listed(read_alarms(self._participant.registry).get(controller, ())):
                problem += ". The alarms that it has left can be acknowledged once it runs again"
            raise NotFound(problem)
        self._send("login")

    def start(self) -> None:
        """Go from "config" to "run". After a fault, `reset` first."""
        self._send("start")

    def stop(self) -> None:
        """Make the outputs safe, and go to "config"."""
        self._send("stop")

    def reset(self, kind: ResetKind = "warm") -> None:
        """Stop, and clear any fault and force, as `Controller.reset` does."""
        self._send("reset", mode=checks.one_of("kind", kind, RESET_KINDS))

    def pause(self) -> None:
        """Make the outputs safe, and hold the cycle and every event as it is."""
        self._send("pause")

    def step(self) -> None:
        """Run one cycle of a paused controller."""
        self._send("step")

    def resume(self) -> None:
        """Go on cycling after `pause`."""
        self._send("resume")

    def reload(self) -> tuple[str, ...]:
        """Have the controller fetch its definitions again. Returns a sentence for each change not taken."""
        return self._send("reload").notes

    def force(self, event: str, mode: Force) -> None:
        """From the next cycle: "set" holds it active, "reset" lifts that, "auto_reset" makes it so for one cycle."""
        self._send("force", event=checks.name("event", event), mode=checks.one_of("mode", mode, FORCES))

    def acknowledge(self, event: str, *, by: str | None = None, count: int | None = None) -> bool:
        """Acknowledge its alarm, and let its latch go once the condition has gone. `by` is the user's name by default.

        Given the `count` that an operator saw, it does nothing and returns False if the alarm has been raised again.
        """
        by, count = check_acknowledgement(by, count)
        return not self._send("ack", event=checks.name("event", event), by=by, count=count).is_outdated

    def close(self) -> None:
        """Log out. The controller goes on as it is."""
        self._timeout = min(self._timeout, _LOGOUT_TIMEOUT)
        with suppress(Error):  # the controller also notices when this participant has gone
            self._send("logout")
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<ControlSession {self.controller!r}{' closed' if self._closed else ''}>"

    def _send(self, verb: str, **arguments: Any) -> Outcome:
        """While the controller is being restarted, what does no harm twice is tried again."""
        if self._closed:
            raise Closed(f"the session with controller {self.controller!r} is closed")
        deadline = time.monotonic() + self._timeout
        command = Command(VERSION, verb, self._participant.id, self._number, clock.to_shared(deadline), **arguments)
        while True:
            try:
                return self._ask(command, max(0, deadline - time.monotonic()))
            except (NoResponder, Closed):
                may_repeat = verb in _REPEATABLE and time.monotonic() < deadline and not self._participant.closed
                if not (may_repeat and self.controller in supervised_controllers(self._participant.registry)):
                    raise
            time.sleep(_RETRY)

    def _ask(self, command: Command, timeout: float) -> Outcome:
        try:
            reply = self._participant.shared(Requester).request(
                topic_of(self.controller), command, timeout + _REPLY_TIME
            )
        except NoResponder:
            raise NoResponder(f"controller {self.controller!r} ended before it answered {command.verb!r}") from None
        except Timeout:
            raise Timeout(
                f"controller {self.controller!r} did not answer {command.verb!r} within {self._timeout:g} s; its "
                "process may be stopped or busy. See `shmbus status`"
            ) from None
        outcome = msgspec.convert(reply, Outcome)
        self.state, self.paused, self.cycle = outcome.state, outcome.paused, outcome.cycle
        if outcome.error:
            raise error_named(outcome.error)(outcome.message)
        return outcome
