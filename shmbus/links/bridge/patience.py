"""How long to wait for a server, so that a slow link is not taken for a broken one.

What comes in shows its progress. What goes out does not, since a proxy or a leaf node takes it all at once. So it gets
the time that it would need on a slow link, and after each wait in vain on one half as fast.
"""

import asyncio
import threading
import time
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

SECONDS: float = 10  # for any answer, with nothing on its way
FIRST_RATE = 16_000  # bytes a second
LEAST_RATE = FIRST_RATE // 8  # reached at a message's fourth and last try

_LEAST_TIMED = 1 << 16  # fewer bytes say little about a link's speed


class Patience:
    """Outlasts connections. Once `stopping` is set, it allows nothing for a slow link."""

    def __init__(self, stopping: threading.Event) -> None:
        self._stopping = stopping
        self.last_progress = 0.0
        self._rate: float = FIRST_RATE
        self._in_flight = 0

    def note_progress(self) -> None:
        self.last_progress = time.monotonic()

    def time_to_cross(self, size: int) -> float:
        return size / self._rate

    def expect_slower(self) -> None:
        self._rate = max(self._rate / 2, LEAST_RATE)

    @contextmanager
    def sending(self, size: int) -> Iterator[None]:
        """Meanwhile, every question has this many bytes ahead of it."""
        began, self._in_flight = time.monotonic(), size
        try:
            yield
        finally:
            self._in_flight = 0
            self.note_progress()
        if size >= _LEAST_TIMED and (took := self.last_progress - began):
            self._rate = max(self._rate, min(size / took / 2, FIRST_RATE))

    async def wait_for(self, answer: Awaitable[T]) -> T:
        """Raises TimeoutError."""
        began, loop = time.monotonic(), asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def review() -> None:
            nonlocal timer
            left = max(began, self.last_progress) + SECONDS + self.time_to_cross(self._in_flight) - time.monotonic()
            if left > 0 and not self._stopping.is_set():
                timer = loop.call_later(min(left, SECONDS), review)
            else:
                self.expect_slower()
                limit.reschedule(0)

        async with asyncio.timeout(None) as limit:
            timer = loop.call_later(SECONDS, review)
            try:
                return await answer
            finally:
                timer.cancel()
