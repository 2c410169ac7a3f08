"""Calling a user's handler: what it raises is logged and counted, and what it returns is awaited if it can be."""

import math
import threading
import time
from collections.abc import Awaitable, Callable, MutableSequence
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from types import FunctionType, MethodType
from typing import TYPE_CHECKING, Any

from ..runtime import log
from ..runtime.waits import waiting_for
from .own_loop import GRACE, run_on_own_loop
from .relay import Leg, Relay
from .takers import HandlerCall, running_loop

if TYPE_CHECKING:
    import asyncio

_POLL = 0.05
_CO_COROUTINE = 0x80

# Its first item is an argument for a handler, and is taken out at the very moment when that begins. So after an
# interrupt or a shortage, the call is still owed if, and only if, the item is still there.
Owed = MutableSequence[Any]


class Handler:
    def __init__(self, function: Callable[[Any], object], label: str) -> None:
        self.function, self.label = function, label
        self.errors = 0
        self.is_async = _is_async_def(function)
        self.started_from: asyncio.AbstractEventLoop | None = None
        self._registered_from: asyncio.AbstractEventLoop | None = running_loop()

    def loop(self) -> "asyncio.AbstractEventLoop | None":
        """The one that it belongs on, or None for any that is made."""
        if (loop := self._registered_from) and loop.is_running():
            return loop
        return loop if (loop := self.started_from) and loop.is_running() else None

    def count_error(self) -> None:
        self.errors += 1
        log.exception("the handler for %r raised", self.label)


class Forwarder(Handler):
    """One of the library's, which calls users' functions. After any error it gets the same occurrence again."""


def _is_async_def(function: object) -> bool:
    """`inspect` is slow to import, and takes a plain function's word for it."""
    while isinstance(function, partial):
        function = function.func
    function = function.__func__ if isinstance(function, MethodType) else function
    return isinstance(function, FunctionType) and bool(function.__code__.co_flags & _CO_COROUTINE)


class _Awaiting:
    """What an async handler has returned."""

    def __init__(self, leg: Leg, result: Awaitable[object], call: HandlerCall | None, relay: Relay | None) -> None:
        self.leg, self.unbegun, self._call, self.relay = leg, [result], call, relay
        self._has_begun = False

    def withdraw(self) -> bool:
        """True if it has not begun, and now never will."""
        with suppress(IndexError):
            getattr(self.unbegun.pop(), "close", tuple)()
            return True
        return not (self._has_begun or self.leg.loop)

    async def finish(self) -> None:
        """Whichever loop comes to it first takes it."""
        import asyncio

        try:
            result = self.unbegun.pop()
        except IndexError:
            return
        leg = self.leg
        leg.begin(asyncio.current_task(), copy_context())
        if self._call:
            self._call.tasks.append(leg.task)
        leg.note_references()
        try:
            self._has_begun = True
            await result
        except BaseException as error:
            if not leg.outlasts(error):
                raise
        del result
        if self._call:
            self._call.end_task()
        if self.relay:
            await self.relay.carry_on(leg)


class Caller:
    """One bus's. `is_stopping` says whether its handlers are to stop."""

    def __init__(self, is_stopping: Callable[[], bool]) -> None:
        self.background: threading.Thread | None = None
        self.stopped_from: asyncio.AbstractEventLoop | None = None
        self.awaited: dict[int | None, Leg] = {}  # on other threads' loops, by the thread that waits for each
        self._is_stopping = is_stopping
        self._tasks: set[asyncio.Task[None]] = set()

    def call(self, handler: Handler, owed: Owed, relay: Relay | None = None, call: HandlerCall | None = None) -> Any:
        """Returns a future if the handler goes on after this call, and else None. `call` is for a durable one."""
        argument, result, awaiting = owed[0], None, None
        try:
            del owed[0]
            result = handler.function(argument)
            if result is None or not hasattr(result, "__await__"):
                return None
            leg = Leg(handler, threading.current_thread() is self.background)
            awaiting = _Awaiting(leg, result, call, relay)
            try:
                return self._await(awaiting)
            finally:
                handler, leg.is_left = leg.handler, True
        except BaseException as error:
            if awaiting.withdraw() if awaiting else handler.is_async and result is not None:
                owed.insert(0, argument)
                raise
            # In the program's own threads, SystemExit and KeyboardInterrupt mean what they always do.
            if isinstance(error, SystemExit | KeyboardInterrupt) and threading.current_thread() is not self.background:
                raise
            handler.count_error()
        return None

    def _await(self, awaiting: _Awaiting) -> Any:
        """On this thread's loop, or the one that it was registered or started from, or else on one of its own."""
        if here := running_loop():  # run_pending, called from a coroutine
            awaiting.relay = None
            task = here.create_task(awaiting.finish())
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
            return task
        if loop := awaiting.leg.handler.loop():
            awaiting.leg.loop = loop
            future = self._await_on(loop, awaiting)
            if not awaiting.unbegun or (not future.done() and loop.is_running()):
                return future
        awaiting.leg.loop = None
        run_on_own_loop(awaiting.finish())  # if it had a loop, that has ended without beginning it
        return None

    def _await_on(self, loop: "asyncio.AbstractEventLoop", awaiting: _Awaiting) -> Any:
        import asyncio
        from concurrent.futures import Future, wait

        def hand_over_and_wait() -> Future[None]:
            work, give_up_at = awaiting.finish(), math.inf
            try:
                future = asyncio.run_coroutine_threadsafe(work, loop)
            except RuntimeError:  # it has just closed
                work.close()
                return Future()
            while not future.done() and loop.is_running() and time.monotonic() < give_up_at:
                wait([future], _POLL)
                if self._is_stopping():  # if by the loop's own thread, that now waits for this one
                    give_up_at = 0 if self.stopped_from is loop else min(give_up_at, time.monotonic() + GRACE)
            return future

        def loops_thread() -> list[int | None]:
            return [] if self._is_stopping() else [getattr(loop, "_thread_id", None)]

        try:
            self.awaited[threading.get_ident()] = awaiting.leg  # first: the handler may ask as soon as it begins
            return waiting_for(loops_thread, hand_over_and_wait, can_give_way=False)
        finally:
            self.awaited.pop(threading.get_ident(), None)
