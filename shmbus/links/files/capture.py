"""Capture: one window of a black box, written a little at a time so that receiving goes on."""

import time
from collections import deque
from collections.abc import Callable, Iterable

from ...runtime import log
from .backlog import Backlog
from .messages import Message
from .series import Series

_SLICE, _IDLE_SLICE = 0.005, 0.05
_BYTES_AT_ONCE = 256 << 10
_LONGEST_WAIT_NS = 60 * 10**9  # for a dispatcher


class Capture:
    def __init__(self, series: Series, start: int, until: int, backlog: Callable[[], Backlog]) -> None:
        self._series, self.start, self.until, self._look_at_backlog = series, start, until, backlog
        self._unwritten: deque[Message] = deque()
        self._memory, self._latest = 0, start
        self._backlog: Backlog | None = None  # as of the window's end
        self._is_dispatched = self._is_synced = False

    def take(self, messages: Iterable[Message]) -> None:
        for each in messages:
            if self.start <= each.own_time <= self.until:
                self._latest = max(self._latest, each.own_time)
                self._unwritten.append(each._replace(log_time=self._latest))
                self._memory += each.memory

    def extend(self, until: int, passed_over: Iterable[Message]) -> None:
        before, self.until = self.until, max(self.until, until)
        self._backlog, self._is_dispatched = None, False
        self.take(each for each in passed_over if each.own_time > before)

    def work(self, read_through: int, most_memory: int, *, is_idle: bool) -> bool:
        """Call after each batch. Returns whether all of the window has come, or never will."""
        pause_at = time.monotonic() + (_IDLE_SLICE if is_idle else _SLICE)
        self._write_some()
        while self._unwritten and (time.monotonic() < pause_at or self._memory > most_memory):
            self._write_some()
        if not (self._unwritten or self._is_synced):  # a trip and a power cut often come together
            self._is_synced = True
            self._series.sync()
        if self._unwritten or read_through <= self.until:
            return False
        if self._is_dispatched:  # it was before this batch was taken, and the oldest come first
            return True
        self._backlog = self._backlog or self._look_at_backlog()
        self._is_dispatched = self._backlog.is_dispatched()
        return read_through > self.until + _LONGEST_WAIT_NS

    def finish(self) -> None:
        try:
            while self._unwritten:
                self._write_some()
        finally:
            self._series.finish()
        if self._backlog and not self._is_dispatched:
            log.warning("%s is ended, but may lack what a dispatcher has yet to pass on", self._series.path)
        else:
            log.info("%s is complete", self._series.path)

    def _write_some(self) -> None:
        some, size = [], 0
        while self._unwritten and size < _BYTES_AT_ONCE:
            some.append(self._unwritten.popleft())
            size += some[-1].memory
        self._memory -= size
        try:
            self._series.add(some, 0)
        except BaseException:
            self._unwritten.clear()
            raise
