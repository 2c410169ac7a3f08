"""read_mcap. It imports the `mcap` extra only when it is called."""

import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...bus.topics import OVERRUN, Severity, check_pattern, matcher
from ...errors import BadPayload, WrongType
from .. import extras, overlap
from ..tally import Tally
from . import format


@dataclass(frozen=True, slots=True)
class RecordedOccurrence:
    """An occurrence's fields. `monotonic_ns` is the file's own clock, which never goes back."""

    topic: str
    data: Any
    source: str
    severity: Severity
    seq: int
    publisher_id: int
    time: float
    monotonic_ns: int
    retained: bool
    missed: int


def read_mcap(path: str | os.PathLike[str], *patterns: str) -> Iterator[RecordedOccurrence]:
    """What `shmbus record` wrote, in order and in flat memory: all of it, or the topics that match a pattern.

    A killed recorder's file is read as far as it goes. Damage is logged and skipped, and where it is known how many
    occurrences that cost, they come as an overrun: check `missed`, as for a subscription.
    """
    if not isinstance(path, str | os.PathLike):
        raise WrongType(f"path must name a file, not {path!r:.100}")
    return read(Path(path), tuple(map(check_pattern, patterns)), Tally())


def read(path: Path, patterns: Sequence[str], tally: Tally) -> Iterator[RecordedOccurrence]:
    """A file that cannot be read at all is refused at once."""
    extras.require("mcap")
    occurrences = _read(path, patterns, tally)
    next(occurrences)
    return filter(None, occurrences)


def _read(path: Path, patterns: Sequence[str], tally: Tally) -> Iterator[RecordedOccurrence | None]:
    from .reader import Reader

    with open(path, "rb") as file:
        reader, times = Reader(file, path, tally), (time.time(), 0)
        yield None
        is_wanted = matcher(tuple(patterns)) if patterns else bool
        may_miss = not patterns or overlap.shared(reader.patterns, patterns) or is_wanted(OVERRUN)
        for message in reader:
            times = message.publish_time / 1e9, message.log_time
            if (topic := reader.topics.get(message.channel_id, OVERRUN)) != OVERRUN and not is_wanted(topic):
                continue
            try:
                entry, _, data = format.decode_whole(message.data, reader.encoding)
            except BadPayload as error:
                tally.problem("unreadable", f"{path}: {error}")
                yield _overrun(path, times, 1)
                continue
            if may_miss if entry.missed else is_wanted(entry.topic):
                identity = entry.source, entry.severity, entry.seq, entry.publisher_id
                yield RecordedOccurrence(entry.topic, data, *identity, *times, entry.retained, entry.missed)
        if reader.lost:
            tally.problem("unreadable", f"{path} lists more messages than could be read", reader.lost)
            yield _overrun(path, times, reader.lost)


def _overrun(path: Path, times: tuple[float, int], count: int) -> RecordedOccurrence:
    return RecordedOccurrence(OVERRUN, None, path.name, "warning", 0, 0, *times, False, count)
