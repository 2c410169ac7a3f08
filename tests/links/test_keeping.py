"""Recording to many files: split, or around triggers."""

import os
import random
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from mcap.reader import make_reader

import shmbus
from shmbus.links.files import black_box, corrections, recorder
from shmbus.links.files.messages import Message
from shmbus.links.files.shelf import Shelf
from shmbus.links.files.tables import RecorderTable
from shmbus.links.tally import Tally

from support import wait_until

SECOND = 10**9


@contextmanager
def recording(bus, folder, file="run-{time}.mcap", **settings):
    table, ready, stopping, tallies = RecorderTable(file, **settings), threading.Event(), threading.Event(), []
    table.check(folder)
    thread = threading.Thread(
        target=lambda: tallies.append(recorder.record(bus, table, table.path(folder), ready.set, stopping))
    )
    thread.start()
    try:
        wait_until(ready.is_set)
        yield tallies
    finally:
        stopping.set()
        thread.join()


def contents(folder):
    return [list(shmbus.read_mcap(path)) for path in sorted(folder.glob("run-*Z.mcap"))]


@pytest.mark.parametrize("encoding", ["msgpack", "json"])
def test_a_1_khz_stream_split_into_20_files_has_each_occurrence_once(bus, tmp_path, encoding):
    bus.publisher("setpoint", retain=True).publish(b"first")
    with (
        recording(bus, tmp_path, split_time=0.02, encoding=encoding) as tallies,
        shmbus.Controller(bus, "rig", period=0.001) as rig,
    ):
        rig.output("n")
        numbers = ({"n": number} for number in range(500))
        rig.run(lambda: next(numbers, None))
    files = contents(tmp_path)
    assert tallies[0]["files"] == len(files) >= 20
    assert [each.data for file in files for each in file if each.topic == "rig.n"] == list(range(500))
    assert {(file[0].topic, file[0].data, file[0].retained) for file in files} == {("setpoint", b"first", True)}
    assert max(file[-1].monotonic_ns - file[1].monotonic_ns for file in files) < 0.02 * SECOND


