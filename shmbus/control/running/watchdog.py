"""The watchdog: it judges each cycle that ends, and watches from a thread for whatever does not.

A second thread sees to it that a run which has failed, or has been asked to end, is made safe: the first may be stuck
in `on_fault`. With no limit there is only the second.
"""

import math
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue

from ...runtime.signals import as_the_user, shun_signals
from ...runtime.threads import start_service
from ..faults import WATCHDOG, Fault

ENDING_PATIENCE = 0.5  # under the 0.8 s that a process has once its launcher has died

ON_FAULT_PATIENCE = 2.0

_SHORTEST_SLEEP = 0.05  # each look takes the GIL for a moment


class Watchdog:
    """A cycle is late, for the watchdog, if it takes longer than `limit` seconds."""

    def __init__(self, limit: float | None, sensitivity: int) -> None:
        self.clock: Callable[[], int] = time.monotonic_ns
        self._limit, self._sensitivity, self._longest = limit, sensitivity, (limit or math.inf) * sensitivity
        self._late_in_a_row = 0
        self._in_progress: dict[int, tuple[str, int]] = {}  # by thread; whoever pops it gets to judge it
        self._due = {"end": math.inf, "safe": math.inf}
        self._news: SimpleQueue[None] = SimpleQueue()
        self._is_closed = False
        self._wake_ups: SimpleQueue[None] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def begin(self, what: str, now_ns: int | None = None) -> bool:
        """False if there is no limit, or this thread is being timed already."""
        if not self._limit or (now_ns is None and threading.get_ident() in self._in_progress):
            return False
        self._in_progress[threading.get_ident()] = what, self.clock() if now_ns is None else now_ns
        return True

    def end(self, now_ns: int | None = None, *, counts: bool = False) -> Fault | None:
        """Only a cycle `counts` toward those in a row."""
        if not self._limit or not (timed := self._in_progress.pop(threading.get_ident(), None)):
            return None
        what, took = timed[0], ((self.clock() if now_ns is None else now_ns) - timed[1]) / 1e9
        if counts:
            self._late_in_a_row = self._late_in_a_row + 1 if took > self._limit else 0
        if took > self._longest:
            return Fault(WATCHDOG, f"watchdog: {what} took {took:.6g} s, and the limit is {self._longest:g} s")
        if counts and self._late_in_a_row >= self._sensitivity:
            return Fault(WATCHDOG, f"watchdog: {self._sensitivity} cycles in a row took over {self._limit:g} s")
        return None

    def excuse(self) -> None:
        """This thread has ended its cycling, and may take its time over making safe."""
        self._in_progress.pop(threading.get_ident(), None)

    def forget(self) -> None:
        self._late_in_a_row = 0

    def expect_end(self, expected: bool) -> None:
        """Safe in a signal handler."""
        self._expect("end", ENDING_PATIENCE if expected else None)

    def expect_safe(self, expected: bool) -> None:
        self._expect("safe", ON_FAULT_PATIENCE if expected else None)

    def _expect(self, what: str, within: float | None) -> None:
        self._due[what] = math.inf if within is None else min(self._due[what], time.monotonic() + within)
        self._news.put(None)

    def watch(
        self, on_stuck: Callable[[Fault], None], on_not_ending: Callable[[], None], on_not_safe: Callable[[], None]
    ) -> None:
        works = [partial(self._watch_deadlines, {"end": on_not_ending, "safe": on_not_safe})]
        for work in works + [partial(self._watch_cycles, on_stuck)] * bool(self._limit):
            self._threads.append(start_service("shmbus-watchdog", "the watchdog", work, runs_users_code=True))

    def close(self, patience: float) -> None:
        self._is_closed, deadline = True, time.monotonic() + patience
        self._news.put(None)
        self._wake_ups.put(None)
        for thread in self._threads:
            if thread is not threading.current_thread():
                thread.join(max(0, deadline - time.monotonic()))

    def _watch_cycles(self, on_stuck: Callable[[Fault], None]) -> None:
        shun_signals()
        while not self._is_closed:
            sleep = self._longest
            for thread, timed in self._in_progress.copy().items():
                sleep = self._longest - (self.clock() - timed[1]) / 1e9
                if sleep < 0 and self._claim(thread, timed):
                    message = f"watchdog: {timed[0]} has not ended after {self._longest:g} s"
                    with as_the_user():
                        on_stuck(Fault(WATCHDOG, message, _where_is(thread)))
            _sleep(self._wake_ups, max(sleep, _SHORTEST_SLEEP))

    def _watch_deadlines(self, on_overdue: dict[str, Callable[[], None]]) -> None:
        shun_signals()
        while not self._is_closed:
            for what, act in on_overdue.items():
                if self._due[what] <= time.monotonic():
                    self._due[what] = math.inf
                    with as_the_user():
                        act()
            _sleep(self._news, max(0, min(self._due.values()) - time.monotonic()))

    def _claim(self, thread: int, timed: tuple[str, int]) -> bool:
        return self._in_progress.get(thread) is timed and self._in_progress.pop(thread, None) is not None


def _sleep(wake_ups: SimpleQueue[None], seconds: float) -> None:
    with suppress(Empty):
        wake_ups.get(timeout=min(seconds, threading.TIMEOUT_MAX / 2))


def _where_is(thread: int) -> str:
    frame = sys._current_frames().get(thread)  # noqa: SLF001
    return "The cycle is at (most recent call last):\n" + "".join(traceback.format_stack(frame, 20)) if frame else ""
