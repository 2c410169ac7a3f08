import io
import itertools
import math
import os
import signal
import socket
import tracemalloc
from contextlib import ExitStack

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import shmbus
from shmbus.bus.bus import participant_of
from shmbus.web.watching import history, journal, latest, trends
from shmbus.web.watching.traffic import Traffic

from support import files_of, holders, wait_until


@pytest.fixture
def watched(bus):
    """Call it to have a `Traffic` take what has been published on the bus."""
    traffic, subscription = Traffic(()), bus.subscribe("**", depth=1000, overflow="drop_oldest")

    def take():
        traffic.take(subscription.receive_many(2000, 0), participant_of(bus).registry)
        return traffic

    return take


def line_of(traffic, *key, span=60):
    """With a column for each sample."""
    return traffic.courses([key], span, 10**12, None)["courses"][0]["lines"][0]


@settings(max_examples=25)
@given(st.integers(0, 99_999), st.integers(0, 99_999), st.sampled_from([0.001, 1, 50, 2000]), st.integers(1, 1000))
def test_a_spike_and_a_gap_of_one_sample_show_at_every_zoom(spike, gap, span, columns):
    times, values, kept = np.arange(100_000) / 100, np.zeros((100_000, 1)), history.History(1)
    values[gap], values[spike] = np.nan, 7
    for first in range(0, len(times), 9973):
        kept.add(times[first:][:9973], values[first:][:9973])
    around_spike, around_gap = (
        kept.between(times[at] - span / 2, times[at] + span / 2, columns) for at in (spike, gap)
    )
    assert np.nanmax(around_spike.high[around_spike.time >= times[spike] - span / 2]) == 7
    assert around_gap.broken.any() == (gap != spike)
    assert len(around_spike.time) <= columns + 3
    assert (np.diff(around_spike.time) > 0).all()


def test_what_is_no_number_is_a_gap_and_so_is_an_overrun(bus, watched):
    publisher = bus.publisher("t")
    publisher.publish_many([1, math.nan, 2, math.inf, True, None, np.float32(4), "5", 6])
    assert np.nan_to_num(line_of(watched(), "t")["last"], nan=-1).tolist() == [1, -1, 2, -1, 1, -1, 4, -1, 6]
    publisher.publish_many([7] * 1500)
    line = line_of(traffic := watched(), "t")
    assert line["broken"][8:].count(True) == 1
    assert [each["kind"] for each in traffic.latest_entries()] == ["loss"]


def test_a_topic_that_falls_silent_has_a_gap_unless_it_is_retained():
    for is_retained in (False, True):
        series = trends.Series((), 1, None)
        series.is_retained = is_retained
        for when in (1, 1.1, 1.2, 5):
            series.add(when, [0])
        course = series.course(0, 6, 100, 0)
        assert any(course["lines"][0]["broken"]) == course["is_silent"] != is_retained


def test_any_field_or_short_array_can_be_trended(bus, watched):
    args = shmbus.Args().add_string("x").add_int(3)
    bus.publish("t", {"pose": np.arange(6.0), "axes": [{"a.b": 2}], 5: True, "args": args, "long": np.zeros(99)})
    traffic = watched()
    assert traffic.latest("t")["fields"] == [("pose",), (5,), ("args", 1), ("axes", 0, "a.b")]
    courses = traffic.courses([("t", *path) for path in traffic.latest("t")["fields"]], 60, 10, None)["courses"]
    assert [list(each["newest"]) for each in courses] == [[0, 1, 2, 3, 4, 5], [1], [3], [2]]


def test_a_longer_array_keeps_the_history(bus, watched):
    bus.publisher("t").publish_many([[9], [1, 2]])
    lines = watched().courses([("t",)], 60, 10**12, None)["courses"][0]["lines"]
    assert np.nan_to_num([line["last"] for line in lines]).tolist() == [[9, 1], [0, 2]]


def test_a_topic_that_cannot_be_shown_holds_up_no_other(bus, watched, monkeypatch, caplog):
    monkeypatch.setattr(latest, "picture_in", lambda data: 1 / 0)
    bus.publish("odd", [])
    bus.publish("t", 1)
    assert watched().topics() == ["t"]
    assert "cannot show 'odd'" in caplog.text


def test_a_set_point_is_shown_exactly_and_only_while_it_is_retained(bus, served):
    server = served(set=("speed",))
    with bus.publisher("speed", retain=True) as keeper:
        keeper.publish(1234.5678)
        wait_until(lambda: server.state()["set_points"][0]["value"] == "1234.5678")
        assert "keeps its value" in server.act("set", topic="speed", value=1)[1]["error"]
        keeper.clear()
        wait_until(lambda: server.state()["set_points"][0]["value"] is None)


def trip_and_wait(parent, name):
    with shmbus.Bus(name) as bus, shmbus.Controller(bus, "oven") as oven:
        oven.event("hot", signal="t", severity="error")
        oven.start()
        oven.step({"t": 1})
        parent.receive()


@pytest.mark.crashes
def test_it_leaves_a_crashed_plants_alarms_and_carries_nothing_into_the_next_run(name, spawn, command, call):
    server, plant = command(), spawn(trip_and_wait, name)
    wait_until(lambda: server.state().get("alarms"))
    plant.kill()
    wait_until(lambda: "have died" in (server.state()["absence"] or ""))
    wait_until(lambda: not shmbus.snapshot(name).participants)
    assert "oven.hot" in call("alarms").stdout
    for _ in range(2):
        with shmbus.Bus(name) as bus:
            assert bus.read("t") is None
            bus.publisher("t", retain=True).publish(1)
            wait_until(lambda: len(shmbus.snapshot(name).subscriptions))


