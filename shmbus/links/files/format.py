"""What a recording holds. docs/mcap.md describes it. Add fields with defaults; anything else is a new version."""

from collections.abc import Callable
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Raw, Struct

from ...bus.topics import Severity
from ...errors import BadPayload
from ...native._core import MAX_POOL_SIZE, MAX_SLOTS, Occurrence, is_raw, payload_of, pool_of, publisher_retains
from ...payloads import codec
from ...payloads.json_lines import jsonable
from .tables import Encoding

METADATA_NAME = "shmbus"
VERSION = "1"
CHUNK_SIZE = 1 << 20

_LARGEST_AS_JSON = (64 << 20) + 8  # beyond it, only `msgpack` has the data
_NIL = b"\xc0"
_BINARY_MARKS = (b"\xc4", b"\xc5", b"\xc6")


class Entry(Struct, omit_defaults=True, gc=False):
    """One message. `retains` says that its publisher had `retain=True`, and `pool` has its `pool` and `pool_size`."""

    topic: str
    seq: int
    publisher_id: int
    source: str
    severity: Severity
    retained: bool
    retains: bool
    missed: Annotated[int, Meta(ge=0)]
    data: Raw
    pool: tuple[Annotated[int, Meta(ge=1, le=MAX_SLOTS)], Annotated[int, Meta(ge=1, le=MAX_POOL_SIZE)]] | None = None


class _JsonEntry(Entry, gc=False):
    msgpack: bytes = b""  # the data once more, where JSON cannot hold it exactly


_pack, _to_json = msgspec.msgpack.Encoder().encode, msgspec.json.Encoder().encode
_unpack, _from_json = msgspec.msgpack.Decoder(Entry).decode, msgspec.json.Decoder(_JsonEntry).decode

# `data` may change its type from one message to the next, so it is not among the properties.
_SCHEMA = {
    "title": "shmbus.Occurrence",
    "description": "An occurrence, with its payload in `data`",
    "type": "object",
    "properties": {
        **{name: {"type": "string"} for name in ("topic", "source", "severity")},
        **{name: {"type": "integer"} for name in ("seq", "publisher_id", "missed")},
        **{name: {"type": "boolean"} for name in ("retained", "retains")},
    },
    "required": ["topic", "data"],
}
JSON_SCHEMA = "shmbus.Occurrence", "jsonschema", _to_json(_SCHEMA)


def _packed_data(occurrence: Occurrence[Any]) -> bytes:
    return _pack(payload_of(occurrence)) if is_raw(occurrence) else payload_of(occurrence) or _NIL


def _entry(kind: type[Entry], item: Occurrence[Any], data: bytes) -> Any:
    return kind(
        item.topic,
        item.seq,
        item.publisher_id,
        item.source,
        item.severity,
        item.retained,
        publisher_retains(item),
        item.missed,
        Raw(data),
        pool_of(item),
    )


def _as_msgpack(occurrence: Occurrence[Any]) -> bytes:
    return _pack(_entry(Entry, occurrence, _packed_data(occurrence)))


def _as_json(occurrence: Occurrence[Any]) -> bytes:
    packed = _packed_data(occurrence)
    try:
        plain = jsonable(occurrence.data) if len(packed) <= _LARGEST_AS_JSON else None
        text = _to_json(plain)
    except (BadPayload, RecursionError, UnicodeError):
        plain, text = None, b"null"
    entry = _entry(_JsonEntry, occurrence, text)
    if _pack(plain) != packed:
        entry.msgpack = packed
    return _to_json(entry)


ENCODERS: dict[Encoding, Callable[[Occurrence[Any]], bytes]] = {"msgpack": _as_msgpack, "json": _as_json}


def as_retained(message: bytes, encoding: Encoding) -> bytes:
    """The same, as a newcomer would get it."""
    unpack, pack = (_from_json, _to_json) if encoding == "json" else (_unpack, _pack)
    return pack(msgspec.structs.replace(unpack(message), retained=True))


def decode(message: bytes, encoding: Encoding) -> tuple[Entry, bytes, bool]:
    """The entry, its payload, and whether that is the user's own bytes."""
    entry, packed, data = decode_whole(message, encoding)
    return (entry, data, True) if packed.startswith(_BINARY_MARKS) else (entry, packed, False)


def decode_whole(message: bytes, encoding: Encoding) -> tuple[Entry, bytes, Any]:
    """The entry, and its data both packed and decoded."""
    try:
        if encoding == "json":
            written = _from_json(message)
            entry: Entry = written
            packed = written.msgpack or _pack(msgspec.json.decode(written.data))
        else:
            entry = _unpack(message)
            packed = bytes(entry.data)
        return entry, packed, codec.decode(packed)
    except (ValueError, TypeError, OverflowError, RecursionError, msgspec.MsgspecError) as error:
        raise BadPayload(f"a message cannot be decoded: {error}") from None
