"""Journal: the latest events, responses, changes of state and operators' actions."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from heapq import nlargest
from itertools import count
from typing import Any, Literal

from ...bus import alarms
from ...bus.topics import OVERRUN, SEVERITIES, Severity
from ...native._core import Occurrence
from ...shm.controller_status import controllers
from ...shm.entries import Publisher
from ...shm.registry import Registry
from ...text import printable
from .values import data_of, describe

Kind = Literal["event", "response", "controller", "operator", "loss"]

MOST_ENTRIES = 2000

_REPEATS_WITHIN = 1.0
_MOST_MARKS = 100
_MOST_PUBLISHERS = 50_000
_EVENT_FIELDS = {"cycle", "value", "context", "forced", "missing"}
_CHANGES = {"StartDone": "started", "StopDone": "stopped", "ResetDone": "reset", "OnlineChangeDone": "reloaded"}


@dataclass
class _Entry:
    """It stands for `count` of them in quick succession, of which `time` and `words` are the last one's."""

    id: int
    began: float
    time: float
    topic: str
    kind: Kind
    severity: Severity
    words: str
    count: int = 1


class Journal:
    def __init__(self) -> None:
        self._entries: dict[int, _Entry] = {}
        self._last_of: dict[tuple[str, Kind], _Entry] = {}
        self._controller_of: dict[int, str | None] = {}  # by publisher
        self._ids = count()

    def take(self, group: Sequence[Occurrence[Any]], registry: Registry) -> bool:
        """They are all of one topic. Returns whether they belong here."""
        topic, before = group[0].topic, False
        if topic == OVERRUN:
            for each in group:
                self.add(each.time, each.source, "loss", "info", "sent more than this page could take")
        elif topic.startswith(alarms.PREFIX):
            for each in group:
                if isinstance(data := data_of(each), dict) and "by" in data:
                    name = f"{data['controller']}.{data['event']}"
                    self.add(each.time, name, "operator", "info", f"acknowledged by {data['by']}")
        elif controller := self._controller_behind(group[-1], registry):
            for each in group:
                if not self._take_from(controller, each):
                    return before
                before = True
        return before

    def add(self, time: float, topic: str, kind: Kind, severity: Severity, words: str) -> None:
        last, words = self._last_of.get((topic, kind)), printable(words[:300])
        if last and kind in ("event", "response", "loss") and 0 <= time - last.time < _REPEATS_WITHIN:
            last.time, last.words, last.count = time, words, last.count + 1
            self._entries[last.id] = self._entries.pop(last.id)
            return
        entry = self._last_of[topic, kind] = _Entry(next(self._ids), time, time, topic, kind, severity, words)
        self._entries[entry.id] = entry
        if len(self._entries) > MOST_ENTRIES:
            oldest = self._entries.pop(next(iter(self._entries)))
            if self._last_of.get((oldest.topic, oldest.kind)) is oldest:
                del self._last_of[oldest.topic, oldest.kind]

    def forget_publishers(self) -> None:
        self._controller_of.clear()

    def latest(self, most: int) -> list[dict[str, Any]]:
        return list(map(asdict, nlargest(most, self._entries.values(), key=lambda each: (each.time, each.id))))

    def marks(self, start: float, end: float) -> list[dict[str, Any]]:
        """Where there are too many, the gravest. A run of repeats is marked where it began."""
        within = (each for each in self._entries.values() if start <= each.began <= end and each.kind != "loss")
        chosen = nlargest(_MOST_MARKS, within, key=_importance)
        return list(map(asdict, chosen))

    def _controller_behind(self, occurrence: Occurrence[Any], registry: Registry) -> str | None:
        if occurrence.publisher_id not in self._controller_of:
            if len(self._controller_of) > _MOST_PUBLISHERS:
                self.forget_publishers()
            publisher = registry.catch_up().get(Publisher, occurrence.publisher_id)
            beside = (each.name for each in controllers(registry) if not publisher or each.owner == publisher.owner)
            names = [name for name in beside if occurrence.topic.startswith(f"{name}.")]
            self._controller_of[occurrence.publisher_id] = max(names, key=len, default=None)
        return self._controller_of[occurrence.publisher_id]

    def _take_from(self, controller: str, each: Occurrence[Any]) -> bool:
        """False for an output, which has another shape."""
        data, name = data_of(each), each.topic.removeprefix(f"{controller}.")
        if not isinstance(data, dict) or "cycle" not in data:
            return False
        if name.startswith("system."):
            if change := _CHANGES.get(name := name.removeprefix("system.")):
                self.add(each.time, controller, "controller", "info", change)
            elif name == "Exception":
                self.add(each.time, controller, "controller", each.severity, f"fault: {data.get('message')}")
        elif data.keys() == {"cycle", "event"}:
            self.add(each.time, each.topic, "response", each.severity, f"answers {data['event']}")
        elif data.keys() <= _EVENT_FIELDS:
            severity = "info" if name.endswith(".cleared") else each.severity
            self.add(each.time, each.topic, "event", severity, _why(data))
        else:
            return False
        return True


def _importance(entry: _Entry) -> tuple[int, float]:
    """Of alarms the first tells most, and of the rest the latest."""
    return SEVERITIES.index(entry.severity), entry.began if entry.severity == "info" else -entry.began


def _why(event: dict[str, Any]) -> str:
    if isinstance(context := event.get("context"), str):
        return context
    if event.get("missing") or event.get("forced"):
        return "its reading is missing" if event.get("missing") else "forced"
    return f"value {describe(event['value'])}" if "value" in event else ""
