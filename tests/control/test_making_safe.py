"""A running controller is ended in every way there is, at each stage of its cycle, and making safe comes last."""

import os
import signal
import threading
import time
from contextlib import nullcontext, suppress

import pytest

import shmbus
from shmbus import SystemEvent
from shmbus.control.running import pacing, watchdog
from shmbus.control.session import ControlSession

from support import PATIENCE, wait_until, waiting

HANDLED = ("BeforeReadingInputs", "AfterReadingInputs", "BeforeWritingOutputs", "AfterWritingOutputs")
STAGES = (
    *("BeforeReadingInputs", "BeforeReadingInputs 2", "read", "AfterReadingInputs", "AfterReadingInputs 2", "logic"),
    *("when", "context", "when 2", "context 2", "action", "action 2"),
    *("BeforeWritingOutputs", "BeforeWritingOutputs 2", "write", "AfterWritingOutputs", "AfterWritingOutputs 2"),
)
STRUCK_IN = 3


class Rig:
    """Every function of the user's logs as it begins and as it ends. In one cycle, one of them calls `strike`."""

    def __init__(self, bus, stage, strike, **options):
        self.bus, self.log, self.reasons, self.told_before_safe = bus, [], [], []
        self.is_safe, self.inputs_end = threading.Event(), False
        self._stage, self._strike, self._reads = stage, strike, 0
        self._told = bus.subscribe("oven.system.*", "oven.second")
        self.controller = controller = shmbus.Controller(
            bus, "oven", 0.001, on_fault=lambda: self.log.append("on_fault"), on_stop=self._on_stop, **options
        )
        for name, suffix in (("first", ""), ("second", " 2")):
            when, context, action = (self.function(f"{kind}{suffix}") for kind in ("when", "context", "action"))
            event = controller.event(name, when=lambda _, when=when: when() or self._is_due(), context=context)
            controller.response(f"answer_{name}", on=event, action=action, trigger="level")
            for handled in HANDLED:
                controller.on(handled, self.function(f"{handled}{suffix}"))

    def function(self, stage):
        def call():
            self._reads += stage == STAGES[0]
            self.log.append(f"begin {stage}")
            try:
                if (stage, self._reads) == (self._stage, STRUCK_IN):
                    self._strike(self)
            finally:
                self.log.append(f"end {stage}")

        return call

    def run(self):
        read = self.function("read")
        functions = lambda: read() or (None if self.inputs_end else {}), self.function("logic"), self.function("write")
        return self.controller.run(*functions)

    def wait_until_safe(self):
        assert self.is_safe.wait(PATIENCE)

    def check(self, reason, *, goes_on_after_the_strike=False):
        first_safe = next(number for number, entry in enumerate(self.log) if entry in ("on_fault", "on_stop"))
        assert self.log[-1] == "on_stop"
        assert [entry for entry in self.log[first_safe:] if entry.startswith("begin")] == []
        assert self.reasons[0] == reason
        assert (self.log[first_safe] == "on_fault") == (reason == "exception")
        assert bool(self.controller.summary.fault) == (reason == "exception")
        assert set(self.told_before_safe) <= {"DenyStart", "PrepareStart", "StartDone", "Login", "second"}
        if not goes_on_after_the_strike:
            assert [entry for entry in self.log if entry.startswith("begin")][-1] == f"begin {self._stage}"
            if self._stage != "context 2" and not self.bus._participant.closed:
                assert [each for each in self._told.receive_many(timeout=0) if each.topic == "oven.second"] == []

    def _is_due(self):
        return self._reads >= STRUCK_IN

    def _on_stop(self, reason):
        if not self.reasons:
            self.told_before_safe = [each.topic.rpartition(".")[2] for each in self._told.receive_many(timeout=0)]
        self.log.append("on_stop")
        self.reasons.append(reason)
        self.is_safe.set()


def raises(error):
    def strike(_):
        raise error

    return strike


def swallowing_its_own_exception(rig):
    with suppress(shmbus.Error):
        rig.controller.generate_exception(5)


