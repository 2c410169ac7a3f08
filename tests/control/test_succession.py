"""What one start of a controller leaves for the next."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from types import SimpleNamespace

import pytest

import shmbus
from shmbus.control.running import sampling
from shmbus.control.session import ControlSession
from shmbus.control.supervision import SupervisedController, supervise

from support import wait_until

EVENTS = {
    "trip": {"signal": "t", "above": 80, "latch": True, "context": True},
    "warm": {"signal": "t", "above": 50, "hysteresis": 20},
    "test": {"signal": "t", "below": 0},
}


@pytest.fixture
def start(bus):
    def start_one(events=EVENTS, responses=None, signals=None):
        controller = shmbus.Controller(bus, "oven", 0.001)
        controller.load(events, responses, signals)
        supervise(controller, memory=memory, reload=tuple, on_failing=repr)
        return closing(controller)

    memory = start_one.memory = os.memfd_create("memory")
    yield start_one
    os.close(memory)


def active_after(controller, *readings):
    controller.start()
    for reading in readings:
        controller.step({"t": reading})
    return [name for name, event in controller.events.items() if event.active]


@pytest.mark.parametrize("end", ["close", "fault"])
def test_latches_hysteresis_and_forces_come_back_in_any_order(start, heard, end):
    with start() as first:
        first.events["test"].force("set")
        assert active_after(first, 90, 40) == ["trip", "warm", "test"]
        if end == "fault":
            first.generate_exception(1)
    heard()
    with start(dict(reversed(EVENTS.items()))) as second:
        assert active_after(second, 40) == ["test", "warm", "trip"]
        told = {"cycle": 1, "value": 40, "continued": True, "context": "trip was active before the restart"}
        assert heard()[-1] == ("trip", told)
        second.events["trip"].acknowledge()
    with start() as third:
        assert active_after(third, 20) == ["test"]


@pytest.mark.parametrize("change", ["stop", "reset", "another condition", "removed"])
def test_what_was_dropped_stays_dropped(start, change):
    with start() as first:
        assert "trip" in active_after(first, 90, 20)
        if change in ("stop", "reset"):
            getattr(first, change)()
        else:
            first.load({"trip": EVENTS["trip"] | {"above": 70}} if change == "another condition" else {})
    with start() as second:
        assert active_after(second, 20) == []


@pytest.mark.parametrize("left", ["stop", "pause", "in a fault"])
def test_it_runs_no_cycle_until_it_is_told_to(start, running, caplog, left):
    with start() as first:
        thread = running(first)
        wait_until(lambda: first.cycle)
        first.generate_exception(1) if left == "in a fault" else getattr(first, left)()
        wait_until(lambda: first._engine.reports.memory.is_stopped or first.paused)
    thread.join()
    for again in (1, 2):
        with start() as later:
            thread = running(later)
            wait_until(lambda again=again: caplog.text.count("before this restart") == again)
            later.load(EVENTS)  # which is served only once it waits
            assert (later.cycle, later.state, later.paused) == (
                0,
                *(("run", True) if left == "pause" else ("config", False)),
            )
            if again == 2:
                later.resume() if left == "pause" else later.start()
                wait_until(lambda later=later: later.cycle)
        thread.join()


def test_a_command_that_comes_while_it_is_being_set_up_is_not_undone(bus, running):
    with SupervisedController(bus, "oven", 0.001) as controller, ThreadPoolExecutor() as threads:
        stopping = threads.submit(lambda: ControlSession(bus, "oven", timeout=None).stop())
        wait_until(lambda: any(each.serves and each.fill for each in shmbus.snapshot(bus.name).subscriptions))
        running(controller)
        stopping.result()
        assert (controller.state, controller._engine.life.has_started) == ("config", True)


def actions_of_three_starts(start, events, responses, readings):
    """The second and third see only the last reading."""
    logs = []
    for rows in (readings, readings[-1:] * 2, readings[-1:] * 2):
        logs.append(log := [])
        acting = {
            name: each | {"action": lambda _, name=name, log=log: log.append(name)} for name, each in responses.items()
        }
        with start({name: {"signal": name} | each for name, each in events.items()}, acting) as controller:
            controller.start()
            for row in rows:
                controller.step({name: name in row.split() for name in events})
    assert logs[1] == logs[2]
    return " ".join(logs[0]), " ".join(logs[1])


@pytest.mark.parametrize(
    ("cold", "group", "readings", "first", "again"),
    [
        ({}, None, ["cold"], "heat", "heat"),
        ({}, None, ["cold", "cold hot"], "heat off", "off"),
        ({}, None, ["hot", "hot cold"], "off heat", "off heat"),
        ({}, None, ["cold", "cold door", "cold"], "heat off", ""),
        ({}, None, ["hot", "hot cold", "hot cold door", "hot cold"], "off heat off", "off"),
        ({}, "heater", ["door", "door cold", "cold"], "off", ""),
        ({}, "heater", ["hot", "hot cold"], "off", "off"),
        ({"latch": True}, None, ["cold", "hot"], "heat off", "heat off"),
        ({"severity": "error"}, None, ["cold", "cold door", "cold"], "heat off", "heat"),
    ],
)
def test_edge_responses_that_had_run_run_again_in_their_order(start, cold, group, readings, first, again):
    responses = {"off": {"on": ["hot", "door"], "priority": 9, "group": group}, "heat": {"on": "cold", "group": group}}
    assert actions_of_three_starts(start, {"hot": {}, "door": {}, "cold": cold}, responses, readings) == (first, again)


def test_an_event_whose_responses_were_never_chosen_is_answered_by_the_successor(start):
    def is_broken(signals):
        return 1 / signals["working"]

    log = []
    for working in (0, 1):
        events = {"trip": EVENTS["trip"], "other": {"when": is_broken}}
        with start(events, {"off": {"on": "trip", "action": log.append}}) as controller:
            controller.start(), controller.step({"t": 20 if working else 90, "working": working})
        assert len(log) == working


def test_settings_keep_their_last_values_and_their_ages(bus, start, monkeypatch):
    signals = {
        "speed": {"default": 1500},
        "mode": {"topic": "panel", "field": "mode"},
        "t": {"default": 20, "max_age": 100},
        "table": {"default": 1},
        "unset": {"default": 2},
    }
    seen = []
    with start({}, None, signals) as first:
        for topic, value in {"speed": 0, "panel": {"mode": "slow"}, "t": 95, "table": [0] * 300}.items():
            bus.publish(topic, value)
        first.start(), first.step()
    for seconds in (0, 200):
        now = time.monotonic_ns() + seconds * 10**9
        monkeypatch.setattr(sampling, "time", SimpleNamespace(monotonic_ns=lambda now=now: now))
        with start({}, None, signals) as later:
            later.start(), later.step({}, seen.append)
    assert seen == [{"speed": 0, "mode": "slow", "t": t, "table": None, "unset": 2} for t in (95, None)]


def test_what_has_cleared_meanwhile_is_reported(start, heard):
    events = {"warm": {"signal": "t", "above": 50, "report_clear": True}}
    for reading, topic in [(60, "warm"), (20, "warm.cleared")]:
        with start(events) as controller:
            active_after(controller, reading, reading)
        assert [name for name, _ in heard()] == [topic]


def test_paused_it_shows_its_latches_and_leaves_the_starts_handlers_for_the_resume(bus, start, running, heard):
    with start() as first:
        active_after(first, 90, 20), first.pause(), heard()
    with start() as second:
        log = []
        second.on("PrepareStart", lambda: log.append("prepared")), second.on("StartDone", lambda: log.append("started"))
        thread = running(second, lambda: log.append("read") or {"t": 20})
        wait_until(lambda: second.paused and bus.read("oven.trip"))
        assert (shmbus.snapshot(bus.name).controllers[0].active, log) == (("trip",), [])
        second.resume()
        wait_until(lambda: second.cycle > 1)
    thread.join()
    assert (log[:3], [name for name, _ in heard()]) == (["prepared", "started", "read"], ["trip"])


@pytest.mark.parametrize("finished", [False, True])
def test_making_safe_that_was_cut_short_is_made_up_for(start, running, caplog, finished):
    def be_killed():
        raise KeyboardInterrupt

    with suppress(KeyboardInterrupt), start() as first:
        first.on_stop = None if finished else be_killed
        first.start(), first.stop()
    with start() as second:
        reasons = []
        second.on_stop = reasons.append
        thread = running(second)
        wait_until(lambda: "before this restart" in caplog.text)
    thread.join()
    assert reasons == ([] if finished else ["user"])


def test_a_successor_makes_safe_first_if_on_stop_failed_after_a_fault(start):
    with start() as first:
        first.on_stop = lambda: 1 / 0
        first.start(), first.generate_exception(1)
    with start() as second:
        log = []
        second.on_stop = log.append
        second.run(lambda: log.append("read"))
    assert log == ["exception", "read", "shutdown"]


def test_a_stop_that_finds_it_failed_holds_for_its_successor(start):
    with start() as first:
        first.start(), first.generate_exception(1), first.stop()
    with start() as second:
        assert second._engine.reports.memory.is_stopped


def test_definitions_that_a_reset_dropped_stay_dropped_until_the_next_load(start):
    with start() as first:
        first.reset("origin")
    with start() as second:
        assert not second.events
        second.load(EVENTS)
    with start() as third:
        assert list(third.events) == list(EVENTS)


@pytest.mark.parametrize(
    "command",
    [
        lambda controller: controller.load(EVENTS),
        lambda controller: controller.events["trip"].acknowledge(),
        lambda controller: controller.events["trip"].force("reset"),
    ],
    ids=["load", "acknowledge", "force"],
)
def test_a_command_after_a_fault_does_not_wipe_a_latch(start, command):
    with start() as first:
        assert active_after(first, 90, 10) == ["trip"]
        first.generate_exception(1)
        command(first)
    with start() as second:
        assert active_after(second, 10) == ["trip"]


def test_a_set_point_that_no_cycle_has_seen_is_kept(bus, start):
    signals, seen = {"wanted": {"default": 20}}, []
    with start({}, signals=signals) as first:
        bus.publish("wanted", "first"), active_after(first, 0)
        bus.publish("wanted", "while idle")
        wait_until(lambda: b"while idle" in os.pread(start.memory, 1 << 20, 0))
        bus.publish("wanted", "at the very end")
    with start({}, signals=signals) as second:
        second.start(), second.step({}, lambda values: seen.append(values["wanted"]))
    assert seen == ["at the very end"]
