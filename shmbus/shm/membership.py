"""Joining and leaving a bus."""

import os
import time
from contextlib import suppress
from functools import partial

from ..errors import Closed, Error, InvalidArgument
from ..runtime import log
from ..runtime.guard import guarded, under_guard
from . import reclaim
from .access import Access, group_name
from .entries import Participant, Settings, Subscription
from .presence import Presence
from .registry import Registry

DEFAULT_MAX_PAYLOAD = 256 << 10
LEAVE_PATIENCE = 1.0

_WATCHERS_PATIENCE, _POLL = 1.0, 0.01


class Membership:
    """However far `join` got, `leave` undoes it, and `close` gives up whatever that could not."""

    def __init__(self, bus: str, group: int | None) -> None:
        self._bus, self._access = bus, Access(os.geteuid(), group)
        self._registry: Registry | None = None
        self._presence: Presence | None = None
        self._entry: Participant | None = None
        self._is_leaving = False
        self.keeps_remains = False  # of the bus, should it be the last to leave

    def join(self, name: str, via: str | None, max_payload: int | None) -> tuple[Registry, Participant]:
        give_up_at = time.monotonic() + _WATCHERS_PATIENCE
        while True:  # again if the last one out removed the bus meanwhile
            registry, dead = self._open()
            while _has_only_watchers(registry) and time.monotonic() < give_up_at:
                time.sleep(_POLL)
            if entry := registry.change(partial(self._enter, registry, dead, name, via, max_payload)):
                return registry, entry

    @under_guard
    def _open(self) -> tuple[Registry, set[int]]:
        self._check_staying()
        self.close()
        self._registry = registry = Registry.open_or_create(self._bus, self._access)
        registry.recover = partial(reclaim.collect_everything, registry)
        self._presence = Presence(self._bus, registry.instance)
        return registry, reclaim.find_the_dead(registry)

    def _enter(
        self, registry: Registry, dead: set[int], name: str, via: str | None, max_payload: int | None
    ) -> Participant | None:
        self._check_staying()
        if not (registry.is_linked() and _prepare(registry, dead, max_payload, self._access.group)):
            return None
        slot = registry.claim_slot()
        entry = Participant(registry.participant_id, slot, name, os.getpid(), pid_namespace(), via)
        registry.commit([entry], essential=True)
        self._entry = entry
        registry.afterwards(self._show_presence)
        if registry.access.group is not None:
            registry.sweep_afterwards()  # an earlier life may have left files that only this user can remove
        return entry

    def _check_staying(self) -> None:
        if self._is_leaving:  # the program is ending under a thread that opens a bus
            raise Closed(f"bus {self._bus!r} is closed")

    def _show_presence(self) -> None:
        assert self._presence
        self._presence.show()
        if self._presence.has_namesake():
            log.warning(
                "other processes still use an earlier bus %r, whose files were deleted (systemd's RemoveIPC does that "
                "at logout). This is a new bus, and nothing passes between the two; restart those processes",
                self._bus,
            )

    def leave(self) -> None:
        """If this fails, the others clear the participant away as if it had died."""
        self._is_leaving = True
        if not (registry := self._registry):
            return
        if self._entry:
            registry.change(partial(self._leave, registry, reclaim.find_the_dead(registry)), patience=LEAVE_PATIENCE)
        else:
            with suppress(Error):
                guarded(self._end_presence)
                registry.change(partial(reclaim.remove_if_unused, registry), patience=0)

    def _leave(self, registry: Registry, dead: set[int]) -> None:
        entry, self._entry = self._entry, None
        if entry is None:
            return
        self._end_presence()
        reclaim.release(registry, [entry])
        reclaim.reap(registry, dead)
        is_removed = not self.keeps_remains and reclaim.remove_if_unused(registry)
        if not is_removed and registry.access.group is not None:
            registry.sweep_afterwards()  # another user may have dropped entries whose files only this one can remove
        registry.afterwards(partial(registry.free_slot, entry.slot, entry.id))

    def _end_presence(self) -> None:
        if self._presence:
            self._presence.close()

    @under_guard
    def close(self) -> None:
        self._end_presence()
        if self._registry:
            self._registry.close()
        self._registry = self._presence = self._entry = None


def is_watcher(registry: Registry, participant_id: int) -> bool:
    return any(each.watches for each in registry.tables.under(Subscription, participant_id))


def _has_only_watchers(registry: Registry) -> bool:
    """They are about to leave, and to join before that would carry the last run's values into this one."""
    is_watched = False
    for entry in registry.catch_up().all(Participant):
        if registry.alive(entry.id):
            if not is_watcher(registry, entry.id):
                return False
            is_watched = True
    return is_watched


def _prepare(registry: Registry, dead: set[int], max_payload: int | None, group: int | None) -> bool:
    """Clear up after a crash and settle the bus's settings. False if the bus has to be made anew."""
    reclaim.reap(registry, dead)
    first = not any(registry.alive(entry.id) for entry in registry.tables.all(Participant))
    if first or all(registry.slot_holders()):
        reclaim.reap(registry, reclaim.find_the_dead(registry))
    if first:
        if registry.access.group != group and reclaim.remove_if_unused(registry):
            return False
        if reclaim.is_unused(registry):
            reclaim.empty(registry)
    if group is not None and registry.access.group != group:
        now = "private" if registry.access.group is None else f"shared with {group_name(registry.access.group)}"
        raise InvalidArgument(
            f"bus {registry.bus!r} is {now}, so it cannot be shared with {group_name(group)}; "
            "give the same unix_group to whichever participant opens it first"
        )
    if not registry.max_payload:
        registry.commit([Settings(registry.new_id(), max_payload or DEFAULT_MAX_PAYLOAD)])
    elif max_payload not in (None, registry.max_payload):
        finding = f"bus {registry.bus!r} was created with max_payload={registry.max_payload}, not {max_payload}"
        if not first:
            raise InvalidArgument(f"{finding}; leave max_payload out, or give every participant the same")
        log.warning("%s, and keeps that for what is stored in it; `shmbus clean --all` starts afresh", finding)
    return True


def pid_namespace() -> int:
    return os.stat("/proc/self/ns/pid").st_ino
