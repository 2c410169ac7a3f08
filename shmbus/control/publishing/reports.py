"""Reports: the machine's changes, as occurrences, in its status, and in its memory."""

from typing import Any

from ...bus.alarms import CONTINUED
from ...runtime import log
from ...shm.controller_status import StatusWriter
from ..core.context import sentence
from ..core.levels import Level
from ..core.machine import Change, Machine, Responder
from ..core.program import Program
from ..core.readings import Signals, is_missing, plain
from .annunciator import Annunciator
from .memory import Memory
from .outlets import Kind, Outlet, Outlets
from .transmitter import Transmitter


def outlets_of(program: Program) -> dict[str, Kind]:
    return {
        **{event.name: Kind(event.severity, retain=True) for event in program.events},
        **{f"{event.name}.cleared": Kind(event.severity) for event in program.events if event.report_clear},
        **{response.name: Kind(response.severity) for response in program.responses},
        **{output.name: Kind("info") for output in program.outputs},
    }


class Reports:
    """Call it with the turn. It takes no lock: the outlets are made beforehand."""

    def __init__(self, machine: Machine, outlets: Outlets, status: StatusWriter, alarms: Annunciator) -> None:
        self.memory, self.transmitter, self.alarms = Memory(), Transmitter(machine), alarms
        self._machine, self._outlets, self._status = machine, outlets, status
        self._connected: dict[str, Outlet] = {}  # as of the last change of definitions; the next may be under way
        self._places: dict[Level, int] = {}
        self._published: set[Level] = set()

    def connect(self, added: Program) -> None:
        """After the machine has taken these definitions, beside those that it had."""
        self._connected.update((name, self._outlets[name]) for name in outlets_of(added))
        for definition in added.events:
            self._places[level := self._machine.levels[definition.name]] = len(self._places)
            self._show(level)
        self._status.show_event_count(len(self._places))
        self.transmitter.connect(self._connected)
        self.alarms.connect()

    def connect_anew(self) -> None:
        """After the machine has replaced its definitions."""
        self._withdraw_those_no_longer_active()
        for level in self._places:
            self.memory.note(level)
        self._note_responses()
        self._connected, self._places = {}, {}
        self.connect(self._machine.program)
        self.alarms.follow_definitions()

    def show_state(self) -> None:
        machine = self._machine
        self._status.show_state("exception" if machine.fault else machine.state, machine.paused and not machine.fault)

    def show_all(self, *, remember: bool) -> None:
        self._withdraw_those_no_longer_active()
        for level in list(self._places):
            self.note(level) if remember else self._show(level)
        if remember:
            self._note_responses()
        self.alarms.unsettle()
        self.show_state()

    def note(self, level: Level) -> None:
        self.memory.note(level)
        self._show(level)

    def note_choice(self, responders: list[Responder], answered: list[Level]) -> None:
        for responder in responders:  # first: until it is noted as answered, a successor would choose afresh
            self.memory.note_response(responder)
        for level in answered:
            self.memory.note(level)

    def change(self, change: Change, signals: Signals) -> BaseException | None:
        """Returns what the user's wording raised, if anything: that must cost neither the event nor its responses."""
        level, name = change.level, change.level.definition.name
        self.note(level)
        if change.edge == "fell":
            self.fell(level, self._data(change, signals))
            self.alarms.fell(name)
        if change.edge != "rose" or level in self._published:
            return None
        data, mistake = self._data(change, signals) | ({"forced": True} if change.by_force else {}), None
        if change.goes_on:
            data[CONTINUED] = True
        try:
            if level.wording.is_on:
                self._add_context(data, change, signals)
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt):
                raise
            mistake = error
        finally:
            if level.active:  # unless the wording has stopped the controller
                self._published.add(level)
                self._connected[name].send(data)
                self.alarms.rose(level, data, goes_on=change.goes_on)
        return mistake

    def settle_alarms(self, signals: Signals) -> None:
        self.alarms.settle(lambda level: self._data(Change(level, None), signals))

    def show_inherited(self) -> None:
        """For a successor that is paused, and so has no cycle to tell what is active."""
        for name, level in self._machine.levels.items():
            if level.was_active:
                data: dict[str, Any] = {"cycle": self._machine.cycle, CONTINUED: True}
                data |= {"context": _inherited(name)} if level.wording.is_on else {}
                self._published.add(level)
                self._connected[name].send(data)

    def fell(self, level: Level, data: dict[str, Any]) -> None:
        self._withdraw(level)
        if level.definition.report_clear:
            self._connected[f"{level.definition.name}.cleared"].send(data)

    def responded(self, responder: Responder, cause: Level) -> None:
        if outlet := self._connected.get(responder.definition.name):  # unless its action has reset everything
            outlet.send({"cycle": self._machine.cycle, "event": cause.definition.name})

    def _note_responses(self) -> None:
        self.note_choice(list(self._machine.responders.values()), [])

    def _show(self, level: Level) -> None:
        outlet, is_blind = self._connected[level.definition.name], level.blind_to is not None
        self._status.show_event(self._places[level], outlet.id, level.is_shown, level.force is not None, is_blind)

    def _withdraw(self, level: Level) -> None:
        self._published.discard(level)
        if outlet := self._connected.get(level.definition.name):
            outlet.clear()

    def _withdraw_those_no_longer_active(self) -> None:
        for level in list(self._published):
            if not level.is_shown:
                self._withdraw(level)

    def _data(self, change: Change, signals: Signals) -> dict[str, Any]:
        data: dict[str, Any] = {"cycle": self._machine.cycle}
        if change.level.signal is not None and not is_missing(value := signals.get(change.level.signal)):
            data["value"] = plain(value)
        return data | {"missing": True} if change.by_missing else data

    def _add_context(self, data: dict[str, Any], change: Change, signals: Signals) -> None:
        """The user's words say that the condition holds, so they are for when it does."""
        level, definition = change.level, change.level.definition
        if change.by_missing:
            data["context"] = f"the reading of {level.blind_to} is missing"
        elif not level.raised:
            data["context"] = f"{definition.name} is forced"
        elif level.blind_to is not None or not level.condition.holds:
            data["context"] = _inherited(definition.name)
        else:
            data["context"] = sentence(definition, signals.get(level.signal or ""))
            if level.wording.words:
                data["context"] = self._users_words(level, signals) or data["context"]

    def _users_words(self, level: Level, signals: Signals) -> str:
        try:
            return level.wording.fill_in(level.definition, signals, self._machine.cycle)
        except (KeyError, TypeError, ValueError) as error:
            if not isinstance(words := level.wording.words, str):
                raise
            log.warning("the context %r of event %r cannot be filled in: %r", words, level.definition.name, error)
            return ""


def _inherited(event: str) -> str:
    return f"{event} was active before the restart"
