"""Loading definitions: checked and prepared by the caller's thread, then installed whole between two cycles."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from ...errors import Duplicate, InvalidArgument
from ...runtime.turns import Turn
from ..core.definitions import EventDefinition, ResponseDefinition, Tables, define, define_all
from ..core.levels import Level
from ..core.machine import Machine, Responder
from ..core.outputs import OutputDefinition
from ..core.program import Program, check_count, check_name_is_free
from ..core.signals import SignalDefinition
from ..publishing.outlets import Outlets
from ..publishing.reports import Reports, outlets_of
from .lifecycle import Lifecycle
from .sampling import Sampling
from .turns import Turns

T = TypeVar("T")


class Loader:
    def __init__(
        self,
        controller: str,
        machine: Machine,
        life: Lifecycle,
        outlets: Outlets,
        sampling: Sampling,
        reports: Reports,
        turns: Turns,
    ) -> None:
        self._controller, self._machine, self._life = controller, machine, life
        self._outlets, self._sampling, self._reports, self._turns = outlets, sampling, reports, turns
        self._editing = Turn()
        self.on_installed: Callable[[], object] = tuple  # called with the turn

    def add_event(self, name: str, arguments: Mapping[str, Any]) -> Level:
        def add() -> Level:
            definition = define(EventDefinition, name, arguments)
            check_count("event", len(self._machine.levels) + 1)
            return self._add(definition.name, Program((definition,)), partial(self._machine.add_event, definition))

        return self._edit(add)

    def add_response(self, name: str, arguments: Mapping[str, Any]) -> Responder:
        def add() -> Responder:
            definition = define(ResponseDefinition, name, arguments)
            return self._add(definition.name, Program((), (definition,)), partial(install, definition))

        def install(definition: ResponseDefinition) -> Responder:
            Program(self._machine.program.events, (definition,)).check()
            return self._machine.add_response(definition)

        return self._edit(add)

    def add_signal(self, name: str, arguments: Mapping[str, Any]) -> None:
        def add() -> None:
            definition, defined = define(SignalDefinition, name, arguments), self._machine.signals.definitions
            if definition.name in defined:
                raise Duplicate(f"there is a signal {definition.name!r} already; use another name")
            check_count("signal", len(defined) + 1)
            with self._sampling.adding([definition]):
                self._turns.between_cycles(partial(self._machine.add_signal, definition))

        self._edit(add)

    def add_output(self, name: str, arguments: Mapping[str, Any]) -> None:
        def add() -> None:
            definition = define(OutputDefinition, name, arguments)
            definition.check_constants(self._outlets.max_payload)
            check_count("output", len(self._machine.outputs) + 1)
            self._add(definition.name, Program(outputs=(definition,)), partial(install, definition))

        def install(definition: OutputDefinition) -> None:
            Program(self._machine.program.events, outputs=(definition,)).check()
            self._machine.add_output(definition)

        self._edit(add)

    def load(
        self,
        events: Tables,
        responses: Tables | None,
        signals: Tables | None,
        outputs: Tables | None,
        deadline: float = math.inf,
    ) -> None:
        """Signals or outputs that are None stay as they are."""

        def apply() -> None:
            present = self._machine.program
            program = Program(
                define_all(EventDefinition, events),
                define_all(ResponseDefinition, responses),
                present.signals if signals is None else define_all(SignalDefinition, signals),
                present.outputs if outputs is None else define_all(OutputDefinition, outputs),
            )
            self._replace(program, {}, deadline)

        self._edit(apply)

    def load_xml(self, path: str | os.PathLike[str]) -> None:
        from ..xml_settings import read_settings

        def apply() -> None:
            machine = self._machine
            settings, program = (
                read_settings(path, self._controller, machine.levels, machine.responders),
                machine.program,
            )
            rewired = (replace(each, on=settings.response_events.get(each.name, each.on)) for each in program.responses)
            self._replace(program._replace(responses=tuple(rewired)), settings.context, math.inf)

        self._edit(apply)

    def _edit(self, work: Callable[[], T]) -> T:
        """One at a time. Whoever is editing may be waiting for the turn, so its holder must not wait for them."""
        self._turns.check_open()
        if self._turns.is_mine() and self._life.safety.is_in_cycle:
            raise InvalidArgument("definitions cannot change inside a cycle; change them from another thread")
        if self._editing.is_mine or (self._editing.is_taken and self._turns.is_mine()):
            raise InvalidArgument("definitions are being loaded just now; add to them when that is done")
        return self._editing.wait_to_do(work)

    def _add(self, name: str, added: Program, install: Callable[[], T]) -> T:
        def install_and_connect() -> T:
            installed = install()
            self._reports.connect(added)
            self.on_installed()
            return installed

        for taken in (self._machine.levels, self._machine.responders, self._machine.outputs):
            check_name_is_free(name, taken)
        with self._outlets.adding(outlets_of(added)), self._reports.alarms.adding(added.events):
            return self._turns.between_cycles(install_and_connect)

    def _replace(self, program: Program, context: Mapping[str, bool], deadline: float) -> None:
        program.check()
        for output in program.outputs:
            output.check_constants(self._outlets.max_payload)
        wanted, alarms = outlets_of(program), self._reports.alarms
        with self._outlets.adding(wanted), alarms.adding(program.events), self._sampling.adding(program.signals):
            self._turns.between_cycles(partial(self._life.load, partial(self._install, program, context)), deadline)
        self._outlets.keep_only(wanted)
        alarms.keep_only(program.events)
        self._sampling.keep_only(program.signals)

    def _install(self, program: Program, context: Mapping[str, bool]) -> None:
        machine = self._machine
        for level in machine.ended_by(program):
            if level.is_shown:
                self._reports.fell(level, {"cycle": machine.cycle})
        machine.load(program)
        for name, is_on in context.items():
            machine.levels[name].wording.change(is_on)
        self._reports.connect_anew()
        self._reports.memory.note_emptied(False)
        self.on_installed()
