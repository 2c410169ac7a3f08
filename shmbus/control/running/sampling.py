"""Sampling: feeding the machine's signals from the bus."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ...bus.participant import Participant
from ...bus.sampler import Sampler
from ...errors import Error
from ...runtime.threads import start_service
from ..core.signals import BusSignals, SignalDefinition
from ..publishing.last_values import LastValues

_LOOK_EVERY = 0.1


class Sampling:
    """Topics are added and dropped off the cycle, since that takes the registry's lock."""

    def __init__(self, participant: Participant, controller: str, signals: BusSignals) -> None:
        self._sampler, self._controller, self._signals = Sampler(participant), controller, signals
        self._last_values: LastValues | None = None
        self._note: Callable[[str, Any], None] | None = None
        self._read_at = 0

    def inherit(self, last_values: LastValues) -> None:
        self._signals.take(last_values.restore(self._signals.settings))
        self._last_values, self._note = last_values, last_values.note
        start_service("shmbus-settings", "keeping signals' last values", self._stand_in_for_cycles)

    def _stand_in_for_cycles(self) -> None:
        """A set point may change while the controller is stopped, paused or stuck, and then be restarted."""
        while not self._sampler.closed:
            before = self._read_at
            time.sleep(_LOOK_EVERY)
            if self._read_at == before:
                self._note_settings()

    def _note_settings(self) -> None:
        if self._note and (settings := list(self._signals.settings)):
            self._sampler.look_patiently()
            for topic in settings:
                if occurrence := self._sampler.news.get(topic):
                    self._note(topic, occurrence)

    def read(self) -> dict[str, Any]:
        now = self._read_at = time.monotonic_ns()  # first, so that being held up makes nothing seem older than it is
        self._sampler.look()
        self._signals.take(self._sampler.news, self._note)
        return self._signals.at(now)

    def catch_up(self) -> None:
        """For a caller that can wait, and expects to see what it has just published."""
        if self._signals.definitions:
            self._sampler.look_patiently()

    @contextmanager
    def adding(self, definitions: Iterable[SignalDefinition]) -> Iterator[None]:
        """Have their topics, unless the block raises."""
        before = set(self._sampler.topics)
        try:
            for topic in dict.fromkeys(each.topic for each in definitions if each.topic not in before):
                self._signals.forget(topic)
                self._sampler.add_topic(topic)
            yield
        except BaseException:
            self._drop(self._sampler.topics.keys() - before)
            raise

    def keep_only(self, definitions: Iterable[SignalDefinition]) -> None:
        self._drop(self._sampler.topics.keys() - {each.topic for each in definitions})

    def close(self) -> None:
        with suppress(Error):
            self._note_settings()
        self._sampler.close(f"controller {self._controller!r} is closed", clean=True)

    def _drop(self, topics: set[str]) -> None:
        self._sampler.drop_topics(topics)
        for topic in topics:
            self._signals.forget(topic)
            if self._last_values:
                self._last_values.forget(topic)
