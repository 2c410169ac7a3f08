"""Outputs: what a controller publishes in each cycle, and that the safe value is the last word."""

import math
import os
import signal
import threading

import numpy as np
import pytest

import shmbus
from shmbus.control.core.outputs import Output, OutputDefinition
from shmbus.control.running import watchdog
from shmbus.control.session import ControlSession

from support import PATIENCE, wait_until


def test_an_output_is_a_constant_or_a_signal(oven, heard):
    oven.output("enable", value=True), oven.output("speed", signal="setpoint"), oven.output("twice")
    oven.step({"setpoint": np.float64(5)}, lambda signals: {"twice": 2 * signals["setpoint"]})
    assert heard() == [("enable", True), ("speed", 5), ("twice", 10)]


@pytest.mark.parametrize("signals", [{}, {"n": None}, {"n": math.nan}, {"n": np.float32("nan")}])
def test_with_its_signal_missing_it_is_safe_or_silent(oven, heard, signals):
    oven.output("with", signal="n", safe=0), oven.output("without", signal="n")
    oven.step(signals)
    assert heard() == [("with", 0)]


def test_it_is_safe_while_an_event_is_active_or_blind(oven, bus):
    def enable(temperature):
        oven.step({"t": temperature})
        return subscription.receive(0).data

    hot = oven.event("hot", signal="t", above=80, latch=True)
    oven.output("enable", value=True, safe=False, safe_when=[hot])
    subscription = bus.subscribe("oven.enable")
    assert [enable(each) for each in (20, None, 20, "#N/A", 20, 90, 20)] == [
        True,
        False,
        True,
        False,
        True,
        False,
        False,
    ]
    hot.acknowledge()
    assert enable(20)
    hot.force("set")
    assert not enable(20)


def test_it_is_safe_while_a_first_value_is_awaited(oven, heard):
    oven.signal("t", max_age=100)
    oven.event("hot", signal="t", above=80, on_missing="clear")
    oven.output("enable", value=True, safe=False, safe_when="hot")
    oven.step()
    assert heard() == [("enable", False)]


def test_every_keeps_its_pace_but_holds_back_no_change_to_or_from_safe():
    output = Output(OutputDefinition("n", safe=-1, every=100e-9), {})
    cycles = {0: 0, 30: 1, 110: 2, 190: 3, 200: 4, 210: None, 220: None, 230: 7, 320: 8, 330: 9, 900: 10, 990: 11}
    said = {now: value for now, n in cycles.items() if (value := output.end_cycle({"n": n}, now)) is not None}
    assert said == {0: 0, 110: 2, 200: 4, 210: -1, 230: 7, 330: 9, 900: 10}
    assert (output.end_cycling(), output.end_cycle({"n": 12}, 991)) == (-1, 12)


def fail():
    raise ValueError


ENDINGS = {
    "stop": lambda oven: oven.stop(),
    "pause": lambda oven: oven.pause(),
    "reset": lambda oven: oven.reset("origin"),
    "close": lambda oven: oven.close(),
    "a fault": lambda oven: oven.step({}, fail),
    "a fault after the outputs": lambda oven: oven.step({}, None, fail),
    "the end of input": lambda oven: oven.run(lambda: None),
    "a load without it": lambda oven: oven.load({}, outputs={}),
}


@pytest.mark.parametrize("way", ENDINGS)
def test_whenever_cycling_ends_the_safe_value_comes_before_all_else(bus, oven, way):
    oven.output("enable", value=True, safe=False), oven.output("quiet", value=1)
    subscription = bus.subscribe("oven.enable", "oven.system.*")
    oven.step()
    ENDINGS[way](oven)
    asked = ("DenyStop", "PrepareOnlineChange")
    said = [each.data for each in subscription.receive_many(timeout=0) if not each.topic.endswith(asked)]
    assert [each for each in said if isinstance(each, bool)][-1] is False
    assert set(said[: said.index(False)]) == {True}


def test_it_does_not_wait_for_on_fault(oven, heard):
    seen = []
    oven.output("enable", value=True, safe=False)
    oven.on_fault = lambda: seen.extend(heard())
    oven.step({}, fail)
    assert seen == [("enable", False)]


def test_no_output_follows_a_stop_that_comes_between_two(oven, heard):
    class Stopping(dict):
        def get(self, name):
            oven.stop()
            return 5

    oven.output("speed", safe=0), oven.output("enable", value=True, safe=False)
    oven.step(Stopping())
    assert set(heard()) == {("speed", 0), ("enable", False)}


