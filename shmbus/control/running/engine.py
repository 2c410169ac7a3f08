"""Engine: the working part of a controller, which puts all the others together."""

import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ... import checks
from ...bus.participant import Participant
from ...errors import Closed, Duplicate, InvalidArgument, NotFound, Timeout
from ...patterns.event_board import EventBoard
from ...payloads.arrays import import_numpy_ahead
from ...runtime import log
from ...runtime.scribe import Scribe
from ...shm.access import user_name
from ..core.alarms import is_alarm
from ..core.levels import Force, Level
from ..core.machine import Machine
from ..publishing.announcer import Announcer
from ..publishing.annunciator import Annunciator
from ..publishing.listing import Listing
from ..publishing.outlets import Outlets
from ..publishing.reports import Reports
from .cycle import Cycle, Functions
from .lifecycle import Lifecycle
from .loading import Loader
from .pacing import Pacer
from .realtime import RealTime
from .safety import Safety
from .sampling import Sampling
from .termination import Termination
from .turns import Turns
from .watchdog import Watchdog

CLOSE_PATIENCE = 2.0  # for a cycle or a thread that may be stuck

_TURN_POLL = 0.0002


class Settings(NamedTuple):
    """The options of `Controller`, checked."""

    name: str
    provider: int
    period: float
    watchdog: float | None
    sensitivity: int
    cycle_events: bool
    real_time: RealTime


