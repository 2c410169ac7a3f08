"""The registry's lock: byte 0 of its file, and the header's words that tell others how its holder is getting on."""

import os
import time
from contextlib import suppress

from ..native import _core
from .locks import LockFile

PID_BITS = 24

_STEP = 1 << 32
_FIRST_PAUSE, _LONGEST_PAUSE = 0.001, 0.05  # a holder that dies wakes nobody
_PATIENCE_WITH_THE_STARVED = 10.0


class RegistryLock:
    """Take it and give it back within one piece of guarded work, which is what keeps other threads out."""

    def __init__(self, header: _core.Mapping, file: LockFile) -> None:
        self._header, self._file = header, file
        self.is_held = False
        self.found_unfinished = False

    def try_take(self, participant_id: int) -> bool:
        if not self._file.try_lock(0):
            return False
        self.is_held = True
        self.found_unfinished = self._header.load(_core.HOLDER_AT) != 0
        self._header.store(_core.HOLDER_AT, participant_id << PID_BITS | os.getpid())
        return True

    def show_progress(self) -> None:
        if self.is_held:
            self._add_activity(_STEP)

    def give_back(self, *, finished: bool) -> None:
        """Unless `finished`, the next holder clears up as if this one had died."""
        header, self.is_held = self._header, False
        try:
            header.store(_core.SETTLED_ID_AT, header.load(_core.LAST_ID_AT))
            if finished:
                header.store(_core.HOLDER_AT, 0)
        finally:
            self._file.unlock(0)
        self._add_activity(1)
        header.wake(_core.ACTIVITY_AT, 1)  # one is enough: whoever gets the lock wakes the next

    def _add_activity(self, amount: int) -> None:
        while True:
            before = self._header.load(_core.ACTIVITY_AT)
            if self._header.compare_exchange(_core.ACTIVITY_AT, before, (before + amount) % 2**64):
                return


class LockWait:
    """One wait for the lock. It holds nothing, so it can be interrupted anywhere."""

    def __init__(self, header: _core.Mapping, file: int, patience: float, deadline: float) -> None:
        self._header, self._file, self._patience, self._deadline = header, file, patience, deadline
        self._pause, self._seen, self._seen_at = _FIRST_PAUSE, self._signs_of_life(), time.monotonic()
        self.began = self._seen_at

    def until_free(self) -> bool:
        """False once nobody has made progress for `patience` seconds, or at the deadline."""
        while True:
            signs, now = self._signs_of_life(), time.monotonic()
            if signs != self._seen:
                self._seen, self._seen_at = signs, now
            give_up_at = self._seen_at + self._patience
            is_overtime = self._patience and give_up_at <= now < give_up_at + _PATIENCE_WITH_THE_STARVED
            if is_overtime and self._is_only_starved():
                give_up_at = now + _LONGEST_PAUSE
            if (left := min(give_up_at, self._deadline) - now) <= 0:
                return False
            if not _core.is_locked(self._file, 0):
                return True
            self._header.sleep_on(_core.ACTIVITY_AT, signs[0], min(left, self._pause))
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _is_only_starved(self) -> bool:
        """Whether the holder would go on if it got a processor, or just has."""
        pid = self._header.load(_core.HOLDER_AT) % (1 << PID_BITS)
        with suppress(OSError):
            for thread in os.listdir(f"/proc/{pid}/task"):
                with open(f"/proc/{pid}/task/{thread}/stat", "rb") as status:
                    if status.read().rpartition(b") ")[2][:1] in (b"R", b"D"):
                        return pid != os.getpid()
        return self._signs_of_life() != self._seen

    def _signs_of_life(self) -> tuple[int, ...]:
        return tuple(map(self._header.load, (_core.ACTIVITY_AT, _core.LAST_ID_AT, _core.LOG_EXTENT_AT)))
