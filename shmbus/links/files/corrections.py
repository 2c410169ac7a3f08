"""Corrections: the changes of retained state that no subscription sees, as they were cleared or lost in an overrun."""

import time
from collections.abc import Iterable, Sequence

from ...bus.bus import Bus, participant_of
from ...bus.topics import matcher
from ...shm.entries import Retained
from .backlog import Backlog
from .messages import Encoder, Message

_LOOK_EVERY = 0.25
_REST_FOR_EACH_SECOND_TAKEN = 20


class Corrections:
    def __init__(self, bus: Bus, patterns: Sequence[str], encoder: Encoder) -> None:
        self._bus, self._is_wanted, self._encoder = bus, matcher(tuple(patterns)), encoder
        self._known: dict[str, tuple[int, int]] = {}
        self._next_look = 0.0
        self._missed_at = self._mended_through = self._dispatched_through = 0

    def after(self, messages: Iterable[Message], read_through_ns: int, *, has_caught_up: bool) -> list[Message]:
        """Call with each batch. The bus tells only of the present, so it is not asked while there is more to read."""
        for each in messages:
            if each.missed:
                self._missed_at = time.monotonic_ns()
            elif each.is_state:
                self._known[each.topic] = each.publish_time, each.sequence
        if not has_caught_up or (began := time.monotonic()) < self._next_look:
            return []
        through = min(read_through_ns, self._dispatched_through)
        found = self._lost(through) if self._missed_at > self._mended_through else []
        found += self._cleared()
        self._next_look = time.monotonic() + max(_LOOK_EVERY, (time.monotonic() - began) * _REST_FOR_EACH_SECOND_TAKEN)
        return found

    def _cleared(self) -> list[Message]:
        cleared, now = [topic for topic in self._known if not self._bus.read(topic)], self._encoder.now()
        for topic in cleared:
            del self._known[topic]
        return [Message(topic, self._encoder.latest, now, b"", is_state=True) for topic in cleared]

    def _lost(self, through: int) -> list[Message]:
        """What had been dispatched by the last look, and was passed over in reading, will never come."""
        found, now = [], time.monotonic_ns()
        for entry in participant_of(self._bus).registry.catch_up().all(Retained):
            if (
                self._is_wanted(entry.topic)
                and (stored := self._bus.read(entry.topic))
                and stored.monotonic_ns < through
            ):
                (message,) = self._encoder.encode([stored])
                if self._known.get(entry.topic) != (identity := (message.publish_time, message.sequence)):
                    self._known[entry.topic] = identity
                    found.append(message._replace(is_news=message.own_time > self._encoder.began))
        self._mended_through = through
        if Backlog(self._bus).is_dispatched():
            self._dispatched_through = now
        return found
