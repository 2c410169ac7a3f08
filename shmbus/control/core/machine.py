"""Machine: all of a controller's state, and every way in which it can change.

    config --start--> run <--pause--> paused
                       |                |
                       +---interrupt----+--> halting --halt--> config; or with a fault, exception --reset--> config

While it is halting it still counts as running, but no cycle begins or goes on. That is when outputs are made safe.
"""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, TypeAlias

from ...native._core import next_outside
from ...shm.controller_status import State
from ..faults import Fault
from .alarms import AlarmList
from .definitions import EventDefinition, ResponseDefinition
from .levels import Force, Level
from .outputs import Output, OutputDefinition
from .program import Program
from .readings import Signals
from .signals import BusSignals, SignalDefinition

ResetKind: TypeAlias = Literal["warm", "cold", "origin"]
RESET_KINDS: tuple[ResetKind, ...] = ("warm", "cold", "origin")


class Responder:
    """The state of one response."""

    __slots__ = ("definition", "handle", "has_run", "levels", "rank")

    def __init__(self, definition: ResponseDefinition) -> None:
        self.definition = definition
        self.levels: tuple[Level, ...] = ()
        self.has_run = False  # since its events were last all false
        self.rank = 0  # of two, the one that last ran later has the higher
        self.handle: Any = None


class Due(NamedTuple):
    """A response to run, and the event that it answers."""

    responder: Responder
    cause: Level


class Change(NamedTuple):
    """Something about a level is not as it was."""

    level: Level
    edge: Literal["rose", "fell"] | None
    went_blind: bool = False
    by_force: bool = False
    by_missing: bool = False
    goes_on: bool = False  # it was active before a restart


