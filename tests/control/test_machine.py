"""The core against a plain model of what docs/controller.md says."""

import math
from dataclasses import dataclass, replace

from hypothesis import given, settings
from hypothesis import strategies as st

from shmbus.control.core.definitions import EventDefinition, ResponseDefinition
from shmbus.control.core.machine import Machine
from shmbus.control.core.program import Program
from shmbus.control.faults import Fault

from support import sized

NAMES = ("a", "b", "c")


@dataclass
class ModelEvent:
    side: str | None = None  # where the reading was when the condition came to hold
    streak: int = 0
    raised: bool = False
    acknowledged: bool = False
    force: str | None = None
    active: bool = False
    blind: bool = False

    def take(self, definition, value):
        self.blind = value is None or isinstance(value, str) or math.isnan(value)
        if self.blind and definition.on_missing == "hold":
            return
        if self.blind:
            holds = definition.on_missing == "trip"
            self.streak, self.side = (definition.debounce, self.side) if holds else (0, None)
        else:
            side = self.side_of(definition, value)
            self.streak = self.streak + 1 if side else 0
            self.side = side if self.side or self.streak >= definition.debounce else None
            holds = bool(self.side)
        self.raised = holds or (definition.latch and self.raised and not self.acknowledged)
        self.acknowledged = self.acknowledged and self.raised

    def side_of(self, definition, value):
        if definition.equals is not None:
            return "equal" if value == definition.equals else None
        if self.side == "high" and value > definition.above - definition.hysteresis:
            return "high"
        if self.side == "low" and value < definition.below + definition.hysteresis:
            return "low"
        if definition.above is not None and value > definition.above:
            return "high"
        return "low" if definition.below is not None and value < definition.below else None


class Model:
    def __init__(self):
        self.state, self.program, self.events, self.have_run = "config", Program(), {}, set()

    def load(self, program):
        before = {each.name: each for each in self.program.events}
        same = {each.name for each in program.events if essence(each) == essence(before.get(each.name))}
        self.events = {
            each.name: self.events[each.name] if each.name in same else ModelEvent() for each in program.events
        }
        self.program = program
        self.have_run = {each.name for each in program.responses if each.name in self.have_run and self.causes(each)}

    def stop(self, state):
        self.state, self.have_run = state, set()
        self.events = {name: ModelEvent(force=event.force) for name, event in self.events.items()}

    def causes(self, response):
        return [name for name in response.on if self.events[name].active]

    def cycle(self, signals):
        edges, ran, taken = [], [], set()
        for definition in self.program.events:
            event = self.events[definition.name]
            event.take(definition, signals.get(definition.signal))
            if event.active != (event.raised or bool(event.force)):
                event.active = not event.active
                edges.append((definition.name, "rose" if event.active else "fell"))
            event.force = None if event.force == "auto_reset" else event.force
        for response in sorted(self.program.responses, key=lambda each: -each.priority):
            causes = self.causes(response)
            new = [name for name in causes if (name, "rose") in edges]
            if not causes:
                self.have_run.discard(response.name)
            elif response.group not in taken:
                if new or response.trigger == "level":
                    ran.append((response.name, (new or causes)[0]))
                    self.have_run.add(response.name)
                if response.group and response.name in self.have_run:
                    taken.add(response.group)
        return edges, ran


def essence(event):
    return event and (event.signal, event.above, event.below, event.equals)


conditions = st.sampled_from([{"above": 5}, {"below": 3}, {"above": 6, "below": 2}, {"equals": 7}])
tunings = st.fixed_dictionaries(
    {
        "hysteresis": st.sampled_from([0, 2]),
        "debounce": st.sampled_from([1, 1, 2, 3]),
        "latch": st.booleans(),
        "on_missing": st.sampled_from(["hold", "trip", "clear"]),
        "severity": st.sampled_from(["info", "error"]),
    }
)


def tuned(event, tuning):
    return replace(event, **(tuning | ({} if event.has_threshold else {"hysteresis": 0})))


