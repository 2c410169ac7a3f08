"""The thread that takes a controller's remote commands, and keeps track of their sessions."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import msgspec

from ... import checks
from ...bus.inbox import Inbox
from ...bus.member import Member
from ...bus.options import WAIT_MODES
from ...bus.replies import Replier, serving_options
from ...errors import Error, InvalidArgument, NotFound, RemoteError, Timeout
from ...runtime import clock
from ...runtime.threads import start_service
from ...shm import entries
from ..core.definitions import Tables
from ..core.levels import FORCES, Level
from ..core.machine import RESET_KINDS
from ..running.engine import Engine
from ..running.fault_handling import Refusal
from ..system_events import SystemEvent
from .commands import VERBS, VERSION, Command, Outcome, name_of_error, topic_of

_SESSION_CHECK = 0.2


class Reload(NamedTuple):
    """`notes` go to whoever asked for it, and `on_loaded` is called before they hear that it has taken effect."""

    events: Tables
    responses: Tables
    signals: Tables | None = None
    outputs: Tables | None = None
    notes: tuple[str, ...] = ()
    on_loaded: Callable[[], object] = tuple


class CommandServer:
    def __init__(self, engine: Engine, reload: Callable[[], Reload] | None) -> None:
        self.reload, self._engine, participant = reload, engine, engine.participant
        self._registry, self._replier, self._name = participant.registry, participant.shared(Replier), engine.name
        self._turns, self._life, self._cycle, self._machine = engine.turns, engine.life, engine.cycle, engine.machine
        self._announcer = engine.announcer
        self._sessions: dict[tuple[int, int], dict[str, Any]] = {}
        self._requests = Inbox(participant)
        self._requests.shuns_signals = True
        self._thread: threading.Thread | None = None

    def open(self) -> None:
        """Commands wait for `start`."""
        options = serving_options(topic_of(self._name))._replace(wait_mode=WAIT_MODES.index("sleep"))
        self._requests.join(Member(options))

    def start(self) -> None:
        what = f"commanding {self._name!r}"
        self._thread = self._thread or start_service("shmbus-commands", what, self._serve, runs_users_code=True)

    def close(self, patience: float) -> None:
        """The command in progress still gets its reply."""
        self._requests.interrupt()
        if self._thread and self._thread is not threading.current_thread():
            self._thread.join(patience)
        self._requests.close(f"controller {self._name!r} is closed", clean=True)

    def _serve(self) -> None:
        while not self._turns.closed:
            request = self._requests.receive(_SESSION_CHECK if self._sessions else None)
            self._log_out_the_dead()
            if request and not request.missed:
                self._replier.answer(self._answer, request)

    def _answer(self, data: Any) -> Outcome:
        error = message = ""
        news: dict[str, Any] = {}
        try:
            if data["version"] != VERSION:
                raise RemoteError(f"it takes commands of version {VERSION}; use the shmbus that it was started with")
            command = msgspec.convert(data, Command)
            news = self._carry_out(msgspec.structs.replace(command, deadline=clock.from_shared(command.deadline)))
        except Exception as raised:
            error = name_of_error(raised)
            message = str(raised) if isinstance(raised, Error) else f"{type(raised).__name__}: {raised}"
        return Outcome(self._machine.state, self._machine.paused, self._machine.cycle, error, message, **news)

    def _carry_out(self, command: Command) -> dict[str, Any]:
        """Returns any further fields of the outcome."""
        life, session = self._life, (command.participant, command.session)
        actions: dict[str, Callable[[], Refusal]] = {
            "start": life.start,
            "stop": life.stop,
            "reset": lambda: life.reset(checks.one_of("kind", command.mode, RESET_KINDS)),
            "pause": lambda: life.pause(True),
            "resume": lambda: life.pause(False),
            "force": lambda: self._engine.force(self._level(command), checks.one_of("mode", command.mode, FORCES)),
            "logout": lambda: self._log_out(session, "closed"),
        }
        if command.verb == "login":
            self._log_in(session, command.deadline)
        elif command.verb == "step":
            self._step(command)
        elif command.verb == "reload":
            return {"notes": self._reload(command.deadline)}
        elif command.verb == "ack":
            by = command.by or self._sessions.get(session, {}).get("participant", "")
            acknowledge = partial(self._engine.acknowledge, command.event, by, command.count)
            return {"is_outdated": not self._turns.between_cycles(acknowledge, command.deadline)}
        elif command.verb in actions:
            self._between_cycles(command, actions[command.verb])
        else:
            raise InvalidArgument(checks.no_such("command", command.verb, VERBS))
        return {}

    def _reload(self, deadline: float) -> tuple[str, ...]:
        if self.reload is None:
            raise NotFound(f"controller {self._name!r} has nothing to reload: it has no topology and no on_reload")
        reload = self.reload()
        self._engine.loader.load(reload.events, reload.responses, reload.signals, reload.outputs, deadline)
        reload.on_loaded()
        return reload.notes

    def _between_cycles(self, command: Command, action: Callable[[], Refusal]) -> None:
        if (refusal := self._turns.between_cycles(action, command.deadline)) is not None:
            raise RemoteError(f"controller {self._name!r} did not {command.verb}: {refusal}")

    def _level(self, command: Command) -> Level:
        events = self._machine.levels
        if command.event not in events:
            raise NotFound(f"controller {self._name!r}: {checks.no_such('event', command.event, list(events))}")
        return events[command.event]

    def _step(self, command: Command) -> None:
        cycle, done = self._cycle, threading.Event()

        def allow() -> Refusal:
            if not self._machine.paused:
                return "it is not paused; pause it first"
            refusal = self._life.complete_start()
            cycle.single_step = None if refusal else done
            return refusal

        self._between_cycles(command, allow)
        while not done.wait(min(_SESSION_CHECK, command.deadline - time.monotonic())):
            if self._turns.closed or not self._machine.paused or time.monotonic() >= command.deadline:
                cycle.single_step = None
                raise Timeout(f"controller {self._name!r} did not complete a cycle in the time allowed")

    def _log_in(self, session: tuple[int, int], deadline: float) -> None:
        entry = self._registry.catch_up().get(entries.Participant, session[0])
        if entry and session not in self._sessions:
            who = {"participant": entry.name, "pid": entry.pid}
            self._turns.between_cycles(lambda: self._announcer.post(SystemEvent.Login, **who), deadline)
            self._sessions[session] = who

    def _log_out(self, session: tuple[int, int], reason: str) -> None:
        if who := self._sessions.pop(session, None):
            self._announcer.post(SystemEvent.Logout, **who, reason=reason)

    def _log_out_the_dead(self) -> None:
        with suppress(Timeout):  # tried again at the next check
            for session in [session for session in self._sessions if not self._registry.alive(session[0])]:
                self._turns.between_cycles(partial(self._log_out, session, "died"), time.monotonic() + _SESSION_CHECK)
