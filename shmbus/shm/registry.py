"""The one file that a bus is found by: who is there, and what is connected to what."""

import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeVar

from ..errors import Closed, Error, LimitReached, Timeout
from ..native import _core
from ..runtime import clock
from ..runtime.guard import guarded, is_guarded, under_guard
from . import files, names, topic_totals
from .access import Access
from .changelog import MIN_FILE_SIZE, ChangeLog
from .entries import Entry, Participant, Settings
from .locks import LockFile, find_exclusive_lock
from .registry_lock import PID_BITS, LockWait, RegistryLock
from .spares import Spares
from .tables import Tables

T = TypeVar("T")

LOCK_PATIENCE = 5.0
_SLOT_SIZE = 16
_DESCRIPTORS_TO_JOIN = 4


class _Change:
    """What one hold of the lock has done so far."""

    def __init__(self, spares: Spares) -> None:
        self.spares = spares
        self.unlisted: dict[int, str] = {}  # files that were made, and whose entries are not committed
        self.afterwards: list[Callable[[], object]] = []
        self.is_announced = False
        self.is_finished = True


class Registry:
    """Read it through `catch_up`, which takes no lock. Change it inside `change`."""

    def __init__(self, bus: str, access: Access | None, *, writable: bool = True) -> None:
        self.bus, self.path, self.writable = bus, names.registry_path(bus), writable
        self.participant_id = 0
        self.recover: Callable[[], object] = lambda: None  # for a change that somebody left half done
        try:
            clock.measure_offset()
        except OSError as error:
            raise files.explain(error, 0) from None
        self._file = files.open_file(self.path, access, writable=writable)
        self.instance = files.check_label(self.file, self.path, "registry")
        files.check_size(self.file, self.path, MIN_FILE_SIZE)
        self.access = Access.of(os.fstat(self.file))
        self.header = files.map_file(self.file, _core.REGISTRY_SIZE, writable=writable)
        self._log = ChangeLog(self.path, self._file, self.header)
        self._lock_file: LockFile | None = None
        self._lock: RegistryLock | None = None
        self._change: _Change | None = None

    @classmethod
    def open_or_create(cls, bus: str, access: Access) -> "Registry":
        while True:
            with suppress(FileNotFoundError):
                return cls(bus, access)
            files.check_descriptors(_DESCRIPTORS_TO_JOIN)  # or it could be made, and then neither used nor removed
            with suppress(FileExistsError), files.nameless(MIN_FILE_SIZE, access) as file:
                files.write_label(file, "registry", os.urandom(6).hex())
                files.give_name(file, names.registry_path(bus))

    @under_guard
    def close(self) -> None:
        """Also drops the participant's lock."""
        if self._lock_file:
            self._lock_file.close()
        self._file.close()
        self.recover = lambda: None  # it refers to this, whose mapping would then wait for a collection

    @property
    def file(self) -> int:
        return self._file.fileno()

    @property
    def tables(self) -> Tables:
        return self._log.tables

    @property
    def generation(self) -> int:
        return self.header.load(_core.GENERATION_AT)

    @property
    def settled_id(self) -> int:
        """An entry with a later id may be listed, but its set-up is still going on."""
        return self.header.load(_core.SETTLED_ID_AT)

    @property
    def last_id(self) -> int:
        return self.header.load(_core.LAST_ID_AT)

    @property
    def max_payload(self) -> int:
        settings = self.tables.find(Settings, "settings")
        return settings.max_payload if settings else 0

    def catch_up(self) -> Tables:
        if self.file < 0 or self._log.is_behind():
            guarded(self._catch_up)
        return self._log.tables

    def _catch_up(self) -> None:
        if self.file < 0:
            raise Closed(f"bus {self.bus!r} is closed")
        self._log.catch_up()

    def is_linked(self) -> bool:
        """Whether the bus's name still leads to this file."""
        try:
            return os.path.samestat(os.lstat(self.path), os.fstat(self.file))
        except FileNotFoundError:
            return False

    def change(
        self,
        work: Callable[[], T],
        *,
        reserve: Iterable[int] = (),
        patience: float = LOCK_PATIENCE,
        deadline: float = math.inf,
    ) -> T:
        """Do `work` under the guard, with the lock. Files of the sizes in `reserve` are made ready before that.

        Waiting holds nothing. It ends in Timeout at the `deadline`, when nobody has made progress for `patience`
        seconds, or at once if this is called under the guard. Within another change, `work` is simply part of that.
        """
        if is_guarded():
            if self._change:
                return work()
            patience = 0
        spares, wait = Spares(self.access, reserve), None
        try:
            while not (outcome := guarded(self._attempt, work, spares)):
                wait = wait or LockWait(self.header, self.file, patience, deadline)
                if not wait.until_free():
                    raise self._timed_out(time.monotonic() - wait.began)
            return outcome[0]
        finally:
            spares.close()

    def _attempt(self, work: Callable[[], T], spares: Spares) -> tuple[T] | None:
        self._catch_up()  # most of it, before others have to wait
        if not self._lock:
            self._lock_file = LockFile.beside(self.file)
            self._lock = RegistryLock(self.header, self._lock_file)
        change, lock = _Change(spares), self._lock
        try:
            if not lock.try_take(self.participant_id):
                return None
            self._change, change.is_finished = change, False
            self._log.catch_up()
            change.is_finished = True
            if lock.found_unfinished:
                self._announce()  # it may have committed without
                self.sweep_afterwards()
                self.recover()
            return (work(),)
        except BaseException as error:
            change.is_finished &= isinstance(error, Error)  # those are raised between commits
            raise
        finally:
            self._change = None
            if lock.is_held:
                lock.give_back(finished=change.is_finished)
                self._tidy_after(change)

    def _tidy_after(self, change: _Change) -> None:
        """Whoever is killed here still has a slot, so the others find a death, and sweep."""
        if change.is_announced:  # only now, or those woken would take the processor from the lock's holder
            self.header.wake(_core.GENERATION_AT)
        if change.is_finished:
            for path in change.unlisted.values():
                files.remove(path)
        for work in change.afterwards:
            with suppress(LimitReached):  # it only gives memory back sooner
                work()

    def _current_change(self) -> _Change:
        assert self._change and is_guarded(), "the registry is changed only inside Registry.change"
        return self._change

    def afterwards(self, work: Callable[[], object]) -> None:
        """For the slow part of a change, which nobody need wait for: it is done once the lock is given back."""
        self._current_change().afterwards.append(work)

    def leave_unfinished(self) -> None:
        """Have the next holder of the lock do the clearing up that this one cannot."""
        self._current_change().is_finished = False

    def show_progress(self) -> None:
        if self._lock and is_guarded():
            self._lock.show_progress()

    def _timed_out(self, waited: float) -> Timeout:
        word = self.header.load(_core.HOLDER_AT)
        holder = self.catch_up().get(Participant, word >> PID_BITS)
        who = f"participant {holder.name!r}" if holder else "a process"
        pid = f" (pid {word & ((1 << PID_BITS) - 1)})" if word else ""
        return Timeout(
            f"waited {waited:.2g} s to set up on bus {self.bus!r}: {who}{pid} holds its registry's lock, and may be "
            "stopped or in a debugger. Continue or end it; traffic that is already set up is not affected"
        )

    def new_id(self) -> int:
        self._current_change()
        entry_id = self.last_id + 1
        if entry_id >> (64 - PID_BITS) or entry_id in self.tables.entries:
            raise files.damage(self.path, "its id counter is out of range")
        self.header.store(_core.LAST_ID_AT, entry_id)
        return entry_id

    def commit(self, put: Sequence[Entry] = (), drop: Sequence[Entry] = (), *, essential: bool = False) -> None:
        """Make one change, all or nothing. Files of dropped entries are removed.

        What is `essential` to freeing memory may use the room that the log keeps for a full /dev/shm.
        """
        change = self._current_change()
        if not put and not drop:
            return
        dropped = topic_totals.ids_with_counts(drop, self.published)
        self._log.append(put, dropped, essential=essential or len(put) <= len(drop))
        if any(entry.routes for entry in (*put, *drop)):
            self._announce()
        for entry in put:
            change.unlisted.pop(entry.id, None)
        change.afterwards += [partial(files.remove, self.path_of(entry)) for entry in drop if entry.file_kind]

    def _announce(self) -> None:
        self.header.store(_core.GENERATION_AT, (self.generation + 1) % 2**64)
        self._current_change().is_announced = True

    def path_of(self, entry: Entry) -> str:
        return names.segment_path(self.bus, self.instance, str(entry.file_kind), entry.id)

    @contextmanager
    def creating(self, entry: Entry, size: int) -> Iterator[int]:
        """Yield the file of an entry that is about to be committed, to initialise. Only then does it get its name."""
        change, path = self._current_change(), self.path_of(entry)
        with change.spares.take(size) or files.nameless(size, self.access, self.show_progress) as file:
            yield file
            try:
                files.give_name(file, path)
            except FileExistsError:
                raise files.damage(path, "it was put there by something else") from None
            if entry.id not in self.tables.entries:
                change.unlisted[entry.id] = path

    def sweep_afterwards(self) -> None:
        self.afterwards(partial(self.sweep, self.last_id))

    @under_guard
    def sweep(self, through_id: int) -> None:
        """Remove the files that no entry stands for, and those of earlier buses of this name.

        It needs no lock, if no set-up up to `through_id` is still going on.
        """
        found = names.list_files(self.bus)
        self.catch_up().unshelve()
        listed, linked = self.tables.entries, self.is_linked()
        for file in found:
            ours = file.instance == self.instance
            if file.instance and ((file.id <= through_id and file.id not in listed) if ours else linked):
                files.remove(file.path)

    def alive(self, participant_id: int) -> bool:
        return participant_id != 0 and _core.is_locked(self.file, participant_id)

    def claim_slot(self) -> int:
        """Become a participant, alive until this registry is closed or the process ends."""
        slot = next((slot for slot, holder in enumerate(self.slot_holders()) if not holder), None)
        if slot is None:
            raise LimitReached(
                f"bus {self.bus!r} already has {_core.MAX_PARTICIPANTS} live participants, which is the limit; "
                "share one Bus within each process"
            )
        self.participant_id = self.new_id()
        is_free = not self.alive(self.participant_id)
        if not (is_free and self._lock_file and self._lock_file.try_lock(self.participant_id, shared=True)):
            raise files.damage(self.path, "its id counter has gone backwards")
        self.header.store(_slot_at(slot) + 8, clock.stamp())
        self.header.store(_slot_at(slot), self.participant_id)
        return slot

    def raise_version(self) -> None:
        """Inside a change, before a pool is made. Those who know only the first version lock their byte exclusively."""
        if (holder := find_exclusive_lock(self.file, 1)) is not None:
            entry = self.tables.get(Participant, holder)
            who = f"participant {entry.name!r} (pid {entry.pid})" if entry else "a participant"
            raise files.OtherVersion(
                f"bus {self.bus!r} cannot have a pool while {who} has it open: that runs a release of shmbus from "
                "before pools. Upgrade it, or stop it"
            )
        files.write_label(self.file, "registry", self.instance, files.VERSION_WITH_POOLS)

    def free_slot(self, slot: int, participant_id: int) -> None:
        self.header.compare_exchange(_slot_at(slot), participant_id, 0)

    def slot_holders(self) -> Iterator[int]:
        return map(self.header.load, range(_slot_at(0), _slot_at(_core.MAX_PARTICIPANTS), _SLOT_SIZE))

    def heartbeat_ns(self, slot: int) -> int:
        return self.header.load(_slot_at(slot) + 8) + clock.offset_ns()

    def published(self, counter: int) -> int:
        return self.header.load(_core.COUNTERS_AT + counter * 8)

    def reset_counter(self, counter: int) -> None:
        self.header.store(_core.COUNTERS_AT + counter * 8, 0)


def _slot_at(slot: int) -> int:
    return _core.SLOTS_AT + slot * _SLOT_SIZE
