"""Turns: how other threads change a controller between two cycles, with no cycle waiting for them.

Whoever runs cycles holds the turn: `step` for one cycle, `run` throughout. Others leave their work with it, and it
does that work when the cycle has ended. If nobody has the turn they take it and do the work themselves.
"""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from ...errors import Closed, Timeout
from ...runtime.scribe import Scribe
from ...runtime.turns import Turn

T = TypeVar("T")

_RETRY = 0.05


class _Job(Generic[T]):
    """Not a `Future`, which Ctrl-C can leave locked or half set."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work
        self._fate: dict[None, str] = {}  # the first to set it decides
        self._outcome: list[T] | BaseException | None = None
        self._ended: SimpleQueue[None] = SimpleQueue()

    @property
    def is_done(self) -> bool:
        return self._outcome is not None

    def run(self) -> None:
        """With the turn. Harmless to repeat."""
        try:
            if not self.is_done and self._fate.setdefault(None, "begun") == "begun":
                self._outcome = [self._work()]
        except BaseException as error:
            self._outcome = error
            if not isinstance(error, Exception):
                raise
        finally:
            self._ended.put(None)

    def cancel(self) -> bool:
        return self._fate.setdefault(None, "cancelled") == "cancelled"

    def wait(self, timeout: float) -> bool:
        with suppress(Empty):
            self._ended.get(timeout=timeout)
        return self.is_done

    def result(self) -> T:
        assert self._outcome is not None
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        return self._outcome[0]


class Turns:
    def __init__(self, controller: str, scribe: Scribe) -> None:
        self.closed: str | None = None
        self._stand_ins: set[int] = set()
        self._controller, self._scribe = controller, scribe
        self._turn = Turn()
        self._jobs: SimpleQueue[_Job[Any] | None] = SimpleQueue()

    def check_open(self) -> None:
        if self.closed:
            raise Closed(self.closed)

    def is_mine(self) -> bool:
        return self._turn.is_mine or threading.get_ident() in self._stand_ins

    def attempt(self, work: Callable[[], object]) -> bool:
        """Do `work` with the turn, and then what has been left meanwhile. False if another has the turn."""

        def work_and_serve() -> None:
            try:
                work()
            finally:
                self.serve()

        return self._scribe.standing_by(partial(self._turn.attempt, work_and_serve))

    def stand_in_for(self, work: Callable[[], object]) -> None:
        """Do `work` as if with the turn, for a holder that is stuck."""
        try:
            self._stand_ins.add(threading.get_ident())
            self._scribe.standing_by(lambda: bool(work()))
        finally:
            self._stand_ins.discard(threading.get_ident())

    def serve(self) -> None:
        """Do the work that waits. What arrives meanwhile waits for the next gap."""
        for _ in range(self._jobs.qsize()):
            self.serve_one(0)

    def serve_one(self, timeout: float) -> None:
        """Sleep until there is work, a `wake`, or the time is up."""
        try:
            job = self._jobs.get(timeout=timeout)
        except Empty:
            return
        if job:
            job.run()

    def wake(self) -> None:
        """Safe in a signal handler."""
        self._jobs.put(None)

    def between_cycles(self, work: Callable[[], T], deadline: float = math.inf) -> T:
        """Do `work` with the turn, and return its result. Past the monotonic `deadline` it is not begun."""
        self.check_open()
        if self.is_mine():
            return work()

        def work_if_open() -> T:
            self.check_open()
            return work()

        def serve_up_to_this() -> None:
            self.serve()
            job.run()  # an interrupt may have come just as it was taken from the queue

        job, take_turn = _Job(work_if_open), partial(self._turn.attempt, serve_up_to_this)
        try:
            self._jobs.put(job)
            while not job.is_done:
                is_late = not self._scribe.standing_by(take_turn) and not job.wait(_RETRY) and self._given_up(deadline)
                if is_late and job.cancel():
                    self.check_open()
                    raise Timeout(
                        f"controller {self._controller!r} is still in the middle of a cycle, so nothing was changed; "
                        "one of its functions is slow or stuck"
                    )
        finally:
            job.cancel()
        return job.result()

    def _given_up(self, deadline: float) -> bool:
        return bool(self.closed) or time.monotonic() >= deadline
