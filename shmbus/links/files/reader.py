"""Reading a recording from front to back, so that it needs no index, and going on past damage."""

import io
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mcap.records import Channel, Chunk, Footer, Header, McapRecord, Message, Metadata, Statistics
from mcap.stream_reader import StreamReader, breakup_chunk
from mcap.writer import MCAP0_MAGIC

from ...bus.topics import check_pattern
from ...errors import InvalidArgument
from ..tally import Tally
from . import format
from .tables import Encoding

_LARGEST_RECORD = 3 << 29  # a chunk that ends with the largest payload there can be, as JSON
_CHUNK_MARK, _MARK_OFFSET = b"\x04\0\0\0zstd", 37  # a chunk's compression field, and where in the chunk that is
_SEARCH_BLOCK = 1 << 20


class Reader:
    """Iterating gives the messages. After that, `lost` is how many more the file's own summary lists."""

    def __init__(self, file: io.BufferedReader, path: Path, tally: Tally) -> None:
        self._file, self._path, self._tally = file, path, tally
        self._size = os.fstat(file.fileno()).st_size
        self._finished = os.pread(file.fileno(), 8, max(self._size - 8, 8)) == MCAP0_MAGIC
        self.lost = 0
        self.topics: dict[int, str] = {}  # by channel, but for those in a damaged chunk
        self.about = about = self._read_metadata()
        self.encoding: Encoding = "json" if about.get("encoding") == "json" else "msgpack"
        self.patterns = [check_pattern(pattern) for pattern in about.get("topics", "**").split()]

    @property
    def progress(self) -> float:
        return min(self._file.tell() / self._size, 1.0)

    def __iter__(self) -> Iterator[Message]:
        count = 0
        for position, record in self._records():
            if isinstance(record, Statistics) and record.message_count != sum(record.channel_message_counts.values()):
                self._damaged(position)
            elif isinstance(record, Statistics):
                self.lost = max(record.message_count - count, 0)
            for part in self._unpacked(record, position) if isinstance(record, Chunk) else [record]:
                if isinstance(part, Message):
                    count += 1
                    yield part
                elif isinstance(part, Channel):
                    self.topics[part.id] = part.topic

    def _stream(self) -> Iterator[McapRecord]:
        limit = min(self._size, _LARGEST_RECORD)
        return StreamReader(self._file, skip_magic=True, emit_chunks=True, record_size_limit=limit).records

    def _read_metadata(self) -> dict[str, str]:
        if self._file.read(len(MCAP0_MAGIC)) != MCAP0_MAGIC:
            raise InvalidArgument(f"{self._path} is not an MCAP file; give one that `shmbus record` wrote")
        try:
            first = next(record for record in self._stream() if not isinstance(record, Header))
        except Exception:  # the library raises whatever bad bytes lead it to
            return self._do_without_metadata("is damaged or cut short at its very start")
        if not isinstance(first, Metadata) or first.name != format.METADATA_NAME or "version" not in first.metadata:
            return self._do_without_metadata("is an MCAP file, but not one that `shmbus record` wrote")
        if (version := first.metadata.get("version")) != format.VERSION:
            raise InvalidArgument(
                f"{self._path} is a recording of version {version!r:.40}, and this shmbus reads {format.VERSION!r}; "
                "read it with the shmbus that wrote it"
            )
        return first.metadata

    def _do_without_metadata(self, otherwise: str) -> dict[str, str]:
        """The first message shows whether it is a recording, and how that is encoded."""
        if (position := self._next_chunk(0)) is not None:
            for encoding in format.ENCODERS:
                with suppress(Exception):
                    self._file.seek(position)
                    chunk = next(self._stream())
                    assert isinstance(chunk, Chunk) and chunk.uncompressed_size <= _LARGEST_RECORD
                    messages = (each for each in breakup_chunk(chunk, validate_crc=True) if isinstance(each, Message))
                    format.decode(next(messages).data, encoding)
                    self._file.seek(position)
                    self._damaged(len(MCAP0_MAGIC))
                    return {"encoding": encoding}
        raise InvalidArgument(f"{self._path} {otherwise}")

    def _records(self) -> Iterator[tuple[int, McapRecord]]:
        while True:
            position = self._file.tell()
            try:
                for record in self._stream():
                    if isinstance(record, Footer) and self._file.tell() + len(MCAP0_MAGIC) == self._size:
                        return
                    if not self._is_framed_rightly(record, position):
                        break
                    yield position, record
                    position = self._file.tell()
            except OSError:
                raise
            except Exception:
                pass
            following = self._next_chunk(position)
            if following is None and not self._finished:
                self._tally.remark(
                    f"{self._path} has no end, as when its recorder was killed; it is read as far as it goes"
                )
                return
            self._damaged(position)
            if following is None:
                return
            self._file.seek(following)

    def _is_framed_rightly(self, record: McapRecord, position: int) -> bool:
        """The library passes over a record of an unknown kind, and trusts the lengths within one."""
        head = os.pread(self._file.fileno(), _MARK_OFFSET + len(_CHUNK_MARK), position)
        end, is_marked = position + 9 + int.from_bytes(head[1:9], "little"), head[_MARK_OFFSET:] == _CHUNK_MARK
        return end == self._file.tell() and (isinstance(record, Chunk) or not is_marked)

    def _unpacked(self, chunk: Chunk, position: int) -> list[McapRecord]:
        try:
            if chunk.uncompressed_size <= _LARGEST_RECORD:
                return breakup_chunk(chunk, validate_crc=True)
        except Exception:
            pass
        self._damaged(position)
        return []

    def _damaged(self, position: int) -> None:
        self._tally.problem("damaged", f"{self._path} is damaged at byte {position:,}; that part is skipped")

    def _next_chunk(self, after: int) -> int | None:
        for start in range(after + _MARK_OFFSET + 1, self._size, _SEARCH_BLOCK):
            found = os.pread(self._file.fileno(), _SEARCH_BLOCK + len(_CHUNK_MARK), start).find(_CHUNK_MARK)
            if found >= 0:
                return start + found - _MARK_OFFSET
        return None
