"""One receiver's place in the stream."""

import asyncio
import os
import time
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any, Protocol

import msgspec
from msgspec.structs import replace

from ...runtime import log
from .. import overlap
from ..tables import BridgeTable
from . import succession, wire
from .connection import PATIENCE, Connection, LinkDown
from .stream import SECOND, Stream, ensure_stream, too_old
from .succession import Consumer, Place, Plan, Receiver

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
        self._delivered = 0  # by the present consumer
        self._to_acknowledge = b""
        self._attached = False
        self._strayed_at: list[int] = []  # the last two positions after which a message failed to arrive
        self._heard = time.monotonic()

    async def attach(self, connection: Connection) -> None:
        stream = await ensure_stream(connection, self._table.stream, self._subjects, self._table.incoming)
        if not stream.now:
            raise LinkDown(too_old(connection))
        # When this bridge started, or last heard, by the server's own clock.
        since = datetime.fromisoformat(stream.now) - timedelta(seconds=time.monotonic() - self._heard)
        namesakes = await self._namesakes(connection)
        plan = succession.plan(self._me, namesakes, self._is_alive, is_starting=not self._attached)
        place = self._place(plan, stream, since)
        for consumer in plan.surplus:
            await self._delete(connection, consumer.name)
        if self._strayed_at == [self._position] * 2:
            while await self._skip_if_too_large(connection, place):
                place = self._position + 1
        inbox, me = connection.new_inbox(), replace(self._me, copied=plan.copied, replaced=plan.replaced)
        config = {
            "description": me.description,
            "metadata": {"shmbus": msgspec.json.encode(me).decode()},
            "max_ack_pending": MAX_UNACKNOWLEDGED,
            "flow_control": True,
            "idle_heartbeat": round(HEARTBEAT_SECONDS * SECOND),
        }
        await self._create(connection, inbox, place, "durable_name", config)
        self._attached = True
        if plan.may_have_missed:
            self._reader.on_missed(plan.warning, plan.may_have_missed)
        elif plan.warning:
            log.warning("%s", plan.warning)
        for consumer in plan.delete:
            await self._delete(connection, consumer.name)
        self._connection, self._delivered, self._to_acknowledge = connection, 0, b""
        self._heard = time.monotonic()
        await connection.listen(inbox, self._on_message)

    def check_heard(self) -> None:
        if time.monotonic() - self._heard > 3 * HEARTBEAT_SECONDS:
            raise self._astray("this bridge's consumer has gone silent")

    def acknowledge(self) -> None:
        reply, self._to_acknowledge = self._to_acknowledge, b""
        if reply and not self._connection.is_closed and not self._connection.ended.done():
            self._connection.write(b"PUB %b 0\r\n\r\n" % reply)

    async def _namesakes(self, connection: Connection) -> list[Consumer]:
        """Pages overlap, so that others' coming and going between two of them hides no consumer."""
        found, offset = dict[str, Any](), 0
        while True:
            page = await connection.jetstream_api(f"CONSUMER.LIST.{self._table.stream}", {"offset": offset})
            if any(name.startswith(self._stem) for name in page.get("missing") or ()):
                raise LinkDown("its cluster cannot say where this bridge's consumer is")
            listed = page.get("consumers") or []
            found |= {each["name"]: each for each in listed}
            if not listed or offset + page["limit"] >= page["total"]:
                return list(filter(None, (succession.namesake_in(each, self._me) for each in found.values())))
            offset += max(1, page["limit"] // 2)

    @property
    def _stem(self) -> str:
        return f"shmbus-{self._me.kind}-"

    async def _create(self, connection: Connection, inbox: str, place: Place, naming: str, more: dict[str, Any]) -> Any:
        name, stream = self._stem + os.urandom(6).hex(), self._table.stream
        config = {naming: name, "deliver_subject": inbox, "filter_subjects": self._filters, **more}
        config |= {"ack_policy": "all", "ack_wait": 3600 * SECOND}
        if isinstance(place, int):
            config |= {"deliver_policy": "by_start_sequence", "opt_start_seq": place}
        else:
            config |= {"deliver_policy": "by_start_time", "opt_start_time": place}
        made = await connection.jetstream_api(
            f"CONSUMER.CREATE.{stream}.{name}", {"stream_name": stream, "config": config}
        )
        if not made:
            raise LinkDown(f"stream {stream!r} was deleted")
        return made

    async def _delete(self, connection: Connection, name: str) -> None:
        await connection.jetstream_api(f"CONSUMER.DELETE.{self._table.stream}.{name}")

    def _place(self, plan: Plan, stream: Stream, since: datetime) -> Place:
        if plan.place is None:
            self._position = 0
            return since.isoformat()
        floor = plan.floor or (plan.place if isinstance(plan.place, int) else 1)
        if stream.state["first_seq"] - 1 >= max(floor, self._position + self._attached):
            log.warning(
                "stream %r no longer reaches back to where this bridge stopped, so it may have missed some",
                self._table.stream,
            )
        if isinstance(plan.place, int):
            self._position = max(self._position, plan.place - 1)
        elif not self._position:
            return plan.place
        self._position = min(self._position, stream.state["last_seq"])  # a server that lost power has fewer
        return self._position + 1

    async def _skip_if_too_large(self, connection: Connection, place: Place) -> bool:
        """A leaf node drops its link rather than take a message over its own max_payload, so ask for headers alone."""
        inbox, arrivals = connection.new_inbox(), asyncio.Queue[tuple[bytes, bytes, bytes]]()
        config = {"headers_only": True, "max_ack_pending": 1, "inactive_threshold": 2 * PATIENCE * SECOND}
        made = await self._create(connection, inbox, place, "name", config)
        if made["num_pending"]:
            await connection.listen(
                inbox, lambda _, subject, reply, __, head: arrivals.put_nowait((subject, reply, head))
            )
            subject, reply, headers = await asyncio.wait_for(arrivals.get(), PATIENCE)
        await self._delete(connection, made["name"])
        if not made["num_pending"]:
            return False
        size = wire.parse_headers(headers).get("nats-msg-size", "0")
        if int(size) + len(headers) - len(f"Nats-Msg-Size: {size}\r\n") <= connection.max_payload:
            return False
        self._reader.on_too_large(subject, headers, int(size))
        self._position = _numbers_in(reply)[0]
        return True

    def _astray(self, problem: str = "a message went astray on its way from the stream") -> LinkDown:
        self._strayed_at = [*self._strayed_at[-1:], self._position]
        return LinkDown(problem)

    def _on_message(self, number: int, subject: bytes, reply: bytes, payload: bytes, headers: bytes) -> None:
        if not reply or not reply.startswith(b"$JS.ACK."):
            self._on_status(reply, headers)
            return
        position, delivered = _numbers_in(reply)
        if delivered != self._delivered + 1:
            raise self._astray()
        self._delivered = delivered
        if position > self._position:
            try:
                self._reader.on_message(0, subject, b"", payload, headers)
            except Exception:
                self.acknowledge()  # those before it, while there still is a connection
                raise
            self._position = position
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


def _numbers_in(reply: bytes) -> tuple[int, int]:
    """A message's number in the stream, and among the consumer's deliveries."""
    parts = reply.split(b".")
    at = 5 if len(parts) == 9 else 7
    return int(parts[at]), int(parts[at + 1])
