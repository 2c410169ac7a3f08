"""Parts: the working objects behind a participant's handles, and what they hold in the registry.

A part is made in two steps. Making the object touches nothing; a change to the registry then starts it. So its maker
has it in hand before there is anything to undo, and can close it whenever an error or an interrupt comes.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import ClassVar, TypeVar
from weakref import ref

from ..errors import Closed, Error
from ..runtime.guard import guarded
from ..shm import reclaim
from ..shm.entries import Entry, Ring
from ..shm.membership import LEAVE_PATIENCE
from ..shm.registry import LOCK_PATIENCE, Registry

T = TypeVar("T")

_LISTED_FOR_THE_DROPPED = 4096


class Part:
    __slots__ = ()

    # How many parts of its class stay as they are once their handles are dropped, for inspection to show.
    kept_when_dropped: ClassVar[int] = 0

    def wind_down(self, clean: bool) -> None:
        """The bus is about to close, and still works. This may wait, and run users' code."""

    def end(self, reason: str, inherited: bool) -> Iterable[Entry]:
        """Under the guard: become unusable, end all waits, and return the entries to give up. It may be repeated.

        If `inherited`, this is a forked child, which must touch nothing shared.
        """
        return ()

    def leave_listed(self) -> Entry | None:
        """Inside a change, long after its handle was dropped: free all but an entry that is to stay, if any."""
        return None


class TendedPart(Part):
    """One that the keeper looks after."""

    __slots__ = ()

    def follow(self) -> None:
        """Bring its rings up to date."""

    def has_chores(self) -> bool:
        """Whether `spent_rings` or `mend` may come to have something to do, with no change to the registry."""
        return False

    def spent_rings(self) -> list[Ring]:
        """Those of its rings whose senders have gone, and that it has drained."""
        return []

    def mend(self) -> None:
        """Make up for what it had to do without."""

    def needs_this_thread(self) -> bool:
        """Whether it can do nothing while this thread waits."""
        return False

    def waits_for_this_thread(self, subscription_id: int, waited: float) -> bool:
        """Whether that subscription can make no room until this thread, which has `waited` for it, goes on."""
        return False

    def waits_for_this_task(self, subscription_id: int) -> bool:
        """Whether nothing more of that subscription is handled until the running asyncio task ends."""
        return False

    def thread_that_reads(self, subscription_id: int) -> int | None:
        return None


class Parts:
    """One participant's. Its collections change only under the guard, but for `dropped`."""

    def __init__(self, registry: Registry) -> None:
        self.closed: str | None = None
        self.is_closing = False
        self.dropped: list[Part] = []  # their handles put them here
        self.unreleased: list[Entry] = []  # of parts that have ended
        self.on_chore: Callable[[], None] = lambda: None
        self._registry = registry
        self._open: dict[Part, None] = {}
        self._tended: dict[TendedPart, None] = {}
        self._weak: set[ref[Part]] = set()
        self._kept: dict[type[Part], deque[Part]] = {}
        self._only_listed: deque[Entry] = deque()

    def newest_first(self) -> list[Part]:
        return list(self._open)[::-1]

    def tended(self) -> list[TendedPart]:
        return list(self._tended)

    def check_open(self) -> None:
        if self.closed:
            raise Closed(self.closed)

    def adopt(self, part: Part) -> None:
        """Under the guard: have the part end with the bus."""
        self.check_open()
        self._open[part] = None
        if isinstance(part, TendedPart):
            self._tended[part] = None

    def adopt_weakly(self, part: Part) -> None:
        """For one that holds no entry, and so can simply be collected."""
        self.check_open()
        self._weak.add(ref(part, self._weak.discard))

    def set_up(
        self,
        work: Callable[[], T],
        *,
        reserve: Iterable[int] = (),
        patience: float = LOCK_PATIENCE,
        deadline: float = math.inf,
    ) -> T:
        """`Registry.change`, for an open bus. Whatever was closed before has been given up when `work` begins."""
        self.check_open()
        return self._registry.change(
            partial(self._after_tidying, work), reserve=reserve, patience=patience, deadline=deadline
        )

    def _after_tidying(self, work: Callable[[], T]) -> T:
        self.check_open()
        self._let_go_of_the_dropped()
        self._release()
        return work()

    def close(self, reason: str, *parts: Part) -> None:
        """End the parts at a stroke, and then wait a little to give up their entries. It raises nothing itself."""
        if not self.closed:
            guarded(self.end, reason, *parts)
            self.settle()

    def end(self, reason: str, *parts: Part) -> None:
        """Under the guard: the part of `close` that does not wait."""
        self.release(*[entry for part in parts for entry in self._end(part, reason)])

    def release(self, *entries: Entry) -> None:
        """Under the guard: give up entries now if that can be done, and else as soon as it can."""
        if entries and not self.closed:
            self.unreleased += entries
            self.settle()
            if self.unreleased:
                self.on_chore()

    def settle(self) -> None:
        if self.unreleased and not self.is_closing:  # leaving gives up everything
            with suppress(Error):  # the keeper goes on trying, and says what is wrong
                self.release_now(LEAVE_PATIENCE)

    def release_now(self, patience: float) -> None:
        self._registry.change(self._release, patience=patience)

    def end_all(self, reason: str, *, inherited: bool) -> None:
        """Under the guard."""
        self.closed = reason
        for part in [*self.newest_first(), *filter(None, (each() for each in list(self._weak)))]:
            self._end(part, reason, inherited=inherited)
        for collection in (self.dropped, self.unreleased, self._kept, self._only_listed):
            collection.clear()

    def _end(self, part: Part, reason: str, *, inherited: bool = False) -> Iterable[Entry]:
        self._open.pop(part, None)
        if isinstance(part, TendedPart):
            self._tended.pop(part, None)
        return part.end(reason, inherited)

    def _release(self) -> None:
        if self.unreleased:
            reclaim.release(self._registry, self.unreleased)
            self.unreleased.clear()

    def _let_go_of_the_dropped(self) -> None:
        """Only set-up makes more of them, so seeing to them here keeps their number bounded."""
        while self.dropped:
            part = self.dropped.pop(0)
            kept = self._kept.setdefault(type(part), deque())
            kept.append(part)
            while len(kept) > part.kept_when_dropped:
                if entry := kept[0].leave_listed():
                    self._only_listed.append(entry)
                self.unreleased += self._end(kept.popleft(), "its handle was dropped")
        while len(self._only_listed) > _LISTED_FOR_THE_DROPPED:
            self.unreleased.append(self._only_listed.popleft())
