"""Taking a snapshot."""

import time
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

from ... import checks
from ...errors import AccessDenied, Damaged, NotFound, WrongType
from ...native._core import Occurrence
from ...payloads import codec
from ...shm import controller_status, membership, pools, segments, topic_totals, topology_status
from ...shm.entries import (
    MAX_DEPTH,
    Death,
    Dispatcher,
    Feed,
    NamedObject,
    Participant,
    Pool,
    Publisher,
    Queue,
    Retained,
    Ring,
    Subscription,
)
from ...shm.registry import Registry
from .. import alarms, wiring
from ..topics import SEVERITIES, matcher
from .buses import looking_at
from .devices import live_devices
from .diagnosis import diagnose
from .model import (
    Attendance,
    ControllerInfo,
    DeathInfo,
    DispatcherInfo,
    HolderInfo,
    Liveness,
    ObjectInfo,
    ParticipantInfo,
    PoolInfo,
    PublisherInfo,
    RingInfo,
    Snapshot,
    SubscriptionInfo,
    TopicInfo,
)
from .rings import describe_ring

STALLED_AFTER = 1.0  # seconds, which is ten heartbeats


def snapshot(name: str | None = None, *, since: Snapshot | None = None, details: bool = True) -> Snapshot:
    """Describe a bus, live or crashed, without joining it. Raises NotFound if there is none of that name.

    Rates and CPU shares are measured from the earlier snapshot `since`, and are None without one.
    `details=False` is quicker: it leaves out CPU, memory, retained values and findings.
    """
    if not isinstance(since, Snapshot | None):
        raise WrongType(f"since must be an earlier snapshot, not {since!r}")
    with looking_at(name) as registry:
        earlier = since if since and since.instance == registry.instance else None
        found = _Survey(registry, earlier, checks.flag("details", details)).take()
    return replace(found, findings=tuple(diagnose(found))) if details else found


