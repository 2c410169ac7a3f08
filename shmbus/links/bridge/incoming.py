"""From the server to the bus. Whatever arrives is checked: anyone who can reach the server may have sent it."""

import asyncio
import socket
import threading
from typing import NamedTuple
from urllib.parse import unquote

import msgspec

from ... import checks
from ...bus.bus import Bus, participant_of
from ...bus.topics import RESERVED, SEVERITIES, check_pattern, check_topic, matcher
from ...errors import BadPayload, InvalidArgument
from ...native._core import payload_of, wall_ns_of
from ...payloads import codec
from ...text import printable
from .. import overlap
from ..republisher import NoPool, Original, Republisher
from ..tables import BridgeTable
from ..tally import Tally
from . import wire
from .connection import Connection
from .cursor import Cursor
from .direction import SLICE, Direction, remember
from .numbering import Numbering
from .succession import Receiver, this_machine

_MAX_KINDS = 4096
_LONGEST_KEPT_HEADERS = 2048
_UNDECODABLE = (ValueError, TypeError, OverflowError, RecursionError, msgspec.MsgspecError)


class _Kind(NamedTuple):
    """What follows from a message's subject and its constant headers."""

    original: Original
    content: str
    sender: tuple[str, str] | None  # a far bus, and a publisher on it


