"""History: the course of some numbers, at three resolutions and in fixed memory.

A row stands for one sample or for many: when they began, their least, greatest and last values, and whether any was
missing. Rows are only ever merged, never dropped or averaged, so a spike or a gap of one sample shows at every zoom.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

ROWS = 32768
RESOLUTIONS = (0, 0.02, 2)  # seconds to a row: each sample, then 11 minutes, then 18 hours


class Rows(NamedTuple):
    """All but `time` have a column for each line."""

    time: NDArray[Any]
    low: NDArray[Any]
    high: NDArray[Any]
    last: NDArray[Any]
    broken: NDArray[Any]

    def pick(self, which: slice | NDArray[Any]) -> "Rows":
        return Rows(*(each[which] for each in self))

    def then(self, later: "Rows") -> "Rows":
        return Rows(*map(np.concatenate, zip(self, later, strict=True)))

    def merged(self, seconds: float) -> "Rows":
        if not (seconds and len(self.time)):
            return self
        starts = np.flatnonzero(np.diff(self.time // seconds, prepend=-np.inf))
        return Rows(
            self.time[starts],
            np.fmin.reduceat(self.low, starts),
            np.fmax.reduceat(self.high, starts),
            self.last[np.append(starts[1:], 0) - 1],
            np.logical_or.reduceat(self.broken, starts),
        )


class _Tier:
    def __init__(self, seconds: float, lines: int) -> None:
        numbers = [np.full((ROWS, lines), np.nan) for _ in range(3)]  # filled, so that memory does not grow later
        self._ring = Rows(np.full(ROWS, np.nan), *numbers, np.full((ROWS, lines), True))  # type: ignore[call-arg]
        self._seconds, self._count = seconds, 0

    def add(self, rows: Rows) -> None:
        if self._seconds and self._count:  # its last row may not be complete
            self._count -= 1
            rows = self._ring.pick(np.array([self._count % ROWS])).then(rows)
        rows = rows.merged(self._seconds).pick(slice(-ROWS, None))
        places = (self._count + np.arange(len(rows.time))) % ROWS
        for stored, new in zip(self._ring, rows, strict=True):
            stored[places] = new
        self._count += len(places)

    def widen(self, lines: int) -> None:
        more = (0, 0), (0, lines - self._ring.low.shape[1])
        low, high, last = (np.pad(each, more, constant_values=np.nan) for each in self._ring[1:4])
        self._ring = Rows(self._ring.time, low, high, last, np.pad(self._ring.broken, more))

    def reaches_back_to(self, time: float) -> bool:
        return self._count <= ROWS or bool(self._ring.time[self._count % ROWS] <= time)

    def around(self, start: float, end: float) -> Rows:
        """With a row on either side, so that the line reaches the edges."""
        oldest, size = (self._count % ROWS, ROWS) if self._count > ROWS else (0, self._count)
        halves = self._ring.time[oldest:size], self._ring.time[:oldest]
        first, last = (sum(int(half.searchsorted(edge)) for half in halves) for edge in (start, end))
        first, last = oldest + max(0, first - 1), oldest + min(size, last + 1)
        wrapped = slice(max(0, first - ROWS), max(0, last - ROWS))
        rows = self._ring.pick(slice(first, last)).then(self._ring.pick(wrapped))
        if self._seconds:  # a row that straddles the start may hold a spike from after it
            rows.time[(rows.time < start) & (rows.time // self._seconds == start // self._seconds)] = start
        return rows


class History:
    def __init__(self, lines: int) -> None:
        self._tiers = [_Tier(seconds, lines) for seconds in RESOLUTIONS]

    def widen(self, lines: int) -> None:
        for tier in self._tiers:
            tier.widen(lines)

    def add(self, times: Sequence[float], samples: Sequence[Sequence[float]]) -> None:
        """Times never go back. NaN is a missing value."""
        values = np.array(samples, float)
        rows = Rows(np.array(times), values, values, values, np.isnan(values))
        for tier in self._tiers:
            tier.add(rows)

    def between(self, start: float, end: float, columns: int) -> Rows:
        tier = next((tier for tier in self._tiers if tier.reaches_back_to(start)), self._tiers[-1])
        rows = tier.around(start, end)
        inside = int(rows.time.searchsorted(start))
        return rows.pick(slice(inside)).then(rows.pick(slice(inside, None)).merged((end - start) / columns))
