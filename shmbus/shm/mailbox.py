"""Mailbox: the raises that a notification handler has not looked at yet.

    stored, taken   how many records were ever written, and read; the flag is set while they differ
    sleeping        1 if someone may be waiting on the bell
    slots           128 bytes each: the raises that the record stands for, its size, and its body if that fits
    beyond them     max_payload bytes a slot for larger bodies, which take memory only once they are used

`put` and `take` are called inside the handler's critical section. Each takes effect by one store, made last, and no
body is written where an unread one lies. So a kill leaves nothing to repair.
"""

import os
import struct
from collections.abc import Callable

from ..errors import BadPayload
from . import files, named, objects, segments
from .named import STATE_AT
from .registry import Registry

MAX_QUEUE = 1 << 20

_STORED_AT, _TAKEN_AT, _SLEEPING_AT, _SLOTS_AT = (STATE_AT + 8 * index for index in range(4))
_SLOT_SIZE = 128
_HEAD = struct.Struct("=QQ")
_SMALL = _SLOT_SIZE - _HEAD.size


def words_for(queue: int) -> int:
    return (_SLOTS_AT - STATE_AT + _slot_count(queue) * _SLOT_SIZE) // 8


def _slot_count(queue: int) -> int:
    return queue or 2


class Mailbox:
    def __init__(self, registry: Registry, shared: named.Named) -> None:
        self._path, self._max_size = registry.path_of(shared.entry), registry.max_payload
        queue = shared.setting("queue")
        if not isinstance(queue, int) or not 0 <= queue <= MAX_QUEUE:
            raise files.damage(self._path, f"its queue is said to be {queue!r:.50}")
        self.queue, self._slots = queue, _slot_count(queue)
        self._large_at = _SLOTS_AT + self._slots * _SLOT_SIZE
        self._words = objects.map_words(registry, shared.entry, 1 + words_for(queue))
        self._bell = objects.map_bell(registry, shared.entry)
        self._file = segments.opened(registry, shared.entry, self._large_at)  # closed once no thread can be using it

    @property
    def progress(self) -> tuple[int, int]:
        return self._words.load(_STORED_AT), self._words.load(_TAKEN_AT)

    @property
    def is_flagged(self) -> bool:
        return self._words.load(_STORED_AT) != self._words.load(_TAKEN_AT)

    def put(self, body: bytes, served: list["Mailbox"]) -> None:
        """It adds itself to `served` so that no interrupt can come between that and the store."""
        stored, taken = self.progress
        if self.queue and stored - taken >= self.queue:
            count = self._words.load(newest := self._slot_at(stored - 1))
            served += (self,)
            self._words.store(newest, count + 1)
            return
        is_small = len(body) <= _SMALL
        if not is_small:
            self._write(body, self._large_body_at(stored))
        self._write(_HEAD.pack(1, len(body)) + (body if is_small else b""), self._slot_at(stored))
        served += (self,)
        self._words.store(_STORED_AT, stored + 1)

    def take(self, keep: Callable[[bytes, int], None]) -> bool:
        """`keep` gets a body, and the number of raises that it stands for. Until it has it, that stays here."""
        stored, taken = self.progress
        if stored == taken:
            return False
        record = taken if self.queue else stored - 1
        slot = os.pread(self._file.fileno(), _SLOT_SIZE, self._slot_at(record))
        count, size = _HEAD.unpack_from(slot)
        if size > self._max_size or not 0 < stored - taken <= (self.queue or stored):
            self._words.store(_TAKEN_AT, stored)
            raise files.damage(self._path, "a size or a counter is out of range")
        body = (
            slot[_HEAD.size :][:size]
            if size <= _SMALL
            else os.pread(self._file.fileno(), size, self._large_body_at(record))
        )
        try:
            keep(body, count if self.queue else stored - taken)
        except BadPayload:
            self._words.store(_TAKEN_AT, record + 1)
            raise
        self._words.store(_TAKEN_AT, record + 1)
        return True

    def sleep(self, timeout: float) -> None:
        """Wait for at most one slice, or until the flag is set."""
        self._words.store(_SLEEPING_AT, 1)
        if not self.is_flagged:
            self._bell.wait(timeout)
            self._words.store(_SLEEPING_AT, 1)  # for any other sleeper

    def wake(self) -> None:
        if self._words.compare_exchange(_SLEEPING_AT, 1, 0):
            self._bell.post()

    def _slot_at(self, record: int) -> int:
        return _SLOTS_AT + record % self._slots * _SLOT_SIZE

    def _large_body_at(self, record: int) -> int:
        return self._large_at + record % self._slots * self._max_size

    def _write(self, data: bytes, offset: int) -> None:
        written = 0
        try:
            while written < len(data):
                written += os.pwrite(self._file.fileno(), data[written:], offset + written)
        except OSError as error:
            raise files.explain(error, len(data)) from None
