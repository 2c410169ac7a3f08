"""From a subscription to MCAP files."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from ...bus.alarms import CONTINUED
from ...bus.bus import Bus, participant_of
from ...bus.subscription import subscribe
from ...bus.topics import matcher
from ...errors import BadPayload
from ...native._core import Occurrence, publisher_retains
from ..batches import batch_size, batches
from ..tally import Tally
from .backlog import Backlog
from .black_box import BlackBox
from .corrections import Corrections
from .messages import Encoder, Message
from .series import Series
from .shelf import Shelf
from .tables import RecorderTable
from .writer import FileWriter

_STRAGGLERS_NS = 100_000_000  # from the end of an empty batch, back to what is sure to have been in it


class _OneFile:
    def __init__(self, writer: FileWriter, tally: Tally) -> None:
        self._writer, self._tally, self.finish = writer, tally, writer.finish

    def add(self, messages: list[Message], read_through: int) -> None:
        self._tally["recorded"] += self._writer.add(messages)


def record(bus: Bus, table: RecorderTable, path: Path, ready: Callable[[], None], stopping: threading.Event) -> Tally:
    """Record until `stopping` is set and what was waiting then is written, or until the table's count is reached."""
    tally, options, encoder = Tally("recorded", "missed"), table.options(), Encoder(table.encoding)
    corrections = Corrections(bus, options.patterns, encoder) if table.is_series else None
    is_trigger = matcher(table.trigger)
    hint = ", and a trigger may have been among them" if table.trigger else ""
    with subscribe(participant_of(bus), bus, options) as subscription:
        files = _open(bus, table, path, tally)
        try:
            ready()
            for batch in batches(subscription, size := batch_size(bus), stopping.is_set, table.count):
                messages = encoder.encode(batch)
                for place, each in enumerate(batch):
                    if table.trigger and is_trigger(each.topic) and _is_continued(each):
                        messages[place] = messages[place]._replace(is_news=False)
                    if each.missed:
                        tally.problem(
                            "missed", f"the recording lacks occurrences from {each.source!r}{hint}", each.missed
                        )
                if corrections:
                    read_through_ns = batch[-1].monotonic_ns if batch else time.monotonic_ns()
                    messages += corrections.after(messages, read_through_ns, has_caught_up=len(batch) < size)
                files.add(messages, messages[len(batch) - 1].own_time if batch else encoder.now() - _STRAGGLERS_NS)
                del batch, messages  # or they would stay beside the next, and frames are large
        finally:
            files.finish()
    return tally


def _is_continued(occurrence: Occurrence[Any]) -> bool:
    """Then it is no new trip, and its file would only push out that of the real one."""
    with suppress(BadPayload):
        data = occurrence.data if publisher_retains(occurrence) else None
        return isinstance(data, dict) and data.get(CONTINUED) is True
    return False


def _open(bus: Bus, table: RecorderTable, path: Path, tally: Tally) -> _OneFile | Series | BlackBox:
    about = {"bus": bus.name, "encoding": table.encoding, "topics": " ".join(table.options().patterns)}
    if not table.is_series:
        return _OneFile(FileWriter(path, about, tally, overwrite=table.overwrite), tally)
    tally["files"] = 0
    shelf = Shelf(path, about | {"trigger": " ".join(table.trigger)}, table.keep, tally)
    return BlackBox(shelf, table, tally, partial(Backlog, bus)) if table.trigger else Series(shelf, table, tally, {})
