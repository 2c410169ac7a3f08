"""Pooled payloads through files and bridges come out in a pool again, whatever the bus's max_payload."""

import threading

import msgpack
import pytest
from mcap.reader import make_reader

import shmbus
from shmbus.links import republisher
from shmbus.links.files import replay
from shmbus.links.files.tables import RecorderTable, ReplayTable
from shmbus.links.running import run_link

from support import PATIENCE, frame, is_in_a_pool, number_in, pool_files, small_dev_shm, take, wait_until, waiting


def record(bus, file, publish, **settings):
    stopping = threading.Event()
    run_link(RecorderTable(file.name, **settings), bus, file.parent, "r", lambda: (publish(), stopping.set()), stopping)


def play(bus, file):
    return replay.replay(bus, ReplayTable(file.name, speed=0), file, lambda: None, threading.Event())


@pytest.mark.parametrize("encoding", ["msgpack", "json"])
def test_a_recording_replays_into_a_pool(bus, far, tmp_path, encoding):
    frames, file = [frame(number, 400_000) for number in range(3)], tmp_path / "run.mcap"
    record(bus, file, lambda: bus.publisher("cam", pool=8).publish_many(frames), encoding=encoding)
    subscription = far.subscribe("cam", copy=False)
    assert play(far, file)["replayed"] == 3
    assert [(number_in(each), is_in_a_pool(each)) for each in waiting(subscription)] == [(n, True) for n in range(3)]


def test_in_the_file_an_array_has_the_form_that_it_always_had(bus, tmp_path):
    record(bus, file := tmp_path / "run.mcap", lambda: bus.publisher("cam", pool=2).publish(frame(1, 8)))
    with file.open("rb") as stream:
        [(_, _, message)] = make_reader(stream).iter_messages()
    entry = msgpack.unpackb(message.data)
    assert (entry["data"].code, msgpack.unpackb(entry["data"].data)) == (1, ["<u4", [2], frame(1, 8).tobytes()])
    assert entry["pool"] == [2, 8]


def test_a_replay_with_no_pace_waits_for_slots(name, bus, far, tmp_path):
    def publish():
        for number in range(30):
            publisher.publish(frame(number))
            wait_until(lambda: not shmbus.snapshot(name, details=False).subscriptions[0].fill)
        stopping.set()

    publisher, stopping, file = bus.publisher("cam", pool=2), threading.Event(), tmp_path / "run.mcap"
    run_link(RecorderTable(file.name), bus, tmp_path, "r", threading.Thread(target=publish).start, stopping)
    subscription, playing = far.subscribe("cam"), threading.Thread(target=play, args=(far, file))
    playing.start()
    assert [number_in(each.data) for each in take(subscription, 30)] == list(range(30))
    playing.join()


def test_a_pool_that_does_not_fit_at_the_replay_is_a_loss_and_the_rest_goes_on(name, bus, spawn, tmp_path):
    def replay_in_little_memory(_):
        small_dev_shm("5m")
        with shmbus.Bus(name) as own:
            subscription = own.subscribe("**")
            with pytest.raises(shmbus.Damaged, match="not all"):
                play(own, file)
            return waiting(subscription)

    file = tmp_path / "run.mcap"
    record(bus, file, lambda: (bus.publisher("cam", pool=8).publish(bytes(2 << 20)), bus.publish("note", "after")))
    assert spawn(replay_in_little_memory).result() == [("missed", 1), "after"]


def test_a_bridge_makes_a_pool_for_each_far_publisher_up_to_a_limit(bus, far, server, link, monkeypatch):
    monkeypatch.setattr(republisher, "MAX_POOLS", 2)
    server.start()
    subscription = far.subscribe("cam", copy=False)
    link(far, incoming=("cam",)), link(bus, outgoing=("cam",))
    for number in range(6):
        with bus.publisher("cam", pool=4) as publisher:
            publisher.publish({"image": frame(number, 900_000)})
        image = subscription.receive(PATIENCE).data["image"]
        assert (number_in(image), is_in_a_pool(image)) == (number, True)
    wait_until(lambda: len(pool_files(far.name)) == 2)


def test_pools_in_use_are_not_closed_to_make_room_for_each_other(bus, far, tmp_path, monkeypatch):
    def publish():
        publishers = [bus.publisher(f"cam.{number}", pool=8) for number in range(3)]
        for number in range(2):
            for publisher in publishers:
                publisher.publish(frame(number))

    monkeypatch.setattr(republisher, "MAX_POOL_MEMORY", 900_000)
    monkeypatch.setattr(republisher, "_IDLE_NS", PATIENCE * 10**9)
    record(bus, file := tmp_path / "run.mcap", publish)
    subscription = far.subscribe("cam.*")
    play(far, file)
    assert [each.seq for each in take(subscription, 6)] == [1, 1, 1, 2, 2, 2]
