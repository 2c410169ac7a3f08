"""Watcher: the page's place on its bus.

It joins only while somebody else is there, so it neither makes a bus nor keeps an ended run's values alive. It polls,
so no sender ever has to wake it.
"""

import threading
import time
from contextlib import suppress
from typing import Any

from ...bus import alarms
from ...bus.bus import Bus, participant_of
from ...bus.inspection.buses import looking_at
from ...bus.options import check_options
from ...bus.participant import Participant
from ...bus.publisher import Publisher
from ...bus.subscription import Subscription, subscribe
from ...errors import Error, NotFound
from ...runtime.threads import start_service
from ...shm import entries, segments
from ...shm.membership import is_watcher
from ...shm.registry import Registry
from ..keys import Keys
from .traffic import Traffic, is_plumbing

_OPTIONS = check_options("**", f"{alarms.PREFIX}**", depth=16384, overflow="drop_oldest", wait="sleep", copy=False)
_NOTHING_RUNS = "nothing is running on it"
_REST = 0.02
_LONGEST_STINT = 0.02  # between two rests, so that a flood takes at most half a core
_LOOK_EVERY = 0.2
_LARGEST_BATCH, _BATCH_BYTES = 256, 64 << 20


class Watcher:
    """`absence` is None while it is on the bus, and else says why it is not."""

    def __init__(self, bus_name: str, participant: str, keys: Keys) -> None:
        self.bus_name, self._participant, self.traffic = bus_name, participant, Traffic(keys.trend)
        self._set_topics = [pattern for pattern in keys.set if "*" not in pattern]
        self._announced: list[Publisher[Any]] = []
        self.absence: str | None = _NOTHING_RUNS
        self._company: list[entries.Participant] = []
        self._joined: tuple[Bus, Subscription[Any]] | None = None
        self._closing, self._next_look, self._next_recovery = threading.Event(), 0.0, 0.0
        self._thread: threading.Thread | None = None

    @property
    def bus(self) -> Bus:
        if joined := self._joined:
            return joined[0]
        raise Error(f"bus {self.bus_name!r} is out of reach: {self.absence}")

    def start(self) -> None:
        self._look()
        self._thread = start_service("shmbus-watcher", "watching the bus", self._run)

    def close(self) -> None:
        self._closing.set()
        if self._thread:
            self._thread.join()
        self._leave("the page's server is ending")

    def _run(self) -> None:
        while not self._closing.wait(_REST):
            if self._joined:
                self._drain(*self._joined)
            if self._joined and time.monotonic() >= self._next_recovery:
                self._follow_retained(self.bus)
            if time.monotonic() >= self._next_look:
                self._look()

    def _look(self) -> None:
        self._next_look = time.monotonic() + _LOOK_EVERY
        try:
            if self._joined:
                self._leave_if_alone(participant_of(self._joined[0]))
                return
            with looking_at(self.bus_name) as registry:
                self._company = _company(registry)
            if self._company:
                self._join()
        except NotFound:
            self._leave(_NOTHING_RUNS)
        except (Error, OSError) as error:
            self._leave(str(error))

    def _leave_if_alone(self, own: Participant) -> None:
        before, self._company = self._company, _company(own.registry)
        if not self._company:
            if has_crashed := any(_has_died(own.registry, each) for each in before):
                own.keep_remains()
            self._leave(
                "its processes have died; `shmbus alarms` shows what they left" if has_crashed else _NOTHING_RUNS
            )

    def _join(self) -> None:
        bus = Bus(self.bus_name, participant=self._participant)
        try:
            self._announced = list(map(bus.publisher, self._set_topics))  # so that nobody is said to wait in vain
            self._joined = bus, subscribe(participant_of(bus), bus, _OPTIONS._replace(watches=True))
        except BaseException:
            bus.close()
            raise
        self.absence = None

    def _leave(self, why: str) -> None:
        joined, self._joined, self.absence = self._joined, None, why
        if joined:
            self.traffic.interrupt()
            joined[0].close()

    def _drain(self, bus: Bus, subscription: Subscription[Any]) -> None:
        until, registry = time.monotonic() + _LONGEST_STINT, participant_of(bus).registry
        limit = max(1, min(_LARGEST_BATCH, _BATCH_BYTES // bus.max_payload))
        while batch := subscription.receive_many(limit, 0):
            self.traffic.take(batch, registry)
            if len(batch) < limit or time.monotonic() > until:
                break

    def _follow_retained(self, bus: Bus) -> None:
        """A subscription sees neither that a value was cleared, nor one that it has missed."""
        registry, began, held = participant_of(bus).registry, time.monotonic(), set[str]()
        has_missed, self.traffic.has_missed = self.traffic.has_missed, False
        for entry in registry.catch_up().all(entries.Retained):
            if not is_plumbing(entry.topic):
                with suppress(*segments.Unusable):
                    if segments.has_retained_value(registry, entry):
                        held.add(entry.topic)
                        if has_missed and (stored := bus.read(entry.topic)):
                            self.traffic.take_retained(stored)
        self.traffic.clear_all_but(held)
        self._next_recovery = time.monotonic() + _LOOK_EVERY + 20 * (time.monotonic() - began)


def _company(registry: Registry) -> list[entries.Participant]:
    listed = registry.catch_up().all(entries.Participant) if registry.is_linked() else []
    return [each for each in listed if registry.alive(each.id) and not is_watcher(registry, each.id)]


def _has_died(registry: Registry, gone: entries.Participant) -> bool:
    deaths = {(each.name, each.pid) for each in registry.tables.all(entries.Death)}
    return gone.id in registry.tables.entries or (gone.name, gone.pid) in deaths
