"""Traffic: the latest values, the trends and the journal, behind one lock. Times outside it are the wall clock's."""

import threading
import time
from collections import defaultdict
from collections.abc import Container, Sequence
from typing import Any

from ...bus.topics import OVERRUN, RESERVED
from ...control.system_events import SystemEvent
from ...errors import LimitReached, NotFound
from ...links.tally import Tally
from ...native._core import Occurrence, publisher_retains
from ...shm.registry import Registry
from .journal import Journal
from .latest import LatestValues
from .pictures import Picture
from .trends import Key, Trends

_ENTRIES_SHOWN = 50


def is_plumbing(topic: str) -> bool:
    return topic.startswith(RESERVED) or ("." in topic and topic.rpartition(".system.")[2] in SystemEvent.__members__)


class Traffic:
    def __init__(self, trend: Sequence[str]) -> None:
        self._latest, self._trends, self._journal = LatestValues(), Trends(trend), Journal()
        self._lock = threading.Lock()
        self.has_missed, self._problems = False, Tally()

    def take(self, batch: list[Occurrence[Any]], registry: Registry) -> None:
        """Nothing is kept of a view, so no pool's slot stays held."""
        by_topic = defaultdict[str, list[Occurrence[Any]]](list)
        for occurrence in batch:
            by_topic[occurrence.topic].append(occurrence)
        self.has_missed |= OVERRUN in by_topic
        with self._lock:
            for topic, group in by_topic.items():
                try:
                    is_event = self._journal.take(group, registry)
                    if not is_plumbing(topic):
                        is_retained = group[-1].retained or publisher_retains(group[-1])
                        self._trends.take(group, is_retained=is_retained, is_event=is_event)
                        self._latest.take(group[-1], is_retained)
                except Exception as error:  # whatever one topic carries, the others go on
                    self._latest.forget(topic)
                    self._problems.problem("unshown", f"the page cannot show {topic!r}: {error!r}")

    def clear_all_but(self, held: Container[str]) -> None:
        """Of the retained values."""
        with self._lock:
            for topic in [topic for topic, value in self._latest.values.items() if value.is_retained]:
                if topic not in held:
                    self._latest.forget(topic)
                    self._trends.end(topic, time.monotonic())

    def take_retained(self, occurrence: Occurrence[Any]) -> None:
        """In case it was among those that were missed."""
        with self._lock:
            known = self._latest.values.get(occurrence.topic)
            if known is None or known.time < occurrence.monotonic_ns / 1e9:
                self._trends.take([occurrence], is_retained=True, is_event=True)
                self._latest.take(occurrence, True)

    def interrupt(self) -> None:
        """The bus has gone. What came before is history, and no longer anything's latest value."""
        with self._lock:
            self._latest = LatestValues()
            self._trends.interrupt(time.monotonic())
            self._journal.forget_publishers()

    def note_action(self, topic: str, words: str) -> None:
        with self._lock:
            self._journal.add(time.time(), topic, "operator", "info", words)

    def topics(self) -> list[str]:
        with self._lock:
            return list(self._latest.values)

    def latest(self, topic: str) -> dict[str, Any]:
        with self._lock:
            if (value := self._latest.values.get(topic)) is None:
                return {}
            age, has_picture = time.monotonic() - value.time, topic in self._latest.pictures
            return {"value": value.text, "age": age, "fields": list(value.fields), "picture": has_picture}

    def exact_value(self, topic: str) -> str | None:
        with self._lock:
            return value.exact_text if (value := self._latest.values.get(topic)) else None

    def picture(self, topic: str) -> Picture:
        with self._lock:
            if topic not in self._latest.pictures:
                raise NotFound(f"{topic!r} has no picture")
            return self._latest.pictures[topic]

    def latest_entries(self) -> list[dict[str, Any]]:
        with self._lock:
            return self._journal.latest(_ENTRIES_SHOWN)

    def first_trends(self) -> list[Key]:
        with self._lock:
            return self._trends.first()

    def courses(self, keys: Sequence[Key], span: float, columns: int, end: float | None) -> dict[str, Any]:
        """Asking for one starts its recording."""
        now = time.time()
        to_wall, end = now - time.monotonic(), now if end is None else end
        courses: list[dict[str, Any]] = []
        for key in keys:
            with self._lock:
                try:
                    series = self._trends.wanted(key, self._latest.values.get(str(key[0])))
                    courses.append(series.course(end - span - to_wall, end - to_wall, columns, to_wall))
                except LimitReached as error:
                    courses.append({"error": str(error)})
        with self._lock:
            marks = self._journal.marks(end - span, end)
        return {"now": now, "start": end - span, "end": end, "courses": courses, "marks": marks}