@pytest.mark.parametrize("noise", [0, 100])
def test_files_are_split_near_their_size_and_begin_with_the_state_of_that_moment(bus, tmp_path, noise):
    stream, state, chance = bus.publisher("n"), bus.publisher("state", retain=True), random.Random(1)
    with recording(bus, tmp_path, split_size="20kB"):
        for number in range(5000):
            (stream if number % 100 else state).publish([number, chance.randbytes(noise)])
    files, sizes = contents(tmp_path), [path.stat().st_size for path in sorted(tmp_path.iterdir())]
    assert [each.data[0] for file in files for each in file if not each.retained] == list(range(5000))
    assert len(files) > 3
    assert all(17_000 < size < 23_000 for size in sizes[:-1])
    for first, second, *_ in files[1:]:
        assert (first.retained, first.data[0]) == (True, (second.data[0] - 1) // 100 * 100)


def test_a_cleared_value_begins_no_later_file(bus, tmp_path, monkeypatch):
    monkeypatch.setattr(corrections, "_LOOK_EVERY", 0)
    with recording(bus, tmp_path, split_time=0.01), bus.publisher("trip", retain=True) as trip:
        trip.publish(1)

        def newest_begins_with(topic):
            bus.publish("n")
            paths = sorted(tmp_path.iterdir())
            return len(paths) > 2 and next(shmbus.read_mcap(paths[-2])).topic == topic

        wait_until(lambda: newest_begins_with("trip"))
        trip.clear()
        wait_until(lambda: newest_begins_with("n"))


def test_keep_removes_only_its_own_oldest_even_from_an_earlier_run(bus, tmp_path):
    with recording(bus, tmp_path, keep=1, topics=("other",)):
        bus.publish("other")
    others = [*tmp_path.iterdir(), tmp_path / "run-20000101T000000.000Z.mcap", tmp_path / "run-notes.mcap"]
    for path in others[1:]:
        path.write_text("mine")
    for run in range(2):
        with recording(bus, tmp_path, split_size=1000, keep=3, encoding=["json", "msgpack"][run]):
            bus.publisher("n").publish_many([run, number, os.urandom(1000)] for number in range(5 - 3 * run))
    with recording(bus, tmp_path, keep=3), bus.publisher("n"):
        pass  # with nothing to write
    own = sorted(set(tmp_path.iterdir()) - set(others))
    assert [each.data[:2] for path in own for each in shmbus.read_mcap(path)] == [[0, 4], [1, 0], [1, 1]]
    assert all(path.exists() for path in others)


def test_a_black_box_writes_nothing_until_its_trigger_and_ends_its_file_in_silence(bus, tmp_path):
    trip = bus.publisher("trip", retain=True)
    trip.publish("old")
    with recording(bus, tmp_path, topics=("n",), trigger=("trip",), after=0.05):
        bus.publisher("n").publish_many(range(3))
        bus.publish("other")
        wait_until(lambda: shmbus.snapshot(bus.name).subscriptions[0].received >= 3)
        assert list(tmp_path.iterdir()) == []
        trip.publish("new")
        wait_until(lambda: any(path.read_bytes().endswith(b"MCAP0\r\n") for path in tmp_path.iterdir()))
    assert [[each.data for each in file] for file in contents(tmp_path)] == [["old", 0, 1, 2, "new"]]


def test_a_retained_trigger_that_an_overrun_hid_still_triggers(bus, tmp_path, monkeypatch):
    monkeypatch.setattr(corrections, "_LOOK_EVERY", 0)
    table, stopping = RecorderTable("run-{time}.mcap", trigger=("trip",), depth=4), threading.Event()

    def publish():
        bus.publisher("n").publish_many(range(9))
        bus.publisher("trip", retain=True).publish(1)
        threading.Thread(target=lambda: (wait_until(lambda: any(tmp_path.iterdir())), stopping.set())).start()

    assert recorder.record(bus, table, table.path(tmp_path), publish, stopping)["missed"] == 7
    assert [each.topic for each in contents(tmp_path)[0]] == ["n"] * 3 + [shmbus.OVERRUN, "trip"]


def seconds_kept(folder, trips, late=0, **settings):
    """Of a stream with one message a second, and a trigger in these, which comes `late`."""
    table, tally = RecorderTable("run-{time}.mcap", trigger=("trip",), **settings), Tally()
    shelf = Shelf(table.path(folder), {"encoding": "msgpack"}, table.keep, tally)
    box = black_box.BlackBox(shelf, table, tally, lambda: SimpleNamespace(is_dispatched=lambda: True))
    arrivals = sorted((second + late * (second in trips), second) for second in range(105))
    for first in range(0, 105, 7):
        batch = [
            Message(
                "trip" if own in trips else "n", (1000 + at) * SECOND, (1000 + own) * SECOND, b"x" * 600, is_news=True
            )
            for at, own in arrivals[first : first + 7]
        ]
        box.add(batch, batch[-1].own_time)
    box.finish()
    found = []
    for path in sorted(folder.iterdir()):
        with path.open("rb") as file:
            found.append([each.log_time // SECOND - 1000 for _, _, each in make_reader(file).iter_messages()])
    return found


@pytest.mark.parametrize(
    ("trips", "windows"),
    [([20], [(15, 23)]), ([20, 23, 25], [(15, 28)]), ([20, 24], [(15, 23), (19, 27)]), ([2, 103], [(0, 5), (98, 104)])],
)
def test_a_file_runs_from_before_its_first_trigger_to_after_its_last(tmp_path, trips, windows):
    assert seconds_kept(tmp_path, trips, before=5, after=3) == [list(range(a, b + 1)) for a, b in windows]


def test_it_says_when_its_memory_has_cut_before_short(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(black_box, "MAX_MEMORY", 4000)
    assert seconds_kept(tmp_path, [20], before=10, after=0) == [[17, 18, 19, 20]]
    assert "`before` is cut short" in caplog.text


def test_a_late_trigger_has_the_window_of_its_own_time_or_says_why_not(tmp_path, caplog):
    assert seconds_kept(tmp_path, [20], late=8, before=5, after=3) == [list(range(15, 24))]
    assert "cut short" not in caplog.text
    (other := tmp_path / "other").mkdir()
    assert seconds_kept(other, [20], late=13, before=5, after=3) == [list(range(18, 24))]
    assert "the trigger came late" in caplog.text


def test_keep_spares_the_files_of_the_trip_in_hand(tmp_path):
    kept = seconds_kept(tmp_path, [20, 60], before=4, after=3, split_time=2, keep=2)
    assert kept == [[56, 57], [58, 59], [60, 61], [62, 63]]


def test_keep_spares_a_file_that_another_recorder_is_writing(bus, tmp_path):
    with recording(bus, tmp_path, keep=1):
        bus.publish("n", 1)
        wait_until(lambda: any(path.stat().st_size for path in tmp_path.iterdir()))
        with recording(bus, tmp_path, keep=1):
            bus.publish("n", 2)
    assert [[each.data for each in file] for file in contents(tmp_path)] == [[1, 2], [2]]


def test_a_black_box_saves_before_at_once_and_waits_for_a_dispatchers_backlog(name, bus, tmp_path):
    def written():
        return [each.topic for file in contents(tmp_path) for each in file]

    with shmbus.Bus(name, via="main") as producer, recording(bus, tmp_path, trigger=("trip",), after=0):
        producer.publish("held")
        bus.publish("trip")
        wait_until(lambda: any(path.stat().st_size for path in tmp_path.iterdir()) and written() == ["trip"])
        for number in range(1, 4):
            bus.publish("later")
            wait_until(lambda: shmbus.snapshot(name).subscriptions[0].received > number)  # noqa: B023
        with shmbus.Dispatcher(bus, "main") as dispatcher:
            (thread := threading.Thread(target=dispatcher.run)).start()
            wait_until(lambda: written() == ["trip", "held"])
        thread.join()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("run.mcap --trigger a", "needs {time}"),
        ("run.mcap --split-time 1s", "needs {time}"),
        ("{time} --before 1s", "without a trigger"),
        ("{time} --trigger a --after inf", "finite"),
        ("{time} --trigger a --count 1", "leave one out"),
        ("{time} --trigger a..b", "empty part"),
        ("{time} --split-size 100", "1 kB or more"),
        ("{time} --split-size lots", "such as"),
        ("{time} --split-time 0", "10ms or more"),
        ("{time} --split-time 1s --keep 0", "keep"),
    ],
)
def test_mistakes_are_refused(call, tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    result = call("record", *options.split())
    assert (result.exit_code, words in result.stderr, list(tmp_path.iterdir())) == (2, True, [])


def test_an_event_that_only_goes_on_after_a_restart_is_no_trigger(bus, tmp_path):
    with recording(bus, tmp_path, trigger=("oven.hot",)):
        bus.publisher("oven.hot", retain=True).publish({"cycle": 1, "continued": True})
    assert list(tmp_path.iterdir()) == []