class Machine:
    """`levels`, `responders` and `outputs` are replaced, and never altered, so anyone may read them at any time."""

    def __init__(self) -> None:
        self.state: State = "config"
        self.paused = self.is_halting = False
        self.fault: Fault | None = None
        self.epoch = 0  # moves on when the cycle in progress has to be abandoned
        self.cycle = self.missing_readings = 0
        self.retained: dict[str, Any] = {}
        self.levels: dict[str, Level] = {}
        self.responders: dict[str, Responder] = {}
        self.outputs: dict[str, Output] = {}
        self.signals, self.alarms = BusSignals(), AlarmList()
        self._scanned: tuple[Level, ...] = ()
        self._bands: tuple[list[Any], ...] = ()
        self._ranked: tuple[Responder, ...] = ()
        self._risen: list[Level] = []
        self._has_level_responses = self._has_edges = False
        self._rank = 0
        self._has_inherited = False  # responses that ran before a restart, with no cycle since

    @property
    def program(self) -> Program:
        return Program(
            tuple(level.definition for level in self.levels.values()),
            tuple(responder.definition for responder in self.responders.values()),
            tuple(self.signals.definitions.values()),
            tuple(output.definition for output in self.outputs.values()),
        )

    def start(self) -> None:
        if self.state == "config" and not self.fault:
            self.signals.start()
            self.state, self.paused, self.is_halting = "run", False, False

    def pause(self, paused: bool) -> None:
        self.paused = paused and self.state == "run"

    def interrupt(self, fault: Fault | None = None) -> None:
        """Only the first fault is kept."""
        self.is_halting, self.fault = self.state == "run", self.fault or fault
        self.epoch += 1

    def halt(self) -> None:
        self.state, self.paused, self.is_halting = "exception" if self.fault else "config", False, False
        self.forget()

    def forget(self) -> None:
        for level in self._scanned:
            level.forget()
        for responder in self._ranked:
            responder.has_run, responder.rank = False, 0
        self._has_inherited = False

    def reset(self, kind: ResetKind) -> None:
        self.fault = None
        self.halt()
        for level in self._scanned:
            level.set_force("reset")
        if kind != "warm":
            self.retained.clear()
        if kind == "origin":
            self.load(Program())

    def restore(self, responder: Responder, has_run: bool, rank: int) -> None:
        responder.has_run, responder.rank = has_run, rank
        self._rank, self._has_inherited = max(self._rank, rank), True

    def add_event(self, definition: EventDefinition) -> Level:
        self._adopt({**self.levels, definition.name: Level(definition)})
        return self.levels[definition.name]

    def add_response(self, definition: ResponseDefinition) -> Responder:
        self._adopt(self.levels, {**self.responders, definition.name: self._responder(definition, self.levels)})
        return self.responders[definition.name]

    def add_signal(self, definition: SignalDefinition) -> None:
        self.signals.load([*self.signals.definitions.values(), definition])

    def add_output(self, definition: OutputDefinition) -> None:
        self.outputs = {**self.outputs, definition.name: Output(definition, self.levels)}

    def ended_by(self, program: Program) -> list[Level]:
        """Those that loading it would remove, or start afresh."""
        conditions = {definition.name: definition.condition for definition in program.events}
        return [level for name, level in self.levels.items() if conditions.get(name) != level.definition.condition]

    def load(self, program: Program) -> None:
        defined = {definition.name: definition for definition in program.events}
        for level in self.ended_by(program):
            level.is_removed = level.definition.name not in defined
            level.start_afresh(defined.get(level.definition.name, level.definition))
        levels = {name: self.levels.get(name) or Level(definition) for name, definition in defined.items()}
        for name, level in levels.items():
            if level.definition is not defined[name]:
                level.retune(defined[name])
        self._adopt(levels, {each.name: self._responder(each, levels) for each in program.responses})
        self.outputs = {each.name: Output(each, levels) for each in program.outputs}
        self.signals.load(program.signals)

    def _responder(self, definition: ResponseDefinition, levels: dict[str, Level]) -> Responder:
        responder = self.responders.get(definition.name) or Responder(definition)
        responder.definition, responder.levels = definition, tuple(levels[name] for name in definition.on)
        responder.has_run &= any(level.is_shown for level in responder.levels)
        return responder

    def _adopt(self, levels: dict[str, Level], responders: dict[str, Responder] | None = None) -> None:
        self.levels, self._scanned = levels, tuple(levels.values())
        self._bands = tuple(level.band for level in self._scanned)
        if responders is not None:
            self.responders = responders
            self._ranked = tuple(sorted(responders.values(), key=lambda responder: -responder.definition.priority))
            self._has_level_responses = any(each.definition.trigger == "level" for each in self._ranked)

    def scan(self, signals: Signals) -> Iterator[Change]:
        """Update every level. It ends at once if the machine is interrupted, by a `when` or by its caller."""
        epoch, missing = self.epoch, set[str]()
        self._risen, self._has_edges = [], False
        scanned, bands, index = self._scanned, self._bands, -1
        while (index := next_outside(bands, signals, index + 1)) < len(scanned):
            level = scanned[index]
            if _is_within(level.band, signals):
                continue
            if self.epoch != epoch:
                return
            before, lacked, goes_on = _looks(level), level.lacks, level.was_active
            level.update(signals, self.signals.awaited)
            if self.epoch != epoch:
                return
            if (lacks := level.lacks) is not None:
                missing.add(lacks)
            edge, by_force = self._take_edge(level), level.force is not None
            if level.force == "auto_reset":
                level.force = None
            if edge or before != _looks(level) or lacked != lacks:
                by_missing = lacks is not None and level.definition.on_missing == ("trip" if level.raised else "clear")
                by_missing &= level.raised or (before[0] and edge == "fell")
                yield Change(level, edge, lacks is not None and lacked is None, by_force, by_missing, goes_on)
        self.missing_readings += len(missing)

    def _take_edge(self, level: Level) -> Literal["rose", "fell"] | None:
        is_active, was_active = level.raised or level.force is not None, level.was_active
        if is_active == level.active and not was_active:
            return None
        level.active, level.was_active, self._has_edges = is_active, False, True
        level.is_answered &= is_active and was_active
        if is_active and not level.is_answered:
            self._risen.append(level)
        return "rose" if is_active else "fell"

    def due(self, on_chosen: Callable[[list[Responder], list[Level]], None] | None = None) -> Iterator[Due]:
        """After a scan: the responses to run. Before the first, `on_chosen` is given what choosing them has changed."""
        if not (self._has_edges or self._has_level_responses or self._has_inherited):
            return
        epoch, changed = self.epoch, list[Responder]()
        chosen = self._choose(changed)
        for level in self._risen:
            level.is_answered = True
        if on_chosen:
            on_chosen(changed, self._risen)
        for each in chosen:
            if self.epoch != epoch:
                return
            yield each

    def _choose(self, changed: list[Responder]) -> list[Due]:
        """One that has run keeps its group while any of its events is active.

        So a shut-off is not undone by a lesser response one cycle later. And a new process knows nothing of what edge
        responses did before a restart, so those run again, in the order that they had.
        """
        again, anew, taken = list[Due](), list[Due](), set[str | None]()
        for responder in self._ranked:
            definition, active = responder.definition, [level for level in responder.levels if level.active]
            had_run, cause = responder.has_run, next((level for level in active if level in self._risen), None)
            responder.has_run &= bool(active)
            if active and (definition.group is None or definition.group not in taken):
                if cause or definition.trigger == "level":
                    responder.has_run = True
                    anew.append(Due(responder, cause or active[0]))
                elif had_run and self._has_inherited and not self._is_overruled(responder, active):
                    again.append(Due(responder, active[0]))
                if responder.has_run:
                    taken.add(definition.group)
            if cause or responder.has_run != had_run:
                changed.append(responder)
        for responder, _ in anew:
            responder.rank = self._rank = self._rank + 1
        self._has_inherited = False
        return sorted(again, key=lambda due: due.responder.rank) + anew

    def _is_overruled(self, responder: Responder, active: list[Level]) -> bool:
        """Whether one of a higher priority has run since. What answers a latch or an alarm is always repeated."""
        if any(level.definition.latch or level.definition.severity != "info" for level in active):
            return False
        priority = responder.definition.priority
        return any(other.rank > responder.rank and other.definition.priority > priority for other in self._ranked)


def _is_within(band: list[Any], signals: Signals) -> bool:
    """For the kinds of number and of mapping that `next_outside` leaves alone."""
    signal, low, high = band
    try:
        return low is not None and low < (reading := signals.get(signal)) < high and not hasattr(reading, "mask")
    except (TypeError, ValueError, ArithmeticError):
        return False


def _looks(level: Level) -> tuple[bool, bool, Force | None, str | None, bool | None]:
    return level.raised, level.acknowledged, level.force, level.blind_to, level.condition.side
