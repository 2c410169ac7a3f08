"""Desk: all that the page can do to a plant. The guard has already seen the token."""

import threading
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from ..bus import alarms
from ..bus.bus import Bus
from ..bus.inspection import Snapshot
from ..bus.topics import check_topic, matcher
from ..control.session import ControlSession
from ..errors import AccessDenied, Duplicate, Error, NotFound
from ..runtime import log
from .keys import Keys
from .watching.values import describe
from .watching.watcher import Watcher

_PATIENCE = 2.0
_MOST_SET_POINTS = 50

_Whole = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]


class Acknowledgement(Struct, forbid_unknown_fields=True):
    """`count` and `since` name the activation that the operator saw: a later run counts from 1 again."""

    controller: str
    event: str
    count: int
    since: float
    by: Annotated[str, Meta(max_length=40)] = ""


class Order(Struct, forbid_unknown_fields=True):
    controller: str
    verb: Literal["start", "stop", "reset"]


class SetPoint(Struct, forbid_unknown_fields=True):
    topic: str
    value: bool | _Whole | float | Annotated[str, Meta(max_length=1000)]


class Desk:
    """Each action is given the address that it came from, and returns a sentence."""

    def __init__(self, watcher: Watcher, keys: Keys) -> None:
        self._watcher, self._keys, self._may_set = watcher, keys, matcher(keys.set)
        self._setting = threading.Lock()

    def offer(self, found: Snapshot, has_token: bool) -> dict[str, Any]:
        """A set point has a row if its name is known: it is in `set`, has a value, or is subscribed to."""
        keys, traffic = self._keys, self._watcher.traffic
        heard_of = [pattern for each in found.subscriptions for pattern in each.patterns] + traffic.topics()
        known = dict.fromkeys([*keys.set, *sorted(filter(self._may_set, heard_of))] if keys.set else [])
        topics = [topic for topic in known if "*" not in topic][:_MOST_SET_POINTS]
        return {
            "may_control": keys.control and has_token,
            "may_set": bool(keys.set) and has_token,
            "lacks_token": bool(keys.control or keys.set) and not has_token,
            "set_points": [{"topic": topic, "value": traffic.exact_value(topic)} for topic in topics],
            "set_patterns": [pattern for pattern in keys.set if "*" in pattern],
        }

    def acknowledge(self, asked: Acknowledgement, client: str) -> str:
        bus, name = self._bus_to_control(), f"{asked.controller}.{asked.event}"
        shown = bus.read(alarms.topic_of(asked.controller, asked.event))
        by = f"{' '.join(asked.by.split()) or 'the page'} at {client}"
        if shown is None:
            raise NotFound(f"there is no alarm {name}")
        if shown.data["since"] == asked.since:
            with ControlSession(bus, asked.controller, timeout=_PATIENCE) as session:
                if session.acknowledge(asked.event, by=by, count=asked.count):
                    return f"{name} is acknowledged"
        raise Error(f"{name} has been raised again, so it is not acknowledged. If it chatters, use `shmbus ack`")

    def control(self, asked: Order, client: str) -> str:
        with ControlSession(self._bus_to_control(), asked.controller, timeout=_PATIENCE) as session:
            getattr(session, asked.verb)()
        done = {"start": "started", "stop": "stopped", "reset": "reset"}[asked.verb]
        log.info("controller %r was %s from %s", asked.controller, done, client)
        return f"{asked.controller} is {done}"

    def set(self, asked: SetPoint, client: str) -> str:
        if not self._may_set(topic := check_topic(asked.topic)):
            allowed = f"only {', '.join(self._keys.set)}" if self._keys.set else "nothing, as it was given no `set`"
            raise AccessDenied(f"{topic} cannot be set: this page may set {allowed}")
        with self._setting:
            has_reached_all = _publish(self._watcher.bus, topic, asked.value)
        done = f"set to {describe(asked.value, exactly=True)}"
        log.info("%s was %s from %s", topic, done, client)
        self._watcher.traffic.note_action(topic, f"{done} from {client}")
        if not has_reached_all:
            raise Error(f"{topic} is {done}, but a subscriber was full, and has missed it")
        return f"{topic} is {done}"

    def _bus_to_control(self) -> Bus:
        if not self._keys.control:
            raise AccessDenied("this page cannot command a controller, as it was not given `control`")
        return self._watcher.bus


def _publish(bus: Bus, topic: str, value: object) -> bool:
    """Retained, so that whoever starts later has it too."""
    try:
        publisher = bus.publisher(topic, retain=True, block_timeout=_PATIENCE)
    except Duplicate:
        raise Error(f"{topic} cannot be set, as a live publisher keeps its value; change it there") from None
    with publisher:
        return publisher.publish(value)
