"""Watcher: the page's place on its bus.

It joins only while somebody else is there, so it neither makes a bus nor keeps an ended run's values alive. It polls,
so no sender ever has to wake it.
"""

import threading
import time
from typing import Any

from ...bus import alarms
from ...bus.bus import Bus, participant_of
from ...bus.inspection.buses import looking_at
from ...bus.options import check_options
from ...bus.publisher import Publisher
from ...bus.subscription import Subscription, subscribe
from ...errors import Error, NotFound
from ...runtime.threads import start_service
from ...shm import entries
from ...shm.registry import Registry
from ..keys import Keys
from .traffic import Traffic, is_plumbing

_OPTIONS = check_options("**", f"{alarms.PREFIX}**", depth=16384, overflow="drop_oldest", wait="sleep", copy=False)
_REST = 0.02
_LONGEST_STINT = 0.02  # between two rests, so that a flood takes at most half a core
_LOOK_EVERY = 0.25
_LARGEST_BATCH, _BATCH_BYTES = 256, 64 << 20


class Watcher:
    """`absence` is None while it is on the bus, and else says why it is not."""

    def __init__(self, bus_name: str, participant: str, keys: Keys) -> None:
        self.bus_name, self._participant, self.traffic = bus_name, participant, Traffic(keys.trend)
        self._set_topics = [pattern for pattern in keys.set if "*" not in pattern]
        self._announced: list[Publisher[Any]] = []
        self.absence: str | None = "it is being looked for"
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
            if time.monotonic() >= self._next_look:
                self._look()
            if self._joined:
                self._drain(*self._joined)
                self._recover_retained(self.bus)

    def _look(self) -> None:
        self._next_look = time.monotonic() + _LOOK_EVERY
        try:
            if self._joined:
                _check_company(participant_of(self._joined[0]).registry)
            else:
                with looking_at(self.bus_name) as registry:
                    _check_company(registry)
                self._join()
        except (Error, OSError) as error:
            self._leave("nothing is running on it" if isinstance(error, NotFound) else str(error))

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

    def _recover_retained(self, bus: Bus) -> None:
        if self.traffic.has_missed and time.monotonic() > self._next_recovery:
            self.traffic.has_missed, began = False, time.monotonic()
            for entry in participant_of(bus).registry.catch_up().all(entries.Retained):
                if not is_plumbing(entry.topic) and (stored := bus.read(entry.topic)):
                    self.traffic.take_retained(stored)
            self._next_recovery = time.monotonic() + _LOOK_EVERY + 10 * (time.monotonic() - began)


def _check_company(registry: Registry) -> None:
    tables = registry.catch_up()
    pages = {each.owner for each in tables.all(entries.Subscription) if each.watches}
    others = (each.id for each in tables.all(entries.Participant) if each.id not in pages)
    if not (registry.is_linked() and any(map(registry.alive, others))):
        raise NotFound(registry.bus)
