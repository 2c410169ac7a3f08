"""Series: one field of one topic, as a chart shows it. It decides where the line is broken."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ...native._core import Occurrence
from .history import History
from .values import Path, data_of, numbers_at

_SAMPLES_AT_ONCE = 512
_SHORTEST_SILENCE = 1.0
_SILENCE_IN_INTERVALS = 10
_MOST_PUBLISHERS = 256


class Series:
    """A retained value holds until the next. Any other line ends where its topic falls unusually silent."""

    def __init__(self, path: Path, lines: int, make_room: Callable[[int, "Series"], bool]) -> None:
        self.path, self.lines, self.is_retained = path, lines, False
        self.wanted_at = time.monotonic()
        self._make_room = make_room
        self._history, self._missing = History(lines), [math.nan] * lines
        self._times: list[float] = []
        self._samples: list[Sequence[float]] = []
        self._newest: Sequence[float] = self._missing
        self._time = -math.inf
        self._usual_interval = math.inf
        self._seqs: dict[int, int] = {}

    def take(self, occurrences: Iterable[Occurrence[Any]]) -> None:
        if len(self._seqs) > _MOST_PUBLISHERS:
            self._seqs.clear()
        for each in occurrences:
            if each.seq > self._seqs.get(each.publisher_id, each.seq) + 1:
                self.interrupt(self._time)
            self._seqs[each.publisher_id] = each.seq
            self.add(each.monotonic_ns / 1e9, numbers_at(data_of(each), self.path))

    def add(self, when: float, numbers: Sequence[float] | None) -> None:
        if 0 < (interval := when - self._time) < math.inf:
            if self._is_silence(interval):
                self.interrupt(self._time)
            usual = self._usual_interval
            self._usual_interval = interval if usual == math.inf else usual + (interval - usual) / 4
        if numbers and len(numbers) > self.lines and self._make_room(len(numbers) - self.lines, self):
            self._flush()
            self.lines, self._missing = len(numbers), [math.nan] * len(numbers)
            self._history.widen(self.lines)
        if numbers and len(numbers) != self.lines:
            numbers = [*numbers, *self._missing][: self.lines]
        self._append(when, numbers or self._missing)

    def interrupt(self, when: float) -> None:
        if self._time > -math.inf:
            self._append(when if self.is_retained else self._time, self._missing)

    def forget_publishers(self) -> None:
        self._seqs.clear()

    def course(self, start: float, end: float, columns: int, to_wall: float) -> dict[str, Any]:
        self._flush()
        rows = self._history.between(start, end, columns)
        lines = zip(*(each.T.tolist() for each in rows[1:]), strict=True)
        return {
            "time": (rows.time + to_wall).tolist(),
            "lines": [dict(zip(rows._fields[1:], line, strict=True)) for line in lines],
            "newest": self._newest,
            "age": time.monotonic() - self._time,
            "holds": self.is_retained,
            "is_silent": self._is_silence(time.monotonic() - self._time),
        }

    def _is_silence(self, interval: float) -> bool:
        return not self.is_retained and interval > max(_SHORTEST_SILENCE, _SILENCE_IN_INTERVALS * self._usual_interval)

    def _append(self, when: float, numbers: Sequence[float]) -> None:
        self._time, self._newest = max(self._time, when), numbers  # two publishers' may come a little out of order
        self._times.append(self._time)
        self._samples.append(numbers)
        if len(self._times) >= _SAMPLES_AT_ONCE:
            self._flush()

    def _flush(self) -> None:
        times, samples, self._times, self._samples = self._times, self._samples, [], []
        if times:
            self._history.add(times, samples)
