"""Finding a place again in a stream that may have lost its newest messages, as at a power cut.

The server then gives their numbers to new ones. So a place is a number together with the time of its message.
"""

import re
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import NamedTuple

from .stream import SECOND, Stream


class Mark(NamedTuple):
    position: int  # in the stream
    stamp: int  # when the server stored it, in nanoseconds


FirstFrom = Callable[[int | str], Awaitable[Mark | None]]  # the first message for this bridge from a number or a time


async def mark_at(position: int, stream: Stream, first_from: FirstFrom) -> Mark:
    """Where this bridge has no message there, the time is one that parts what it has passed from the rest."""
    if not position:
        return Mark(0, 0)
    if first := await first_from(position):
        return first if first.position == position else Mark(position, first.stamp - 1)
    return Mark(position, _nanoseconds(stream.state["last_ts"]))


async def surviving_position(mark: Mark, stream: Stream, first_from: FirstFrom) -> int | None:
    """How far the stream is still the one that was read up to `mark`. None if its clock went back, and cannot tell."""
    if not mark.position or mark.position < stream.state["first_seq"]:
        return mark.position
    first = await first_from(mark.position)
    if first == mark:  # whatever the clock has done
        return mark.position
    if _nanoseconds(stream.now or "") < mark.stamp or (first and first.stamp < mark.stamp):
        return None
    newer = await first_from(_as_text(mark.stamp + 1))
    return min(mark.position, int(stream.state["last_seq"]), newer.position - 1 if newer else mark.position)


def _as_text(stamp: int) -> str:
    return f"{datetime.fromtimestamp(stamp // SECOND, UTC):%Y-%m-%dT%H:%M:%S}.{stamp % SECOND:09}Z"


def _nanoseconds(text: str) -> int:
    """`datetime` alone would drop the last three digits."""
    fraction = re.search(r"\.(\d{1,9})", text)
    seconds = int(datetime.fromisoformat(text).replace(microsecond=0).timestamp())
    return max(0, seconds * SECOND + (int(fraction[1].ljust(9, "0")) if fraction else 0))