@pytest.mark.parametrize("way", ["watchdog", "end_run"])
def test_a_stuck_cycle_does_not_keep_it_on(bus, running, monkeypatch, way):
    def logic():
        if controller.cycle == 2:
            assert is_freed.wait(PATIENCE)

    monkeypatch.setattr(watchdog, "ENDING_PATIENCE", 0)
    controller, is_freed, now = shmbus.Controller(bus, "oven", 0.001, watchdog=PATIENCE), threading.Event(), [0]
    controller._engine.watchdog.clock = lambda: now[-1]
    controller.output("enable", value=True, safe=False)
    subscription = bus.subscribe("oven.enable")
    thread = running(controller, dict, logic)
    wait_until(lambda: controller.cycle == 2)
    now.append(10**12 * (way == "watchdog"))
    controller.end_run() if way == "end_run" else controller._engine.watchdog._wake_ups.put(None)
    assert [subscription.receive(PATIENCE).data for _ in range(2)] == [True, False]
    is_freed.set(), controller.end_run(), thread.join()
    assert not any(each.data for each in subscription.receive_many(timeout=0))


@pytest.mark.crashes
def test_sigterm_leaves_it_safe_with_no_on_stop(name, bus, spawn):
    def work(_):
        controller = shmbus.Controller(shmbus.Bus(name), "oven")
        controller.output("enable", value=True, safe=False)
        controller.run()

    subscription, child = bus.subscribe("oven.enable"), spawn(work)
    assert subscription.receive(PATIENCE).data is True
    os.kill(child.pid, signal.SIGTERM)
    assert child.wait() == -signal.SIGTERM
    assert subscription.receive_many(4096, 0)[-1].data is False


def test_a_safe_value_that_a_full_queue_refused_is_tried_again(name, bus, running, request):
    subscription = bus.subscribe("oven.enable")
    with shmbus.Bus(name, via="main", queue_depth=16) as own:
        controller = shmbus.Controller(own, "oven", 0.001)
        controller.output("enable", value=True, safe=False)
        running(controller, dict)
        wait_until(lambda: controller.cycle > 16)
        controller.stop()
        request.getfixturevalue("dispatcher")
        while subscription.receive(PATIENCE).data is not False:
            pass
    assert controller.state == "config"


def test_a_value_that_cannot_be_published_is_a_fault(oven, heard):
    oven.output("speed", safe=0)
    assert not oven.step({"speed": object()})
    assert set(heard()) == {("speed", 0)}
    assert "oven.speed" in oven.summary.fault.message


def test_a_reload_takes_signals_and_outputs(bus, running):
    def on_reload():
        return {}, {}, {"s": {"topic": "panel", "default": 3}}, {"speed": {"signal": "s"}}

    controller = shmbus.Controller(bus, "oven", 0.001, on_reload=on_reload)
    subscription = bus.subscribe("oven.speed")
    running(controller, dict)
    ControlSession(bus, "oven").reload()
    assert subscription.receive(PATIENCE).data == 3


def test_a_load_cannot_take_away_an_event_that_an_output_depends_on(oven):
    oven.output("enable", value=True, safe=False, safe_when=[oven.event("hot", signal="t")])
    with pytest.raises(shmbus.InvalidArgument, match="output 'enable': there is no event 'hot'"):
        oven.load({})
    assert list(oven.events) == ["hot"]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"safe_when": ["hto"]}, shmbus.InvalidArgument, "did you mean 'hot'"),
        ({"value": 1, "signal": "s"}, shmbus.InvalidArgument, "two sources"),
        ({"safe": object()}, shmbus.BadPayload, "output 'out': safe"),
        ({"safe": math.nan}, shmbus.InvalidArgument, "safe is NaN"),
        ({"every": -1}, shmbus.InvalidArgument, "every must be"),
        ({"name": "hot"}, shmbus.Duplicate, "already names"),
        ({"name": "system.x"}, shmbus.InvalidArgument, "the controller's own"),
    ],
)
def test_a_bad_output_changes_nothing(bus, oven, arguments, error, message):
    oven.event("hot", signal="t")
    before = [each.name for each in shmbus.snapshot(bus.name).topics]
    with pytest.raises(error, match=message):
        oven.output(**{"name": "out", **arguments})
    assert [each.name for each in shmbus.snapshot(bus.name).topics] == before
