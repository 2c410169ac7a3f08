"""Participant: one `Bus`'s place on its bus, from joining to leaving."""

import atexit
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar
from weakref import ref

from ..errors import Error
from ..native import _core
from ..runtime import log, threads
from ..runtime.guard import guarded, on_fork, outside_guard
from ..runtime.imports import import_ahead
from ..runtime.turns import Turn
from ..shm import entries, files
from ..shm.membership import Membership
from .keeper import Keeper
from .outbox import Outbox
from .own_queue import OwnQueue
from .parts import Part, Parts, TendedPart
from .pools import Pools

T = TypeVar("T")

_UNREACHABLE_KEPT = 32
_CLOSING_PATIENCE = 5.0

_open: dict["Participant", None] = {}


class Settings(NamedTuple):
    """The options of `Bus`, checked."""

    bus: str
    name: str
    via: str | None
    queue_depth: int
    queue_buffer: int
    max_payload: int | None
    group: int | None


class Participant:
    """`join` it, and `close` it however that ends. It counts as in use for as long as `user` exists."""

    def __init__(self, settings: Settings, user: object) -> None:
        self.settings, self.name = settings, settings.name
        self.closed: str | None = None
        self.queue: OwnQueue | None = None
        self._user = ref(user)
        self._membership = Membership(settings.bus, settings.group)
        self._keeper: Keeper | None = None
        self._shared: dict[Callable[[Participant], Any], Any] = {}
        self._closing = Turn()

    def join(self) -> None:
        threads.check_threads_are_real()
        try:
            import_ahead()
        except OSError as error:
            raise files.explain(error, 0) from None
        for unreachable in [each for each in open_participants() if not each.is_reachable()][:-_UNREACHABLE_KEPT]:
            unreachable.close(clean=False)
        guarded(_set_open, self, True)
        self.registry, self.entry = self._membership.join(self.name, self.settings.via, self.settings.max_payload)
        self.id, self.max_payload = self.entry.id, self.registry.max_payload
        self.parts = Parts(self.registry)
        self.set_up = self.parts.set_up
        self.outbox = Outbox(self.registry, self.id)
        self.pools = Pools(self.registry)
        self._keeper = keeper = Keeper(self.registry, self.entry.slot, self.parts, self.outbox, self.pools)
        self.parts.on_chore, self.follow_routes = keeper.nudge, keeper.follow_routes
        if self.settings.via is not None:
            self.queue = OwnQueue(self.registry, self.entry, self.settings.queue_depth, self.settings.queue_buffer)
            self.queue.open(self.settings.via)
        keeper.start()

    def is_reachable(self) -> bool:
        return self._user() is not None

    def check_open(self) -> None:
        if self.closed:
            self.parts.check_open()

    def shared(self, kind: Callable[["Participant"], T]) -> T:
        """This bus's one instance of `kind`, made when it is first needed."""
        self.check_open()
        found: T = self._shared.get(kind) or guarded(self._make_shared, kind)
        return found

    def _make_shared(self, kind: Callable[["Participant"], T]) -> Any:
        self.check_open()
        if kind not in self._shared:
            self._shared[kind] = made = kind(self)
            if isinstance(made, Part):
                self.parts.adopt(made)
        return self._shared[kind]

    def describe(self, participant_id: int) -> str:
        """Name a participant for an error message."""
        entry = self.registry.tables.get(entries.Participant, participant_id)
        return f"participant {entry.name!r} (pid {entry.pid})" if entry else "a participant that has gone"

    def waits_for_this_thread(self, subscription: entries.Subscription, waited: float) -> bool:
        """Whether the subscription is one of this process's, and is read by the thread that has `waited` for it."""
        return any(part.waits_for_this_thread(subscription.id, waited) for part in self.parts_beside(subscription))

    def parts_beside(self, subscription: entries.Subscription) -> list[TendedPart]:
        """Those of its owner, if that is in this process."""
        return [
            part
            for each in open_participants()
            if each.has_joined() and (each.id, each.registry.instance) == (subscription.owner, self.registry.instance)
            for part in each.parts.tended()
        ]

    def has_joined(self) -> bool:
        return self._keeper is not None

    def close(self, *, clean: bool) -> None:
        """If another thread is closing it, that is waited for, unless it may be waiting for this one."""
        _core.check_for_fork()
        deadline = time.monotonic() + _CLOSING_PATIENCE
        while self in _open and not self._closing.attempt(partial(self._close, clean)):
            if self._closing.is_mine or self._needs_this_thread() or time.monotonic() > deadline:
                return
            time.sleep(0.001)

    def keep_remains(self) -> None:
        """Should it be the last to leave, the bus stays for inspection, as after a crash."""
        self._membership.keeps_remains = True

    def _needs_this_thread(self) -> bool:
        return self.has_joined() and any(part.needs_this_thread() for part in self.parts.tended())

    def _close(self, clean: bool) -> None:
        if self not in _open:
            return
        try:
            try:
                if self.has_joined() and not self.closed:
                    self.parts.is_closing = True
                    for part in self.parts.newest_first():
                        part.wind_down(clean)
            finally:
                self._leave()
        except BaseException:
            self._leave()  # an interrupt may have come within the last attempt
            raise

    def _leave(self) -> None:
        """Each step may be repeated."""
        try:
            guarded(self._end, f"bus {self.settings.bus!r} is closed", False)
            self._membership.leave()
        except Error as error:
            log.warning(
                "left bus %r without tidying up, which the others or `shmbus clean` will do: %s",
                self.settings.bus,
                error,
            )
        if self._keeper:
            self._keeper.join()
        guarded(self._let_go)

    def _end(self, reason: str, inherited: bool) -> None:
        if self._keeper and not self.closed:
            self.parts.closed = self.closed = reason
            self.parts.end_all(reason, inherited=inherited)
            if not inherited:
                self._keeper.ask_to_stop()
            self.outbox.close()
            self.pools.close()
            if self.queue:
                self.queue.close()

    def _let_go(self) -> None:
        self._membership.close()
        if self._keeper:
            self.parts.on_chore = self.follow_routes = lambda: None
        outside_guard([self._shared].clear)
        self._keeper, self._shared = None, {}
        _set_open(self, False)

    def disown(self) -> None:
        """Under the guard, in a forked child."""
        bus = self.settings.bus
        self._end(f"this handle on bus {bus!r} belongs to the parent process; open a new Bus after a fork", True)
        self._let_go()


def open_participants() -> list[Participant]:
    return list(_open)


def _set_open(participant: Participant, is_open: bool) -> None:
    if is_open:
        _open[participant] = None
    else:
        _open.pop(participant, None)
    _core.set_open_buses(len(_open))


def _close_at_exit() -> None:
    for participant in open_participants():
        participant.close(clean=False)  # the program may be ending on an exception


def _disown_in_child() -> None:
    for participant in open_participants():
        participant.disown()


atexit.register(_close_at_exit)
on_fork(_disown_in_child)
