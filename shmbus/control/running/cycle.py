"""One cycle: read inputs, run the logic, evaluate events, respond, publish and write outputs."""

import gc
import threading
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

from ...errors import WrongType
from ...shm.controller_status import StatusWriter
from ..core.machine import Machine
from ..core.readings import Signals
from ..faults import GeneratedException
from ..publishing.announcer import Announcer
from ..publishing.blindness import BlindnessLog
from ..publishing.reports import Reports
from ..system_events import SystemEvent
from .lifecycle import Lifecycle
from .sampling import Sampling
from .watchdog import Watchdog

Stage: TypeAlias = Callable[..., object] | None  # `logic` or `write_outputs`


class Functions(NamedTuple):
    read_inputs: Callable[[], Signals | None]
    logic: Stage
    write_outputs: Stage


class Cycle:
    def __init__(
        self,
        name: str,
        period_ns: int,
        machine: Machine,
        life: Lifecycle,
        announcer: Announcer,
        reports: Reports,
        status: StatusWriter,
        watchdog: Watchdog,
        sampling: Sampling,
    ) -> None:
        self.period_ns = period_ns
        self.late = self.longest_ns = self.lateness_ns = 0
        self.inputs_ended = False
        self.single_step: threading.Event | None = None  # lets one cycle through a pause, and is set after it
        self._machine, self._life, self._announcer = machine, life, announcer
        self._reports, self._status, self._watchdog = reports, status, watchdog
        self._blindness, self._sampling = BlindnessLog(name, machine.signals), sampling
        self._epoch = self._missing_shown = self._due_ns = 0
        self._functions: Functions
        self._signals: Signals = {}
        self._mistake: BaseException | None = None  # in a context
        self._plain_stages = self._read, self._think, self._evaluate, self._respond, self._transmit, self._write
        self._announced_stages = (
            partial(self._announce, SystemEvent.BeforeReadingInputs, ahead=1),
            self._read,
            partial(self._announce, SystemEvent.AfterReadingInputs),
            self._think,
            self._evaluate,
            self._respond,
            partial(self._announce, SystemEvent.BeforeWritingOutputs),
            self._transmit,
            self._write,
            partial(self._announce, SystemEvent.AfterWritingOutputs),
        )

    def tick(self, functions: Functions, due_ns: int | None = None) -> bool:
        """Call with the turn, when a cycle is due. Returns whether one ran to its end."""
        machine, life = self._machine, self._life
        epoch = machine.epoch  # first: a signal handler may stop it at any of these lines
        if machine.state != "run" or machine.is_halting:
            return False
        step, self.single_step = self.single_step, None
        if machine.paused and step is None:
            self._announcer.post(SystemEvent.DebugLoop)
            return False
        collects = gc.isenabled()
        try:
            if collects:  # else another thread's cycle may be about to turn it on again
                gc.disable()
            life.safety.is_in_cycle, life.safety.is_safe = True, False
            if machine.paused:
                life.safety.expose()
                life.safety.owe(None, "pause")
            self._run(functions, epoch, due_ns)
        finally:
            life.safety.is_in_cycle, self._signals = False, {}
            try:
                life.faults.settle()
            finally:
                if collects:
                    gc.enable()
                if step:
                    step.set()
        return machine.epoch == epoch and not self.inputs_ended

    def _run(self, functions: Functions, epoch: int, due_ns: int | None) -> None:
        machine, life, watchdog = self._machine, self._life, self._watchdog
        if self._epoch != epoch:
            watchdog.forget()
        self._functions, self._epoch, self.inputs_ended = functions, epoch, False
        began, error = watchdog.clock(), None
        self._due_ns = began if due_ns is None else due_ns
        self.lateness_ns = began - self._due_ns
        watchdog.begin("a cycle", began)
        try:
            for stage in self._announced_stages if self._announcer.per_cycle else self._plain_stages:
                if machine.epoch != epoch or self.inputs_ended:
                    break
                stage()
        except GeneratedException:
            life.safety.waive_fault()  # its code went no further than its `finally` blocks
        except BaseException as raised:
            if isinstance(raised, KeyboardInterrupt):
                raise
            error = raised
        finally:
            ended = watchdog.clock()
            overdue = watchdog.end(ended, counts=True)
        if not self.inputs_ended:
            self._tally(ended - began)
        if error:
            life.faults.raised(error)
        elif overdue and not self.inputs_ended:
            life.faults.fail(overdue)

    def _announce(self, event: SystemEvent, ahead: int = 0) -> None:
        notice = self._announcer.notice(event, cycle=self._machine.cycle + ahead)
        self._announcer.publish(notice)
        self._announcer.ask_handlers(notice, self._epoch)

    def _read(self) -> None:
        signals = self._functions.read_inputs()
        if signals is None:
            self.inputs_ended = True
            return
        if type(signals) is not dict and not isinstance(signals, Mapping):
            raise WrongType(f"read_inputs must return a mapping of signals, or None to end, not {signals!r:.200}")
        if self._machine.signals.definitions:
            handed, signals = signals, self._sampling.read()
            signals.update(handed)
        self._signals = signals
        self._machine.cycle += 1

    def _think(self) -> None:
        if (logic := self._functions.logic) and isinstance(derived := logic(self._signals), Mapping):
            self._signals = {**self._signals, **derived}

    def _evaluate(self) -> None:
        self._mistake, blind = None, []
        try:
            for change in self._machine.scan(self._signals):
                if change.went_blind:
                    blind.append(change.level)
                mistake = self._reports.change(change, self._signals)
                self._mistake = self._mistake or mistake
            if self._machine.alarms.unsettled and self._machine.epoch == self._epoch:
                self._reports.settle_alarms(self._signals)
        finally:
            if blind or self._blindness.put_off:
                self._blindness.add(blind, self._signals, self._machine.cycle)

    def _respond(self) -> None:
        for responder, cause in self._machine.due(self._reports.note_choice):
            if action := responder.definition.call_action:
                action(self._signals)
            self._reports.responded(responder, cause)
        mistake, self._mistake = self._mistake, None
        if mistake:
            raise mistake

    def _transmit(self) -> None:
        self._reports.transmitter.end_cycle(self._signals, self._due_ns, self._epoch)

    def _write(self) -> None:
        if write_outputs := self._functions.write_outputs:
            write_outputs(self._signals)

    def _tally(self, took_ns: int) -> None:
        missing = self._machine.missing_readings
        self._status.show_cycle(self._machine.cycle, took_ns)
        is_late = 0 < self.period_ns < self.lateness_ns + took_ns
        if is_late or took_ns > self.longest_ns or missing != self._missing_shown:
            self.late += is_late
            self.longest_ns, self._missing_shown = max(self.longest_ns, took_ns), missing
            self._status.show_tallies(self.late, missing, self.longest_ns)
