"""What a snapshot holds. The fields are also the keys of `shmbus status --json`, so they are only ever added to."""

from dataclasses import dataclass, field
from typing import Any, Literal

from ...native._core import Occurrence
from ...shm.controller_status import ControllerStatus
from ...shm.device_status import DeviceInfo
from ...shm.entries import Overflow
from ...shm.topology_status import TableInfo
from ..alarms import Alarm
from ..topics import Severity

Liveness = Literal["alive", "stalled", "dead"]
Attendance = Literal["alive", "stalled", "dead", "down"]  # down: the name is kept, and nobody has it open


@dataclass(frozen=True, slots=True)
class ParticipantInfo:
    """One open Bus. CPU, memory and descriptors are its process's, and None where that cannot be seen from here."""

    id: int
    name: str
    role: str
    pid: int
    state: Liveness
    silent_seconds: float
    via: str | None
    cpu_seconds: float | None
    cpu_percent: float | None
    memory_bytes: int | None
    free_descriptors: int | None = None


@dataclass(frozen=True, slots=True)
class DeathInfo:
    """A participant that ended without closing and has been cleared away, and when that was noticed."""

    name: str
    pid: int
    time: float


@dataclass(frozen=True, slots=True)
class PublisherInfo:
    """One open publisher. `id` is its occurrences' `publisher_id`, and `published` its last `seq`."""

    id: int
    participant: str
    participant_id: int
    severity: Severity
    published: int


@dataclass(frozen=True, slots=True)
class TopicInfo:
    """A topic with an open publisher or a retained value. `published` counts what the open publishers have sent."""

    name: str
    publishers: tuple[PublisherInfo, ...]
    subscribers: int
    published: int
    rate: float | None
    retained: Occurrence[Any] | None


@dataclass(frozen=True, slots=True)
class HolderInfo:
    """Who has views of which slots. `participant` is None if the views have outlasted their bus."""

    participant: str | None
    participant_id: int
    slots: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class PoolInfo:
    """`publisher_id` is 0 once that has gone, and `pool_size` is 0 until it is known. `held` counts slots."""

    id: int
    topic: str
    participant: str | None
    publisher_id: int
    slots: int
    pool_size: int
    held: int
    holders: tuple[HolderInfo, ...]


@dataclass(frozen=True, slots=True)
class RingInfo:
    """What one sender has put before one reader. `fullness` runs from 0 to 1, by count or by bytes."""

    sender: str
    sender_id: int
    depth: int
    fill: int
    fullness: float
    high_water: int
    received: int
    missed: int


@dataclass(frozen=True, slots=True)
class SubscriptionInfo:
    """`fill`, `received` and `missed` are sums over its rings; `fullness` and `high_water` are the greatest.

    `missed` includes losses that it has yet to be told of. `topics` are those on the bus that reach it.
    One that `watches` is a live page's: nobody waits for it, and it is not counted among a topic's subscribers.
    """

    id: int
    participant: str
    participant_id: int
    state: Attendance
    patterns: tuple[str, ...]
    serves: str | None
    durable: str | None
    overflow: Overflow
    min_severity: Severity
    depth: int
    buffer: int
    fill: int
    fullness: float
    high_water: int
    received: int
    missed: int
    topics: tuple[str, ...]
    rings: tuple[RingInfo, ...]
    watches: bool = False


@dataclass(frozen=True, slots=True)
class DispatcherInfo:
    """A dispatcher's name, with one queue from each producer. `backlog` and `missed` are sums over the queues."""

    id: int
    name: str
    participant: str | None
    participant_id: int
    state: Attendance
    backlog: int
    fullness: float
    dispatched: int
    missed: int
    queues: tuple[RingInfo, ...]


@dataclass(frozen=True, slots=True)
class ControllerInfo(ControllerStatus):
    """A controller as it last described itself: `state` stays "run" when `participant_state` turns "dead"."""

    participant: str
    participant_id: int
    participant_state: Attendance
    alarms: tuple[Alarm, ...] = ()


def condition_of(controller: ControllerInfo) -> str:
    """Its state in one word, which is "run" only if it is really cycling."""
    if controller.participant_state != "alive":
        return controller.participant_state
    return "paused" if controller.paused else controller.state


@dataclass(frozen=True, slots=True)
class ObjectInfo:
    """A named object. `owner` is the participant that it ends with, and `parent` the object, if there is one."""

    name: str
    kind: str
    owner: str | None
    parent: str | None


@dataclass(frozen=True, slots=True)
class Snapshot:
    """One bus at about one moment: traffic goes on while it is read, so counts may be a little apart.

    `findings` says in sentences what deserves a look, the gravest first. It takes in `damage`.
    `topic_totals` has what was published on each topic, by publishers that have departed too.
    `alarms` has each controller's list that is not empty, also if the controller has gone.
    """

    bus: str
    instance: str
    time: float
    monotonic_ns: int
    participants: tuple[ParticipantInfo, ...]
    deaths: tuple[DeathInfo, ...]
    topics: tuple[TopicInfo, ...]
    subscriptions: tuple[SubscriptionInfo, ...]
    dispatchers: tuple[DispatcherInfo, ...]
    controllers: tuple[ControllerInfo, ...]
    objects: tuple[ObjectInfo, ...]
    damage: tuple[str, ...]
    findings: tuple[str, ...] = ()
    pools: tuple[PoolInfo, ...] = ()
    devices: tuple[DeviceInfo, ...] = ()
    tables: tuple[TableInfo, ...] = ()
    topic_totals: dict[str, int] = field(default_factory=dict, hash=False)
    alarms: dict[str, tuple[Alarm, ...]] = field(default_factory=dict, hash=False)
