"""From an MCAP file to a bus."""

import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from ... import checks
from ...bus.bus import Bus
from ...bus.topics import RESERVED, matcher
from ...errors import BadPayload, Damaged, InvalidArgument
from .. import overlap
from ..republisher import NoPool, Original, Republisher, Stopped
from ..tally import Tally
from . import format
from .reader import Reader
from .tables import ReplayTable

_PROGRESS_SECONDS = 0.1


def replay(
    bus: Bus,
    table: ReplayTable,
    path: Path,
    ready: Callable[[], None],
    stopping: threading.Event,
    progress: Callable[[float, int], None] | None = None,
) -> Tally:
    """Publish all that can be, and then raise Damaged if something could not.

    `progress` is told how much of the file is read, from 0 to 1, and how many occurrences are published.
    """
    tally = Tally("replayed", "missed")
    with (
        open(path, "rb") as file,
        closing(Republisher(bus, tally, stopping, patient=not table.speed)) as republisher,
        suppress(Stopped),
    ):
        reader = Reader(file, path, tally)
        player = _Player(reader, republisher, table, bus.max_payload, tally)
        ready()
        pace, shown = _Pace(table.speed, stopping), 0.0
        for message in reader:
            pace.wait_for(message.log_time, republisher.seconds_making_pools)
            player.play(message.data)
            if progress and time.monotonic() - shown > _PROGRESS_SECONDS:
                shown = time.monotonic()
                progress(reader.progress, tally["replayed"])
        if reader.lost:
            player.lose("unreadable", f"{path} lists more messages than could be read", reader.lost)
        if progress:
            progress(1, tally["replayed"])
    if any(tally[kind] for kind in ("damaged", "unreadable", "too_large")):
        raise Damaged(f"not all of {path} could be replayed: {tally.summary()}")
    return tally


class _Pace:
    """Deadlines count from the first message, so lateness does not add up."""

    def __init__(self, speed: float, stopping: threading.Event) -> None:
        self._speed, self._stopping = speed, stopping
        self._first: int | None = None
        self._started = 0.0

    def wait_for(self, log_time: int, excused: float) -> None:
        """To catch up on the `excused` seconds would take a burst that no pool has the slots for."""
        if self._first is None:
            self._first, self._started = log_time, time.monotonic()
        due = self._started + excused + (log_time - self._first) / 1e9 / self._speed if self._speed else 0
        while not self._stopping.is_set():
            if (remaining := due - time.monotonic()) <= 0:
                return
            self._stopping.wait(min(remaining, 1))
        raise Stopped


class _Player:
    def __init__(
        self, reader: Reader, republisher: Republisher, table: ReplayTable, max_payload: int, tally: Tally
    ) -> None:
        self._encoding, self._republisher, self._tally = reader.encoding, republisher, tally
        self._wanted, self._max_payload = matcher(table.topics), max_payload
        self._patterns = overlap.shared(reader.patterns, table.topics)

    def play(self, message: bytes) -> None:
        try:
            entry, payload, raw = format.decode(message, self._encoding)
            if entry.missed:
                self._tally["missed"] += entry.missed
                self._republisher.report_missed(self._patterns, entry.missed)
            elif entry.topic.startswith(RESERVED) or not self._wanted(entry.topic):
                self._tally["left_out"] += 1
            elif len(payload) > self._max_payload and not entry.pool:
                problem = (
                    f"{len(payload):,} bytes on {entry.topic!r} are over this bus's max_payload of "
                    f"{self._max_payload:,}; create the bus with a larger one"
                )
                self.lose("too_large", problem, 1, entry.topic)
            else:
                source = checks.name("source", entry.source)
                original = Original(entry.topic, source, entry.severity, entry.retains, entry.publisher_id, entry.pool)
                self._republisher.publish(original, payload, raw)
                self._tally["replayed"] += 1
        except NoPool as error:
            self.lose("too_large", str(error), 1, entry.topic)
        except (BadPayload, InvalidArgument) as error:
            self.lose("unreadable", str(error), 1)

    def lose(self, kind: str, problem: str, count: int, topic: str | None = None) -> None:
        self._tally.problem(kind, problem, count)
        self._republisher.report_missed([topic] if topic else self._patterns, count)
