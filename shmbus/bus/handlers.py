"""Handlers: functions called for occurrences, one at a time, in arrival order across all registrations."""

import threading
import time
from collections import deque
from functools import partial
from queue import SimpleQueue
from typing import Any

from ..errors import Closed, Damaged, Duplicate
from ..native import _core
from ..runtime import log, threads
from ..runtime.guard import guarded, outside_guard
from ..runtime.turns import Turn, is_inside_ordered_work
from ..runtime.waits import has_to_give_way, waiting_for
from .calling import Caller, Forwarder, Handler
from .inbox import Inbox
from .member import Member
from .own_loop import GRACE
from .participant import Participant
from .parts import TendedPart
from .relay import Relay
from .takers import HandlerCall, current_task, running_loop

_STOP_POLL = 0.05


class Handlers(TendedPart):
    """All of one bus's registrations share an inbox, whose merge puts them in order. Made under the guard."""

    def __init__(self, participant: Participant) -> None:
        self._turn = Turn()
        self.caller = Caller(lambda: self.stop_asked)
        self.stop_asked = False
        self._participant = participant
        self._inbox = Inbox(participant)
        self._inbox.taker = HandlerCall(self._inbox)
        self._inbox.start()
        self._on_overrun: tuple[Handler, ...] = ()
        self._was_stopped = False
        self._relay = Relay(self._inbox, lambda: self.stop_asked)
        self._stops = 0

    def add(self, handler: Handler, member: Member | None) -> None:
        """With no member, it handles the overruns of all the others. If this raises, `remove` undoes it."""
        if member:
            self._inbox.join(member)
        else:
            guarded(self._add_for_overruns, handler)

    def _add_for_overruns(self, handler: Handler) -> None:
        self._participant.check_open()
        self._on_overrun += (handler,)

    def remove(self, handler: Handler, member: Member | None, *, clean: bool, delete: bool = False) -> None:
        if self._participant.closed:
            return
        if delete and member and (member.options.durable or not member.has_left):
            self._participant.set_up(partial(self._inbox.delete, member))
        elif clean and member and member.entry and not member.has_left:
            self._before_closing([member])
        guarded(self.forget, handler, member)
        self._participant.parts.settle()

    def forget(self, handler: Handler, member: Member | None) -> None:
        """Under the guard: the part of `remove` that does not wait."""
        self._on_overrun = tuple(other for other in self._on_overrun if other is not handler)
        if member:
            self._inbox.leave(member)

    def _before_closing(self, members: list[Member]) -> None:
        """A handler that closes its own registration, or the bus, has thereby finished."""
        if self._inbox.durable:
            calls: list[Any] = self._inbox.takers()
            own = [call for call in calls if self._inbox.members.get(call.subscription_id) in members and call.is_own()]
            self._inbox.holds.before_closing(own, members)

    def is_running(self) -> bool:
        return self._turn.is_taken

    def needs_this_thread(self) -> bool:
        """Whether no handler can run while this thread waits: it runs them, or the loop of one that is awaited."""
        awaited = self.caller.awaited.get(self._turn.holder)
        return self._turn.is_mine or (awaited is not None and awaited.loop is running_loop())

    def waits_for_this_thread(self, subscription_id: int, waited: float) -> bool:
        return subscription_id in self._inbox.members and self.needs_this_thread()

    def waits_for_this_task(self, subscription_id: int) -> bool:
        awaited = self.caller.awaited.get(self._turn.holder)
        is_in_handler = self._turn.is_mine or (awaited is not None and awaited.task is current_task())
        return subscription_id in self._inbox.members and is_in_handler

    def thread_that_reads(self, subscription_id: int) -> int | None:
        return self._turn.holder if subscription_id in self._inbox.members else None

    def run(self) -> None:
        self._check_idle()
        if not self._turn.attempt(self._handle_until_stopped):
            raise _already_running()

    def run_pending(self) -> int:
        self._participant.check_open()
        handled: list[int] = []
        self._turn.attempt(lambda: handled.append(self._handle_pending()))
        return sum(handled)

    def start(self, bus: object) -> None:
        """The thread keeps `bus` in use."""
        self._participant.check_open()
        if self._runs_in_background() or (not self._wait_for_idle(_STOP_POLL) and self._runs_in_background()):
            return
        if self._turn.is_taken:
            raise _already_running()
        for handler in (*(member.user for member in list(self._inbox.members.values())), *self._on_overrun):
            handler.started_from = running_loop() or handler.started_from
        got_turn: SimpleQueue[bool] = SimpleQueue()
        work = partial(self._run_in_background, bus, self._stops, got_turn)
        try:
            threads.start_thread("shmbus-handlers", work, runs_users_code=True)
            has_begun = got_turn.get()
        except BaseException:
            self._stops += 1
            if self.caller.background:
                self.stop()
            raise
        if not has_begun and not self._runs_in_background():
            raise _already_running()

    def _runs_in_background(self) -> bool:
        return self.caller.background is not None and not self.stop_asked

    def _run_in_background(self, bus: object, stops: int, got_turn: SimpleQueue[bool]) -> None:
        def work() -> None:
            try:
                self.caller.background, self.stop_asked = threading.current_thread(), False
                if self._stops != stops:  # since this was started
                    self.stop_asked = True
                self._inbox.shuns_signals = True
                got_turn.put(True)
                self._handle_until_stopped(BaseException)
            finally:
                self.caller.background, self._inbox.shuns_signals = None, False

        if not self._turn.attempt(work):
            got_turn.put(False)

    def stop(self) -> None:
        """A stop that comes before its `run` still ends it; one that repeats an earlier stop does not."""
        self._stops += 1
        background = self.caller.background
        self._ask_to_stop()
        if background and not is_inside_ordered_work():
            waiting_for(lambda: [background.ident], partial(_join, background), can_give_way=True)

    def _ask_to_stop(self) -> None:
        if self._turn.is_taken or not self._was_stopped:
            self.caller.stopped_from = running_loop() or (self.caller.stopped_from if self.stop_asked else None)
            self.stop_asked = True
            self._inbox.interrupt()

    def _check_idle(self) -> None:
        self._participant.check_open()
        if not self._wait_for_idle(_STOP_POLL):  # one that was just stopped may not have ended yet
            raise _already_running()

    def _wait_for_idle(self, timeout: float) -> bool:
        deadline = time.monotonic() + timeout
        while self._turn.is_taken and not self._turn.is_mine and time.monotonic() < deadline:
            time.sleep(0.001)
        return not self._turn.is_taken

    def wind_down(self, clean: bool) -> None:
        """Let the handler in progress finish while the bus still works. If it does not, it has handled nothing."""
        self._ask_to_stop()
        self._wait_for_idle(GRACE)
        if clean:
            self._before_closing(list(self._inbox.members.values()))
        self._inbox.close(f"bus {self._participant.registry.bus!r} is closed", clean=False)

    def end(self, reason: str, inherited: bool) -> tuple[()]:
        outside_guard([self._on_overrun].clear)
        self._on_overrun = ()
        return ()

    def _handle_until_stopped(self, outlasted: Any = threads.SHORTAGES) -> None:
        try:
            self._inbox.lift_cutoff()
            threads.keep_trying("running handlers", partial(self._handle_all, None), outlasted)
        finally:
            self._was_stopped, self.stop_asked = self.stop_asked, False

    def _handle_pending(self) -> int:
        self.stop_asked = False
        try:
            self._inbox.follow()  # so that what waits in new rings counts as waiting now
            self._inbox.cut_off()
            return self._handle_all(0)
        finally:
            self._was_stopped, self.stop_asked = self.stop_asked, False

    def _handle_all(self, timeout: float | None) -> int:
        inbox, relay, owed = self._inbox, self._relay, self._relay.handed_back
        relay.wait_until_idle()
        handled = -relay.handled
        try:
            inbox.give_back(inbox.taker)  # what an interrupt or a shortage has left
            inbox.taker = HandlerCall(inbox)
            if owed and (member := inbox.members.get(_core.subscription_of(owed[0]))) and member.options.durable:
                del owed[0]
            while not self.stop_asked:
                try:
                    if not owed:
                        owed.extend(filter(None, map(inbox.receive, (timeout,))))  # no interrupt can split this
                except Damaged as error:
                    log.error("%s", error)
                    continue
                if owed:
                    self._handle_next(owed)
                    handled += 1
                elif timeout is not None:
                    break
        except Closed:
            if not inbox.closed:
                raise
        finally:
            if inbox.closed:
                owed.clear()
        return handled + relay.handled

    def _handle_next(self, owed: deque[_core.Occurrence[Any]]) -> None:
        occurrence = owed[0]
        member = self._inbox.members.get(subscription_id := _core.subscription_of(occurrence))
        if member is None:
            del owed[0]
        elif member.options.durable:
            del owed[0]
            if occurrence.missed:
                self._handle_durably(self._for_overrun(member, occurrence), occurrence, None, subscription_id)
            else:
                self._handle_durably((member.user,), occurrence, self._relay, subscription_id)
        elif occurrence.missed:
            handlers = self._for_overrun(member, occurrence)
            del owed[0]
            for handler in handlers:
                owed.appendleft(occurrence)
                self.caller.call(handler, owed)
        elif isinstance(member.user, Forwarder):
            member.user.function(occurrence)
            del owed[0]
        else:
            self.caller.call(member.user, owed, self._relay)

    def _handle_durably(
        self, handlers: tuple[Handler, ...], occurrence: object, relay: Relay | None, subscription_id: int
    ) -> None:
        inbox, call = self._inbox, self._inbox.taker
        try:
            call.begin(subscription_id, len(handlers))
            called = (self.caller.call(each, [occurrence], relay, call) for each in handlers)
            futures = list(filter(None, called))
        finally:
            call.thread = None
        if not futures:
            inbox.acknowledge(call)
        inbox.taker, call.futures = HandlerCall(inbox), futures
        for future in futures:
            future.add_done_callback(lambda _: inbox.holds.end_if_ended(call))

    def _for_overrun(self, member: Member, overrun: _core.Occurrence[Any]) -> tuple[Handler, ...]:
        if not self._on_overrun:
            log.warning(
                "the handler for %r missed %d occurrences from %r; make it faster, or give it more depth or buffer",
                member.user.label,
                overrun.missed,
                overrun.source,
            )
        return self._on_overrun


def _join(thread: threading.Thread) -> None:
    while thread.is_alive() and not has_to_give_way():
        thread.join(_STOP_POLL)


def _already_running() -> Duplicate:
    return Duplicate("this bus's handlers are already being run; call stop() first")
