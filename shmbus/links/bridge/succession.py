"""Which consumer's place a receiver goes on from. There is no I/O here but for `this_machine`.

Every consumer belongs to one life of one bus, so no receiver ever disturbs another that is running. A reboot ends that
life, so the next has to find its predecessor by what lasts: the names of bus, bridge and host, and the machine's id.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from ...errors import Duplicate
from .. import overlap
from .marks import Mark

Place = int | str  # the next number in the stream, or the time to start from

_KEPT = 8
_NAME_THEM = "give each its own --name, or one may later resume in the other's place"


class Receiver(Struct, omit_defaults=True):
    """Kept in its consumer's metadata. Add fields with defaults."""

    bus: str
    name: str
    host: str
    machine: str = ""  # unknown, and so like any
    origin: str = ""  # the bus's instance
    participant: int = 0
    patterns: tuple[str, ...] = ("**",)
    copied: dict[str, Place] = {}  # by origin: consumers that it has taken account of and left, and where they were
    replaced: dict[str, Place] = {}  # and those that it deleted, in case one's bus was not gone after all
    mark: Mark | None = None  # of the last message handled, as the consumer was made or left
    deliveries: int = 0  # by the consumer until then. Once it has made more, the mark is out of date

    @property
    def description(self) -> str:
        return f"bridge {self.name} of bus {self.bus} on {self.host}"

    @property
    def kind(self) -> str:
        """The same for all namesakes, and fit for a consumer's name."""
        return hashlib.sha256(f"{self.bus} {self.name}".encode()).hexdigest()[:12]

    def may_share_machine_with(self, other: "Receiver") -> bool:
        return self.host == other.host and (self.machine == other.machine or not (self.machine and other.machine))


@dataclass(frozen=True)
class Consumer:
    name: str
    receiver: Receiver
    place: Place
    floor: int = 0  # in the stream, of what it no longer waits for
    backlog: int = 0
    in_use: bool = False  # or its machine has lost power, and the server has yet to notice
    created: datetime = datetime.min
    mark: Mark | None = None


@dataclass
class Plan:
    """With no `place`, start from now."""

    place: Place | None = None
    floor: int = 0
    delete: list[Consumer] = field(default_factory=list)  # once the new consumer is there
    copied: dict[str, Place] = field(default_factory=dict)
    replaced: dict[str, Place] = field(default_factory=dict)
    surplus: list[Consumer] = field(default_factory=list)  # to delete first, so that failed tries do not pile up
    warning: str = ""
    may_have_missed: int = 0
    mark: Mark | None = None

    def follow(self, consumer: Consumer) -> None:
        self.place, self.floor, self.mark = consumer.place, consumer.floor, consumer.mark

    def copy(self, consumer: Consumer) -> None:
        self.copied = _latest(self.copied | {consumer.receiver.origin: consumer.place})

    def replace(self, consumer: Consumer) -> None:
        old = consumer.receiver
        self.delete.append(consumer)
        self.copied = _latest(old.copied | self.copied)
        self.replaced = _latest(old.replaced | self.replaced | {old.origin: consumer.place})


def name_taken(name: str) -> Duplicate:
    return Duplicate(f"a bridge named {name!r} is running on this bus already; give this one a --name")


def this_machine() -> str:
    """A digest, as systemd asks that the id itself stay off the network."""
    with suppress(OSError):
        if found := Path("/etc/machine-id").read_bytes().strip():
            return hashlib.sha256(b"shmbus " + found).hexdigest()[:16]
    return ""


def namesake_in(info: dict[str, Any], me: Receiver) -> Consumer | None:
    """The server's description of a consumer, if that is of a bridge and a bus with these names."""
    config, floor = info["config"], info["ack_floor"]
    if stored := (config.get("metadata") or {}).get("shmbus"):
        try:
            receiver = msgspec.json.decode(stored, type=Receiver)
        except msgspec.DecodeError:
            return None
    else:  # of a release that named its consumers after the host, with -a and -b in turn
        description = config.get("description", "")
        receiver = Receiver(me.bus, me.name, description.rpartition(" on ")[2], origin=info["name"][:-2])
        if receiver.description != description or not info["name"].startswith("shmbus-"):
            return None
    if (receiver.bus, receiver.name) != (me.bus, me.name):
        return None
    start = config.get("opt_start_seq") or config.get("opt_start_time") or 1
    return Consumer(
        info["name"],
        receiver,
        floor["stream_seq"] + 1 if floor["consumer_seq"] else start,
        floor["stream_seq"],
        info["num_pending"] + info["num_ack_pending"],
        info.get("push_bound", False),
        datetime.fromisoformat(info["created"]),
        receiver.mark if floor["consumer_seq"] <= receiver.deliveries else None,
    )


