"""Faults: they can come in the middle of anything, so every change of state goes through here and takes its turn."""

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import NamedTuple, TypeAlias

from ...runtime import log
from ...runtime.turns import Turn
from ...text import printable
from ..core.machine import Machine
from ..faults import Fault, GeneratedException, fault_from
from ..publishing.announcer import Announcer
from ..publishing.reports import Reports
from ..system_events import SystemEvent
from .safety import Reason, Safety
from .watchdog import Watchdog

Refusal: TypeAlias = str | None


class _Failure(NamedTuple):
    """A fault that has yet to be announced."""

    fault: Fault
    made_safe_by: int | None  # a thread


class FaultHandling:
    """Call its methods with the turn, but for those that say `from_outside`."""

    def __init__(
        self, name: str, machine: Machine, announcer: Announcer, reports: Reports, watchdog: Watchdog, safety: Safety
    ) -> None:
        self.on_failing: Callable[[Fault], object] = lambda fault: None
        self.stop: Callable[[], object] = tuple  # once a fault has been announced
        self.is_starting = False
        self._name, self._machine, self._reports, self._watchdog = name, machine, reports, watchdog
        self._safety, self._post = safety, announcer.post
        self._changing = Turn()
        self._is_announcing_fault = False
        self._afterwards: deque[Callable[[], Refusal]] = deque()
        self._failures: deque[_Failure] = deque()
        self._exit: BaseException | None = None  # a function's SystemExit, to raise again once its fault is through
        self._exit_raised: BaseException | None = None
        safety.on_error, announcer.call_handler = self._safety_raised, self._call_handler

    def change(self, change: Callable[[], Refusal]) -> Refusal:
        """One that is asked for in the middle of another, or of making safe, is made when that is complete."""
        if self._changing.is_mine or self._safety.is_mine:
            self._afterwards.append(change)
            return None
        refusal = self._changing.wait_to_do(partial(self._change_in_order, change))
        error, self._exit = self._exit, None
        if error:
            self._exit_raised = error
            raise error
        return refusal

    @property
    def handlers_failure(self) -> Refusal:
        return f"a handler failed: {self._failures[0].fault}" if self._failures else None

    def settle(self) -> None:
        """Call when code of the user's has returned that may have outlasted a stop, a pause or a fault."""
        if self._safety.settle() or self._failures:
            self.change(self._tidy)

    def raised(self, error: BaseException) -> None:
        """For what a function of the user's has ended with. SystemExit and its like are then raised again."""
        if error is self._exit_raised:
            raise error
        if not isinstance(error, Exception):
            self._exit = error
        if not isinstance(error, GeneratedException):
            self.fail(fault_from(error))

    def handled(self, fault: Fault) -> None:
        self._post(SystemEvent.GenerateException, **asdict(fault), handled=True)

    def fail(self, fault: Fault, *, is_amid_users_code: bool = False) -> None:
        if self._safety.is_mine or (self._is_announcing_fault and self._changing.is_mine):
            self._machine.interrupt()
            self._log(fault, "failed again while handling a fault")
        elif self._changing.is_mine:  # more handlers may follow, and making safe has to come after them
            self._machine.interrupt()
            self._failures.append(_Failure(fault, None))
        else:
            self._fail_now(fault, is_amid_users_code)

    def fail_from_outside(self, fault: Fault) -> None:
        self._fail_now(fault, True)

    def end_from_outside(self, reason: Reason = "shutdown") -> None:
        """For one that has been asked to end, and is stuck."""
        safety = self._safety
        if safety.is_wanted and not (safety.is_safe or safety.is_stopping):
            self._machine.interrupt()
            safety.owe(None, reason)
            safety.make_safe(None, reason, patience=0)  # what is stuck may be `on_fault`

    def skip_on_fault_from_outside(self) -> None:
        """When making safe after a fault has not ended in good time."""
        self.end_from_outside("exception")
        if fault := self._machine.fault:
            self._log(fault, "has yet to come back from making safe after a fault")

    def _change_in_order(self, change: Callable[[], Refusal]) -> Refusal:
        try:
            self._announce_failures()
            refusal = change()
            self._announce_failures()
            while self._afterwards:
                self._afterwards.popleft()()
                self._announce_failures()
            return refusal
        except BaseException:
            self._afterwards.clear()
            raise

    def _announce_failures(self) -> None:
        while self._failures:
            fault, made_safe_by = self._failures.popleft()
            if made_safe_by is None:
                self._make_safe_after(fault)
            self._machine.interrupt(fault)
            try:
                self._is_announcing_fault = True
                for event in (SystemEvent.GenerateException, SystemEvent.GenerateException2, SystemEvent.Exception):
                    self._post(event, **asdict(fault), handled=False)
                self.stop()
            finally:
                self._is_announcing_fault, self._reports.memory.is_frozen = False, True
                self._machine.halt()
                self._reports.show_all(remember=False)

    def _tidy(self) -> None:
        """A cycle may have gone on for a moment after it was stopped."""
        if self._machine.state != "run":
            self._machine.forget()
            self._reports.show_all(remember=False)

    def _fail_now(self, fault: Fault, is_amid_users_code: bool) -> None:
        try:
            if is_amid_users_code:
                self._machine.interrupt()  # first, or a cycle that settles just now could be followed by another
                self._safety.owe(fault, self._reason_of_fault())
            self._failures.append(_Failure(fault, threading.get_ident()))
            self._make_safe_after(fault)
        finally:
            self.change(self._tidy)

    def _reason_of_fault(self) -> Reason | None:
        return "exception" if self._machine.state == "run" or not self._safety.is_safe else None

    def _make_safe_after(self, fault: Fault) -> None:
        reason = self._reason_of_fault()
        self._machine.interrupt(fault)
        self._watchdog.excuse()
        self.on_failing(fault)
        try:
            self._reports.show_state()
            self._watchdog.expect_safe(True)
            self._safety.make_safe(fault, reason)
        finally:  # the log waits for nobody, and the system events may
            self._watchdog.expect_safe(False)
            self._log(fault, "is stopped by a fault until it is reset")

    def _safety_raised(self, error: BaseException, in_fault: bool) -> None:
        if not isinstance(error, Exception):
            self._exit = self._exit or error
        fault = fault_from(error)
        if in_fault:
            self._log(fault, "failed again while handling a fault")
        else:
            self._failures.append(_Failure(fault, threading.get_ident()))
            self._machine.interrupt(fault)
            self.on_failing(fault)
            self._safety.make_safe(fault, None)
            self._log(fault, "is stopped by a fault until it is reset")

    def _call_handler(self, call: Callable[[], object]) -> object:
        machine = self._machine
        is_cycling = machine.state == "run" and not (machine.paused or machine.is_halting or self._safety.is_safe)
        is_watched = (
            is_cycling and not (self._safety.is_in_cycle or self.is_starting) and self._watchdog.begin("a handler")
        )
        result, error = None, None
        try:
            result = call()
        except BaseException as raised:
            if isinstance(raised, KeyboardInterrupt):
                raise
            error = raised
        finally:
            overdue = self._watchdog.end() if is_watched else None
        if error:
            self.raised(error)
        elif overdue:
            self.fail(overdue)
        if is_watched or self.is_starting:
            self._safety.settle()
        return result

    def _log(self, fault: Fault, what: str) -> None:
        details = printable(f"{fault}\n{fault.traceback}".strip(), keep_newlines=True)
        log.error("controller %r %s: %s", self._name, what, details)
