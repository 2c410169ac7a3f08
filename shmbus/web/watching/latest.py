"""Each topic's latest value."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from ...native._core import Occurrence
from .pictures import Picture, picture_in
from .values import Path, data_of, describe, fields_of

MOST_TOPICS = 5000
MOST_PICTURES = 32

_SCALARS = frozenset([float, int, bool, type(None)])
_MOST_KEYS_KEPT = 32


class Value:
    """Small plain data is kept, and looked into only when somebody asks. Of the rest only the description is."""

    def __init__(self, time: float, data: Any, is_retained: bool) -> None:
        self.time, self.is_retained, self._data = time, is_retained, data

    @cached_property
    def text(self) -> str:
        return describe(self._data)

    @cached_property
    def fields(self) -> dict[Path, Sequence[float]]:
        return fields_of(self._data)

    @property
    def exact_text(self) -> str:
        return repr(self._data) if type(self._data) is float else self.text

    def let_go(self) -> None:
        self.text, self.fields, self._data = self.text, self.fields, None


class LatestValues:
    """Beyond their limits, those that have been silent longest are forgotten."""

    def __init__(self) -> None:
        self.values: dict[str, Value] = {}
        self.pictures: dict[str, Picture] = {}

    def take(self, occurrence: Occurrence[Any], is_retained: bool) -> None:
        topic, data, picture = occurrence.topic, data_of(occurrence), None
        value = Value(occurrence.monotonic_ns / 1e9, data, is_retained)
        if not _is_small(data):
            value.let_go()
            picture = picture_in(data)
        _put(self.values, topic, value, MOST_TOPICS)
        _put(self.pictures, topic, picture, MOST_PICTURES)

    def forget(self, topic: str) -> None:
        self.values.pop(topic, None)
        self.pictures.pop(topic, None)


def _is_small(data: Any) -> bool:
    if type(data) is dict and len(data) <= _MOST_KEYS_KEPT:
        return all(type(value) in _SCALARS and type(key) is str and len(key) < 100 for key, value in data.items())
    return type(data) in _SCALARS


def _put(kept: dict[str, Any], topic: str, value: object, most: int) -> None:
    kept.pop(topic, None)
    if value is not None:
        kept[topic] = value
    if len(kept) > most:
        del kept[next(iter(kept))]
