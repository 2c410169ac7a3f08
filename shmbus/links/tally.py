"""Counting what a link could not carry, without flooding the log."""

import math
import time
from collections import Counter

from ..runtime import log
from ..text import printable

_QUIET_SECONDS = 10


class Tally(Counter[str]):
    """Counts by kind. A command prints them as it ends."""

    def __init__(self, *kinds: str) -> None:
        super().__init__(dict.fromkeys(kinds, 0))
        self._warned: dict[str, float] = {}

    def problem(self, kind: str, message: str, count: int = 1) -> None:
        """Count it, and warn unless there has just been a warning of this kind."""
        self[kind] += count
        if time.monotonic() - self._warned.get(kind, -math.inf) > _QUIET_SECONDS:
            self._warned[kind] = time.monotonic()
            log.warning("%s (%s so far: %s)", printable(message[:1000]), kind.replace("_", " "), f"{self[kind]:,}")

    def remark(self, message: str) -> None:
        log.warning("%s", printable(message))

    def summary(self) -> str:
        """The first kind, and every other that has happened."""
        shown = [(kind, count) for index, (kind, count) in enumerate(self.items()) if count or not index]
        return ", ".join(_shown(count, kind) for kind, count in shown)


def _shown(count: int, kind: str) -> str:
    return "1 file" if (count, kind) == (1, "files") else f"{count:,} {kind.replace('_', ' ')}"


class QuietTally(Tally):
    """For a second look at what has been told of already."""

    def problem(self, kind: str, message: str, count: int = 1) -> None:
        self[kind] += count

    def remark(self, message: str) -> None:
        pass
