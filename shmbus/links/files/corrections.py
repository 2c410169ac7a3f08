"""Corrections: the changes of retained state that no subscription sees, as they were cleared or lost in an overrun."""

import time
from collections.abc import Iterable, Sequence

from ...bus.bus import Bus, participant_of
from ...bus.topics import matcher
from ...shm.entries import Retained
from .messages import Encoder, Message

_LOOK_EVERY = 0.25
_REST_FOR_EACH_SECOND_TAKEN = 20
_OVERDUE_NS = 10**9


class Corrections:
    def __init__(self, bus: Bus, patterns: Sequence[str], encoder: Encoder) -> None:
        self._bus, self._is_wanted, self._encoder = bus, matcher(tuple(patterns)), encoder
        self._known: dict[str, tuple[int, int]] = {}
        self._next_look, self._has_missed = 0.0, False

    def after(self, messages: Iterable[Message], read_through_ns: int) -> list[Message]:
        """Call with each batch, and the monotonic time up to which the subscription has been read."""
        for each in messages:
            self._has_missed |= bool(each.missed)
            if each.is_state:
                self._known[each.topic] = each.publish_time, each.sequence
        if (began := time.monotonic()) < self._next_look:
            return []
        found = self._look(read_through_ns)
        self._next_look = time.monotonic() + max(_LOOK_EVERY, (time.monotonic() - began) * _REST_FOR_EACH_SECOND_TAKEN)
        return found

    def _look(self, read_through_ns: int) -> list[Message]:
        cleared, found = set(self._known), []
        for entry in participant_of(self._bus).registry.catch_up().all(Retained):
            is_of_interest = entry.topic in self._known or (self._has_missed and self._is_wanted(entry.topic))
            if is_of_interest and (stored := self._bus.read(entry.topic)):
                cleared.discard(entry.topic)
                if self._has_missed and stored.monotonic_ns < read_through_ns - _OVERDUE_NS:
                    latest = self._encoder.latest
                    (message,), self._encoder.latest = self._encoder.encode([stored]), latest
                    if self._known.get(entry.topic) != (identity := (message.publish_time, message.sequence)):
                        self._known[entry.topic] = identity
                        found.append(message._replace(log_time=latest, is_news=True))
        for topic in cleared:
            del self._known[topic]
        return found + [Message(topic, self._encoder.latest, b"", is_state=True) for topic in cleared]
