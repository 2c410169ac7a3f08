"""One receiver's place in the stream."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Protocol

import msgspec
from msgspec.structs import replace

from ...runtime import log
from .. import overlap
from ..tables import BridgeTable
from . import marks, succession, wire
from .connection import Connection, LinkDown
from .consumers import Consumers, numbers_in
from .marks import Mark
from .stream import SECOND, Stream, ensure_stream, too_old
from .succession import Place, Plan, Receiver

MAX_UNACKNOWLEDGED = 4096
HEARTBEAT_SECONDS: float = 5


class Reader(Protocol):
    def on_message(self, number: int, subject: bytes, reply: bytes, payload: bytes, headers: bytes, /) -> None: ...

    def on_too_large(self, subject: bytes, headers: bytes, size: int, /) -> None: ...

    def on_missed(self, reason: str, count: int, /) -> None: ...


class Cursor:
    """Reads the stream in order, from where this bridge last was, even in an earlier run.

    A consumer hands out again what it had sent into a broken connection only after a delay, and so out of order.
    So each connection makes a new consumer, and deletes the old one after that.
    """

    def __init__(self, table: BridgeTable, me: Receiver, is_alive: Callable[[int], bool], reader: Reader) -> None:
        self._table, self._me, self._is_alive, self._reader = table, me, is_alive, reader
        self._subjects = subjects = wire.Subjects(table.prefix, table.stream)
        patterns = [*subjects.patterns(table.incoming), subjects.overrun, subjects.own_overrun]
        self._filters = list(map(wire.to_nats, overlap.disjoint(patterns)))
        self._position = 0  # in the stream, of the last message handled
        self._stamp: int | None = None  # of that message. None until there is a position
        self._delivered = 0  # by the present consumer
        self._to_acknowledge = b""
        self._attached = self._has_left = False
        self._slow_size = 0  # of the largest message that fits, and yet failed to arrive twice
        self._strayed_at: list[int] = []  # the last two positions after which a message failed to arrive
        self._heard = time.monotonic()

    async def attach(self, connection: Connection) -> None:
        stream = await ensure_stream(connection, self._table.stream, self._subjects, self._table.incoming)
        if not stream.now:
            raise LinkDown(too_old(connection))
        # When this bridge started, or last heard, by the server's own clock.
        since = datetime.fromisoformat(stream.now) - timedelta(seconds=time.monotonic() - self._heard)
        self._connection, self._to_acknowledge = connection, b""
        self._consumers = consumers = Consumers(connection, self._table.stream, self._filters, self._me)
        plan = succession.plan(self._me, await consumers.namesakes(), self._is_alive, is_starting=not self._attached)
        for consumer in plan.surplus:
            await consumers.delete(consumer.name)
        place = await self._place(plan, stream, since)
        if self._strayed_at == [self._position] * 2:
            place = await self._get_past_obstacle(place)
        inbox, self._recorded = connection.new_inbox(), replace(self._me, copied=plan.copied, replaced=plan.replaced)
        self._delivered, self._has_left = 0, False
        config = {
            "description": self._me.description,
            "metadata": self._metadata(),
            "max_ack_pending": MAX_UNACKNOWLEDGED,
            "flow_control": True,
            "idle_heartbeat": round(HEARTBEAT_SECONDS * SECOND),
        }
        self._consumer = await consumers.create(inbox, place, "durable_name", config)
        self._attached = True
        if plan.may_have_missed:
            self._reader.on_missed(plan.warning, plan.may_have_missed)
        elif plan.warning:
            log.warning("%s", plan.warning)
        for consumer in plan.delete:
            await consumers.delete(consumer.name)
        self._heard = time.monotonic()
        await connection.listen(inbox, self._on_message)

    async def leave(self) -> None:
        """Record the mark for the next run. Without it, that goes by the number which was acknowledged."""
        self._has_left = True
        self.acknowledge()
        if self._delivered:
            with suppress(LinkDown, TimeoutError):
                await self._consumers.annotate(self._consumer, self._metadata())

    def check_heard(self) -> None:
        """Heartbeats wait behind a large message, of which a leaf node passes on nothing until it has all."""
        patience = self._connection.patience
        silence = time.monotonic() - max(self._heard, patience.last_progress)
        if silence > 3 * HEARTBEAT_SECONDS + patience.time_to_cross(self._slow_size):
            raise self._astray("this bridge's consumer has gone silent")

    def acknowledge(self) -> None:
        reply, self._to_acknowledge = self._to_acknowledge, b""
        if reply and not self._connection.is_closed and not self._connection.ended.done():
            self._connection.write(b"PUB %b 0\r\n\r\n" % reply)

    @property
    def _mark(self) -> Mark | None:
        return None if self._stamp is None else Mark(self._position, self._stamp)

    def _metadata(self) -> dict[str, str]:
        me = replace(self._recorded, mark=self._mark, deliveries=self._delivered)
        return {"shmbus": msgspec.json.encode(me).decode()}

    async def _place(self, plan: Plan, stream: Stream, since: datetime) -> Place:
        """By a mark if there is one, since the consumer's number may by now be another message's."""
        mark, name = self._mark or plan.mark, self._table.stream
        floor = plan.floor or (plan.place if isinstance(plan.place, int) else 1)
        if (mark or plan.place) and stream.state["first_seq"] - 1 >= max(floor, self._position + self._attached):
            log.warning(
                "stream %r no longer reaches back to where this bridge stopped, so it may have missed some", name
            )
        position = await marks.surviving_position(mark, stream, self._consumers.first_from) if mark else None
        if mark and position is None:
            log.warning(
                "stream %r has lost messages and its clock went back, so this bridge may miss or repeat some", name
            )
        elif mark and position != mark.position:
            log.warning(
                "stream %r has lost its newest messages, as at a power cut; this bridge goes on after them", name
            )
        if position is None:
            if not isinstance(plan.place, int):
                self._position, self._stamp = 0, None
                return plan.place or since.isoformat()
            position = min(plan.place - 1, stream.state["last_seq"])
        if not mark or position != mark.position:
            mark = await marks.mark_at(position, stream, self._consumers.first_from)
        self._position, self._stamp = mark
        return self._position + 1

    async def _get_past_obstacle(self, place: Place) -> Place:
        """A leaf node drops its link rather than take a message over its own max_payload. One that fits needs time."""
        while glimpse := await self._consumers.peek(place):
            if glimpse.size <= self._connection.max_payload:
                if glimpse.size <= self._slow_size:
                    self._connection.patience.expect_slower()
                self._slow_size = max(self._slow_size, glimpse.size)
                break
            self._reader.on_too_large(glimpse.subject, glimpse.headers, glimpse.payload_size)
            self._position, self._stamp = glimpse.mark
            place = self._position + 1
        return place

    def _astray(self, problem: str = "a message went astray on its way from the stream") -> LinkDown:
        self._strayed_at = [*self._strayed_at[-1:], self._position]
        return LinkDown(problem)

    def _on_message(self, number: int, subject: bytes, reply: bytes, payload: bytes, headers: bytes) -> None:
        if self._has_left:
            return
        if not reply or not reply.startswith(b"$JS.ACK."):
            self._on_status(reply, headers)
            return
        position, delivered, stamp = numbers_in(reply)
        if delivered != self._delivered + 1:
            raise self._astray()
        self._delivered = delivered
        if position > self._position:
            try:
                self._reader.on_message(0, subject, b"", payload, headers)
            except Exception:
                self.acknowledge()  # those before it, while there still is a connection
                raise
            self._position, self._stamp = position, stamp
        if not self._to_acknowledge:
            self._heard = time.monotonic()
            asyncio.get_running_loop().call_soon(self.acknowledge)  # once all that has been read is handled
        self._to_acknowledge = reply

    def _on_status(self, reply: bytes, headers: bytes) -> None:
        fields = wire.parse_headers(headers)
        if not headers.startswith(b"NATS/1.0 100"):
            raise LinkDown("the server ended this bridge's consumer")
        if int(fields.get("nats-last-consumer", self._delivered)) != self._delivered:
            raise self._astray()
        self._heard = time.monotonic()
        if waiting := reply or fields.get("nats-consumer-stalled", "").encode():
            self._connection.write(b"PUB %b 0\r\n\r\n" % waiting)
