"""Making requests; replies.py has the other side.

Numbers are never reused, so a late reply finds nobody waiting for it.
"""

import itertools
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from ..errors import Closed, LimitReached, NoResponder, NoSpace, Timeout
from ..payloads import codec
from ..runtime import clock, log
from ..runtime.threads import start_service
from ..runtime.turns import Turn
from ..runtime.waits import waiting_for
from ..shm.entries import Subscription
from ..shm.registry import LOCK_PATIENCE
from .calls import SLICE, Address, Call, unserved
from .emitter import Emitter
from .participant import Participant
from .parts import Part
from .replies import Targets

_SET_UP_POLL = 0.005
_SHORTAGES = LimitReached, NoSpace, MemoryError


class QueueFull(LimitReached):
    """As opposed to this process being short of something."""


class Requester(Part):
    """Sends one bus's requests.

    One of the callers that wait collects the replies for all, which saves waking a thread for each. Only for those
    in an event loop is there a thread to do it.
    """

    def __init__(self, participant: Participant) -> None:
        self._participant = participant
        self._address = Address(participant)
        self._emitters = Targets(participant, Emitter, waits=False)
        self._numbers = itertools.count(1)
        self._for_thread: SimpleQueue[None] = SimpleQueue()
        self._thread = Turn()

    def request(self, topic: str, data: Any, timeout: float) -> Any:
        call = Call(topic, time.monotonic() + timeout)
        call.server = self._find_server(topic)
        if self._participant.waits_for_this_thread(call.server, 0):
            raise _asks_itself(topic)
        try:
            self._send(call, data, LOCK_PATIENCE)
            if not self.wait(call):
                raise _timed_out(call, timeout)
            return call.result()
        finally:
            self.forget(call)

    async def request_async(self, topic: str, data: Any, timeout: float) -> Any:
        import asyncio

        loop, call = asyncio.get_running_loop(), Call(topic, time.monotonic() + timeout)
        server, settled = self._find_server(topic), asyncio.Event()
        if any(part.waits_for_this_task(server.id) for part in self._participant.parts_beside(server)):
            raise _asks_itself(topic)
        call.on_settled = partial(_call_soon, loop, settled.set)
        if not self._thread.is_taken:
            start_service(
                "shmbus-replies", "collecting replies", partial(self._thread.attempt, self._collect_for_loops)
            )
        try:
            while True:
                try:
                    self.send(call, data, patience=0)
                    break
                except Timeout:  # the loop must not wait for the registry's lock
                    if time.monotonic() >= call.deadline:
                        raise
                await asyncio.sleep(_SET_UP_POLL)
            self._for_thread.put(None)
            with suppress(TimeoutError):
                async with asyncio.timeout(call.deadline - time.monotonic() if timeout < math.inf else None):
                    await settled.wait()
            if not call.is_settled:
                raise _timed_out(call, timeout)
            return call.result()
        finally:
            self.forget(call)

    def send(self, call: Call, data: Any, *, patience: float = LOCK_PATIENCE) -> None:
        """However it ends, `forget` the call afterwards."""
        call.server = self._find_server(call.topic)
        self._send(call, data, patience)

    def _send(self, call: Call, data: Any, patience: float) -> None:
        payload, raw = codec.encode(data, call.topic, self._participant.max_payload)
        address, call.number = self._address, call.number or next(self._numbers)
        address.open(patience, call.deadline)
        request = [address.id, call.number, clock.to_shared(call.deadline), raw, payload]
        emitter = self._emitters.to(call.server.id, call.topic)
        try:
            if emitter.closed:
                emitter.start(patience=patience, deadline=call.deadline)
            address.calls[call.number] = call
            is_sent = emitter.publish(request)
        except Closed:
            self._participant.check_open()
            raise unserved(call) from None
        if not is_sent:
            raise QueueFull(
                f"the server of {call.topic!r} has {call.server.buffer} bytes of this participant's requests still to "
                "answer, which is the limit; wait for some replies first"
            )

    def wait(self, call: Call) -> bool:
        """False at its deadline."""
        return waiting_for(partial(self._threads_in_the_way, call), partial(self._wait, call), can_give_way=False)

    def _threads_in_the_way(self, call: Call) -> list[int | None]:
        readers = [part.thread_that_reads(call.server.id) for part in self._participant.parts_beside(call.server)]
        return [*readers, self._address.turn.holder]

    def _wait(self, call: Call) -> bool:
        """A signal handler or finalizer may be asking from the very thread that collects."""
        turn, collect = self._address.turn, partial(self._collect_for, call)
        while not call.is_settled and (left := call.deadline - time.monotonic()) > 0:
            if turn.is_mine:
                collect()
            elif not self._with_turn(collect):
                with suppress(Empty):
                    call.news.get(timeout=min(left, SLICE))  # a signal may have gone to another thread
        if not call.is_settled:  # the caller may have been kept from looking
            with suppress(*_SHORTAGES):
                self._with_turn(self._address.collect_waiting)
        return call.is_settled

    def forget(self, call: Call) -> None:
        self._address.calls.pop(call.number, None)

    def end(self, reason: str, inherited: bool) -> tuple[()]:
        self._for_thread.put(None)
        return ()

    def _with_turn(self, collect: Callable[[], None]) -> bool:
        """Afterwards it is for the next that waits."""
        had_turn = self._address.turn.attempt(collect)
        if had_turn and (waiting := self._unsettled()):
            (self._for_thread if waiting[0].on_settled else waiting[0].news).put(None)
        return had_turn

    def _unsettled(self) -> list[Call]:
        return [call for call in list(self._address.calls.values()) if not call.is_settled]

    def _collect_for(self, call: Call) -> None:
        """The request is on its way, so a shortage cannot be reported as if nothing had happened."""
        has_warned = False
        while not call.is_settled and (left := call.deadline - time.monotonic()) > 0:
            try:
                self._address.collect_once(min(left, SLICE))
            except _SHORTAGES as error:
                if not has_warned:
                    has_warned = True
                    log.warning("collecting the reply on %r has to wait: %s", call.topic, error)
                time.sleep(min(left, SLICE))

    def _find_server(self, topic: str) -> Subscription:
        self._participant.check_open()
        registry = self._participant.registry
        server = registry.catch_up().find(Subscription, ("serves", topic))
        if server is None or not registry.alive(server.owner):
            raise NoResponder(f"nobody serves {topic!r} on bus {registry.bus!r}; start its server first")
        return server

    def _collect_for_loops(self) -> None:
        def collect() -> None:
            while is_needed():
                self._address.collect_once()

        def is_needed() -> bool:
            if not (needing and needing[-1].number in calls and not needing[-1].is_settled):
                needing[:] = [call for call in self._unsettled() if call.on_settled][-1:]
            return bool(needing)

        calls, needing = self._address.calls, list[Call]()  # the newest, which is likely to be the last
        try:
            while True:
                self._participant.check_open()
                if not (is_needed() and self._with_turn(collect)):
                    with suppress(Empty):
                        self._for_thread.get(timeout=SLICE if is_needed() else None)
        except Closed as error:
            for call in self._unsettled():
                call.settle(error=Closed(str(error)))


def _asks_itself(topic: str) -> Timeout:
    return Timeout(
        f"{topic!r} is served by the very thread that asks, which cannot reply while it waits; "
        "call the function itself, or serve it from another Bus"
    )


def _timed_out(call: Call, timeout: float) -> Timeout:
    return Timeout(
        f"{call.server.owner_name!r} serves {call.topic!r} but did not reply within {timeout:g} s; it may be busy "
        "or stopped, or not running its handlers with bus.run() or bus.start()"
    )


def _call_soon(loop: Any, callback: Callable[[], object]) -> None:
    with suppress(RuntimeError):  # it has closed
        loop.call_soon_threadsafe(callback)