def plan(me: Receiver, namesakes: list[Consumer], is_alive: Callable[[int], bool], *, is_starting: bool) -> Plan:
    """Raises Duplicate if this bus has such a receiver running. `is_alive` tells that of a participant."""
    own, others, made = list[Consumer](), list[Consumer](), Plan()
    for each in namesakes:
        if each.receiver.origin != me.origin:
            others.append(each)
        elif each.receiver.participant == me.participant or not is_alive(each.receiver.participant):
            own.append(each)
        elif is_starting:  # of a release that does not claim its name on the bus
            raise name_taken(me.name)
    local = [each for each in others if me.may_share_machine_with(each.receiver)]
    spent = _left_behind(local, own + local)
    recalled = [each.receiver.replaced[me.origin] for each in others if me.origin in each.receiver.replaced]
    if own:
        *older, newest = sorted(own, key=lambda each: each.created)
        made = Plan(delete=[newest], copied=newest.receiver.copied, replaced=newest.receiver.replaced, surplus=older)
        made.follow(newest)
    elif recalled:
        made.place = max(recalled, key=lambda place: place if isinstance(place, int) else 0)
    elif is_starting and (candidates := [each for each in local if each not in spent]):
        _succeed_on_this_machine(made, candidates)
    elif is_starting:
        accounted_for = _left_behind(others, others)
        _succeed_elsewhere(made, me, [each for each in others if not each.in_use and each not in accounted_for])
    for each in spent:
        made.replace(each)
    return made


def _left_behind(consumers: list[Consumer], successors: list[Consumer]) -> list[Consumer]:
    """Those that a successor has taken account of, and that have not moved since."""
    copied = {item for each in successors for item in (each.receiver.copied | each.receiver.replaced).items()}
    return [each for each in consumers if not each.in_use and (each.receiver.origin, each.place) in copied]


def _succeed_on_this_machine(made: Plan, candidates: list[Consumer]) -> None:
    """Where it is unclear which is the predecessor, repeat rather than lose."""
    newest = {each.receiver.origin: each for each in sorted(candidates, key=lambda each: each.created)}
    idle = [each for each in newest.values() if not each.in_use]
    made.surplus = [each for each in candidates if each not in newest.values() and not each.in_use]  # left by a kill
    earliest, *later = sorted(idle or newest.values(), key=lambda each: -each.backlog)
    made.follow(earliest)
    who = earliest.receiver.description
    if not idle:  # if that one is running, its place is about now, which is right for a newcomer too
        made.copy(earliest)
        made.warning = (
            f"another {who} seems to be connected, as it does for a while after a power cut. "
            f"If two machines have this host name, {_NAME_THEM}"
        )
        return
    made.replace(later[-1] if later else earliest)  # the earliest has to be there for the others
    if later:
        made.warning = (
            f"several machines have run {who}, so this one resumes from the earliest and may repeat occurrences. "
            f"Delete consumer {earliest.name} if its machine is gone; otherwise {_NAME_THEM}"
        )


def _succeed_elsewhere(made: Plan, me: Receiver, idle: list[Consumer]) -> None:
    """This may be a container made anew, or one more machine, to which old orders must not be replayed."""
    same_host = [each for each in idle if each.receiver.host == me.host]
    if len(same_host) == 1:
        made.follow(same_host[0])
        made.copy(same_host[0])
    elif waiting := [each for each in idle if each.backlog and overlap.shared(each.receiver.patterns, me.patterns)]:
        latest = max(waiting, key=lambda each: each.created)
        made.copy(latest)
        made.may_have_missed = latest.backlog
        made.warning = (
            f"{latest.receiver.description} has stopped, and consumer {latest.name} has a backlog. If this bridge "
            "takes its place, it has missed that; a container needs a fixed host name to resume"
        )


def _latest(places: dict[str, Place]) -> dict[str, Place]:
    return dict(list(places.items())[-_KEPT:])
