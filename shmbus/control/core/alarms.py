"""The alarm list. It follows the events, and nothing in it changes when an event or a response fires.

                  rises                 acknowledged
    normal -----------------> active ------------------> acknowledged --falls--> normal
                              |    ^
                        falls |    | rises
                              v    |
                             returned --acknowledged--> normal

Only a cycle can tell that a condition has gone. So a stop, a fault, a reload or a restart leaves each alarm as it is,
and `unsettled` until a cycle has judged its event.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from ...bus.alarms import Alarm, AlarmState
from .definitions import EventDefinition
from .levels import Level

_FALLEN: dict[AlarmState, AlarmState] = {"active": "returned", "acknowledged": "normal"}
_ACKNOWLEDGED: dict[AlarmState, AlarmState] = {"active": "acknowledged", "returned": "normal"}


class Activation(NamedTuple):
    cycle: int
    time: float
    value: Any
    context: str | None


def is_alarm(definition: EventDefinition) -> bool:
    return definition.severity != "info"


class AlarmList:
    """Each method returns the alarm as it now is, if it has changed."""

    def __init__(self) -> None:
        self.alarms: dict[str, Alarm] = {}  # those that are normal too, for their counts
        self.unsettled: set[str] = set()
        self._listed: set[str] = set()
        self._first_cycle = -1  # the last in which one was raised onto an empty list

    def inherit(self, alarms: Iterable[Alarm]) -> None:
        for alarm in alarms:
            self._put(alarm)

    def is_standing(self, event: str) -> bool:
        return event in self.alarms and self.alarms[event].state in _FALLEN

    def rise(self, definition: EventDefinition, activation: Activation) -> Alarm:
        """Of those that rise in one cycle, none came before another, so all or none are first."""
        name, before = definition.name, self.alarms.get(definition.name)
        self.unsettled.discard(name)
        if not self._listed:
            self._first_cycle = activation.cycle
        first = before.first if before and name in self._listed else self._first_cycle == activation.cycle
        count, (_, since, value, context) = before.count + 1 if before else 1, activation
        return self._put(Alarm(name, "active", definition.severity, since, count, value, context, first))

    def fall(self, event: str) -> Alarm | None:
        self.unsettled.discard(event)
        return self._move(event, _FALLEN)

    def acknowledge(self, event: str) -> Alarm | None:
        return self._move(event, _ACKNOWLEDGED)

    def unsettle(self, levels: Mapping[str, Level]) -> None:
        """Call when the levels may have changed with no edge."""
        shown = {name for name, level in levels.items() if level.is_shown and is_alarm(level.definition)}
        self.unsettled = shown.union(filter(self.is_standing, self._listed))

    def orphans(self, levels: Mapping[str, Level]) -> list[str]:
        """The unsettled whose events have gone, or are no longer alarms."""
        return sorted(name for name in self.unsettled if name not in levels or not is_alarm(levels[name].definition))

    def settle(self, levels: Mapping[str, Level]) -> Iterator[Alarm | Level]:
        """After a scan: the alarms that change, and the active levels whose alarms have yet to rise."""
        yield from filter(None, map(self.fall, self.orphans(levels)))
        for name in sorted(self.unsettled):
            if not (level := levels[name]).active and level.is_known_false:
                yield from filter(None, [self.fall(name)])
            elif level.active:
                self.unsettled.discard(name)
                if not self.is_standing(name):
                    yield level
                elif self.alarms[name].severity != level.definition.severity:
                    yield self._put(replace(self.alarms[name], severity=level.definition.severity))

    def _move(self, event: str, moves: Mapping[AlarmState, AlarmState]) -> Alarm | None:
        alarm = self.alarms.get(event)
        return self._put(replace(alarm, state=moves[alarm.state])) if alarm and alarm.state in moves else None

    def _put(self, alarm: Alarm) -> Alarm:
        self.alarms[alarm.event] = alarm
        self._listed.discard(alarm.event) if alarm.state == "normal" else self._listed.add(alarm.event)
        return alarm