def test_lines_beyond_the_limit_are_refused_until_others_are_no_longer_wanted(watched, monkeypatch):
    monkeypatch.setattr(trends, "MOST_LINES", 2)
    traffic, keys = watched(), [("a",), ("b",), ("c",)]
    assert ["error" in each for each in traffic.courses(keys, 1, 1, None)["courses"]] == [False, False, True]
    monkeypatch.setattr(trends, "_KEPT_FOR", 0)
    assert "error" not in traffic.courses(keys[2:], 1, 1, None)["courses"][0]


def test_memory_stays_flat_under_a_stream_events_and_ever_new_topics(bus, watched, monkeypatch):
    monkeypatch.setattr(latest, "MOST_TOPICS", 20)
    monkeypatch.setattr(journal, "MOST_ENTRIES", 20)
    monkeypatch.setattr(journal, "_REPEATS_WITHIN", 0)
    stream, numbers, held = bus.publisher("fast"), itertools.count(), []
    with shmbus.Controller(bus, "oven") as oven:
        oven.event("part", signal="part")
        oven.start()
        tracemalloc.start()
        for _ in range(2):
            for _ in range(30):
                stream.publish_many(range(600))
                for part in (0, 1) * 3:
                    oven.step({"part": part})
                with bus.publisher(f"once.{next(numbers)}") as once:
                    once.publish("x" * 1000)
                watched().courses([("fast",)], 60, 500, None)
            own = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*/shmbus/web/*")])
            held.append(sum(trace.size for trace in own.traces))
        tracemalloc.stop()
    assert abs(held[1] - held[0]) < 8000 < held[0]


def test_arrays_are_pictures_and_no_slot_stays_held(name, bus, served):
    server = served()
    colours = np.zeros((3, 20, 30), np.uint8)
    colours[0] = 255
    bus.publish("planes", {"exposure": 1, "image": colours})
    bus.publish("depth", np.array([[-1e308, math.nan], [0, 1e308]]))
    with bus.publisher("camera", pool=2) as camera:
        camera.publish(np.zeros((1080, 1920), np.uint8))
        assert server.topic("camera")["picture"]
        wait_until(lambda: not any(holders(name)))
    pictures = [server.request("/api/picture", topic=each)[1] for each in ("planes", "depth", "camera")]
    planes, depth, large = (Image.open(io.BytesIO(each)) for each in pictures)
    assert (planes.size, planes.getpixel((0, 0))) == ((30, 20), (255, 0, 0))
    assert np.asarray(depth).tolist() == [[0, 0], [128, 255]]
    assert large.size == (640, 360)


def test_the_journal_has_events_and_responses_and_no_outputs(bus, served):
    server = served()
    with shmbus.Controller(bus, "oven") as oven:
        oven.event("hot", signal="t", above=80, context=True)
        oven.response("off", on="hot")
        oven.output("t")
        oven.start()
        oven.step({"t": 90})
        server.topic("oven.t")
        assert [(each["topic"], each["words"]) for each in server.state()["journal"]] == [
            ("oven.off", "answers hot"),
            ("oven.hot", "t 90 is above 80"),
            ("oven", "started"),
        ]


def test_nobody_waits_for_a_stopped_page_or_takes_it_for_a_subscriber(name, bus, command):
    server, publisher = command(), bus.publisher("t")
    os.kill(server.process.pid, signal.SIGSTOP)
    try:
        assert not publisher.wait_for_subscribers(timeout=0)
        bus.publisher("set", retain=True).publish(7)
        assert all(publisher.publish(number) for number in range(40_000))
        with shmbus.Controller(bus, "flat", period=0) as flat_out:
            flat_out.output("n")
            numbers = ({"n": number} for number in range(20_000))
            assert flat_out.run(lambda: next(numbers, None)).cycles == 20_000
        found = shmbus.snapshot(name)
        assert [each for each in found.findings if "silent" not in each] == []
        assert {topic.subscribers for topic in found.topics} == {0}
    finally:
        os.kill(server.process.pid, signal.SIGCONT)
    assert server.topic("flat.n", "19999")
    assert server.topic("set", "7")


def test_twenty_tabs_that_stop_reading_hold_up_no_other(bus, served):
    server = served()
    with ExitStack() as stack:
        for _ in range(20):
            tab = stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))
            tab.sendall(b"GET /assets/-/uPlot.iife.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 200)
        tracemalloc.start()
        for number in range(3):
            bus.publish("t", number)
            server.topic("t", str(number))
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert held < 20 * 1_000_000  # they have asked for 24 MB each


def test_it_neither_makes_a_bus_nor_keeps_one(name, command):
    server = command("--trend", "t")
    for value in (1, 2):
        assert server.state()["absence"] == "nothing is running on it"
        wait_until(lambda: not files_of(name))
        with shmbus.Bus(name) as bus, bus.publisher("t", retain=True) as publisher:
            assert bus.read("t") is None
            publisher.publish(value)
            wait_until(lambda: server.state()["absence"] is None)
            server.topic("t", str(value))
        wait_until(lambda: server.state()["absence"])
    assert server.course("t", span=100, columns=1000)["lines"][0]["broken"].count(True) == 2
