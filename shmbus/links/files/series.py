"""Series: one stream, cut into files that each begin with the retained state."""

import math

from ..tally import Tally
from . import format
from .messages import Message, State, apply
from .shelf import Shelf
from .tables import RecorderTable
from .writer import FileWriter

_MESSAGE_OVERHEAD = 47  # its record, and its place in the index
_NEARLY_FULL = 0.9


class Series:
    """A file is begun only for something new, so neither silence nor an idle restart pushes one off the shelf."""

    def __init__(self, shelf: Shelf, table: RecorderTable, tally: Tally, state: State) -> None:
        self._shelf, self._encoding, self._tally, self._state = shelf, table.encoding, tally, state
        self._longest, self._largest = (table.split_time or math.inf) * 1e9, table.split_bytes or math.inf
        self._writer: FileWriter | None = None
        self._unflushed, self._has_news = 0, False

    def add(self, messages: list[Message], read_through: int) -> None:
        run: list[Message] = []
        for each in messages:
            is_old = each.is_state and not each.is_news
            if each.data and (self._writer or not is_old):
                size = len(each.data) + _MESSAGE_OVERHEAD
                if not self._writer or self._is_due(each.log_time) or self._may_overflow(size):
                    self._write(run)
                    self._make_room(each.log_time, size)
                run.append(each)
                self._unflushed, self._has_news = self._unflushed + size, self._has_news or not is_old
            apply(self._state, each)
        self._write(run)
        if self._is_due(read_through):
            self.finish()

    def sync(self) -> None:
        if self._writer:
            self._writer.sync()

    def finish(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.finish()

    def _is_due(self, log_time: int) -> bool:
        return self._has_news and log_time - self._start >= self._longest

    def _may_overflow(self, size: int) -> bool:
        return self._has_news and self._size + self._unflushed + size > self._largest

    def _make_room(self, log_time: int, size: int) -> None:
        """Only writing shows how well it compresses."""
        if self._writer and not self._is_due(log_time):
            self._writer.flush()
            self._size, self._unflushed = self._writer.size, 0
            if self._size < self._largest * _NEARLY_FULL and not self._may_overflow(size):
                return
        self.finish()
        self.begin(log_time)

    def begin(self, start: int, named: int = 0) -> None:
        """The file is `named` after that time, or else after its `start`."""
        self._writer = writer = self._shelf.begin(named or start)
        self.path, self._start, self._has_news = writer.path, start, False
        state = [
            each._replace(log_time=start, data=format.as_retained(each.data, self._encoding))
            for each in self._state.values()
        ]
        writer.add(state)
        writer.flush()
        self._size, self._unflushed = writer.size, 0

    def _write(self, run: list[Message]) -> None:
        if self._writer:
            self._tally["recorded"] += self._writer.add(run)
        run.clear()