@st.composite
def programs(draw):
    names = draw(st.permutations(NAMES))[: draw(st.integers(2, 3))]
    events = [
        tuned(EventDefinition(name, draw(st.sampled_from("xy")), **draw(conditions)), draw(tunings)) for name in names
    ]
    responses = [
        ResponseDefinition(
            f"r{number}",
            on=draw(st.lists(st.sampled_from(names), min_size=1, max_size=2)),
            priority=draw(st.integers(0, 2)),
            group=draw(st.sampled_from([None, "g", "g"])),
            trigger=draw(st.sampled_from(["edge", "level"])),
        )
        for number in range(draw(st.integers(0, 4)))
    ]
    return Program(tuple(events), tuple(responses))


readings = st.integers(0, 8) | st.sampled_from([0, 7, 8, None, math.nan, "#N/A"])
cycles = st.tuples(
    st.just("cycle"), st.lists(st.fixed_dictionaries({"x": readings}, optional={"y": readings}), max_size=8)
)
steps = st.one_of(
    cycles,
    cycles,
    st.tuples(st.sampled_from(["set", "reset", "auto_reset", "acknowledge", "acknowledge"]), st.sampled_from(NAMES)),
    st.tuples(st.just("retune"), tunings),
    st.tuples(st.just("load"), programs()),
    st.tuples(st.just("halt"), st.sampled_from(["stop", "fault", "reset"])),
)


@settings(max_examples=sized(150, 400))
@given(programs(), st.lists(steps, min_size=8, max_size=25))
def test_the_machine_behaves_like_its_model(program, steps):
    machine, model = Machine(), Model()
    for kind, argument in [("load", program), *steps]:
        if kind == "cycle":
            machine.start()
            model.state = "run" if model.state == "config" else model.state
            for signals in argument if model.state == "run" else ():
                edges = [(change.level.definition.name, change.edge) for change in machine.scan(signals) if change.edge]
                ran = [(responder.definition.name, cause.definition.name) for responder, cause in machine.due()]
                assert (edges, ran) == model.cycle(signals)
        elif kind in ("load", "retune"):
            if kind == "retune":
                argument = model.program._replace(events=tuple(tuned(each, argument) for each in model.program.events))
            machine.load(argument), model.load(argument)
        elif kind == "halt":
            halt(machine, model, argument)
        elif event := model.events.get(argument):
            if kind == "acknowledge":
                machine.levels[argument].acknowledge()
                event.acknowledged = event.raised
            else:
                machine.levels[argument].set_force(kind)
                event.force = None if kind == "reset" else kind
        assert machine.state == model.state
        assert {
            name: (each.active, each.force, each.blind_to is not None) for name, each in machine.levels.items()
        } == {name: (each.active, each.force, each.blind) for name, each in model.events.items()}


def halt(machine, model, how):
    machine.interrupt(Fault(1, "") if how == "fault" else None)
    machine.reset("warm") if how == "reset" else machine.halt()
    model.stop(
        {"fault": "exception", "reset": "config"}.get(how, "exception" if model.state == "exception" else "config")
    )
    for event in model.events.values() if how == "reset" else ():
        event.force = None


def test_the_core_has_no_bus_clock_or_thread():
    import ast
    from pathlib import Path

    import shmbus.control.core as core

    trees = [ast.parse(path.read_text()) for path in Path(core.__file__).parent.glob("*.py")]
    imports = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    modules = {
        name for node in imports for name in ([node.module or ""] if hasattr(node, "module") else [node.names[0].name])
    }
    outside = {
        name for name in modules if name.split(".")[0] in ("time", "threading", "bus", "shm", "runtime", "native")
    }
    assert outside == {
        "bus.alarms",
        "bus.topics",
        "shm.controller_status",
        "native._core",
    }  # for names, one limit, and:
    from_c = [alias.name for node in imports if getattr(node, "module", "") == "native._core" for alias in node.names]
    assert from_c == ["next_outside"]
