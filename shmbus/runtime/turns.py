"""Exclusion for work that cannot go under the guard, since it waits or calls users' code.

There are no locks here. A turn is taken and given back by plain assignments, which no signal handler can split.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from . import log
from .waits import has_to_give_way, waiting_for

T = TypeVar("T")

_POLL = 0.0002


class Turn:
    """The right to do something that only one may do at a time."""

    def __init__(self) -> None:
        self._holder: list[int] | None = None

    @property
    def is_taken(self) -> bool:
        return self._holder is not None

    @property
    def holder(self) -> int | None:
        return holder[0] if (holder := self._holder) else None

    @property
    def is_mine(self) -> bool:
        return self.holder == threading.get_ident()

    def attempt(self, work: Callable[[], object]) -> bool:
        """Do `work` with the turn. False if it is taken, even by this thread."""
        mine = [threading.get_ident()]
        try:
            if self._holder is None:
                self._holder = mine
            if self._holder is not mine:
                return False
            work()
            return True
        finally:
            if self._holder is mine:
                self._holder = None

    def wait_to_do(self, work: Callable[[], T]) -> T:
        """Do `work` with the turn, once that is free or if this thread has it already."""
        results = [work()] if self.is_mine else []
        while not results and not self.attempt(lambda: results.append(work())):
            time.sleep(_POLL)
        return results[0]


class _Here(threading.local):
    is_working = False


_here = _Here()


def is_inside_ordered_work() -> bool:
    """Then other threads may be waiting for this one or its caller, so it must not wait for them."""
    return _here.is_working


class InOrder:
    """Does work one piece at a time. What could only wait for ever is put off, for whoever has the turn to do next."""

    def __init__(self) -> None:
        self.turn = Turn()
        self._put_off: deque[Callable[[], object]] = deque()
        self._waiting: set[int] = set()

    def run(self, work: Callable[[], object]) -> None:
        me = threading.get_ident()
        try:
            if self._waiting:
                time.sleep(2 * _POLL)  # those who came first go first
            while not self.turn.attempt(partial(self._do, work, me)):
                self._waiting.add(me)
                if not waiting_for(lambda: [self.turn.holder], self._wait_until_free, can_give_way=True):
                    self._put_off.append(work)
                    break
        finally:
            self._waiting.discard(me)
            while self._put_off and self.turn.attempt(partial(self._do, self._do_put_off, me)):
                pass

    def _wait_until_free(self) -> bool:
        while self.turn.is_taken:
            if has_to_give_way():
                return False
            time.sleep(_POLL)
        return True

    def _do(self, work: Callable[[], object], me: int) -> None:
        was_working = _here.is_working
        try:
            _here.is_working = True
            self._waiting.discard(me)
            work()
        finally:
            _here.is_working = was_working

    def _do_put_off(self) -> None:
        while self._put_off:
            try:
                self._put_off.popleft()()
            except Exception as error:
                log.error("a call that had been put off failed: %s", error)