AT_ONCE = {
    "stop": (lambda rig: rig.controller.stop(), "user"),
    "reset": (lambda rig: (rig.controller.reset("origin"), rig.controller.end_run()), "reset"),
    "close": (lambda rig: rig.controller.close(), "shutdown"),
    "close the bus": (lambda rig: rig.bus.close(), "shutdown"),
    "generate_exception": (lambda rig: rig.controller.generate_exception(5), "exception"),
    "a swallowed generate_exception": (swallowing_its_own_exception, "exception"),
}


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("way", AT_ONCE)
def test_ended_by_its_own_function(bus, way, stage):
    strike, reason = AT_ONCE[way]
    rig = Rig(bus, stage, strike)
    rig.run()
    rig.check(reason)
    assert not any(event.active for event in rig.controller.events.values())
    assert way == "close the bus" or [bus.read(f"oven.{name}") for name in ("first", "second")] == [None, None]


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("error", [ValueError, SystemExit, GeneratorExit, KeyboardInterrupt])
def test_ended_by_an_exception(bus, error, stage):
    rig = Rig(bus, stage, raises(error))
    with nullcontext() if error is ValueError else pytest.raises(error):
        rig.run()
    is_fault, costs_no_action = error is not KeyboardInterrupt, stage.startswith("context")
    rig.check("exception" if is_fault else "shutdown", goes_on_after_the_strike=costs_no_action)
    assert (rig.log.count("on_stop"), bool(rig.controller.summary.fault)) == (1, is_fault)
    assert not (is_fault and costs_no_action) or rig.log[-3] == "end action 2"


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("way", ["watchdog", "end_run"])
def test_stuck_and_then_back(bus, way, stage, monkeypatch):
    def hang(rig):
        if way == "watchdog":
            now.append(10**12)
            rig.controller._engine.watchdog._wake_ups.put(None)
        else:
            rig.controller.end_run()
        rig.wait_until_safe()

    monkeypatch.setattr(watchdog, "ENDING_PATIENCE", 0)
    rig, now = Rig(bus, stage, hang, watchdog=PATIENCE), [0]
    rig.controller._engine.watchdog.clock = lambda: now[-1]
    rig.run()
    rig.check("exception" if way == "watchdog" else "shutdown")
    assert (rig.log.count("on_stop"), rig.log.count("on_fault")) == (2, 2 if way == "watchdog" else 0)


@pytest.mark.parametrize("stage", STAGES[::4])
@pytest.mark.parametrize("way", ["end of input", "end_run", "pause"])
def test_ended_after_the_cycle(bus, way, stage):
    def strike(rig):
        rig.inputs_end = way == "end of input"
        if way == "pause":
            rig.controller.pause()
        if way != "end of input":
            rig.controller.end_run()

    rig = Rig(bus, stage, strike)
    rig.run()
    rig.check("pause" if way == "pause" else "shutdown", goes_on_after_the_strike=True)
    assert way == "end of input" or rig.log[rig.log.index("on_stop") - 1] == f"end {STAGES[-1]}"


@pytest.mark.parametrize(("verb", "reason"), [("stop", "user"), ("pause", "pause"), ("reset", "reset")])
@pytest.mark.parametrize("is_remote", [False, True])
def test_ended_by_a_command(bus, verb, reason, is_remote):
    rig = Rig(bus, None, None)
    thread = threading.Thread(target=rig.run)
    thread.start()
    wait_until(lambda: rig.controller.cycle > STRUCK_IN)
    getattr(ControlSession(bus, "oven") if is_remote else rig.controller, verb)()
    assert rig.reasons == [reason]
    rig.controller.end_run()
    thread.join()
    rig.check(reason, goes_on_after_the_strike=True)


