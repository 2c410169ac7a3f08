"""What a receiver asks of JetStream about consumers."""

import asyncio
import os
from typing import Any, NamedTuple

from . import succession, wire
from .connection import Connection, LinkDown
from .marks import Mark
from .stream import SECOND
from .succession import Consumer, Place, Receiver

_PEEK_SECONDS = 20  # after which the server deletes what a broken connection left of a peek


class Glimpse(NamedTuple):
    """A message without its payload."""

    mark: Mark
    subject: bytes
    headers: bytes
    payload_size: int

    @property
    def size(self) -> int:
        return self.payload_size + len(self.headers) - len(f"Nats-Msg-Size: {self.payload_size}\r\n")


class Consumers:
    """Those of one receiver, through one connection."""

    def __init__(self, connection: Connection, stream: str, filters: list[str], me: Receiver) -> None:
        self._connection, self._stream, self._filters, self._me = connection, stream, filters, me
        self._stem = f"shmbus-{me.kind}-"

    async def namesakes(self) -> list[Consumer]:
        """Pages overlap, so that others' coming and going between two of them hides no consumer."""
        found, offset = dict[str, Any](), 0
        while True:
            page = await self._connection.jetstream_api(f"CONSUMER.LIST.{self._stream}", {"offset": offset})
            if any(name.startswith(self._stem) for name in page.get("missing") or ()):
                raise LinkDown("its cluster cannot say where this bridge's consumer is")
            listed = page.get("consumers") or []
            found |= {each["name"]: each for each in listed}
            if not listed or offset + page["limit"] >= page["total"]:
                return list(filter(None, (succession.namesake_in(each, self._me) for each in found.values())))
            offset += max(1, page["limit"] // 2)

    async def create(self, inbox: str, place: Place, naming: str, more: dict[str, Any]) -> dict[str, Any]:
        name = self._stem + os.urandom(6).hex()
        config = {naming: name, "deliver_subject": inbox, "filter_subjects": self._filters, **more}
        config |= {"ack_policy": "all", "ack_wait": 3600 * SECOND}
        if isinstance(place, int):
            config |= {"deliver_policy": "by_start_sequence", "opt_start_seq": place}
        else:
            config |= {"deliver_policy": "by_start_time", "opt_start_time": place}
        return await self._configure(name, {"config": config})

    async def annotate(self, consumer: dict[str, Any], metadata: dict[str, str]) -> None:
        config = consumer["config"] | {"metadata": consumer["config"].get("metadata", {}) | metadata}
        await self._configure(consumer["name"], {"config": config, "action": "update"})

    async def _configure(self, name: str, request: dict[str, Any]) -> dict[str, Any]:
        request = {"stream_name": self._stream, **request}
        made = await self._connection.jetstream_api(f"CONSUMER.CREATE.{self._stream}.{name}", request)
        if not made:
            raise LinkDown(f"stream {self._stream!r} was deleted")
        return made

    async def delete(self, name: str) -> None:
        await self._connection.jetstream_api(f"CONSUMER.DELETE.{self._stream}.{name}")

    async def peek(self, place: Place) -> Glimpse | None:
        """The first message from there. It takes a consumer, since a receiver need not be allowed to get messages."""
        inbox, arrivals = self._connection.new_inbox(), asyncio.Queue[tuple[bytes, bytes, bytes]]()
        config = {"headers_only": True, "max_ack_pending": 1, "inactive_threshold": _PEEK_SECONDS * SECOND}
        made, glimpse = await self.create(inbox, place, "name", config), None
        if made["num_pending"]:
            await self._connection.listen(
                inbox, lambda _, subject, reply, __, head: arrivals.put_nowait((subject, reply, head))
            )
            subject, reply, headers = await self._connection.patience.wait_for(arrivals.get())
            if not reply.startswith(b"$JS.ACK."):
                raise LinkDown("the server ended this bridge's consumer")
            position, _, stamp = numbers_in(reply)
            size = int(wire.parse_headers(headers).get("nats-msg-size", "0"))
            glimpse = Glimpse(Mark(position, stamp), subject, headers, size)
        await self.delete(made["name"])
        return glimpse

    async def first_from(self, place: Place) -> Mark | None:
        glimpse = await self.peek(place)
        return glimpse.mark if glimpse else None


def numbers_in(reply: bytes) -> tuple[int, int, int]:
    """A message's number in the stream and among the consumer's deliveries, and the time at which it was stored."""
    parts = reply.split(b".")
    at = 5 if len(parts) == 9 else 7
    return int(parts[at]), int(parts[at + 1]), int(parts[at + 2])
