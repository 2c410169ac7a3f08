"""Controller: the public face of the parts in this folder."""

import os
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any, Self, TypeVar, overload

from .. import checks
from ..bus.bus import Bus, participant_of
from ..bus.topics import Severity
from ..errors import WrongType
from ..shm.controller_status import State
from . import options
from .core.definitions import Context, OnMissing, Tables, Trigger
from .core.functions import check_synchronous, taking_one_if_given
from .core.machine import RESET_KINDS, ResetKind
from .core.readings import Signals
from .faults import Caught, Fault, GeneratedException, fault_from
from .handles import Event, Handles, Response, event_for, response_for
from .remote.command_server import CommandServer, Reload
from .running.cycle import Functions, Stage
from .running.engine import CLOSE_PATIENCE, Engine, Settings
from .running.realtime import RealTime
from .system_events import SystemEvent, SystemHandler, check_system_event

H = TypeVar("H", bound=Callable[..., object])


@dataclass(frozen=True)
class Summary:
    """A controller's counts so far, and the fault that has stopped it, if one has. Times are in seconds."""

    cycles: int
    late_cycles: int
    missing_readings: int
    max_cycle_time: float
    fault: Fault | None


class Controller:
    """A cyclic producer that turns signals into events and responses. Soft real time, and no safety function.

    It begins in the state "config". `run` starts it; with `step`, call `start` first. With a `period` (seconds) it
    never waits for anybody. With period 0 it runs flat out, and waits for its queue and for every subscriber, so
    that nothing is lost.

    The `watchdog` faults on the `sensitivity`-th cycle in a row that takes longer than it, or on one that takes
    `sensitivity` times as long. `cpu`, `rt_priority` and `lock_memory` apply during `run`. `cycle_events`
    publishes the per-cycle system events too.

    Make outputs safe in `on_stop(reason)`, which is called whenever cycling ends, and after `on_fault(fault)` if a
    fault ends it. Both come before anything is published, and are called again if a stuck function comes back.

    `on_reload()` serves the remote command `reload`, on another thread than the cycle's: it returns
    `(events, responses)` or `(events, responses, signals, outputs)`, as `load` takes them. If it raises, nothing
    changes and the sender gets the error.
    """

    def __init__(
        self,
        bus: Bus,
        name: str,
        period: float = 0.01,
        *,
        watchdog: float | None = None,
        sensitivity: int = 1,
        on_fault: Callable[..., object] | None = None,
        on_reload: Callable[[], tuple[Tables, ...]] | None = None,
        cycle_events: bool = False,
        cpu: int | Iterable[int] | None = None,
        rt_priority: int | None = None,
        lock_memory: bool = False,
        on_stop: Callable[..., object] | None = None,
    ) -> None:
        self._bus, participant, name = bus, participant_of(bus), options.check_name(name)
        settings = Settings(
            name,
            provider=zlib.crc32(name.encode()) | 1 << 31,
            period=options.check_period(period),
            sensitivity=checks.whole_number("sensitivity", sensitivity, 1, options.MAX_SENSITIVITY),
            watchdog=options.check_watchdog(watchdog),
            real_time=RealTime(cpu, rt_priority, lock_memory),
            cycle_events=checks.flag("cycle_events", cycle_events),
        )
        reload = None if on_reload is None else partial(_reload, check_synchronous("on_reload", on_reload))
        make_safe = taking_one_if_given("on_fault", on_fault), taking_one_if_given("on_stop", on_stop)
        self._on_fault, self._on_stop, self._catching = on_fault, on_stop, threading.local()
        self._engine = engine = Engine(participant, settings)
        self._events, self._responses = Handles(partial(event_for, engine)), Handles(partial(response_for, engine))
        try:
            engine.open()
            self._machine, self._life, self._turns = engine.machine, engine.life, engine.turns
            self._life.safety.on_fault, self._life.safety.on_stop = make_safe
            self._commands = CommandServer(engine, reload)
            engine.closers.append(partial(self._commands.close, CLOSE_PATIENCE))
            self._commands.open()
            self._serve_commands()
        except BaseException:
            engine.turns.closed = f"controller {name!r} was never opened"
            engine.end(engine.turns.closed)
            raise

    @property
    def name(self) -> str:
        """The first part of its topics."""
        return self._engine.name

    @property
    def period(self) -> float:
        """Seconds from one deadline to the next; 0 for flat out."""
        return self._engine.cycle.period_ns / 1e9

    @property
    def provider(self) -> int:
        """Its provider in the event manager. It follows from the name, so it is the same in every run."""
        return self._engine.settings.provider

    @property
    def state(self) -> State:
        """One of "config", "run" and "exception"."""
        return self._machine.state

    @property
    def paused(self) -> bool:
        """Whether cycles are held back, in the state "run"."""
        return self._machine.paused

    @property
    def cycle(self) -> int:
        """The number of the last cycle that has read its inputs. No stop or reset sets it back."""
        return self._machine.cycle

    @property
    def lateness(self) -> float:
        """How long after its deadline `run` began the latest cycle, in seconds."""
        return self._engine.cycle.lateness_ns / 1e9

    @property
    def summary(self) -> Summary:
        """Its counts so far."""
        machine, cycle = self._machine, self._engine.cycle
        return Summary(machine.cycle, cycle.late, machine.missing_readings, cycle.longest_ns / 1e9, machine.fault)

    @property
    def retained(self) -> dict[str, Any]:
        """The user's values that outlast a warm reset."""
        return self._machine.retained

    @property
    def events(self) -> Mapping[str, Event]:
        """Its events, by name."""
        return self._events.of(self._machine.levels)

    @property
    def responses(self) -> Mapping[str, Response]:
        """Its responses, by name."""
        return self._responses.of(self._machine.responders)

    @property
    def on_fault(self) -> Callable[..., object] | None:
        """The function that makes outputs safe after a fault that nothing handled."""
        return self._on_fault

    @on_fault.setter
    def on_fault(self, function: Callable[..., object] | None) -> None:
        self._life.safety.on_fault = taking_one_if_given("on_fault", function)
        self._on_fault = function

    @property
    def on_stop(self) -> Callable[..., object] | None:
        """The function that makes outputs safe whenever cycling ends."""
        return self._on_stop

    @on_stop.setter
    def on_stop(self, function: Callable[..., object] | None) -> None:
        self._life.safety.on_stop = taking_one_if_given("on_stop", function)
        self._on_stop = function

    def event(
        self,
        name: str,
        *,
        signal: str | None = None,
        above: float | None = None,
        below: float | None = None,
        equals: object = None,
        when: Callable[..., object] | None = None,
        hysteresis: float = 0,
        debounce: int = 1,
        latch: bool = False,
        report_clear: bool = False,
        severity: Severity = "info",
        context: Context = False,
        on_missing: OnMissing = "hold",
    ) -> Event:
        """Define a level, which is published on `<controller>.<name>` when it turns true.

        It holds while `signal` is strictly `above` or `below`, `equals` a value, or (with none of those) is not
        zero; or while `when(signals)` is true. While its reading is missing, it stays as it is; or with
        `on_missing`, "trip" takes the condition to hold, and "clear" not to.
        """
        condition = {"signal": signal, "above": above, "below": below, "equals": equals, "when": when}
        timing = {"hysteresis": hysteresis, "debounce": debounce, "latch": latch, "on_missing": on_missing}
        report = {"report_clear": report_clear, "severity": severity, "context": context}
        return event_for(self._engine, self._engine.loader.add_event(name, {**condition, **timing, **report}))

    def response(
        self,
        name: str,
        *,
        on: Iterable[Event | str] | Event | str,
        action: Callable[..., object] | None = None,
        priority: int = 0,
        group: str | None = None,
        trigger: Trigger = "edge",
        severity: Severity = "info",
    ) -> Response:
        """Run `action(signals)` inside the cycle, and report that on `<controller>.<name>`.

        "edge" runs when one of its events turns true, "level" in each cycle while one is. In a `group`, only the
        response of the highest `priority` among those with an active event may run.
        """
        choice = {"on": on, "priority": priority, "group": group, "trigger": trigger}
        responder = self._engine.loader.add_response(name, {**choice, "action": action, "severity": severity})
        return response_for(self._engine, responder)

    def signal(
        self,
        name: str,
        *,
        topic: str | None = None,
        field: str | None = None,
        max_age: float | None = None,
        default: object = None,
    ) -> None:
        """Define a signal that is the newest value of `topic` (by default `name`), or that value's `field`.

        It is missing, and None, once that value was published over `max_age` seconds ago. Until the first value it
        is `default`. With no `max_age`, a dead sensor reads the same for ever.
        """
        self._engine.loader.add_signal(name, {"topic": topic, "field": field, "max_age": max_age, "default": default})

    def output(
        self,
        name: str,
        *,
        value: object = None,
        signal: str | None = None,
        safe: object = None,
        safe_when: Iterable[Event | str] | Event | str = (),
        every: float | None = None,
    ) -> None:
        """Publish `value`, or `signal` (by default `name`), on `<controller>.<name>` in each cycle or `every` seconds.

        `safe` goes in its place, at once, while that signal is missing, while an event in `safe_when` is active or
        blind, and whenever cycling ends. With no `safe`, nothing does.
        """
        source = {"value": value, "signal": signal, "every": every}
        self._engine.loader.add_output(name, {**source, "safe": safe, "safe_when": safe_when})

    def load(
        self,
        events: Tables,
        responses: Tables | None = None,
        signals: Tables | None = None,
        outputs: Tables | None = None,
    ) -> None:
        """Replace the definitions, or none if one is bad. Each maps a name to the arguments of the method of its kind.

        Stopped, that is a download; running, an online change between two cycles. An event whose condition is
        as it was (a `when` by identity) keeps its state. Signals and outputs stay as they are, unless given.
        """
        self._engine.loader.load(events, responses, signals, outputs)

    def load_xml(self, path: str | os.PathLike[str]) -> None:
        """Switch events' context and set responses' events from an XML file, all or nothing, as `load` does."""
        self._engine.loader.load_xml(path)

    @overload
    def on(self, event: SystemEvent | str, handler: None = None) -> Callable[[H], H]: ...
    @overload
    def on(self, event: SystemEvent | str, handler: Callable[..., object]) -> SystemHandler: ...
    def on(self, event: SystemEvent | str, handler: Callable[..., object] | None = None) -> Any:
        """Call `handler(notice)` there and then, at each such system event. Also a decorator."""
        checked = check_system_event(event)

        def decorate(function: H) -> H:
            self._engine.announcer.add(checked, function)
            return function

        return decorate if handler is None else self._engine.announcer.add(checked, handler)

    def run(
        self,
        read_inputs: Callable[[], Signals | None] = dict,
        logic: Stage = None,
        write_outputs: Stage = None,
        *,
        end_on_fault: bool = True,
    ) -> Summary:
        """Start, and run cycles in this thread until `read_inputs()` returns None, or `end_run` or `close` is called.

        What it returns is added to the signals from the bus. `logic(signals)` comes before the events, and may return a
        mapping of further signals.

        It also returns if the start is refused, if `stop` is called in this thread, or after a fault, which is then
        the summary's `fault`. Stopped or paused from elsewhere, it reads no inputs and waits for a command; so it
        does after a fault with `end_on_fault=False`.
        """
        functions = _functions(check_synchronous("read_inputs", read_inputs), logic, write_outputs)
        self._engine.run(functions, checks.flag("end_on_fault", end_on_fault))
        return self.summary

    def end_run(self) -> None:
        """Make `run` return after the cycle in progress, or the next `run` at once. Safe in any thread or signal."""
        self._engine.end_run()

    def step(
        self,
        signals: Signals = MappingProxyType({}),
        logic: Stage = None,
        write_outputs: Stage = None,
    ) -> bool:
        """Run one cycle now. False if there was none to its end: the controller is stopped, paused or faulted."""
        if type(signals) is not dict and not isinstance(signals, Mapping):
            raise WrongType(f"signals must be a mapping such as {{'temperature': 20.5}}, not {signals!r:.200}")
        return self._engine.step(_functions(lambda: signals, logic, write_outputs))

    def start(self) -> bool:
        """Go from "config" to "run". False, with a warning, if a handler refused or a fault has not been reset."""
        return self._life.accepted("start", self._turns.between_cycles(self._life.start))

    def stop(self) -> bool:
        """Go to "config", where every event is false. False if a handler refused.

        In the thread that is in `run`, this also ends the run. From another, `run` waits for `start`: see `end_run`.
        """
        accepted = self._life.accepted("stop", self._turns.between_cycles(self._life.stop))
        if accepted and self._engine.is_running and self._turns.is_mine():
            self._engine.pacer.end_if_stopped()
        return accepted

    def reset(self, kind: ResetKind = "warm") -> None:
        """Stop, and clear any fault and force. "cold" also clears `retained`, and "origin" the definitions too."""
        kind = checks.one_of("kind", kind, RESET_KINDS)
        self._turns.between_cycles(lambda: self._life.reset(kind))

    def pause(self) -> bool:
        """Hold the cycle, and every event as it is. False if the controller is not running."""
        return self._life.accepted("pause", self._turns.between_cycles(lambda: self._life.pause(True)))

    def resume(self) -> bool:
        """Go on cycling after `pause`. False, with a warning, if refused."""
        return self._life.accepted("resume", self._turns.between_cycles(lambda: self._life.pause(False)))

    def generate_exception(self, code: int, message: str = "generated on purpose") -> None:
        """Raise an exception of the controller. Inside a cycle or `catching`, the calling code goes no further."""
        fault = Fault(checks.whole_number("code", code, 0, 2**32 - 1), str(message))
        is_caught = getattr(self._catching, "depth", 0) > 0
        self._turns.between_cycles(lambda: self._life.faults.handled(fault) if is_caught else self._fail(fault))
        if is_caught or (self._life.safety.is_in_cycle and self._turns.is_mine()):
            error = GeneratedException(str(fault))
            error.fault = fault
            raise error

    @contextmanager
    def catching(self) -> Iterator[Caught]:
        """Handle an exception in the block: it posts GenerateException, and the controller goes on."""
        caught, depth = Caught(), getattr(self._catching, "depth", 0)
        self._catching.depth = depth + 1
        try:
            try:
                yield caught
            finally:
                self._catching.depth = depth
        except Exception as error:
            caught.fault = fault = fault_from(error)
            if not isinstance(error, GeneratedException):
                self._turns.between_cycles(lambda: self._life.faults.handled(fault))

    def close(self) -> None:
        """End any run, post the system events of the end, and give up the name."""
        self._engine.end(f"controller {self.name!r} is closed")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Controller {self.name!r} {'closed' if self._turns.closed else self.state}>"

    def _serve_commands(self) -> None:
        self._commands.start()

    def _fail(self, fault: Fault) -> None:
        self._life.faults.fail(fault, is_amid_users_code=self._life.safety.is_in_cycle)


def parts_of(controller: Controller) -> tuple[Engine, CommandServer]:
    """For the parts of shmbus that are built on a controller."""
    return controller._engine, controller._commands  # noqa: SLF001


def _reload(on_reload: Callable[[], tuple[Tables, ...]]) -> Reload:
    events, responses, *rest = on_reload()
    signals, outputs = rest or (None, None)
    return Reload(events, responses, signals, outputs)


def _functions(read_inputs: Callable[[], Signals | None], logic: Stage, write_outputs: Stage) -> Functions:
    return Functions(
        read_inputs, taking_one_if_given("logic", logic), taking_one_if_given("write_outputs", write_outputs)
    )