class _Survey:
    def __init__(self, registry: Registry, since: Snapshot | None, details: bool) -> None:
        self._registry, self._tables, self._details = registry, registry.tables, details
        self._now = time.monotonic_ns()
        self._interval = (self._now - since.monotonic_ns) / 1e9 if since else 0.0
        self._cpu_before = {each.id: each.cpu_seconds for each in since.participants} if since else {}
        self._seq_before = {p.id: p.published for t in since.topics for p in t.publishers} if since else {}
        self._publishers = [entry for entry in self._tables.all(Publisher) if not entry.target]
        self._published = {entry.id: registry.published(entry.counter) for entry in self._publishers}
        self._totals = topic_totals.of_the_departed(self._tables)  # now, before anything catches up again
        for entry in self._publishers:
            self._totals[entry.topic] += self._published[entry.id]
        lists = {name: alarms.listed(found) for name, found in sorted(alarms.read_alarms(registry).items())}
        self._alarms = {name: listed for name, listed in lists.items() if listed}
        self._participants: dict[int, ParticipantInfo] = {}
        self._untold: dict[int, int] = {}  # by queue, the losses that its dispatcher has yet to pass on
        self._unreadable: dict[int, str] = {}

    def take(self) -> Snapshot:
        tables = self._tables
        self._participants = {entry.id: self._participant(entry) for entry in tables.all(Participant)}
        # Queues first: what is dispatched meanwhile is then counted twice, rather than not at all.
        dispatchers = tuple(map(self._dispatcher, sorted(tables.all(Dispatcher), key=lambda entry: entry.name)))
        sources: list[Publisher | Feed] = [*self._publishers, *tables.all(Feed)]
        offers = {entry.topic: entry.severity for entry in sorted(sources, key=lambda entry: entry.severity)}
        listed = [entry for entry in tables.all(Subscription) if entry.patterns or entry.serves]  # not reply boxes
        subscriptions = tuple(self._subscription(entry, offers) for entry in sorted(listed, key=lambda each: each.id))
        objects = sorted(tables.all(NamedObject), key=lambda entry: (entry.kind, entry.name))
        controllers = [entry for entry in objects if entry.kind == controller_status.KIND]
        return Snapshot(
            bus=self._registry.bus,
            instance=self._registry.instance,
            time=time.time(),
            monotonic_ns=self._now,
            participants=tuple(self._participants.values()),
            deaths=tuple(DeathInfo(entry.name, entry.pid, entry.noticed) for entry in tables.all(Death)),
            topics=self._topics(subscriptions),
            subscriptions=subscriptions,
            dispatchers=dispatchers,
            devices=tuple(live_devices(self._registry, objects, self._unreadable)),
            controllers=tuple(filter(None, map(self._controller, controllers))),
            objects=tuple(self._object(entry) for entry in objects if entry.kind != controller_status.KIND),
            pools=tuple(
                filter(None, map(self._pool, sorted(tables.all(Pool), key=lambda each: (each.topic, each.id))))
            ),
            tables=tuple(table for entry in objects for table in self._supervised(entry)),
            topic_totals=dict(sorted(self._totals.items())),
            alarms=self._alarms,
            damage=self._damage(),
        )

    def _participant(self, entry: Participant) -> ParticipantInfo:
        silent = max(0.0, (time.monotonic_ns() - self._registry.heartbeat_ns(entry.slot)) / 1e9)
        alive = self._registry.alive(entry.id)
        visible = self._details and alive and entry.pid_namespace == membership.pid_namespace()
        cpu, memory, free = _usage(entry.pid) if visible else (None, None, None)
        before = self._cpu_before.get(entry.id)
        share = None if cpu is None or before is None or self._interval <= 0 else 100 * (cpu - before) / self._interval
        state: Liveness = "dead" if not alive else "stalled" if silent > STALLED_AFTER else "alive"
        return ParticipantInfo(
            entry.id, entry.name, self._role(entry.id), entry.pid, state, silent, entry.via, cpu, share, memory, free
        )

    def _role(self, owner: int) -> str:
        tables = self._tables
        if any(entry.kind == controller_status.KIND for entry in tables.under(NamedObject, owner)):
            return "controller"
        roles = {
            "dispatcher": bool(tables.under(Dispatcher, owner)),
            "publisher": any(not entry.target for entry in tables.under(Publisher, owner)),
            "subscriber": any(entry.patterns for entry in tables.under(Subscription, owner)),
            "server": any(entry.serves and not entry.patterns for entry in tables.under(Subscription, owner)),
        }
        return "+".join(role for role, plays in roles.items() if plays) or "other"

    def _name(self, owner: int) -> str | None:
        return self._participants[owner].name if owner in self._participants else None

    def _attendance(self, owner: int) -> Attendance:
        return self._participants[owner].state if owner in self._participants else "down"

    def _ring(self, ring: Ring, depth: int, buffer: int, *, drops_oldest: bool = False) -> RingInfo | None:
        counters = segments.ring_counters(self._registry, ring)
        if counters is None:
            self._unreadable[ring.id] = f"the file of the ring from {ring.sender_name!r} is missing or damaged"
            return None
        if isinstance(ring, Queue) and counters.lost > counters.missed:
            self._untold[ring.id] = counters.lost - counters.missed
        if ring.sender == 0:  # what its reader put aside, in a ring made to fit
            depth, buffer, drops_oldest = MAX_DEPTH, max(buffer, ring.capacity), False
        info = describe_ring(ring, counters, depth, buffer, drops_oldest=drops_oldest)
        return replace(info, received=0) if ring.holds_copies else info

    def _dispatcher(self, entry: Dispatcher) -> DispatcherInfo:
        found = (self._ring(queue, queue.depth, queue.buffer) for queue in self._tables.under(Queue, entry.id))
        queues = tuple(filter(None, found))
        return DispatcherInfo(
            id=entry.id,
            name=entry.name,
            participant=self._name(entry.owner),
            participant_id=entry.owner,
            state=self._attendance(entry.owner),
            backlog=sum(queue.fill for queue in queues),
            fullness=max((queue.fullness for queue in queues), default=0.0),
            dispatched=entry.past.received + sum(queue.received for queue in queues),
            missed=entry.past.missed + sum(queue.missed for queue in queues),
            queues=queues,
        )

    def _subscription(self, entry: Subscription, offers: dict[str, int]) -> SubscriptionInfo:
        """`offers` has the highest severity that each topic is published with."""
        matching = filter(matcher(entry.patterns), offers)
        found = (
            self._ring(ring, entry.depth, entry.buffer, drops_oldest=entry.overflow == "drop_oldest")
            for ring in self._tables.under(Ring, entry.id)
        )
        rings = tuple(filter(None, found))
        if only_looks := entry.samples or entry.watches:  # it has no backlog, and loses nothing that the plant needs
            rings = tuple(replace(ring, fill=0, fullness=0.0, high_water=0, missed=0) for ring in rings)
        lost_upstream = sum(
            count
            for queue, count in self._untold.items()
            if not entry.watches and wiring.may_want(entry, self._tables.under(Feed, queue))
        )
        return SubscriptionInfo(
            id=entry.id,
            participant=entry.owner_name,
            participant_id=entry.owner,
            state=self._attendance(entry.owner),
            patterns=entry.patterns,
            serves=None if entry.patterns else entry.serves,  # an event listener's address is its own affair
            durable=entry.durable,
            overflow=entry.overflow,
            min_severity=SEVERITIES[entry.min_severity],
            depth=entry.depth,
            buffer=entry.buffer,
            fill=sum(ring.fill for ring in rings),
            fullness=max((ring.fullness for ring in rings), default=0.0),
            high_water=max([min(entry.past.high_water, entry.depth), *(ring.high_water for ring in rings)]),
            received=entry.past.received + sum(ring.received for ring in rings),
            missed=lost_upstream + (0 if only_looks else entry.past.missed + sum(ring.missed for ring in rings)),
            topics=tuple(sorted(topic for topic in matching if offers[topic] >= entry.min_severity)),
            rings=rings,
            watches=entry.watches,
        )

    def _topics(self, subscriptions: tuple[SubscriptionInfo, ...]) -> tuple[TopicInfo, ...]:
        publishers = defaultdict[str, list[PublisherInfo]](list)
        for entry in self._publishers:
            name, severity = self._name(entry.owner) or "", SEVERITIES[entry.severity]
            publishers[entry.topic].append(
                PublisherInfo(entry.id, name, entry.owner, severity, self._published[entry.id])
            )
        values = {entry.topic: self._retained(entry) for entry in self._tables.all(Retained)}
        subscriptions = tuple(each for each in subscriptions if not each.watches)
        subscribers = Counter(topic for each in subscriptions for topic in each.topics)
        for topic in values.keys() - publishers.keys():
            subscribers[topic] = sum(bool(matcher(each.patterns)(topic)) for each in subscriptions)
        return tuple(
            TopicInfo(
                name=topic,
                publishers=tuple(publishers[topic]),
                subscribers=subscribers[topic],
                published=sum(each.published for each in publishers[topic]),
                rate=self._rate(publishers[topic]),
                retained=values.get(topic),
            )
            for topic in sorted(publishers.keys() | values.keys())
        )

    def _rate(self, publishers: list[PublisherInfo]) -> float | None:
        if self._interval <= 0:
            return None
        return sum(max(0, each.published - self._seq_before.get(each.id, 0)) for each in publishers) / self._interval

    def _retained(self, entry: Retained) -> Occurrence[Any] | None:
        try:
            return segments.read_retained(self._registry, entry, codec.decode) if self._details else None
        except (Damaged, AccessDenied) as error:
            self._unreadable[entry.id] = f"the retained value of {entry.topic!r} cannot be read: {error}"
            return None

    def _pool(self, entry: Pool) -> PoolInfo | None:
        try:
            pool_size, pins = pools.look_at(self._registry, entry)
        except segments.Unusable:
            self._unreadable[entry.id] = f"the file of the pool of {entry.topic!r} is missing or damaged"
            return None
        holders = tuple(
            HolderInfo(self._name(holder), holder, tuple(slot for slot, pinner in pins if pinner == holder))
            for holder in sorted({holder for _, holder in pins})
        )
        owner, held = self._name(entry.owner), len({slot for slot, _ in pins})
        return PoolInfo(entry.id, entry.topic, owner, entry.publisher, entry.slots, pool_size, held, holders)

    def _controller(self, entry: NamedObject) -> ControllerInfo | None:
        try:
            status = controller_status.read_status(self._registry, entry)
        except (NotFound, Damaged, AccessDenied):
            self._unreadable[entry.id] = f"the file of controller {entry.name!r} is missing or damaged"
            return None
        return ControllerInfo(
            **asdict(status),
            participant=self._name(entry.owner) or "",
            participant_id=entry.owner,
            participant_state=self._attendance(entry.owner),
            alarms=self._alarms.get(entry.name, ()),
        )

    def _supervised(self, entry: NamedObject) -> list[topology_status.TableInfo]:
        """What a dead launcher last said is no longer so."""
        if entry.kind != topology_status.KIND or self._attendance(entry.owner) in ("dead", "down"):
            return []
        try:
            return topology_status.read_status(self._registry, entry)
        except (NotFound, Damaged, AccessDenied):
            self._unreadable[entry.id] = f"the file of {entry.name!r} is missing or damaged"
            return []

    def _object(self, entry: NamedObject) -> ObjectInfo:
        parent = self._tables.get(NamedObject, entry.parent)
        return ObjectInfo(entry.name, entry.kind, self._name(entry.owner), parent.name if parent else None)

    def _damage(self) -> tuple[str, ...]:
        """Call last. A file whose entry has gone meanwhile was only removed in the ordinary way."""
        entries = self._registry.catch_up().entries if self._unreadable else {}
        return tuple(finding for entry_id, finding in self._unreadable.items() if entry_id in entries)


def _usage(pid: int) -> tuple[float | None, int | None, int | None]:
    """CPU seconds, resident bytes, and how many more files it may open."""
    import psutil

    cpu = memory = free = None
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        times = process.cpu_times()
        cpu, memory = times.user + times.system, process.memory_info().rss
        free = max(0, process.rlimit(psutil.RLIMIT_NOFILE)[0] - process.num_fds())
    return cpu, memory, free
