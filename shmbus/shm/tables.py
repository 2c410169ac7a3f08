"""One process's copy of the registry's entries, indexed."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

from ..runtime.guard import guarded
from .entries import Dispatcher, Entry, Feed, Publisher, Queue, Ring, Settings, Subscription
from .shelf import Shelf

E = TypeVar("E", bound=Entry)

_ALL = -1
_SHELVED_UNDER: dict[type[Entry], type[Entry] | None] = {Ring: Subscription, Queue: Dispatcher, Feed: None}


class Tables:
    """Lookups are by exact type (a Queue is not listed among the Rings), and return lists that are safe to keep.

    They change only under the guard. Each single lookup is safe without it; several agree only within it.

    What is on the `shelf` is taken in when a listing could have some of it. Until then `entries`, `get` and `find` lack
    it, so whoever has an id from elsewhere, such as a file's name, calls `unshelve` first.
    """

    def __init__(self, decode: Callable[[Shelf], Iterable[Entry]]) -> None:
        self.entries: dict[int, Entry] = {}
        self.last_counts: dict[int, tuple[str, int]] = {}  # of publishers dropped since the snapshot, with topics
        self.shelf = Shelf()
        self.needs_everything = False  # so the tables that succeed these have to take in their shelf too
        self._decode = decode
        self._by_key: dict[Hashable, Entry] = {}
        self._listings: dict[tuple[type[Entry], int], dict[int, Any]] = {}
        self._newest_when_shelved = 0

    def get(self, kind: type[E], entry_id: int) -> E | None:
        entry = self.entries.get(entry_id)
        return entry if isinstance(entry, kind) else None

    def find(self, kind: type[E], key: Hashable) -> E | None:
        entry = self._by_key.get(key)
        return entry if isinstance(entry, kind) else None

    def all(self, kind: type[E]) -> list[E]:
        return self.under(kind, _ALL)

    def under(self, kind: type[E], parent: int) -> list[E]:
        return list(self._listing(kind, parent).values())

    def has(self, kind: type[Entry], parent: int = _ALL) -> bool:
        return bool(self._listings.get((kind, parent)) or self._listing(kind, parent))

    def count(self, kind: type[Entry]) -> int:
        return len(self._listing(kind, _ALL))

    def shelve(self, shelf: Shelf) -> None:
        self.shelf, self._newest_when_shelved = shelf, max(self.entries, default=0)

    def unshelve(self) -> None:
        self.needs_everything = True
        if self.shelf.size:
            guarded(self._take_in_shelf)

    def apply(self, put: Iterable[Entry], drop: Iterable[int]) -> None:
        """An entry that is replaced is never missing meanwhile. Applying the same changes again is harmless."""
        last_count = 0
        for entry_id in drop:
            if entry_id < 0:  # see topic_totals.py
                last_count = -entry_id
                continue
            if entry_id not in self.entries:
                self._take_in_shelf()
            if old := self.entries.get(entry_id):
                if last_count and isinstance(old, Publisher):
                    self.last_counts[entry_id] = old.topic, last_count
                elif type(old) is Settings:  # the bus starts afresh
                    self.last_counts.clear()
                self._unlist(old, (_ALL, *old.parents()))
                del self.entries[entry_id]
            last_count = 0
        for entry in put:
            old, self.entries[entry.id] = self.entries.get(entry.id), entry
            self._list(entry)
            if old and old is not entry:
                self._unlist(old, set(old.parents()).difference(entry.parents()))

    def _take_in_shelf(self) -> None:
        if self.shelf.size:
            self.apply(self._decode(self.shelf), ())
            self.shelf = Shelf()

    def _listing(self, kind: type[Entry], parent: int) -> dict[int, Any]:
        if kind in _SHELVED_UNDER and (parent == _ALL or type(self.entries.get(parent)) is _SHELVED_UNDER[kind]):
            self.needs_everything = True
            if parent <= self._newest_when_shelved:
                self.unshelve()
        return self._listings.get((kind, parent), {})

    def _list(self, entry: Entry) -> None:
        if (key := entry.key()) is not None:
            self._by_key[key] = entry
        for parent in (_ALL, *entry.parents()):
            self._listings.setdefault((type(entry), parent), {})[entry.id] = entry

    def _unlist(self, entry: Entry, parents: Iterable[int]) -> None:
        if self._by_key.get(entry.key()) is entry:
            del self._by_key[entry.key()]
        for parent in parents:
            listing = self._listings.get((type(entry), parent), {})
            listing.pop(entry.id, None)
            if not listing:
                self._listings.pop((type(entry), parent), None)
