import getpass
import json
import time

import pytest

import shmbus

from support import run_shmbus, wait_until


@pytest.fixture
def oven(oven):
    oven.event("hot", signal="t", above=80, severity="error", context=True)
    oven.event("door", signal="door", severity="warning")
    oven.event("part", signal="part")
    return oven


def cycle(controller, t=20, door=0, part=0):
    assert controller.step({"t": t, "door": door, "part": part})


def alarms(name):
    return {alarm.event: alarm for alarm in shmbus.snapshot(name, details=False).controllers[0].alarms}


def states(name):
    return {event: (alarm.state, alarm.count) for event, alarm in alarms(name).items()}


@pytest.mark.parametrize(
    ("moves", "course"),
    [
        ("up ack down", "active acknowledged normal"),
        ("up down ack", "active returned normal"),
        ("up down up ack ack down", "active returned active acknowledged normal"),
        ("ack up up down down", "active returned"),
    ],
)
def test_each_change_is_published_once(bus, name, oven, moves, course):
    changes, everything = bus.subscribe("shmbus.alarms.oven.hot"), bus.subscribe("**")
    for move in moves.split():
        oven.events["hot"].acknowledge(by="Kim") if move == "ack" else cycle(oven, t=90 if move == "up" else 20)
    heard = changes.receive_many(100, 0)
    assert [each.data["state"] for each in heard] == course.split()
    assert [each.data["by"] for each in heard if "by" in each.data] == ["Kim"] * (moves[0] == "u" and "ack" in moves)
    assert {each.severity for each in heard} == {"error"}
    assert [alarm.state for alarm in alarms(name).values()] == [
        last for last in course.split()[-1:] if last != "normal"
    ]
    assert {each.topic for each in everything.receive_many(100, 0)} == {"oven.hot"}


def test_the_list_says_what_happened_gravest_first(name, oven):
    before = time.time()
    cycle(oven, door=1, part=1)
    cycle(oven, door=1, t=91.5)
    hot, door = alarms(name).values()
    assert (hot.event, hot.severity, hot.value, hot.context, hot.first) == (
        "hot",
        "error",
        91.5,
        "t 91.5 is above 80",
        False,
    )
    assert (door.event, door.value, door.context, door.first) == ("door", 1, None, True)
    assert before <= door.since <= hot.since <= time.time()


def test_first_out_is_whatever_rose_onto_an_empty_list(name, oven):
    cycle(oven, door=1, t=90)
    assert [alarm.first for alarm in alarms(name).values()] == [True, True]
    cycle(oven)
    oven.events["hot"].acknowledge()
    cycle(oven, door=1, t=90)
    assert {event: alarm.first for event, alarm in alarms(name).items()} == {"hot": False, "door": True}


def test_an_acknowledgement_of_an_old_activation_does_nothing(bus, name, stopped):
    trip = stopped.event("trip", signal="t", above=80, latch=True, severity="error")
    stopped.start()
    cycle(stopped, t=90)
    assert trip.acknowledge(count=1)
    for t in (20, 90):
        cycle(stopped, t=t)
    with shmbus.ControlSession(bus, "oven") as session:
        assert not session.acknowledge("trip", count=1)
        cycle(stopped)
        assert trip.active
        assert states(name) == {"trip": ("active", 2)}
        assert session.acknowledge("trip", count=2)
    assert bus.read("shmbus.alarms.oven.trip").data["by"] == getpass.getuser()
    cycle(stopped)
    assert not trip.active
    assert states(name) == {}


@pytest.mark.parametrize("end", ["stop", "reset", "pause", "generate_exception"])
def test_the_list_stays_as_it_is_until_a_cycle_knows_better(name, oven, end):
    cycle(oven, t=90, door=1)
    oven.events["door"].acknowledge()
    getattr(oven, end)(*[7] * (end == "generate_exception"))
    assert states(name) == {"hot": ("active", 1), "door": ("acknowledged", 1)}
    oven.reset()
    oven.start()
    cycle(oven, t=None, door=None)
    assert states(name) == {"hot": ("active", 1), "door": ("acknowledged", 1)}
    cycle(oven, door=1)
    assert states(name) == {"hot": ("returned", 1), "door": ("active", 2)}


def test_an_alarm_does_not_return_while_its_event_debounces(bus, stopped):
    stopped.event("hot", signal="t", above=80, debounce=3, severity="error")
    changes = bus.subscribe("shmbus.alarms.**")
    for _ in range(2):
        stopped.start()
        for _ in range(3):
            cycle(stopped, t=90)
        stopped.stop()
    assert [each.data["state"] for each in changes.receive_many(10, 0)] == ["active", "active"]


