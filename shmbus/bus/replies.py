"""Serving requests. The two sides talk over rings that lead to one subscription each.

A request is [reply subscription, number, deadline, raw, payload]; a reply is [number, failed, raw, payload].
"""

import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from types import CoroutineType
from typing import Any, Generic, TypeVar

from ..errors import Closed, LimitReached, NoSpace
from ..native import _core
from ..payloads import codec
from ..runtime import clock, log
from ..runtime.guard import guarded
from ..shm.entries import MAX_DEPTH
from .emitter import Emitter
from .lines import MAX_BACKLOG, Line
from .options import Options
from .participant import Participant

E = TypeVar("E", bound=Emitter)

_REPLY_TOPIC = "shmbus.reply"
_MAX_ERROR_TEXT = 2000
_PATIENCE = 1.0


def serving_options(topic: str) -> Options:
    """So deep that the ring fills by bytes: then no request that was accepted is replaced."""
    return Options(depth=MAX_DEPTH, serves=topic)


def is_overdue(request: _core.Occurrence[Any]) -> bool:
    """Then its caller has been told that it timed out, so it should not take effect."""
    return time.monotonic() > clock.from_shared(request.data[2])


def data_of(request: _core.Occurrence[Any]) -> Any:
    *_, raw, payload = request.data
    return payload if raw else codec.decode(payload)


class Targets(Generic[E]):
    """Emitters that each lead to one subscription, kept until that ends."""

    def __init__(self, participant: Participant, kind: Callable[..., E], **options: Any) -> None:
        self._participant, self._kind, self._options = participant, kind, options
        self._emitters: dict[int, E] = {}

    def to(self, target: int, topic: str) -> E:
        """It may not have been started yet, and may be closed at any time once its subscription has ended."""
        return self._emitters.get(target) or guarded(self._make, target, topic)

    def _make(self, target: int, topic: str) -> E:
        if target not in self._emitters:
            listed = self._participant.registry.catch_up().entries
            ended = [self._emitters.pop(other) for other in list(self._emitters) if other not in listed]
            self._participant.parts.end("the subscription that it led to has ended", *ended)
            self._emitters[target] = self._kind(self._participant, topic, target=target, **self._options)
        return self._emitters[target]


class Replier:
    """Answers the requests for all of one bus's servers."""

    def __init__(self, participant: Participant) -> None:
        self._participant, self._max_payload = participant, participant.max_payload
        self._lines = Targets(participant, Line)

    def answer(self, handler: Callable[[Any], Any], request: _core.Occurrence[Any]) -> Awaitable[None] | None:
        if is_overdue(request):
            return None
        try:
            result = handler(data_of(request))
            if hasattr(result, "__await__"):
                return self._answer_later(request, result)
            encoded = codec.encode(result, request.topic, self._max_payload)
        except BaseException as error:
            self._fail(request, error)
            raise
        self._reply(request, False, *encoded)
        return None

    async def _answer_later(self, request: _core.Occurrence[Any], result: Awaitable[Any]) -> None:
        if isinstance(result, CoroutineType) and is_overdue(request):  # its loop was busy
            result.close()
            return
        try:
            encoded = codec.encode(await result, request.topic, self._max_payload)
        except BaseException as error:
            self._fail(request, error)
            raise
        self._reply(request, False, *encoded)

    def confirm(self, request: _core.Occurrence[Any]) -> None:
        self._reply(request, False, b"", True)

    def _fail(self, request: _core.Occurrence[Any], error: BaseException) -> None:
        self._reply(request, True, self._describe(error), True)

    def _describe(self, error: BaseException) -> bytes:
        text = type(error).__name__
        with suppress(Exception):  # its __str__ is the user's too
            text = f"{text}: {error}"
        return text.encode(errors="replace")[: min(_MAX_ERROR_TEXT, self._max_payload)]

    def _reply(self, request: _core.Occurrence[Any], failed: bool, payload: bytes, raw: bool) -> None:
        caller, number, *_ = request.data
        try:
            line = self._lines.to(caller, _REPLY_TOPIC)
            if not self._has_room(line):
                error = LimitReached(f"{MAX_BACKLOG} bytes of earlier replies are still waiting to be taken")
                log.warning("a reply to %r is dropped: %s", request.source, error)
                line.put_off([number, True, True, self._describe(error)], even_if_full=True)
                return
            try:
                line.send([number, failed, raw, payload])
            except (LimitReached, NoSpace):
                line.put_off([number, failed, raw, payload])
        except Closed:
            pass  # the caller has gone, or this bus has

    def _has_room(self, line: Line) -> bool:
        """A caller that is still taking its replies is waited for, unless this is a `via` participant."""
        sent, deadline = -1, 0.0
        while line.backlog_bytes >= MAX_BACKLOG:
            if self._participant.queue or line.sent_bytes == line.stuck_at:
                return False
            if line.sent_bytes != sent:
                sent, deadline = line.sent_bytes, time.monotonic() + _PATIENCE
            elif time.monotonic() > deadline:
                line.stuck_at = sent
            time.sleep(0.001)
        return True
