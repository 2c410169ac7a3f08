"""A sender's side of its rings."""

import time
from collections.abc import Callable
from typing import NamedTuple

from ..native import _core
from ..runtime import log
from ..shm import segments
from ..shm.entries import Bell, Ring, Subscription
from ..shm.registry import Registry
from . import wiring

# Bytes of room; or else, for a slot's sake, the index before which the reader has to have handled everything.
Need = tuple[int, int]


class RingWriter(_core.Writer):
    """The writing end of a ring to a subscription."""

    subscription: Subscription
    stuck_at: int | None = None  # how far its reader had got when it was found to be the sending thread itself


class Writers(NamedTuple):
    """Those that there were at one generation. It never changes, so it needs no guard."""

    generation: int
    each: tuple[RingWriter, ...]

    def route(self, wanted_by: Callable[[Subscription], bool]) -> _core.Route:
        return _core.Route(tuple(writer for writer in self.each if wanted_by(writer.subscription)))


class Outbox:
    def __init__(self, registry: Registry, sender_id: int) -> None:
        self._registry, self._sender_id = registry, sender_id
        self._by_ring: dict[int, RingWriter] = {}
        self._is_closed = False
        self.writers = Writers(0, ())

    def refresh(self) -> Writers:
        """Map new rings, and let go of those that have ended."""
        if self._registry.generation != self.writers.generation:
            wiring.follow(self._registry, self._map_rings)
        return self.writers

    def close(self) -> None:
        """Under the guard."""
        self._is_closed, self.writers = True, Writers(0, ())
        while self._by_ring:
            self._by_ring.popitem()[1].close()

    def _map_rings(self) -> wiring.Unusable:
        registry, unusable = self._registry, wiring.Unusable()
        generation = registry.generation
        if self._is_closed or generation == self.writers.generation:
            return unusable
        tables = registry.catch_up()
        rings = tables.under(Ring, self._sender_id)
        readers = {ring.id: reader for ring in rings if (reader := tables.get(Subscription, ring.reader))}
        for ended in self._by_ring.keys() - readers.keys():
            self._by_ring.pop(ended).close()
        for ring_id, writer in self._by_ring.items():
            if writer.subscription is not readers[ring_id]:
                self._configure(writer, readers[ring_id])
        new = [ring for ring in rings if ring.id in readers and ring.id not in self._by_ring]
        for ring, mapping in wiring.map_each(registry, new, unusable):
            writer = RingWriter(mapping, readers[ring.id].overflow == "drop_oldest")
            self._configure(writer, readers[ring.id])
            self._by_ring[ring.id] = writer
        if not unusable:
            self.writers = Writers(generation, tuple(self._by_ring.values()))
        return unusable

    def _configure(self, writer: RingWriter, reader: Subscription) -> None:
        if getattr(writer, "subscription", None) != reader:
            writer.configure(
                segments.map_bell(self._registry, self._registry.tables.get(Bell, reader.bell)),
                reader.depth,
                reader.buffer,
                block=reader.overflow == "block",
                attended=reader.owner != 0 and not reader.watches,
                durable=reader.durable is not None,
                bell_id=reader.bell,
            )
        writer.subscription = reader


def wait_for_room(
    registry: Registry, writer: _core.Writer, need: Need, since: float, timeout: float, longest: float = 0.05
) -> None:
    """Wait for at most `longest`. The sender then looks again, and finds room or that it need not wait any more."""
    remaining = since + timeout - time.monotonic()
    if writer.wait_for_room(need, min(remaining, longest)) or not isinstance(writer, RingWriter):
        return
    if not registry.alive(writer.subscription.owner):
        writer.attended = False
    elif remaining <= longest:
        writer.give_up(timeout)
        log.warning(
            "subscriber %s made no room within %g s, so it will miss occurrences until it catches up",
            describe(writer.subscription),
            timeout,
        )


def describe(subscription: Subscription) -> str:
    return f"{subscription.durable or subscription.owner_name!r} ({', '.join(subscription.patterns)})"