def test_a_reload_loses_nothing_that_is_unacknowledged(bus, name, oven):
    cycle(oven, t=90, door=1, part=1)
    hot = {"signal": "t", "above": 80, "severity": "exception"}
    oven.load({"hot": hot, "part": {"signal": "part", "severity": "warning"}})
    cycle(oven, t=90, part=1)
    assert states(name) == {"hot": ("active", 1), "part": ("active", 1), "door": ("returned", 1)}
    assert alarms(name)["hot"].severity == "exception"
    oven.reset("origin")
    assert {state for state, _ in states(name).values()} == {"returned"}
    with shmbus.ControlSession(bus, "oven") as session:
        for event in ("hot", "part", "door"):
            session.acknowledge(event)
    assert states(name) == {}


def trip_and_wait(parent, name):
    with shmbus.Bus(name) as bus, shmbus.Controller(bus, "oven") as oven:
        for event in ("hot", "gone"):
            oven.event(event, signal="t", above=80, severity="error")
        oven.start()
        cycle(oven, t=90)
        parent.send()
        parent.receive()


def test_the_list_outlasts_a_killed_controller(bus, name, spawn, call):
    child = spawn(trip_and_wait, name)
    child.receive()
    child.kill()
    wait_until(lambda: not shmbus.snapshot(name).controllers)
    shown = call("alarms")
    assert "oven.hot" in shown.stdout
    assert "'oven' is not running" in shown.stderr
    status = call("status").stdout
    assert "oven.hot" in status
    assert "'oven' has gone, and left 2 alarms" in status
    with shmbus.Controller(bus, "oven") as oven:
        oven.event("hot", signal="t", above=80, severity="error")
        assert states(name) == {"hot": ("active", 1), "gone": ("active", 1)}
        oven.start()
        cycle(oven, t=90)
        assert states(name) == {"hot": ("active", 2), "gone": ("returned", 1)}


def test_a_successor_uses_no_count_twice(bus, name, oven):
    cycle(oven, t=90, door=1)
    oven.events["door"].acknowledge()
    cycle(oven)
    oven.close()
    with pytest.raises(shmbus.NotFound, match="once it runs again"):
        shmbus.ControlSession(bus, "oven")
    with shmbus.Controller(bus, "oven") as again:
        door = again.event("door", signal="door", severity="warning")
        again.start()
        cycle(again, door=1)
        assert not door.acknowledge(count=1)


@pytest.mark.crashes
def test_alarms_take_no_room_in_the_dispatchers_queue(bus, name):
    with shmbus.Bus(name, via="down") as producer, shmbus.Controller(producer, "oven") as oven:
        oven.event("hot", signal="t", above=80, severity="error")
        oven.start()
        changes, before = bus.subscribe("shmbus.alarms.**"), shmbus.snapshot(name).dispatchers[0].backlog
        cycle(oven, t=90)
        assert shmbus.snapshot(name).dispatchers[0].backlog == before + 1
        assert changes.receive(0).data["state"] == "active"


@pytest.mark.parametrize("max_payload", [1024, None])
def test_the_longest_names_and_words_fit(name, max_payload):
    with shmbus.Bus(name, max_payload=max_payload) as bus, shmbus.Controller(bus, "c" * 200) as controller:
        events = [
            controller.event("é" * 26 + end, signal="t", equals="x" * 5000, severity="error", context="ü" * 5000)
            for end in "ab"
        ]
        controller.start()
        cycle(controller, t="x" * 5000)
        assert [event.acknowledge(by="b" * 255) for event in events] == [True, True]
        assert states(name) == {event.name: ("acknowledged", 1) for event in events}


def test_a_count_is_refused_for_what_is_no_alarm(oven):
    with pytest.raises(shmbus.InvalidArgument, match="no alarm"):
        oven.events["part"].acknowledge(count=1)


def test_the_commands_show_and_acknowledge_them(bus, oven, call):
    assert "no alarms" in call("alarms").stderr
    oven.events["hot"].context = "\x1b[2J {value}"
    cycle(oven, t=90)
    (alarm,) = json.loads(call("alarms", "--json").stdout)
    assert list(alarm) == ["controller", "event", "state", "severity", "since", "count", "value", "context", "first"]
    for command in (["alarms"], ["status", "--interval", "10ms"], ["top", "-n", "1", "--interval", "10ms"]):
        (row,) = [line for line in run_shmbus(*command, "--bus", bus.name).stdout.splitlines() if "(first)" in line]
        assert row.split()[:3] == ["oven.hot", "active", "error"]
        assert "\x1b" not in row
    metrics = {each["name"]: each for each in json.loads(call("metrics", "--json").stdout)}
    assert metrics["shmbus_controller_unacknowledged_alarms"]["value"] == 1
    assert metrics["shmbus_alarm"]["labels"]["state"] == "active"
    assert call("ack", "oven.hot", "--count", 2).exit_code == 1
    assert call("ack", "oven.hot", "--count", 1, "--by", "night shift").exit_code == 0
    assert bus.read("shmbus.alarms.oven.hot").data["by"] == "night shift"
