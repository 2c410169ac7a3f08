"""The caller's side of requests: each call, and the address that its reply comes to."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from ..errors import BadPayload, Error, NoResponder, RemoteError
from ..native import _core
from ..payloads import codec
from ..runtime.turns import Turn
from ..shm.entries import MAX_DEPTH, Subscription
from .inbox import Inbox
from .member import Member
from .options import Options
from .participant import Participant

SLICE = 0.05


class Call:
    """One request. It has `news` when it is settled, and when it may be its caller's turn to collect."""

    def __init__(self, topic: str, deadline: float) -> None:
        self.topic, self.deadline, self.number = topic, deadline, 0
        self.server: Subscription
        self.is_settled = False
        self.error: Error | None = None
        self._result: Any = None
        self.news: SimpleQueue[None] = SimpleQueue()
        self.on_settled: Callable[[], object] | None = None  # if its caller does not `wait`

    def settle(self, result: Any = None, error: Error | None = None) -> None:
        """Harmless to repeat."""
        if not self.is_settled:
            self._result, self.error, self.is_settled = result, error, True
        self.on_settled() if self.on_settled else self.news.put(None)

    def result(self) -> Any:
        if self.error:
            raise self.error
        return self._result


class Address:
    """Whoever has its `turn` hands the replies to their calls, and watches the servers.

    That may be a caller, and be interrupted. So a reply is kept until it is delivered, and a call until it is settled.
    """

    def __init__(self, participant: Participant) -> None:
        self.calls: dict[int, Call] = {}
        self.turn = Turn()
        self.id = 0
        self._participant = participant
        self._replies = Inbox(participant)
        self._member = Member(Options(depth=MAX_DEPTH, buffer=1 << 18, overflow="block"))
        self._taken: deque[_core.Occurrence[Any] | None] = deque()
        self._next_check = 0.0

    def open(self, patience: float, deadline: float) -> None:
        """Harmless to repeat."""
        if not self.id:
            self._replies.join(self._member, patience=patience, deadline=deadline)
            assert self._member.entry
            self.id = self._member.entry.id

    def collect_once(self, timeout: float = SLICE) -> None:
        self._take_and_deliver(timeout)
        if self.calls and time.monotonic() >= self._next_check:
            self._next_check = time.monotonic() + SLICE
            self._fail_unserved()

    def collect_waiting(self) -> None:
        while self._take_and_deliver(0):
            pass

    def _take_and_deliver(self, timeout: float) -> bool:
        """False if nothing came."""
        if None in self._taken:
            self._taken.remove(None)
        if not self._taken:
            self._taken.extend(map(self._replies.receive, (timeout,)))  # in one step, which no interrupt can split
        reply = next(iter(self._taken), None)
        self._deliver(reply)
        with suppress(ValueError):  # a signal handler's request has seen to it
            self._taken.remove(reply)
        return reply is not None

    def _deliver(self, reply: _core.Occurrence[Any] | None) -> None:
        if reply is None or reply.missed:
            return  # the callers of lost replies time out
        number, failed, raw, payload = reply.data
        if (call := self.calls.get(number)) is None:
            return
        if failed:
            call.settle(error=RemoteError(f"the server of {call.topic!r} raised {payload.decode(errors='replace')}"))
            return
        try:
            result = payload if raw else codec.decode(payload)
        except Exception as error:
            call.settle(error=BadPayload(f"the reply on {call.topic!r} from {reply.source!r} cannot be read: {error}"))
        else:
            call.settle(result)

    def _fail_unserved(self) -> None:
        registry, calls = self._participant.registry, list(self.calls.values())
        servers = {call.server.id: call.server.owner for call in calls}
        listed = registry.catch_up().entries
        gone = {server for server, owner in servers.items() if server not in listed or not registry.alive(owner)}
        if gone:  # it may have replied just before it went
            self.collect_waiting()
        self._participant.check_open()  # a closed registry knows nothing of who lives
        for call in calls:
            if call.server.id in gone:
                call.settle(error=unserved(call))


def unserved(call: Call) -> NoResponder:
    return NoResponder(f"{call.server.owner_name!r}, the server of {call.topic!r}, died or closed before it replied")
