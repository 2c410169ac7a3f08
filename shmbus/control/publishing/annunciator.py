"""Annunciator: keeps a controller's alarm list in step with its events, and publishes each change."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from ...bus.alarms import PREFIX, Alarm, as_payload, read_alarms, topic_of
from ...bus.participant import Participant
from ...runtime import log
from ..core.alarms import Activation, is_alarm
from ..core.definitions import EventDefinition
from ..core.levels import Level
from ..core.machine import Machine
from .outlets import Kind, Outlet, Outlets, brief

SMALLEST_MAX_PAYLOAD = 1024

_LONGEST_CONTEXT, _LONGEST_VALUE = 1000, 200


class Annunciator:
    """`open` and `adding` take the registry's lock. The rest is called with the turn, and takes none."""

    def __init__(self, participant: Participant, controller: str, machine: Machine, *, patient: bool) -> None:
        self._participant, self._controller, self._machine = participant, controller, machine
        self._list, self._has_warned = machine.alarms, False
        self._outlets = Outlets(participant, controller, patient=patient, topic_of=partial(topic_of, controller))
        self._connected: dict[str, Outlet] = {}

    def open(self) -> None:
        """Take over the list that a controller of this name has left."""
        registry = self._participant.registry
        registry.catch_up()
        left = read_alarms(registry, f"{PREFIX}{self._controller}.").get(self._controller, [])
        self._list.inherit(left)
        with self._outlets.adding({each.event: _kind(each) for each in left if each.state != "normal"}):
            self.connect()
        self.unsettle()

    def close(self) -> None:
        """Those that are normal stay on the bus too, so that no count is ever used twice."""
        self._outlets.close()

    @contextmanager
    def adding(self, events: Iterable[EventDefinition]) -> Iterator[None]:
        """Call `connect` in the block."""
        with self._outlets.adding({each.name: _kind(each) for each in events if is_alarm(each)}):
            yield

    def keep_only(self, events: Iterable[EventDefinition]) -> None:
        """And those that are still on the list."""
        listed = [name for name, alarm in list(self._list.alarms.items()) if alarm.state != "normal"]
        self._outlets.keep_only({*listed, *(each.name for each in events if is_alarm(each))})

    def connect(self) -> None:
        self._connected = self._outlets.all()

    def unsettle(self) -> None:
        self._list.unsettle(self._machine.levels)

    def follow_definitions(self) -> None:
        """After a load. What was never acknowledged stays on the list."""
        self.unsettle()
        for name in self._list.orphans(self._machine.levels):
            self.fell(name)

    def rose(self, level: Level, data: Mapping[str, Any], *, goes_on: bool = False) -> None:
        """It `goes_on` if it was active before a restart, which is no new activation."""
        if is_alarm(level.definition) and not (goes_on and self._list.is_standing(level.definition.name)):
            value, context = data.get("value"), data.get("context")
            activation = Activation(self._machine.cycle, time.time(), value, context)
            self._publish(self._list.rise(level.definition, activation))

    def fell(self, event: str) -> None:
        self._publish(self._list.fall(event))

    def settle(self, data_of: Callable[[Level], Mapping[str, Any]]) -> None:
        for each in self._list.settle(self._machine.levels):
            self.rose(each, data_of(each)) if isinstance(each, Level) else self._publish(each)

    def acknowledge(self, event: str, by: str) -> None:
        self._publish(self._list.acknowledge(event), by=by)

    def _publish(self, alarm: Alarm | None, **more: str) -> None:
        if alarm is None or not (outlet := self._connected.get(alarm.event)):
            return
        if (max_payload := self._outlets.max_payload) < SMALLEST_MAX_PAYLOAD:
            self._warn_of_no_room()
            return
        room = max_payload // 8
        value, context = (
            brief(alarm.value, min(room, _LONGEST_VALUE)),
            brief(alarm.context, min(room, _LONGEST_CONTEXT)),
        )
        outlet.send(as_payload(self._controller, alarm) | {"value": value, "context": context, **more})

    def _warn_of_no_room(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            problem = "controller %r shows no alarm list, which needs a max_payload of %d or more"
            log.warning(problem, self._controller, SMALLEST_MAX_PAYLOAD)


def _kind(about: Alarm | EventDefinition) -> Kind:
    return Kind(about.severity, retain=True, is_alarm=True)
