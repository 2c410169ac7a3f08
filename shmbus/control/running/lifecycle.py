"""The lifecycle: each change of the machine's state, with making safe before it and its system events around it."""

from collections.abc import Callable
from functools import partial

from ...runtime import log
from ...text import printable
from ..core.machine import Machine, ResetKind
from ..publishing.announcer import Announcer
from ..publishing.reports import Reports
from ..system_events import SystemEvent
from .fault_handling import FaultHandling, Refusal
from .safety import Reason, Safety
from .watchdog import Watchdog


class Lifecycle:
    """Call its methods with the turn. Those that can be refused return the reason."""

    def __init__(
        self, name: str, machine: Machine, announcer: Announcer, reports: Reports, watchdog: Watchdog, safety: Safety
    ) -> None:
        self.safety, self.faults = safety, FaultHandling(name, machine, announcer, reports, watchdog, safety)
        self.faults.stop = partial(self._stop, "exception")
        self.is_about_to_start = self.has_started = self.has_ended = False
        self._name, self._machine, self._reports, self._watchdog = name, machine, reports, watchdog
        self._announcer, self._post = announcer, announcer.post
        self._start_is_untold = False

    def accepted(self, verb: str, refusal: Refusal) -> bool:
        if refusal is not None:
            log.warning("controller %r did not %s: %s", self._name, verb, printable(refusal))
        return refusal is None

    def start(self) -> Refusal:
        return self.faults.change(self._start)

    def start_paused(self) -> None:
        """As a predecessor left it. The start's handlers may switch outputs on, so they wait for `complete_start`."""
        self._machine.start()
        self._machine.pause(True)
        self.has_started = self._start_is_untold = True
        self._reports.show_state()
        self._reports.show_inherited()

    def complete_start(self) -> Refusal:
        return self.faults.change(self._announce_start) if self._start_is_untold else None

    def stop(self) -> Refusal:
        return self.faults.change(self._stop_for_user)

    def reset(self, kind: ResetKind) -> Refusal:
        return self.faults.change(partial(self._reset, kind))

    def load(self, install: Callable[[], None]) -> None:
        self.faults.change(partial(self._load, install))

    def end(self) -> None:
        self.faults.change(self._end)

    def pause(self, paused: bool) -> Refusal:
        machine, memory = self._machine, self._reports.memory
        if machine.state == "config" and self.is_about_to_start and not memory.is_stopped:
            memory.note_wish(stopped=False, paused=paused)
            return None
        if machine.state != "run":
            return f"it is in {machine.state}, and not running"
        if not paused and (refusal := self.complete_start()) is not None:
            return refusal
        was_paused = machine.paused
        machine.pause(paused)
        memory.note_wish(stopped=False, paused=paused)
        if not paused:
            self.safety.waive_pause()
            self.safety.expose()
        elif not (was_paused or self.safety.is_mine):
            self.safety.owe(None, "pause")
            if not self.safety.is_in_cycle:
                self.faults.settle()
        self._reports.show_state()
        return None

    def make_safe(self, reason: Reason) -> None:
        self._watchdog.excuse()
        if self.safety.is_in_cycle:
            self.safety.owe(None, reason)
        self.safety.make_safe(None, reason)

    def _start(self) -> Refusal:
        if self._machine.state == "exception":
            return f"a fault stopped it, so reset it first: {self._machine.fault}"
        if self._machine.state == "run":
            return None
        self.has_started, self.has_ended = True, False
        return self._announce_start()

    def _announce_start(self) -> Refusal:
        machine = self._machine
        if (refusal := self._post(SystemEvent.DenyStart)) is not None:
            return f"a DenyStart handler refused: {refusal}"
        try:
            self.faults.is_starting, self._start_is_untold, epoch = True, False, machine.epoch
            if not self.faults.handlers_failure:
                self.safety.expose()
                self._post(SystemEvent.PrepareStart)
            if not self.faults.handlers_failure and machine.epoch == epoch:
                machine.start()
                self._reports.memory.note_wish(stopped=False, paused=machine.paused)
                self._reports.show_state()
                self._post(SystemEvent.StartDone)
        finally:
            self.faults.is_starting = False
        return self.faults.handlers_failure

    def _stop_for_user(self) -> Refusal:
        if self._machine.state != "run":
            self._reports.memory.note_wish(stopped=True)  # after a fault, for the successor
            return None
        asked = self._announcer.notice(SystemEvent.DenyStop, reason="user")
        refusal = self._announcer.ask_handlers(asked)
        if refusal is None:
            self._interrupt("user")
        self._announcer.publish(asked)
        if refusal is not None:
            return f"a DenyStop handler refused: {refusal}"
        self._stop("user")
        return None

    def _interrupt(self, reason: Reason) -> None:
        if reason in ("user", "reset"):
            self._reports.memory.note_wish(stopped=True)
        self._start_is_untold = False
        if self._machine.state == "run" or not self.safety.is_safe:
            was_halting = self._machine.is_halting
            self._machine.interrupt()
            if not (was_halting and self.safety.is_safe):
                self.make_safe(reason)

    def _stop(self, reason: Reason) -> None:
        """After `_interrupt`."""
        was_running = self._machine.state == "run"
        if was_running:
            self._post(SystemEvent.PrepareStop, reason=reason)
        self._reports.memory.is_frozen = reason not in ("user", "reset")
        self._machine.halt()
        self._reports.show_all(remember=True)
        if was_running:
            self._post(SystemEvent.StopDone, reason=reason)

    def _reset(self, kind: ResetKind) -> Refusal:
        self._interrupt("reset")
        self._stop("reset")
        self._post(SystemEvent.PrepareReset, kind=kind)
        self._machine.reset(kind)
        if kind == "origin":
            self._reports.memory.note_emptied(True)
        self._reports.connect_anew()
        self._reports.show_state()
        self._post(SystemEvent.ResetDone, kind=kind)
        return self.faults.handlers_failure

    def _load(self, install: Callable[[], None]) -> None:
        if self._machine.state == "run":
            self._post(SystemEvent.PrepareOnlineChange)
            install()
            self._post(SystemEvent.CodeInitDone)
            self._post(SystemEvent.OnlineChangeDone)
        else:
            self._post(SystemEvent.PrepareDownload)
            install()
            self._post(SystemEvent.DownloadDone)

    def _end(self) -> None:
        self._interrupt("shutdown")
        if not self.has_ended:
            self.has_ended = True
            self._post(SystemEvent.PrepareShutdown)
            self._stop("shutdown")
            for event in (SystemEvent.PrepareExit, SystemEvent.PrepareExitTasks, SystemEvent.PrepareExitComm):
                self._post(event)
