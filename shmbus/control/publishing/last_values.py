"""LastValues: the last value on each topic that may not be published again, kept for a controller's successor.

Each has a slot in the file behind `Memory`. One write fills a slot, and none crosses a page, so a kill tears nothing.
"""

import os
import struct
from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

from ...errors import BadPayload
from ...native._core import Occurrence, is_raw, payload_of
from ...payloads import codec
from ..core.program import MOST
from .memory import SIZE, key_of

_SLOT = 256
_HEAD = struct.Struct("QqH?")  # the topic's key, when it was published, the payload's size, and whether that is raw
_LARGEST = _SLOT - _HEAD.size
_MOST_SLOTS = 2 * MOST["signal"]  # a load has both sets at once
_SLOTS = range(-(-SIZE // _SLOT) * _SLOT, SIZE + (_MOST_SLOTS + 1) * _SLOT, _SLOT)
_NOTHING = b"\xc0"


class Inherited(NamedTuple):
    data: Any
    monotonic_ns: int


class LastValues:
    def __init__(self, file: int) -> None:
        self._file, self._free = file, list(reversed(_SLOTS))
        self._slots: dict[str, tuple[int, int]] = {}
        self._too_large: set[str] = set()
        self._newest: dict[str, tuple[int, bytes]] = {}

    def restore(self, topics: Collection[str]) -> dict[str, Inherited]:
        by_key, found = {key_of(topic): topic for topic in topics}, {}
        for slot in range(_SLOTS.start, os.fstat(self._file).st_size, _SLOT):
            content = os.pread(self._file, _SLOT, slot).ljust(_SLOT, b"\0")
            key, stamp, size, raw = _HEAD.unpack_from(content)
            if topic := by_key.pop(key, None):
                self._slots[topic], payload = (slot, key), content[_HEAD.size :][:size]
                self._free.remove(slot)
                found[topic] = Inherited(payload if raw else _decoded(payload), stamp)
            else:
                self._write(slot, bytes(_HEAD.size))
        return found

    def note(self, topic: str, occurrence: Occurrence[Any]) -> None:
        """From any thread. One that is too large is kept as missing, which is nearer the truth than a default."""
        if topic in self._too_large:  # even asking for its payload may copy it
            return
        slot, key = self._slots.get(topic) or self._slots.setdefault(topic, (self._free.pop(), key_of(topic)))
        payload, raw = payload_of(occurrence), is_raw(occurrence)
        if len(payload) > _LARGEST:
            self._too_large.add(topic)
            payload, raw = _NOTHING, False
        stamp, newest, written = occurrence.monotonic_ns, self._newest, None
        content = _HEAD.pack(key, stamp, len(payload), raw) + payload
        if topic not in newest or stamp > newest[topic][0]:
            newest[topic] = stamp, content
            while (wanted := newest.get(topic)) and wanted is not written:  # again if another thread has overtaken this
                self._write(slot, (written := wanted)[1])

    def forget(self, topic: str) -> None:
        self._too_large.discard(topic)
        self._newest.pop(topic, None)
        if found := self._slots.pop(topic, None):
            self._write(found[0], bytes(_HEAD.size))
            self._free.append(found[0])

    def _write(self, slot: int, content: bytes) -> None:
        with suppress(OSError):  # with no memory to be had, the cycle matters more
            os.pwrite(self._file, content, slot)


def _decoded(payload: bytes) -> Any:
    with suppress(BadPayload, ValueError, TypeError):
        return codec.decode(payload)
    return None
