"""Writing one MCAP file."""

import errno
import fcntl
import os
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Self

from mcap.data_stream import RecordBuilder
from mcap.records import ChunkIndex, DataEnd, Footer
from mcap.writer import MCAP0_MAGIC, Writer

from ...errors import NoSpace
from ...runtime.threads import start_thread
from ..tally import Tally
from . import format
from .messages import Message
from .tables import already_exists

MAX_TOPICS = 65535  # MCAP numbers its channels in 16 bits
DISK_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG

_FLUSH_SECONDS = 0.5
_ENDS_KEPT = 256


class FileWriter:
    """`finish` it, whatever happens. After a failure that does nothing, as the file has been ended already."""

    def __init__(self, path: Path, about: dict[str, str], tally: Tally, *, overwrite: bool = False) -> None:
        self.path, self._encoding, self._tally = path, about["encoding"], tally
        self._channels: dict[str, int] = {}
        self._indexes = _ChunkIndexes()
        try:
            self._file = open(path, "wb" if overwrite else "xb")  # noqa: SIM115
        except FileExistsError:
            raise already_exists(path) from None
        except OSError as error:
            raise self._explain(error) from None
        with suppress(OSError):
            fcntl.flock(self._file, fcntl.LOCK_SH | fcntl.LOCK_NB)  # so that no other recorder removes it
        with self._writing():
            self._writer = Writer(self._file, chunk_size=format.CHUNK_SIZE)
            vars(self._writer)["_Writer__chunk_indices"] = self._indexes
            self._writer.start()
            self._writer.add_metadata(format.METADATA_NAME, {"version": format.VERSION, **about})
            self.flush()
            self._indexes.ends.append(self.size)
            self._schema = self._writer.register_schema(*format.JSON_SCHEMA) if self._encoding == "json" else 0

    def add(self, messages: list[Message]) -> int:
        """Returns how many of them it took that are no overruns."""
        add, channels, taken = self._writer.add_message, self._channels, 0
        with self._writing():
            for topic, log_time, _, data, publish_time, sequence, _, _, missed in messages:
                if channel := channels.get(topic) or self._new_channel(topic):
                    add(channel, log_time, data, publish_time, sequence)
                    taken += not missed
        if time.monotonic() - self._flushed >= _FLUSH_SECONDS:
            self.flush()
        return taken

    def flush(self) -> None:
        with self._writing():
            self._writer.flush()  # type: ignore[no-untyped-call]
            self.size, self._flushed = self._file.tell(), time.monotonic()

    def sync(self) -> None:
        """It does not wait for the disk, and leaves any failure for `finish` to find."""

        def wait_for_disk() -> None:
            with suppress(OSError), open(self.path, "rb") as file:
                os.fsync(file.fileno())

        self.flush()
        start_thread("shmbus-sync", wait_for_disk)

    def finish(self) -> None:
        if self._file.closed:
            return
        with self._writing():
            self._writer.finish()  # type: ignore[no-untyped-call]
            self._file.flush()
            try:
                os.fsync(self._file.fileno())
            except OSError as error:
                if error.errno != errno.EINVAL:  # a device
                    raise
            self._file.close()
        self._indexes.spill.close()

    def _new_channel(self, topic: str) -> int:
        if len(self._channels) >= MAX_TOPICS:
            self._tally.problem("left_out", f"{topic!r} is left out: one file holds at most {MAX_TOPICS:,} topics")
            return 0
        self._channels[topic] = self._writer.register_channel(topic, self._encoding, self._schema)
        return self._channels[topic]

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not self._file.closed:
                self._indexes.spill.close()
                with suppress(OSError):
                    self._file.close()
                with suppress(OSError):
                    self._end_after_a_whole_chunk() if self._indexes.ends else self._remove()
            raise self._explain(error) from None

    def _explain(self, error: OSError) -> OSError | NoSpace:
        if isinstance(error, NoSpace):
            return error
        if error.errno not in DISK_FULL:
            return OSError(error.errno, error.strerror or str(error), str(self.path))
        kept = "What is in the file can still be replayed; make" if self._indexes.ends else "Make"
        return NoSpace(
            f"the disk is full: no more can be written to {self.path} ({error.strerror}). {kept} room, and record "
            "to a new one"
        )

    def _remove(self) -> None:
        if self.path.is_file() and not self.path.is_symlink():
            self.path.unlink()

    def _end_after_a_whole_chunk(self) -> None:
        """In room that the file has already, and with no index, so that any reader opens it."""
        builder = RecordBuilder()
        DataEnd(0).write(builder)
        Footer(0, 0, 0).write(builder)
        ending = builder.end() + MCAP0_MAGIC  # type: ignore[no-untyped-call]
        with open(self.path, "r+b", buffering=0) as file:
            size = os.fstat(file.fileno()).st_size
            if fitting := [end for end in self._indexes.ends if end + len(ending) <= size]:
                file.truncate(fitting[-1] + len(ending))
                os.pwrite(file.fileno(), ending, fitting[-1])


class _ChunkIndexes:
    """In place of the writer's list, which would grow in memory by two entries a second for as long as it runs."""

    def __init__(self) -> None:
        self.spill = SpooledTemporaryFile(1 << 16)  # noqa: SIM115
        self.ends: deque[int] = deque(maxlen=_ENDS_KEPT)

    def append(self, index: ChunkIndex) -> None:
        self.ends.append(index.chunk_start_offset + index.chunk_length + index.message_index_length)
        builder = RecordBuilder()
        index.write(builder)
        self.spill.write(builder.end())  # type: ignore[no-untyped-call]

    def __iter__(self) -> Iterator[Self]:
        yield self

    def write(self, summary: RecordBuilder) -> None:
        self.spill.seek(0)
        while block := self.spill.read(1 << 16):
            summary.write(block)
