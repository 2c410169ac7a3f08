"""From a subscription to an MCAP file."""

import errno
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any, Self

from mcap.data_stream import RecordBuilder
from mcap.records import ChunkIndex
from mcap.writer import Writer

from ...bus.bus import Bus, participant_of
from ...bus.subscription import subscribe
from ...errors import NoSpace
from ...native._core import Occurrence, wall_ns_of
from ..batches import batch_size, batches
from ..tally import Tally
from . import format
from .tables import RecorderTable, already_exists

MAX_TOPICS = 65535  # MCAP numbers its channels in 16 bits

_FLUSH_SECONDS = 0.5


def record(bus: Bus, table: RecorderTable, path: Path, ready: Callable[[], None], stopping: threading.Event) -> Tally:
    """Record until `stopping` is set and what was waiting then is written, or until the table's count is reached."""
    tally = Tally("recorded", "missed")
    with (
        subscribe(participant_of(bus), bus, table.options()) as subscription,
        SpooledTemporaryFile(1 << 16) as spill,
    ):
        try:
            file = open(path, "wb" if table.overwrite else "xb")  # noqa: SIM115 - closing may fail, and is seen to below
        except FileExistsError:
            raise already_exists(path) from None
        try:
            recording = _Recording(file, spill, bus.name, table, tally)
            ready()
            try:
                for batch in batches(subscription, batch_size(bus), stopping.is_set, table.count):
                    recording.add(batch)
            except OSError:
                raise  # part of a chunk may be written, so an index would mislead
            except BaseException:
                recording.finish()
                raise
            recording.finish()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise OSError(error.errno, error.strerror or str(error), str(path)) from None
            raise NoSpace(
                f"the disk is full: no more can be written to {path} ({error.strerror}). What is in the file can "
                "still be replayed; make room, and record to a new one"
            ) from None
        finally:
            with suppress(OSError):
                file.close()
    return tally


class _Recording:
    def __init__(self, file: IO[bytes], spill: IO[bytes], bus: str, table: RecorderTable, tally: Tally) -> None:
        self._file, self._encoding, self._tally = file, table.encoding, tally
        self._channels: dict[str, int] = {}
        self._latest = time.time_ns()
        self._clock_offset = self._latest - time.monotonic_ns()
        self._writer = Writer(file, chunk_size=format.CHUNK_SIZE)
        vars(self._writer)["_Writer__chunk_indices"] = _ChunkIndexes(spill)
        self._writer.start()
        about = {"version": format.VERSION, "bus": bus, "encoding": table.encoding, "topics": " ".join(table.topics)}
        self._writer.add_metadata(format.METADATA_NAME, about)
        self._flush()

    def add(self, batch: list[Occurrence[Any]]) -> None:
        """Log times never go back, whatever the wall clock does, so a reader that sorts by them keeps the order."""
        add, encode, channels = self._writer.add_message, format.ENCODERS[self._encoding], self._channels
        latest, offset, recorded = self._latest, self._clock_offset, 0
        for item in batch:
            channel = channels.get(item.topic) or self._new_channel(item.topic)
            if not channel:
                continue
            latest = max(latest, item.monotonic_ns + offset)
            add(channel, latest, encode(item), max(wall_ns_of(item), 0), item.seq & 0xFFFFFFFF)
            if item.missed:
                self._tally.problem("missed", f"the recording lacks occurrences from {item.source!r}", item.missed)
            else:
                recorded += 1
        self._latest = latest
        self._tally["recorded"] += recorded
        if time.monotonic() - self._flushed >= _FLUSH_SECONDS:
            self._flush()

    def finish(self) -> None:
        self._writer.finish()  # type: ignore[no-untyped-call]
        self._file.flush()
        try:
            os.fsync(self._file.fileno())
        except OSError as error:
            if error.errno != errno.EINVAL:  # a device
                raise

    def _flush(self) -> None:
        self._writer.flush()  # type: ignore[no-untyped-call]
        self._flushed = time.monotonic()

    def _new_channel(self, topic: str) -> int:
        if len(self._channels) >= MAX_TOPICS:
            self._tally.problem("left_out", f"{topic!r} is left out: one file holds at most {MAX_TOPICS:,} topics")
            return 0
        self._channels[topic] = self._writer.register_channel(topic, self._encoding, schema_id=0)
        return self._channels[topic]


class _ChunkIndexes:
    """In place of the writer's list, which would grow in memory by two entries a second for as long as it runs."""

    def __init__(self, spill: IO[bytes]) -> None:
        self._spill = spill

    def append(self, index: ChunkIndex) -> None:
        builder = RecordBuilder()
        index.write(builder)
        self._spill.write(builder.end())  # type: ignore[no-untyped-call]

    def __iter__(self) -> Iterator[Self]:
        yield self

    def write(self, summary: RecordBuilder) -> None:
        self._spill.seek(0)
        while block := self._spill.read(1 << 16):
            summary.write(block)
