"""An alarm as it is on the bus: the retained value of a topic of its own, which outlasts its controller's process."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, Literal

import msgspec

from ..checks import MAX_NAME
from ..errors import BadPayload
from ..payloads import codec
from ..shm import segments
from ..shm.entries import Retained
from ..shm.registry import Registry
from .topics import RESERVED, SEVERITIES, Severity

PREFIX = f"{RESERVED}alarms."
CONTINUED = "continued"  # true in the data of an event that was already active before its controller's restart

AlarmState = Literal["active", "acknowledged", "returned", "normal"]
LISTED_STATES: tuple[AlarmState, ...] = ("active", "returned", "acknowledged")


@dataclass(frozen=True, slots=True)
class Alarm:
    """`since`, `value` and `context` are of the last activation, and `count` is its number.

    `first` says that the controller's list was empty when it came onto it.
    """

    event: str
    state: AlarmState
    severity: Severity
    since: float
    count: int
    value: Any
    context: str | None
    first: bool


def topic_of(controller: str, event: str) -> str:
    """One that would be too long is cut, and ends in a hash."""
    topic = f"{PREFIX}{controller}.{event}".encode()
    if len(topic) > MAX_NAME:
        digest = b"~" + blake2b(topic, digest_size=8).hexdigest().encode()
        topic = topic[: MAX_NAME - len(digest)].decode(errors="ignore").encode() + digest
    return topic.decode()


def as_payload(controller: str, alarm: Alarm) -> dict[str, Any]:
    return {"controller": controller} | {name: getattr(alarm, name) for name in Alarm.__slots__}


def read_alarms(registry: Registry, prefix: str = PREFIX) -> dict[str, list[Alarm]]:
    """By controller, whether or not that is alive. It takes no lock, and passes over what is damaged."""
    found = defaultdict[str, list[Alarm]](list)
    for entry in registry.tables.all(Retained):
        if entry.topic.startswith(prefix):
            with suppress(*segments.Unusable, BadPayload, msgspec.ValidationError, KeyError, TypeError):
                if stored := segments.read_retained(registry, entry, codec.decode):
                    found[stored.data["controller"]].append(msgspec.convert(stored.data, Alarm))
    return dict(found)


def listed(alarms: Iterable[Alarm]) -> tuple[Alarm, ...]:
    return tuple(sorted((alarm for alarm in alarms if alarm.state != "normal"), key=gravity))


def as_payloads(by_controller: Mapping[str, Iterable[Alarm]]) -> list[dict[str, Any]]:
    """Of those that are on a list, gravest first."""
    found = [(name, alarm) for name, alarms in by_controller.items() for alarm in listed(alarms)]
    return [as_payload(*each) for each in sorted(found, key=lambda each: (gravity(each[1]), each[0]))]


def gravity(alarm: Alarm) -> tuple[int, int, float, str]:
    """The gravest first; among equals, those that wait for somebody, and then the oldest."""
    return -SEVERITIES.index(alarm.severity), LISTED_STATES.index(alarm.state), alarm.since, alarm.event