class Incoming(Direction):
    label = "in"

    def __init__(
        self,
        bus: Bus,
        republisher: Republisher,
        table: BridgeTable,
        name: str,
        origin: str,
        tally: Tally,
        stopping: threading.Event,
    ) -> None:
        super().__init__(table, name, origin, tally, stopping)
        self._bus, self._republisher, self._max_payload = bus, republisher, bus.max_payload
        self._patterns = list(dict.fromkeys([*self.subjects.patterns(table.incoming), self.subjects.overrun]))
        self._listening: dict[int, int] = {}  # from a subscription's number to its pattern's index
        self._kinds: dict[tuple[int, bytes, bytes], _Kind | None] = {}
        self._numberings: dict[tuple[str, str], Numbering] = {}
        self._largest_message = 0
        self._losses: dict[str, None] = {}
        participant = participant_of(bus)
        me = Receiver(bus.name, name, socket.gethostname(), this_machine(), origin, participant.id, table.incoming)
        self._cursor = Cursor(table, me, participant.registry.alive, self) if table.jetstream else None

    async def set_up(self, connection: Connection) -> None:
        self._kinds.clear()
        self._largest_message = connection.max_payload
        if self._cursor:
            await self._cursor.attach(connection)
        else:
            self._listening = {}
            for index, pattern in enumerate(self._patterns):
                self._listening[await connection.listen(wire.to_nats(pattern), self.on_message)] = index
        await connection.publish(self.subjects.hello, self.origin.encode())

    async def carry(self, connection: Connection) -> None:
        while not self.stopping.is_set():
            await asyncio.sleep(SLICE)
            if self._cursor:
                self._cursor.check_heard()
        await connection.settle()  # what was on its way comes first, and is acknowledged
        if self._cursor:
            await self._cursor.leave()

    def on_message(self, number: int, subject: bytes, _: bytes, payload: bytes, headers: bytes) -> None:
        start = headers.find(b"Shmbus-Seq: ")
        numbers = wire.NUMBERS.match(headers, start) if start > 0 else None
        key = (number, subject, headers[:start] if numbers else headers)
        kind = self._kinds.get(key)
        if kind is None and key not in self._kinds:
            kind = self._learn(key, headers, payload)
        if kind is None:
            return
        original, content, sender = kind
        if sender and numbers and not self._is_news(original, sender, payload, *numbers.groups()):
            return
        try:
            if content == wire.MSGPACK:
                codec.decode(payload)
            elif content == wire.JSON:
                payload = codec.encode(msgspec.json.decode(payload), original.topic, 1 << 62)[0]
        except _UNDECODABLE as error:
            self._lose("undecodable", f"a message on {original.topic!r} is not {content}: {error}", original.topic)
            return
        if len(payload) > self._max_payload and not original.pool:
            limit = f"this bus's max_payload of {self._max_payload:,}"
            self._lose("too_large", f"{len(payload):,} bytes on {original.topic!r} are over {limit}", original.topic)
            return
        try:
            self._republisher.publish(original, payload, content == wire.BYTES)
        except NoPool as error:
            self._lose("too_large", str(error), original.topic)
            return
        self.tally["received"] += 1

    def on_too_large(self, subject: bytes, headers: bytes, size: int) -> None:
        kind, numbers = self._learn((0, subject, headers), headers, b""), wire.NUMBERS.search(headers)
        if not kind:
            return
        if kind.sender and numbers and not numbers[4] and not self._is_new_loss(kind.sender, int(numbers[1])):
            return
        topic, limit = kind.original.topic, f"the leaf node's max_payload of {self._largest_message:,}"
        self._lose("too_large", f"{size:,} bytes on {topic!r}, with their headers, are over {limit}", topic)

    def on_missed(self, reason: str, count: int) -> None:
        self.tally.problem("missed", reason, count)
        self._republisher.report_missed(self.table.incoming, count)

    def _is_news(
        self,
        original: Original,
        sender: tuple[str, str],
        payload: bytes,
        number: bytes,
        wall_ns: bytes,
        after: bytes | None,
        state: bytes | None,
    ) -> bool:
        """Drop what was sent twice, and report a gap."""
        seq, numbering = int(number), self._numberings.get(sender) or self._meet(sender)
        if state:  # it makes up for a value that was reported lost
            if seq <= numbering.last_arrived:
                return False
            held = self._bus.read(original.topic)
            if held and held.source.startswith(wire.BRIDGED):
                return payload_of(held) != payload
            return not held or wall_ns_of(held) < int(wall_ns)
        if numbering.last is not None and seq <= numbering.last:
            return False
        if gap := numbering.arrive(seq, int(after) if after else seq - 1):
            self._lose("missed", f"occurrences on {original.topic!r} were lost on the way", original.topic, gap)
        return True

    def _meet(self, sender: tuple[str, str]) -> Numbering:
        remember(self._numberings, sender, numbering := Numbering())
        return numbering

    def _is_new_loss(self, sender: tuple[str, str], seq: int) -> bool:
        return (self._numberings.get(sender) or self._meet(sender)).report(seq)

    def _learn(self, key: tuple[int, bytes, bytes], headers: bytes, payload: bytes) -> _Kind | None:
        number, subject, fields = key[0], key[1].decode(errors="surrogateescape"), wire.parse_headers(headers)
        kind = None
        try:
            if fields.get("shmbus-origin") != self.origin and self._is_first_copy(number, subject):
                if fields.get("shmbus-version", wire.VERSION) != wire.VERSION:
                    raise InvalidArgument(f"it is of version {fields['shmbus-version']!r}; upgrade shmbus here")
                if subject in (self.subjects.overrun, self.subjects.own_overrun):
                    self._on_loss(fields, payload)
                    return None
                kind = self._kind_of(subject, fields)
        except (InvalidArgument, BadPayload) as error:
            self.tally.problem("refused", f"a message on {subject[:300]!r} is refused: {error}")
            return None
        if len(self._kinds) >= _MAX_KINDS:
            self._kinds.clear()
        if len(key[2]) <= _LONGEST_KEPT_HEADERS:
            self._kinds[key] = kind
        return kind

    def _is_first_copy(self, number: int, subject: str) -> bool:
        """The server sends a copy for each subscription that matches."""
        earlier = self._patterns[: self._listening.get(number, 0)]
        return not any(overlap.common(pattern, subject) for pattern in earlier)

    def _kind_of(self, subject: str, fields: dict[str, str]) -> _Kind | None:
        topic = self.subjects.topic(subject)
        if topic is None and self.subjects.is_reserved(subject):
            raise InvalidArgument(f"nothing remote may publish under {RESERVED!r}")
        if topic is None or not matcher(self.table.incoming)(topic):
            return None
        origin, publisher = fields.get("shmbus-origin", "")[:64], fields.get("shmbus-publisher", "")[:20]
        sender = (origin, publisher) if origin and publisher else None
        source = wire.BRIDGED + printable(unquote(fields.get("shmbus-source", "nats")))
        content = fields.get("content-type", "").partition(";")[0].strip().lower()
        original = Original(
            check_topic(topic),
            source.encode()[: checks.MAX_NAME].decode(errors="ignore"),
            checks.one_of("Shmbus-Severity", fields.get("shmbus-severity", "info"), SEVERITIES),
            fields.get("shmbus-retain") == "true",
            sender,
            wire.parse_pool(fields["shmbus-pool"], self._largest_message) if "shmbus-pool" in fields else None,
        )
        return _Kind(original, content if content in (wire.MSGPACK, wire.JSON) else wire.BYTES, sender)

    def _on_loss(self, fields: dict[str, str], payload: bytes) -> None:
        try:
            loss = msgspec.json.decode(payload, type=wire.Loss)
        except _UNDECODABLE as error:
            raise BadPayload(f"it is not a report of a loss: {error}") from None
        patterns = overlap.shared(map(check_pattern, loss.topics), self.table.incoming)
        identity = fields.get("nats-msg-id", "")[:1024]
        if not patterns or (identity and identity in self._losses):
            return
        remember(self._losses, identity, None)
        sender = (fields.get("shmbus-origin", "")[:64], str(loss.publisher))
        if loss.publisher and not self._is_new_loss(sender, loss.seq):
            return
        self.tally.problem("missed", f"a far bridge lost occurrences of {' '.join(patterns)}", loss.missed)
        self._republisher.report_missed(patterns, loss.missed)

    def _lose(self, kind: str, problem: str, topic: str, count: int = 1) -> None:
        self.tally.problem(kind, problem, count)
        self._republisher.report_missed([topic], count)
