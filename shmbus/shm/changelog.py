"""The registry's entries, stored as a log of changes behind its header.

A change is written past the end of the log, and one store to the extent word commits it. So a change is all or
nothing whenever its writer dies, and readers need no lock. Once the log has much history, a snapshot is written
elsewhere in the file and starts a new epoch; a reader that finds the epoch changed reads again.
"""

import os
import struct
from binascii import crc32
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import msgspec

from ..errors import LimitReached, NoSpace
from ..native import _core
from . import files, topic_totals
from .entries import AnyEntry, Entry
from .shelf import Shelf, split
from .tables import Tables

_BLOCK = 4096
_LOG_AT = -(-_core.REGISTRY_SIZE // _BLOCK) * _BLOCK
MIN_FILE_SIZE = _LOG_AT + (192 << 10)
_MAX_LOG = 1 << 26
_MAX_CONTENT = _MAX_LOG // 4
_FRAME = struct.Struct("<II")  # size, CRC-32

_encode = msgspec.msgpack.encode
_decoder = msgspec.msgpack.Decoder(tuple[list[AnyEntry], list[int]])


class _Extent(NamedTuple):
    epoch: int
    block: int
    size: int

    @classmethod
    def of(cls, word: int) -> "_Extent":
        return cls(word >> 40, word >> 26 & 0x3FFF, word & (_MAX_LOG - 1))

    @property
    def word(self) -> int:
        return (self.epoch & 0xFFFFFF) << 40 | self.block << 26 | self.size

    @property
    def start(self) -> int:
        return _LOG_AT + self.block * _BLOCK


class ChangeLog:
    """All but `is_behind` is for use under the guard."""

    def __init__(self, path: str, file: _core.File, header: _core.Mapping) -> None:
        self.tables = Tables(partial(_decode_shelf, path))
        self._path, self._file, self._header = path, file, header
        self._word = 0  # the extent that `tables` reflects
        self._operations = 0  # since the snapshot
        self._snapshot_size = 0

    def is_behind(self) -> bool:
        return self._header.load(_core.LOG_EXTENT_AT) != self._word

    def catch_up(self) -> None:
        while (word := self._header.load(_core.LOG_EXTENT_AT)) != self._word:
            extent, known = _Extent.of(word), _Extent.of(self._word)
            continues = (extent.epoch, extent.block) == (known.epoch, known.block) and known.size < extent.size
            skip = known.size if continues else 0
            text = os.pread(self._file.fileno(), extent.size - skip, extent.start + skip)
            if _Extent.of(self._header.load(_core.LOG_EXTENT_AT)).epoch != extent.epoch:
                continue
            bodies = self._split(text, extent.size - skip)
            tables, operations = (self.tables, self._operations) if continues else (self._take_snapshot(bodies), 0)
            for put, drop in [_decode(self._path, body) for body in bodies]:
                tables.apply(put, drop)
                operations += len(put) + len(drop)
            if self.tables.needs_everything:
                tables.unshelve()
            self.tables, self._operations, self._word = tables, operations, word
            return

    def _take_snapshot(self, bodies: list[bytes]) -> Tables:
        """From the front of `bodies`."""
        tables, self._snapshot_size = Tables(partial(_decode_shelf, self._path)), 0
        if bodies:
            self._snapshot_size = len(bodies[0])
            tables.apply(*_decode(self._path, bodies.pop(0)))
        if bodies and (shelf := Shelf.of(bodies[0])):
            self._snapshot_size += len(bodies.pop(0))
            tables.shelve(shelf)
        return tables

    def append(self, put: Sequence[Entry], drop: Sequence[int], *, essential: bool) -> None:
        """Commit a change. The caller holds the registry's lock and has caught up.

        The file keeps room to spare, so that on a full /dev/shm there can still be the `essential` changes.
        """
        frame = _frame(_encode((put, drop)))
        if put and self._is_due_for_snapshot(len(frame)):
            with suppress(NoSpace):
                self._compact()
        if _Extent.of(self._word).size + len(frame) > (_MAX_LOG - 1 if essential else _MAX_CONTENT):
            raise LimitReached(f"the bus's registry is full ({_MAX_CONTENT} bytes); close handles that are not in use")
        try:
            self._reserve_through(self._end() + len(frame) + self._spare())
        except NoSpace:
            if self._operations:
                with suppress(NoSpace):
                    self._compact()
            self._reserve_through(self._end() + len(frame) + (0 if essential else self._spare()))
        extent = _Extent.of(self._word)
        os.pwrite(self._file.fileno(), frame, self._end())
        self._header.store(_core.LOG_EXTENT_AT, word := extent._replace(size=extent.size + len(frame)).word)
        self.tables.apply(put, drop)
        self._operations, self._word = self._operations + len(put) + len(drop), word

    def _end(self) -> int:
        extent = _Extent.of(self._word)
        return extent.start + extent.size

    def _spare(self) -> int:
        """Enough to drop every entry, to let every participant in, and for a snapshot that is not at the front."""
        extent = _Extent.of(self._word)
        snapshot = extent.size + _BLOCK if extent.size > extent.block * _BLOCK else 0
        return (32 << 10) + 16 * (len(self.tables.entries) + self.tables.shelf.size) + snapshot

    def _is_due_for_snapshot(self, adding: int) -> bool:
        """A newcomer replays each change, and everyone reads each snapshot."""
        size = _Extent.of(self._word).size
        return (
            self._operations - len(self.tables.last_counts) > len(self.tables.entries) // 2 + 100
            or size > 2 * self._snapshot_size + (32 << 10)
            or (size + adding > _MAX_CONTENT and size > self._snapshot_size)
        )

    def _compact(self) -> None:
        settings = topic_totals.settings_for_snapshot(self.tables)
        staying, departed = split(self.tables.entries | {settings.id: settings} if settings else self.tables.entries)
        shelf, old = self.tables.shelf.adding(departed), _Extent.of(self._word)
        frame = _frame(_encode((staying, ()))) + (_frame(shelf.body) if shelf.size else b"")
        block = 0 if len(frame) <= old.block * _BLOCK else old.block + old.size // _BLOCK + 1
        new, file = _Extent(old.epoch + 1, block, len(frame)), self._file.fileno()
        self._reserve_through(new.start + len(frame))
        os.pwrite(file, frame, new.start)
        self._header.store(_core.LOG_EXTENT_AT, new.word)
        self.tables.apply([settings] if settings else (), ())
        self.tables.last_counts.clear()
        self._word, self._operations, self._snapshot_size = new.word, 0, new.size
        if block == 0:
            os.ftruncate(file, min(max(MIN_FILE_SIZE, self._end() + 2 * self._spare()), os.fstat(file).st_size))

    def _reserve_through(self, end: int) -> None:
        file = self._file.fileno()
        if (size := os.fstat(file).st_size) < end:
            files.reserve(file, size, end + -end % _BLOCK)

    def _split(self, text: bytes, size: int) -> list[bytes]:
        bodies, offset = [], 0
        while offset < size:
            if len(text) < offset + _FRAME.size:
                raise files.damage(self._path, "its log is cut short")
            length, checksum = _FRAME.unpack_from(text, offset)
            bodies.append(text[offset + _FRAME.size : offset + _FRAME.size + length])
            if crc32(bodies[-1]) != checksum:
                raise files.damage(self._path, "a change in its log fails its checksum")
            offset += _FRAME.size + length
        return bodies


def _decode(path: str, body: bytes) -> tuple[list[AnyEntry], list[int]]:
    try:
        return _decoder.decode(body)
    except msgspec.DecodeError as error:
        raise files.damage(path, f"its log cannot be read ({error})") from None


def _decode_shelf(path: str, shelf: Shelf) -> list[AnyEntry]:
    return _decode(path, shelf.body)[0]


def _frame(body: bytes) -> bytes:
    return _FRAME.pack(len(body), crc32(body)) + body
