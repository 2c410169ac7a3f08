"""Entering a subscription in the registry, anew or resuming a durable one, with the retained values first."""

from msgspec.structs import replace

from ..errors import Damaged, Duplicate, InvalidArgument, Timeout
from ..native import _core
from ..payloads import codec
from ..runtime import clock, log
from ..shm import reclaim, segments
from ..shm.entries import MAX_BUFFER, MAX_DEPTH, REGAINED, RETAINED, Bell, Ring, Subscription
from ..shm.registry import Registry
from . import wiring
from .options import Options
from .participant import Participant
from .topics import matcher, severity_level

_JOIN_TRIES = 10


class Entering:
    """Made before the registry's lock is taken, which is when most of the looking is done."""

    def __init__(self, participant: Participant, options: Options) -> None:
        self._participant, self._registry = participant, participant.registry
        wanted = Subscription(
            0,
            participant.id,
            participant.name,
            0,
            options.patterns,
            options.min_severity,
            options.depth,
            options.buffer,
            options.overflow,
            options.durable,
            options.serves,
            samples=options.samples,
            watches=options.watches,
        )
        namesake = self._registry.catch_up().find(Subscription, wanted.key())
        self._wanted = replace(wanted, id=namesake.id) if namesake else wanted
        self._wiring = wiring.SubscriptionWiring(self._registry, self._wanted)

    def file_sizes(self) -> list[int]:
        return self._wiring.file_sizes()

    def enter(self, bell_id: int) -> Subscription:
        """Inside a change. If it raises, all is as it was."""
        registry, earlier = self._registry, self._unowned_namesake()
        entry = replace(self._wanted, id=earlier.id if earlier else registry.new_id(), bell=bell_id)
        if earlier and earlier.skip is not None:
            return self._resume(entry, earlier)
        try:
            rings: list[Ring] = []
            for _ in range(_JOIN_TRIES):
                registry.commit(drop=rings)
                rings = self._wiring.make_rings(entry)
                registry.commit([entry, *rings])
                values = self._retained_values(entry)  # only now: see (J) in native/binding/publish.c
                # An overrun this early would count occurrences that the values stand for, so then start again.
                if not values or not any(_has_lost(registry, ring) for ring in rings):
                    break
            return self._welcome(entry, values) if values or entry.durable else entry
        except BaseException:
            if entry.id in registry.tables.entries:
                reclaim.delete_subscription(registry, entry)
            raise

    def _resume(self, entry: Subscription, earlier: Subscription) -> Subscription:
        registry, had = self._registry, earlier.welcomed or (earlier.patterns, earlier.min_severity)
        is_wider = not set(entry.patterns) <= set(had[0]) or entry.min_severity < had[1]
        once_had = earlier.once_had
        if not set(had[0]) <= set(entry.patterns) or entry.min_severity > had[1]:
            once_had = tuple(dict.fromkeys([*once_had, *had[0]]))
        if once_had and all(_is_drained(registry, ring) for ring in registry.tables.under(Ring, entry.id)):
            once_had = ()
        entry = replace(entry, skip=earlier.skip, covered=earlier.covered, past=earlier.past, once_had=once_had)
        rings = self._wiring.make_rings(entry)
        registry.commit([replace(entry, welcomed=had) if is_wider else entry, *rings], essential=not rings)
        if not is_wider:
            return entry
        try:
            before = replace(entry, patterns=had[0], min_severity=had[1])
            values = [each for each in self._retained_values(entry) if not _is_wanted(before, each)]
            return self._welcome(entry, values)
        except BaseException:
            reclaim.drop_rings(registry, rings, put=[earlier])
            raise

    def _unowned_namesake(self) -> Subscription | None:
        registry, wanted = self._registry, self._wanted
        found = reclaim.find_after_reaping(registry, Subscription, wanted.key())
        if found and found.owner:
            if found.durable and segments.is_deserted(registry, registry.tables.get(Bell, found.bell)):
                return found
            what = (
                f"durable subscription {wanted.durable!r} is open" if wanted.durable else f"{wanted.serves!r} is served"
            )
            raise Duplicate(
                f"{what} in {self._participant.describe(found.owner)} already; close that, or use another name"
            )
        return found

    def _retained_values(self, entry: Subscription) -> list[_core.Occurrence]:
        values = []
        for stored in self._wiring.retained():
            try:
                value = segments.read_retained(self._registry, stored, codec.decode)
            except Damaged as error:
                log.error("the retained value of %r is left out: %s", stored.topic, error)
                continue
            except Timeout:  # it is being replaced without a pause, so the stream brings it at once
                continue
            if value and value.topic == stored.topic and _is_wanted(entry, value):
                values.append(value)
        return sorted(values, key=lambda value: value.monotonic_ns)

    def _welcome(self, entry: Subscription, values: list[_core.Occurrence]) -> Subscription:
        """Copy the retained values into a ring of their own, so that a durable subscription keeps them too.

        What it has kept may be on topics that it once had. Their values stand for none of that, and come after it.
        """
        is_regained, now = matcher(entry.once_had), clock.stamp()
        stamps = {each.topic: each.monotonic_ns - clock.offset_ns() for each in values}
        covered = {each.topic: (each.publisher_id, each.seq, now if is_regained(each.topic) else 0) for each in values}
        entry = replace(entry, skip=(entry.skip or {}) | stamps, covered=(entry.covered or {}) | covered)
        by_label = {
            RETAINED: [each for each in values if not is_regained(each.topic)],
            REGAINED: [each for each in values if is_regained(each.topic)],
        }
        rings = [self._ring_of(entry, label, group) for label, group in by_label.items() if group]
        self._registry.commit([entry, *rings], essential=not rings)
        return entry

    def _ring_of(self, entry: Subscription, label: str, values: list[_core.Occurrence]) -> Ring:
        size = sum(len(_core.payload_of(value)) + _core.RECORD_OVERHEAD for value in values)
        if size > MAX_BUFFER:
            raise InvalidArgument(f"the retained values that match take {size} bytes, over the limit of {MAX_BUFFER}")
        ring, _, writer = make_own_ring(self._registry, entry, label, size)
        for value in values:
            writer.put(value, (value.topic + value.source).encode(), len(value.topic.encode()))
        return ring


def make_own_ring(
    registry: Registry, reader: Subscription, label: str, size: int
) -> tuple[Ring, _core.Mapping, _core.Writer]:
    """Inside a change: a ring with no sender, which is read before all others. Fill it, and commit it."""
    ring = Ring(registry.new_id(), 0, label, reader.id, segments.ring_capacity(size, 0))
    segments.create_ring(registry, ring)
    mapping = segments.map_ring(registry, ring)
    writer = _core.Writer(mapping, False)
    writer.configure(segments.map_bell(registry, None), MAX_DEPTH, ring.capacity)
    return ring, mapping, writer


def _is_wanted(subscription: Subscription, value: _core.Occurrence) -> bool:
    return wiring.wants(subscription, value.topic, severity_level(value.severity))


def _has_lost(registry: Registry, ring: Ring) -> bool:
    counters = segments.ring_counters(registry, ring)
    return counters is not None and counters.lost_through > 0


def _is_drained(registry: Registry, ring: Ring) -> bool:
    counters = segments.ring_counters(registry, ring)
    return counters is None or counters.drained