class Engine:
    """`open` it, and `end` it however that ends."""

    def __init__(self, participant: Participant, settings: Settings) -> None:
        self.participant, self.settings, self.name = participant, settings, settings.name
        self.machine, self.watchdog = Machine(), Watchdog(settings.watchdog, settings.sensitivity)
        self.closers: list[Callable[[], object]] = []  # each may be repeated
        self.is_running = False
        self.on_run: Callable[[], object] = tuple  # called with the turn, before the start
        self._scribe = Scribe()
        self.turns = Turns(settings.name, self._scribe)
        self._is_open = self._has_warned = False

    def open(self) -> None:
        participant, name, machine, watchdog = self.participant, self.name, self.machine, self.watchdog
        period_ns = math.ceil(round(self.settings.period * 1e9, 3))
        import_numpy_ahead()  # a function may receive an array in any cycle
        user_name(os.getuid())  # or acknowledge an alarm
        self.closers.append(self._scribe.close)
        self._scribe.start()
        listing = Listing(participant, self.end)
        self.closers.append(partial(participant.parts.close, f"controller {name!r} is closed", listing))
        status = listing.enter(name, period_ns)
        system_outlets, outlets = (Outlets(participant, name, patient=not period_ns) for _ in range(2))
        self.closers += [system_outlets.close, outlets.close]
        board, provider = participant.shared(EventBoard), self.settings.provider
        self.announcer = Announcer(machine, system_outlets, board, provider, self.settings.cycle_events)
        alarms = Annunciator(participant, name, machine, patient=not period_ns)
        self.reports = Reports(machine, outlets, status, alarms)
        self.closers.append(alarms.close)
        alarms.open()
        self.sampling = sampling = Sampling(participant, name, machine.signals)
        self.closers.append(sampling.close)
        safety = Safety(self.reports, may_wait=not period_ns)
        self.life = life = Lifecycle(name, machine, self.announcer, self.reports, watchdog, safety)
        self.cycle = Cycle(name, period_ns, machine, life, self.announcer, self.reports, status, watchdog, sampling)
        self.loader = Loader(name, machine, life, outlets, sampling, self.reports, self.turns)
        self._termination = Termination(lambda: safety.is_wanted, self.end_run)
        self.loader.on_installed = self._termination.take_if_wanted
        self.pacer = Pacer(machine, self.cycle, life, self.turns, self.reports.transmitter)
        self.closers.append(partial(watchdog.close, CLOSE_PATIENCE))
        stand_in = self.turns.stand_in_for
        watchdog.watch(
            lambda fault: stand_in(partial(life.faults.fail_from_outside, fault)),
            partial(stand_in, life.faults.end_from_outside),
            partial(stand_in, life.faults.skip_on_fault_from_outside),
        )
        self._is_open = True

    def run(self, functions: Functions, end_on_fault: bool) -> None:
        def run_cycles() -> None:
            try:
                self.is_running, self.life.has_ended = True, False
                self.on_run()
                self.sampling.catch_up()
                with self.settings.real_time.applied(self.settings.period):
                    try:
                        self.pacer.run(
                            functions,
                            self.reports.memory if self.reports.memory.is_shared else None,
                            end_on_fault=end_on_fault,
                        )
                    finally:
                        self._end_life(process)
            finally:
                try:
                    self._end_life(process)  # again, if that was interrupted
                finally:
                    self.is_running = False
                    self.watchdog.expect_end(False)

        process = os.getpid()
        self._termination.outliving(partial(self._with_turn, run_cycles))

    def _end_life(self, process: int) -> None:
        if os.getpid() == process:  # a child that a function has forked leaves the outputs to its parent
            try:
                self.life.faults.settle()
            finally:
                self.life.end()

    def end_run(self) -> None:
        self.pacer.end()
        if self.is_running:
            self.watchdog.expect_end(True)

    def step(self, functions: Functions) -> bool:
        completed: list[bool] = []

        def tick() -> None:
            if not (self.life.has_started or self._has_warned):
                self._has_warned = True
                log.warning("controller %r is in config, where step() does nothing; call start() first", self.name)
            self.sampling.catch_up()
            try:
                completed.append(self.cycle.tick(functions))
            except KeyboardInterrupt:  # its caller may go on stepping, or never come back
                if self.machine.state == "run":
                    self.life.make_safe("shutdown")
                raise

        self._with_turn(tick)
        return completed[0]

    def force(self, level: Level, mode: Force) -> None:
        def apply() -> None:
            _check_defined(level)
            level.set_force(mode)
            self.reports.note(level)

        self.turns.between_cycles(apply)

    def acknowledge(self, event: Level | str, by: str, count: int | None) -> bool:
        """By name, it may also be an alarm whose event has been removed. False if `count` is not the latest."""

        def apply() -> bool:
            level = self.machine.levels.get(event) if isinstance(event, str) else _check_defined(event)
            name = event if isinstance(event, str) else event.definition.name
            alarm = self.machine.alarms.alarms.get(name)
            if level is None and alarm is None:
                raise NotFound(f"controller {self.name!r}: {checks.no_such('event', name, list(self.machine.levels))}")
            if count is not None and not (alarm or (level and is_alarm(level.definition))):
                raise InvalidArgument(f"event {name!r} is of severity 'info', so it is no alarm and has no count")
            if count is not None and count != (alarm.count if alarm else 0):
                return False
            if level:
                level.acknowledge()
                self.reports.note(level)
            self.reports.alarms.acknowledge(name, by)
            return True

        return self.turns.between_cycles(apply)

    def end(self, reason: str, inherited: bool = False) -> None:
        try:
            if self._is_open and not self.turns.closed:
                self.pacer.end()
                if not inherited:
                    self._end_in_good_order()
        finally:
            self.turns.closed = self.turns.closed or reason
            self.machine.epoch += 1
            for close in [] if inherited else self.closers[::-1]:
                close()
            self.closers = []

    def _end_in_good_order(self) -> None:
        self.watchdog.expect_end(True)
        with suppress(Timeout, Closed):
            self.turns.between_cycles(self.life.end, time.monotonic() + CLOSE_PATIENCE)

    def _with_turn(self, work: Callable[[], None]) -> None:
        while True:
            self.turns.check_open()
            if self.is_running or self.turns.is_mine():
                raise Duplicate(f"controller {self.name!r} is already running its cycles, or one of its handlers")
            if self.turns.attempt(work):
                return
            time.sleep(_TURN_POLL)


def _check_defined(level: Level) -> Level:
    if level.is_removed:
        raise Closed(f"event {level.definition.name!r} has been removed from its controller; define it again")
    return level
