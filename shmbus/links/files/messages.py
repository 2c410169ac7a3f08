"""Occurrences, encoded and on their way to a file."""

import time
from typing import Any, NamedTuple

from ...native._core import Occurrence, publisher_retains, wall_ns_of
from . import format
from .tables import Encoding

_OVERHEAD = 400


class Message(NamedTuple):
    """One with no `data` is not written: it only says that its topic's retained value was cleared."""

    topic: str
    log_time: int
    own_time: int  # on the same clock, and earlier if it came after something newer
    data: bytes
    publish_time: int = 0
    sequence: int = 0
    is_state: bool = False  # it is its topic's retained value from now on
    is_news: bool = False  # it is neither an overrun, nor a value from before the recorder began
    missed: int = 0

    @property
    def memory(self) -> int:
        return len(self.data) + _OVERHEAD


State = dict[str, Message]


def apply(state: State, message: Message) -> None:
    if message.is_state:
        state.pop(message.topic, None)
        if message.data:
            state[message.topic] = message


class Encoder:
    """Log times never go back, whatever the wall clock does, so a reader that sorts by them keeps the order."""

    def __init__(self, encoding: Encoding) -> None:
        self._encode, self.latest = format.ENCODERS[encoding], time.time_ns()
        self.began = self.latest
        self._offset = self.latest - time.monotonic_ns()

    def now(self) -> int:
        return time.monotonic_ns() + self._offset

    def encode(self, batch: list[Occurrence[Any]]) -> list[Message]:
        encode, latest, offset, messages = self._encode, self.latest, self._offset, []
        for each in batch:
            own, retained, missed = each.monotonic_ns + offset, each.retained, each.missed
            latest = own if own > latest else latest
            times = each.topic, latest, own, encode(each), max(wall_ns_of(each), 0), each.seq & 0xFFFFFFFF
            kind = retained or publisher_retains(each), not (retained or missed), missed
            messages.append(tuple.__new__(Message, times + kind))  # far quicker than calling it
        self.latest = latest
        return messages
