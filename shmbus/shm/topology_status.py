"""What a launcher shows of its tables: a named object that lists their keys, with a row of words for each.

The launcher only stores words, so it needs no lock to tell of a failure, and holds none if it is suspended.
"""

import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, get_args

from ..errors import Damaged, NotFound
from . import objects
from .entries import NamedObject
from .registry import Registry
from .word_text import load_text, store_text

KIND = "Topology"
STOPPED_FROM_OUTSIDE = "was told to stop from outside"

TableState = Literal["starting", "running", "restarting", "ended", "failed"]

_STATES: tuple[TableState, ...] = get_args(TableState)
_ENDING_SIZE, _LAST_WORDS_SIZE = 160, 320
_STATE, _REQUIRED, _RESTARTS, _PID, _ENDED_NS, _ENDING = range(0, 48, 8)
_LAST_WORDS = _ENDING + _ENDING_SIZE
_ROW_WORDS = (_LAST_WORDS + _LAST_WORDS_SIZE) // 8


@dataclass(frozen=True, slots=True)
class TableInfo:
    """A table of a running topology.

    `pid` is its worker's, or None while it has none. The last three fields are None until one of its workers has ended.
    """

    key: str
    state: TableState
    required: bool
    restarts: int
    pid: int | None
    last_ending: str | None
    last_ending_time: float | None
    last_words: str | None


def read_status(registry: Registry, entry: NamedObject) -> list[TableInfo]:
    """Raises NotFound if the launcher has just ended, and Damaged."""
    keys = (entry.settings or {}).get("tables")
    if not isinstance(keys, list | tuple):  # a launcher of an earlier release
        return []
    try:
        words = objects.map_words(registry, entry, len(keys) * _ROW_WORDS)
    except FileNotFoundError:
        raise NotFound(f"{entry.name!r} has gone from bus {registry.bus!r}") from None

    def read(key: str, row: int) -> TableInfo:
        state = _STATES[min(words.load(row + _STATE), len(_STATES) - 1)]  # first, as it is stored last
        restarts, ended_ns = words.load(row + _RESTARTS), words.load(row + _ENDED_NS)
        ending = load_text(words, row + _ENDING, _ENDING_SIZE) or None
        last_words = load_text(words, row + _LAST_WORDS, _LAST_WORDS_SIZE) or None
        required, pid = bool(words.load(row + _REQUIRED)), words.load(row + _PID) or None
        return TableInfo(key, state, required, restarts, pid, ending, ended_ns / 1e9 or None, last_words)

    return [read(str(key), _row(number)) for number, key in enumerate(keys)]


def supervised_controllers(registry: Registry) -> list[str]:
    """The names of those that a live launcher has not given up, whether or not they have a process just now."""
    names = []
    for entry in registry.catch_up().all(NamedObject):
        with suppress(NotFound, Damaged):
            for table in read_status(registry, entry) if entry.kind == KIND and registry.alive(entry.owner) else ():
                kind, _, name = table.key.partition(".")
                if kind == "controller" and table.state not in ("ended", "failed"):
                    names.append(json.loads(name) if name.startswith('"') else name)
    return names


class StatusWriter:
    """The launcher's side. Make it inside a change. It ends with its participant."""

    def __init__(self, registry: Registry, name: str, keys: list[str]) -> None:
        size = len(keys) * _ROW_WORDS
        entry = objects.create_object(
            registry, name, KIND, words=size, owner=registry.participant_id, settings={"tables": keys}
        )
        self._words = objects.map_words(registry, entry, size)
        self._rows = {key: _row(number) for number, key in enumerate(keys)}
        self._shown: dict[str, TableInfo] = {}

    def show(self, table: TableInfo) -> None:
        if self._shown.get(table.key) == table:
            return
        self._shown[table.key] = table
        words, row = self._words, self._rows[table.key]
        store_text(words, row + _ENDING, _ENDING_SIZE, table.last_ending or "")
        store_text(words, row + _LAST_WORDS, _LAST_WORDS_SIZE, table.last_words or "")
        words.store(row + _ENDED_NS, max(0, round((table.last_ending_time or 0) * 1e9)))
        words.store(row + _PID, table.pid or 0)
        words.store(row + _RESTARTS, table.restarts)
        words.store(row + _REQUIRED, table.required)
        words.store(row + _STATE, _STATES.index(table.state))


def _row(number: int) -> int:
    return objects.word_offset(number * _ROW_WORDS)
