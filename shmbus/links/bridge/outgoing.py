"""From the bus to the server."""

import asyncio
import threading
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

import msgspec

from ...bus.bus import Bus, participant_of
from ...bus.subscription import Subscription
from ...bus.topics import matcher
from ...errors import Damaged
from ...native._core import Occurrence, is_raw, payload_of, publisher_retains, wall_ns_of
from ...shm.entries import Retained
from ..batches import batch_size
from ..tables import BridgeTable
from ..tally import Tally
from . import wire
from .connection import Connection
from .courier import Courier
from .direction import SLICE, Direction, remember
from .post import Message

STATE_RETRY_SECONDS: float = 60


class _Sent:
    """What is kept of one publisher."""

    __slots__ = ("headers", "id_header", "raw", "seq", "subject")

    def __init__(self, subject: str, headers: bytes, raw: bool, id_header: bytes, seq: int) -> None:
        self.subject, self.headers, self.raw, self.id_header, self.seq = subject.encode(), headers, raw, id_header, seq


class Outgoing(Direction):
    """Receives a batch only once the server has the last, since that is when a durable subscription lets go of it."""

    label = "out"

    def __init__(
        self,
        bus: Bus,
        subscription: Subscription[Any],
        table: BridgeTable,
        name: str,
        origin: str,
        tally: Tally,
        stopping: threading.Event,
    ) -> None:
        super().__init__(table, name, origin, tally, stopping)
        self._bus, self._subscription = bus, subscription
        self._id = f"{origin}.{quote(name)}"
        self._publishers: dict[int, _Sent] = {}
        self._courier = Courier(table, origin, tally, self._on_given_up)
        self.unconfirmed = self._courier.unconfirmed
        self.drained = False
        self._state_wanted = False
        self._state: dict[str, Occurrence[Any]] = {}
        self._state_read = 0
        self._stale: set[str] = set()  # retained topics of which a value was given up
        self._stale_since = 0.0

    async def set_up(self, connection: Connection) -> None:
        await self._courier.set_up(connection)
        await connection.listen(self.subjects.hello, self._on_hello)
        self._state_wanted = self.has_connected or self.table.jetstream  # a new subscription starts with the state

    async def carry(self, connection: Connection) -> None:
        stopped_at = 0
        while True:
            while self.unconfirmed:
                await self._courier.send_some()
            if self.drained:
                return
            stopped_at = stopped_at or (time.monotonic_ns() if self.stopping.is_set() else 0)
            if self._state_wanted:
                self._read_state(matcher(self.table.outgoing))
            elif self._stale and not self._state and time.monotonic() - self._stale_since > STATE_RETRY_SECONDS:
                self._read_state(self._stale.__contains__)
            batch = self._subscription.receive_many(batch_size(self._bus), 0 if stopped_at or self._state else SLICE)
            self._encode(batch)
            if self._state:
                self._follow_with_state(batch)
            self.drained = bool(stopped_at) and (not batch or batch[-1].monotonic_ns > stopped_at)
            if not self.unconfirmed:
                await asyncio.sleep(0 if batch else 0.001)  # the connection's turn

    def _on_hello(self, _: int, __: bytes, ___: bytes, origin: bytes, ____: bytes) -> None:
        self._state_wanted |= origin != self.origin.encode()

    def _on_given_up(self, item: Occurrence[Any]) -> list[Message]:
        """What to send in its place. A retained value is tried again later, as no newer one may ever come."""
        if item.retained or publisher_retains(item):
            if not self._stale:
                self._stale_since = time.monotonic()
            self._stale.add(item.topic)
        return [] if item.retained else [self._loss(item, 1, (item.topic,))]

    def _read_state(self, wanted: Callable[[str], object]) -> None:
        self._state_wanted, self._state, self._stale = False, {}, set()
        registry = participant_of(self._bus).registry
        for topic in [entry.topic for entry in registry.catch_up().all(Retained) if wanted(entry.topic)]:
            try:
                value = self._bus.read(topic)
            except Damaged as error:
                self.tally.problem("unreadable", f"the retained value of {topic!r} is not sent: {error}")
                continue
            if value and not value.source.startswith(wire.BRIDGED):
                self._state[topic] = value
        self._state_read = time.monotonic_ns()

    def _follow_with_state(self, batch: list[Occurrence[Any]]) -> None:
        """Retained values go after all that was queued before they were read, unless that was as new."""
        for item in batch:
            value = self._state.get(item.topic) if publisher_retains(item) else None
            if value and (item.publisher_id, item.seq) >= (value.publisher_id, value.seq):
                del self._state[item.topic]
        if not batch or batch[-1].monotonic_ns > self._state_read:
            self._encode(sorted(self._state.values(), key=lambda value: value.monotonic_ns))
            self._state = {}

    def _encode(self, batch: list[Occurrence[Any]]) -> None:
        publishers, add, numbered = self._publishers, self.unconfirmed.append, self.table.jetstream
        for item in batch:
            sent, seq = publishers.get(item.publisher_id), item.seq
            if sent is None or sent.raw != is_raw(item):
                if item.source.startswith(wire.BRIDGED):
                    continue
                if item.missed:
                    self.tally.problem("missed", f"the bridge's queue from {item.source!r} overflowed", item.missed)
                    self._state_wanted = True
                    add(self._loss(item, item.missed, self.table.outgoing))
                    continue
                sent = self._meet(item, sent)
            headers = b"%bShmbus-Seq: %d\r\nShmbus-Time: %d\r\n" % (sent.headers, seq, wall_ns_of(item))
            if item.retained:
                add((sent.subject, headers + b"Shmbus-State: true\r\n\r\n", payload_of(item), item))
                continue
            if seq != sent.seq + 1 and (sent.seq or numbered or self.tally["missed"]):  # a loss that has its report
                headers += b"Shmbus-After: %d\r\n" % sent.seq
            sent.seq = seq
            headers += b"%b%d\r\n\r\n" % (sent.id_header, seq) if numbered else b"\r\n"
            add((sent.subject, headers, payload_of(item), item))

    def _meet(self, item: Occurrence[Any], before: _Sent | None) -> _Sent:
        headers, id_header = wire.constant_headers(self.origin, item), f"Nats-Msg-Id: {self._id}.{item.publisher_id}."
        sent = _Sent(
            self.subjects.of(item.topic), headers, is_raw(item), id_header.encode(), before.seq if before else 0
        )
        remember(self._publishers, item.publisher_id, sent)
        return sent

    def _loss(self, item: Occurrence[Any], count: int, patterns: tuple[str, ...]) -> Message:
        identity = f"{self._id}.lost.{quote(item.source)}.{item.publisher_id}.{item.seq}.{item.monotonic_ns}.{count}"
        fields: dict[str, object] = {"Content-Type": wire.JSON, "Nats-Msg-Id": identity}
        report = msgspec.json.encode(wire.Loss(count, patterns, item.publisher_id, item.seq))
        return b"", wire.header_block(self.origin, fields) + b"\r\n", report, item