@pytest.mark.crashes
@pytest.mark.parametrize("stage", ["read", "action", "write"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_ended_by_a_signal_even_if_it_is_stuck(name, spawn, number, stage):
    def work(parent):
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        # In short sleeps, since Python sees a signal that comes just before one only after it.
        rig = Rig(shmbus.Bus(name), stage, lambda _: (parent.send(), wait_until(bool)))
        rig.controller.on(SystemEvent.PrepareExit, lambda: (rig.check("shutdown"), parent.send("checked")))
        with suppress(KeyboardInterrupt):
            rig.run()

    child = spawn(work)
    child.receive()
    os.kill(child.pid, number)
    assert child.receive() == "checked"
    assert child.wait() == (0 if number == signal.SIGINT else -number)


def test_a_run_that_was_ended_beforehand_starts_nothing(stopped):
    started = []
    stopped.on("PrepareStart", started.append)
    stopped.end_run()
    assert (stopped.run(dict).cycles, started) == (0, [])


def test_a_single_step_ends_safe_too(bus):
    rig = Rig(bus, None, None)
    thread = threading.Thread(target=rig.run)
    thread.start()
    wait_until(lambda: rig.controller.cycle)
    with ControlSession(bus, "oven") as session:
        session.pause()
        session.step()
        assert (rig.log[-2:], rig.reasons) == ([f"end {STAGES[-1]}", "on_stop"], ["pause", "pause"])
    rig.controller.end_run()
    thread.join()


def test_stopped_between_deciding_on_a_cycle_and_beginning_it(bus, monkeypatch):
    """As by a signal handler."""
    rig = Rig(bus, None, None)
    rig.controller.start()
    monkeypatch.setattr(rig.controller._engine.watchdog, "begin", lambda *_: rig.controller.stop() and None)
    assert not rig.controller.step({}, None, rig.function("write"))
    assert set(rig.log) == {"on_stop"}


def test_no_cycle_begins_while_another_thread_makes_safe(bus):
    def on_fault():
        is_making_safe.set()
        assert has_tried.wait(PATIENCE)

    controller, written = shmbus.Controller(bus, "oven", on_fault=on_fault), []
    is_making_safe, has_tried, engine = threading.Event(), threading.Event(), controller._engine
    controller.start()
    failing = threading.Thread(target=engine.life.faults.fail_from_outside, args=(shmbus.Fault(1, "from outside"),))
    failing.start()
    assert is_making_safe.wait(PATIENCE)
    assert not controller.step({}, None, written.append)
    has_tried.set()
    failing.join()
    assert (written, controller.state) == ([], "exception")


def test_a_run_ends_once_another_thread_has_made_safe(bus, monkeypatch):
    def on_fault():
        wait_until(lambda: turns.wake() or pacing._HALTING_POLL in waits)

    controller, waits = shmbus.Controller(bus, "oven", 1000, on_fault=on_fault), []
    turns, serve_one = controller._engine.turns, controller._engine.turns.serve_one
    monkeypatch.setattr(turns, "serve_one", lambda timeout: (waits.append(timeout), serve_one(timeout)))
    thread = threading.Thread(target=controller.run, args=(dict,))
    thread.start()
    wait_until(lambda: waits)
    controller._engine.life.faults.fail_from_outside(shmbus.Fault(1, "from outside"))
    thread.join(PATIENCE)
    assert (thread.is_alive(), pacing._HALTING_POLL in waits) == (False, True)


def test_on_stop_does_not_wait_for_ever_behind_on_fault(bus, monkeypatch):
    def on_fault():
        controller.end_run()
        wait_until(lambda: log)
        log.append("on_fault")

    monkeypatch.setattr(watchdog, "ENDING_PATIENCE", 0)
    log = []
    controller = shmbus.Controller(bus, "oven", on_fault=on_fault, on_stop=lambda: log.append("on_stop"))
    controller.run(dict, raises(ValueError))
    assert (log[:2], log[-1]) == (["on_stop", "on_fault"], "on_stop")


def test_an_interrupted_step_makes_safe_and_the_next_goes_on(bus):
    reasons = []
    controller = shmbus.Controller(bus, "oven", on_stop=reasons.append)
    controller.start()
    with pytest.raises(KeyboardInterrupt):
        controller.step({}, raises(KeyboardInterrupt))
    assert (reasons, controller.step({})) == (["shutdown"], True)
    controller.close()
    assert reasons == ["shutdown", "shutdown"]


@pytest.mark.parametrize("failing", ["on_fault", "on_stop"])
@pytest.mark.parametrize("error", [ValueError, SystemExit])
def test_if_one_of_the_two_raises_the_other_is_still_called(bus, failing, error):
    def make_safe(which):
        calls.append(which)
        if which == failing:
            raise error

    calls = []
    controller = shmbus.Controller(
        bus, "oven", on_fault=lambda: make_safe("on_fault"), on_stop=lambda: make_safe("on_stop")
    )
    controller.start()
    with nullcontext() if error is ValueError else pytest.raises(error):
        controller.stop() if failing == "on_stop" else controller.step({}, raises(KeyError))
    assert (calls[0], sorted(calls), controller.state) == (failing, ["on_fault", "on_stop"], "exception")


def test_making_safe_is_begun_again_if_it_is_interrupted(bus):
    def on_stop():
        calls.append(None)
        if len(calls) == 1:
            raise KeyboardInterrupt

    calls = []
    with pytest.raises(KeyboardInterrupt):
        shmbus.Controller(bus, "oven", on_stop=on_stop).run(lambda: None)
    assert len(calls) == 2


@pytest.mark.parametrize("event", ["StartDone", "PrepareOnlineChange", "DenyStop"])
def test_it_comes_after_all_the_handlers_of_a_change_in_which_one_fails(bus, event):
    log = []
    controller = shmbus.Controller(bus, "oven", on_fault=lambda: log.append("safe"), on_stop=lambda: log.append("safe"))
    controller.on(event, raises(ValueError))
    controller.on(event, lambda: log.append("on"))
    controller.start(), controller.load({}), controller.stop()
    assert (log[0], log[-1], controller.state) == ("on", "safe", "exception")


@pytest.mark.parametrize("way", ["watchdog", "end_run"])
def test_flat_out_it_does_not_wait_for_a_subscriber_that_is_stuck(name, bus, way):
    is_safe, counter = threading.Event(), iter(range(10**9))
    controller = shmbus.Controller(bus, "oven", 0, watchdog=0.2 if way == "watchdog" else None, on_stop=is_safe.set)
    controller.event("odd", signal="n")
    with shmbus.Bus(name) as other:
        subscription = other.subscribe("oven.**", depth=8)
        thread = threading.Thread(target=controller.run, args=(lambda: {"n": next(counter) % 2},))
        thread.start()
        wait_until(lambda: shmbus.snapshot(name).subscriptions[-1].fill == 8)
        if way == "end_run":
            controller.end_run()
        assert is_safe.wait(PATIENCE)
        assert way == "end_run" or wait_until(lambda: shmbus.snapshot(name).controllers[0].state == "exception")
        subscription.close()
    thread.join()


@pytest.mark.parametrize("event", ["Login", "PrepareOnlineChange"])
def test_the_watchdog_sees_a_handler_between_cycles(bus, running, event):
    def hang():
        wait_until(lambda: log)
        log.append("on")

    log = []
    controller = shmbus.Controller(bus, "oven", 0.001, watchdog=0.3, on_stop=lambda: log.append("safe"))
    controller.on(event, hang)
    running(controller)
    wait_until(lambda: controller.cycle)
    ControlSession(bus, "oven", timeout=PATIENCE) if event == "Login" else controller.load({})
    wait_until(lambda: controller.state == "exception")
    assert (log, "in hang" in controller.summary.fault.traceback) == (["safe", "on", "safe"], True)


def test_a_start_that_is_stuck_in_a_handler_is_made_safe_too(bus, running, monkeypatch):
    def hang():
        log.append("on")
        controller.end_run()
        wait_until(lambda: "safe" in log)
        log.append("on")

    monkeypatch.setattr(watchdog, "ENDING_PATIENCE", 0)
    log = []
    controller = shmbus.Controller(bus, "oven", on_stop=lambda: log.append("safe"))
    controller.on("StartDone", hang)
    running(controller).join()
    assert log == ["on", "safe", "on", "safe"]


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_a_start_that_is_cut_short_is_made_safe(bus, error):
    log = []
    controller = shmbus.Controller(bus, "oven", on_stop=log.append)
    controller.on("PrepareStart", raises(error))
    with suppress(KeyboardInterrupt):
        controller.run(dict)
    assert log == ["exception" if error is ValueError else "shutdown"]


def test_a_stuck_on_fault_neither_hides_the_fault_nor_keeps_on_stop_back(bus, monkeypatch, caplog):
    def on_fault():
        states.append(shmbus.snapshot(bus.name).controllers[0].state)
        wait_until(lambda: reasons and "has yet to come back" in caplog.text)

    monkeypatch.setattr(watchdog, "ON_FAULT_PATIENCE", 0)
    reasons, states = [], []
    shmbus.Controller(bus, "oven", on_fault=on_fault, on_stop=reasons.append).run(dict, raises(ValueError))
    assert (states, set(reasons), "failed again" in caplog.text) == (["exception"], {"exception"}, False)


@pytest.mark.crashes
def test_a_sigterm_that_a_function_swallows_still_ends_it(name, spawn):
    def work(parent):
        def read():
            with suppress(BaseException):
                signal.raise_signal(signal.SIGTERM)
            return {}

        shmbus.Controller(shmbus.Bus(name), "oven", on_stop=lambda: parent.send("safe")).run(read)

    child = spawn(work)
    assert (child.receive(), child.wait()) == ("safe", -signal.SIGTERM)


def test_a_generator_is_no_function_to_make_safe_with(bus):
    def on_stop():
        yield

    with pytest.raises(shmbus.WrongType, match="on_stop has a `yield`"):
        shmbus.Controller(bus, "oven", on_stop=on_stop)


def test_the_watchdog_leaves_a_slow_start_and_a_slow_stop_alone(bus):
    now = [0]
    controller = shmbus.Controller(bus, "oven", watchdog=PATIENCE, on_stop=lambda: now.append(now[-1] + 10**12))
    controller._engine.watchdog.clock = lambda: now[-1]
    for event in ("PrepareStart", "StartDone", "PrepareStop", "StopDone"):
        controller.on(event, controller.on_stop)
    controller.start(), controller.step({}), controller.stop()
    assert (controller.state, len(now)) == ("config", 6)


def test_an_on_fault_that_the_watchdog_is_stuck_in_does_not_keep_on_stop_back(bus, monkeypatch):
    def wait_for_on_stop():
        wait_until(lambda: reasons)

    monkeypatch.setattr(watchdog, "ON_FAULT_PATIENCE", 0)
    reasons, began = [], time.monotonic()
    with shmbus.Controller(bus, "oven", watchdog=0.01, on_fault=wait_for_on_stop, on_stop=reasons.append) as oven:
        oven.run(dict, lambda _: wait_for_on_stop())
    assert set(reasons) == {"exception"}
    assert time.monotonic() < began + PATIENCE, "a wait for on_stop has been given up"


@pytest.mark.crashes
def test_sigterm_makes_an_output_safe_that_was_added_while_it_ran(name, bus, spawn):
    def work(parent):
        controller = shmbus.Controller(shmbus.Bus(name), "oven")

        def add_output():
            wait_until(lambda: controller.state == "run")
            controller.output("heater", value=True, safe=False)

        threading.Thread(target=add_output).start()
        controller.run(dict)

    heater = bus.subscribe("oven.heater", overflow="drop_oldest")
    child = spawn(work)
    assert heater.receive(PATIENCE).data is True
    os.kill(child.pid, signal.SIGTERM)
    assert child.wait() == -signal.SIGTERM
    assert waiting(heater)[-1:] == [False]
