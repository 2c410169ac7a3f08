"""Trends: which series are recorded. Those of `trend` always are, and any other from when a tab first asks for it."""

import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from ...bus.topics import matcher
from ...errors import LimitReached
from ...native._core import Occurrence
from ..keys import MAX_CHARTS
from .latest import Value
from .series import Series
from .values import Path, data_of, fields_of, parts_of

Key = Path  # a topic, and then the way to a field

MOST_LINES = 64

_CHARTS_UNASKED = 4
_FIELDS_AT_FIRST = 4
_KEPT_FOR = 10.0  # seconds after a tab last asked for it; beyond that, until its room is needed


class Trends:
    def __init__(self, patterns: Sequence[str]) -> None:
        self._patterns, self._is_shown_first = patterns, matcher(tuple(patterns) or ("**",))
        self._first: dict[str, list[Key]] = {}
        self._room_at_first = MAX_CHARTS if patterns else _CHARTS_UNASKED
        self._recorded: dict[str, dict[Path, Series]] = {}

    def take(self, group: Sequence[Occurrence[Any]], *, is_retained: bool, is_event: bool) -> None:
        topic = group[0].topic
        is_candidate = self._room_at_first and topic not in self._first and (self._patterns or not is_event)
        if is_candidate and self._is_shown_first(topic):
            self._show_first(topic, data_of(group[-1]))
        for series in list(self._recorded.get(topic, {}).values()):
            series.is_retained = is_retained
            series.take(group)

    def first(self) -> list[Key]:
        """In the order of the patterns. A topic that is named, and has had no number yet, gets an empty chart."""
        found: list[Key] = []
        for pattern in self._patterns or ("**",):
            matching = [key for topic in sorted(filter(matcher((pattern,)), self._first)) for key in self._first[topic]]
            found += matching or [(pattern,)] * ("*" not in pattern)
        return list(dict.fromkeys(found))[:MAX_CHARTS]

    def wanted(self, key: Key, latest: Value | None) -> Series:
        topic, path = str(key[0]), key[1:]
        if (series := self._recorded.get(topic, {}).get(path)) is None:
            numbers = latest.fields.get(path) if latest else None
            series = self._record(topic, path, len(numbers) if numbers else 1)
            if latest:
                series.is_retained = latest.is_retained
                series.add(latest.time, numbers)
        series.wanted_at = time.monotonic()
        return series

    def interrupt(self, when: float) -> None:
        for _, series in self._all():
            series.interrupt(when)
            series.forget_publishers()

    def end(self, topic: str, when: float) -> None:
        for series in self._recorded.get(topic, {}).values():
            series.interrupt(when)

    def _show_first(self, topic: str, data: Any) -> None:
        """Measurements, if it has any, rather than counters and indices."""
        fields, floats = fields_of(data), {path for path, part in parts_of(data) if not isinstance(part, int)}
        chosen = [path for path in fields if path in floats] or fields
        for path in islice(chosen, min(_FIELDS_AT_FIRST, self._room_at_first)):
            self._first.setdefault(topic, []).append((topic, *path))
            self._room_at_first -= 1
            if path not in self._recorded.get(topic, {}):
                with suppress(LimitReached):
                    self._record(topic, path, len(fields[path]))

    def _all(self) -> list[tuple[str, Series]]:
        return [(topic, series) for topic, paths in self._recorded.items() for series in paths.values()]

    def _record(self, topic: str, path: Path, lines: int) -> Series:
        if not self._make_room(lines):
            raise LimitReached(f"the server records at most {MOST_LINES} lines for all its tabs; remove a chart")
        series = self._recorded.setdefault(topic, {})[path] = Series(path, lines, self._make_room)
        return series

    def _make_room(self, lines: int, asking: Series | None = None) -> bool:
        lacking, dropped = sum(series.lines for _, series in self._all()) + lines - MOST_LINES, []
        others = [(name, series) for name, series in self._all() if series is not asking]
        for name, series in sorted(others, key=lambda each: each[1].wanted_at):
            is_idle = series.wanted_at < time.monotonic() - _KEPT_FOR
            if lacking > 0 and is_idle and (name, *series.path) not in self._first.get(name, ()):
                dropped.append((name, series.path))
                lacking -= series.lines
        if lacking > 0:
            return False
        for name, idle in dropped:
            del self._recorded[name][idle]
            if not self._recorded[name]:
                del self._recorded[name]
        return True
