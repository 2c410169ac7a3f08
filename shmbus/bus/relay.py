"""Relay: an async handler's task goes on with the occurrences behind its own, for as long as they are for its loop too.

Handing each one from the handlers' thread to the loop, and waiting, costs a hundred times as much as a short handler.
That thread still waits meanwhile, so handlers run one at a time and in order, and each still has a context of its own.
"""

import sys
import time
import types
from collections import deque
from collections.abc import Callable, Coroutine, Generator
from contextvars import Context
from typing import Any
from weakref import getweakrefcount

from ..errors import Damaged, Error
from ..native import _core
from ..runtime import log
from .inbox import Inbox
from .takers import HandlerCall

_LONGEST_TURN = 0.001  # then the loop's other tasks run
_MOST_TURNS = 4
_LONGEST_RELAY = 0.1
_TAKING_PATIENCE = 1.0


class Relay:
    def __init__(self, inbox: Inbox, is_stopping: Callable[[], bool]) -> None:
        self.handed_back: deque[_core.Occurrence[Any]] = deque()  # taken, and for the thread to handle
        self.handled = 0
        self._inbox, self._is_stopping = inbox, is_stopping
        self._is_taking = False

    def wait_until_idle(self) -> None:
        """One that was left behind by a stop may be just taking its last."""
        deadline = time.monotonic() + _TAKING_PATIENCE
        while self._is_taking and time.monotonic() < deadline:
            time.sleep(0.001)

    async def carry_on(self, leg: "Leg") -> None:
        began = yielded = time.monotonic()
        has_waited = True
        while not leg.is_noticed(has_waited) and (now := time.monotonic()) < began + _LONGEST_RELAY:
            if leg.ready or now > yielded + _LONGEST_TURN:
                await _let_others_run(leg)
                yielded = time.monotonic()
            has_waited = False
            call = HandlerCall(self._inbox) if self._inbox.durable else None
            if not (taken := self._take(leg, call)):
                return
            self.handled += 1
            if call:
                call.begin_in_task(_core.subscription_of(taken), leg.task)
            context = leg.context.copy()
            try:
                coroutine, taken = leg.handler.function(taken), None
                try:
                    awaited = context.run(coroutine.send, None)
                except StopIteration:
                    awaited = coroutine = None
                if has_waited := coroutine is not None:
                    await _finish_in(context, coroutine, awaited)
            except BaseException as error:
                if not leg.outlasts(error):
                    if call:
                        self._end_unfinished(leg, call, error)
                    raise
            if call:
                call.tasks.clear()
                self._inbox.acknowledge(call)

    def _end_unfinished(self, leg: "Leg", call: HandlerCall, error: BaseException) -> None:
        if leg.loop:
            self._inbox.abandon(call)
        elif leg.is_in_background or not (leg.task.cancelling() or isinstance(error, SystemExit | KeyboardInterrupt)):
            self._inbox.acknowledge(call)  # it counts as an error like any other
        else:
            self._inbox.give_back(call)

    def _take(self, leg: "Leg", call: HandlerCall | None) -> _core.Occurrence[Any] | None:
        inbox = self._inbox
        try:
            self._is_taking = True
            if leg.is_left or self._is_stopping() or not (taken := inbox.poll(call or inbox.taker)):
                return None
            member = inbox.members.get(_core.subscription_of(taken))
            if member and not taken.missed and member.user.is_async and member.user.loop() is leg.loop:
                leg.handler = member.user
                return taken
            if member and member.options.durable:
                inbox.give_back(call)
            else:
                self.handed_back.append(taken)
        except Damaged as error:
            log.error("%s", error)
        except Error:
            pass  # the thread meets it too, and knows what to do
        finally:
            self._is_taking = False
        return None


class Leg:
    """One task's share. `loop` is None if that was made for it alone."""

    def __init__(self, handler: Any, is_in_background: bool) -> None:
        self.handler, self.is_in_background = handler, is_in_background
        self.loop: Any = None
        self.task: Any = None
        self.is_left = False  # by the thread, which no longer waits for it

    def begin(self, task: Any, context: Context) -> None:
        self.task, self.context, self._running = task, context, task.get_loop()
        self.ready = getattr(self._running, "_ready", True)  # a loop that does not show them may always have some

    def note_references(self) -> None:
        self._references = self._count_references()

    def is_noticed(self, has_waited: bool) -> bool:
        """Whether a handler has done something that expects its task, or a loop made for it, to end with it."""
        if self._count_references() != self._references or self.task.cancelling():
            return True
        if self.loop:
            return False
        timers, executor = getattr(self._running, "_scheduled", ()), getattr(self._running, "_default_executor", True)
        if self.ready or executor or (timers and not all(timer.cancelled() for timer in timers)):
            return True
        return has_waited and len(sys.modules["asyncio"].all_tasks()) > 1

    def _count_references(self) -> int:
        callbacks = getattr(self.task, "_callbacks", None) or ()
        return sys.getrefcount(self.task) + getweakrefcount(self.task) + len(callbacks)

    def outlasts(self, error: BaseException) -> bool:
        """Count the error, unless it is to end the task. It may only have awaited something that was cancelled."""
        is_cancellation = isinstance(error, sys.modules["asyncio"].CancelledError)
        if (
            self.task.cancelling()
            if is_cancellation
            else isinstance(error, SystemExit | KeyboardInterrupt | GeneratorExit)
        ):
            return False
        self.handler.count_error()
        return True


@types.coroutine
def _let_others_run(leg: Leg) -> Generator[None, None, None]:
    """What a handler has woken may need a few turns to deal with it, before the next handler is called."""
    for _ in range(_MOST_TURNS):
        yield
        if not leg.ready:
            return


@types.coroutine
def _finish_in(context: Context, coroutine: Coroutine[Any, Any, object], awaited: Any) -> Generator[Any, Any, None]:
    """`await`, for a coroutine that has taken its first step, with every step in that context."""
    step: Callable[[Any], Any]
    while True:
        try:
            step, argument = coroutine.send, (yield awaited)
        except BaseException as error:
            step, argument = coroutine.throw, error
        try:
            awaited = context.run(step, argument)
        except StopIteration:
            return
