"""Views never change, nobody starves, and memory comes back, whoever is killed, stopped, forked or greedy."""

import gc
import itertools
import os
import signal
import time

import pytest

import shmbus
from shmbus.shm.pools import MAX_ORPHANS

from support import (
    PATIENCE,
    bytes_used,
    frame,
    frames_waiting,
    holders,
    is_in_a_pool,
    number_in,
    pool_files,
    pool_mappings,
    sized,
    small_dev_shm,
    wait_until,
    waiting,
)


def hoard(parent, name, count):
    """Keeps the next `count` frames, and says what they are whenever it is asked."""
    with shmbus.Bus(name, participant="hoarder") as bus:
        subscription, kept = bus.subscribe("cam", copy=False), []
        parent.send()
        while len(kept) < count:
            kept.append(subscription.receive(PATIENCE).data)
            parent.send()
        subscription.close()
        while parent.receive():
            parent.send(list(map(number_in, kept)))


def start_hoarder(spawn, name, publisher, numbers):
    child = spawn(hoard, name, len(numbers))
    child.receive()
    for number in numbers:
        publisher.publish(frame(number))
        child.receive()
    return child


def test_a_slice_outlasts_everything_that_it_came_from(name, bus):
    publisher = bus.publisher("cam", pool=4)
    with shmbus.Bus(name) as own:
        subscription = own.subscribe("cam", copy=False)
        publisher.publish({"image": frame(7)})
        part = subscription.receive(0).data["image"][100:200]
    del own, subscription
    gc.collect()
    publisher.publish_many(map(frame, range(1000)))
    assert holders(name) == {None: 1}
    bus.close()
    assert (number_in(part), is_in_a_pool(part)) == (7, True)
    del part
    assert pool_mappings() == []


def test_one_that_keeps_every_frame_holds_a_few_slots_and_leaves_views_to_others(name, bus):
    greedy, modest = (bus.subscribe("cam", copy=False) for _ in range(2))
    kept = []
    for numbers in (range(20), range(20, 40)):  # a new pool brings no new share
        with bus.publisher("cam", pool=8) as publisher:
            for number in numbers:
                publisher.publish(frame(number))
                kept.append(greedy.receive(0).data)
                assert is_in_a_pool(modest.receive(0).data)
    assert list(map(number_in, kept)) == list(range(40))
    assert list(map(is_in_a_pool, kept)) == [True] * 3 + [False] * 37
    assert not any(each.flags.writeable for each in kept)


@pytest.mark.parametrize("slots", [1, 2, 3, 8])
def test_no_number_of_stopped_readers_takes_every_slot(name, bus, spawn, slots):
    publisher = bus.publisher("cam", pool=slots)
    children = [start_hoarder(spawn, name, publisher, [2 * number, 2 * number + 1]) for number in range(6)]
    for child in children:
        child.stop()
    assert shmbus.snapshot(name).pools[0].held == {1: 0, 2: 1, 3: 2, 8: 5}[slots]
    subscription = bus.subscribe("cam", copy=False)
    for number in range(100, 200):
        assert publisher.publish(frame(number))
        assert frames_waiting(subscription) == [number]
    for number, child in enumerate(children):
        child.resume()
        child.send(True)
        assert child.receive() == [2 * number, 2 * number + 1]


def test_a_killed_readers_slots_are_free_at_once(name, bus, spawn):
    publisher = bus.publisher("cam", pool=4)
    for number in range(40):
        child = start_hoarder(spawn, name, publisher, [number, number])
        assert holders(name) == {"hoarder": 2}
        child.kill()
        assert holders(name) == {}


def test_a_publisher_killed_in_mid_frame_again_and_again_tears_nothing_and_leaves_nothing(name, bus, spawn):
    def die_in_a_loan(_, number):
        publisher = shmbus.Bus(name).publisher("cam", pool=4)
        publisher.publish(frame(number))
        with publisher.loan(25_000, "u4") as array:
            array[:1000] = 9999
            os.kill(os.getpid(), signal.SIGKILL)

    subscription = bus.subscribe("cam", copy=False)
    for number in range(sized(60, 200)):
        child = spawn(die_in_a_loan, number)
        assert child.wait() == -signal.SIGKILL
        assert frames_waiting(subscription) == [number]
        child.close()
    wait_until(lambda: not pool_files(name) and not pool_mappings(), "the pools to go")


def test_a_forked_child_keeps_its_views_and_touches_no_pin(name, bus, spawn):
    def hold_and_fork(parent):
        subscription = shmbus.Bus(name, participant="reader").subscribe("cam", copy=False)
        parent.send()
        view = subscription.receive(PATIENCE).data
        if (brief := os.fork()) == 0:
            del view
            os._exit(0)
        os.waitpid(brief, 0)
        if os.fork() == 0:
            parent.send()
            parent.receive()
            return number_in(view)
        signal.pause()

    publisher, child = bus.publisher("cam", pool=4), spawn(hold_and_fork)
    child.receive()
    publisher.publish(frame(7))
    child.receive()
    assert holders(name) == {"reader": 1}
    child.kill()
    assert holders(name) == {}
    publisher.publish_many(map(frame, range(10)))
    child.send()
    assert child.receive() == 7


def test_a_reader_that_gets_no_pin_still_gets_frames_from_a_flood(name, bus, spawn):
    def flood(parent):
        with shmbus.Bus(name) as own:
            publisher, image = own.publisher("cam", pool=4), frame(0, 2_000_000)
            publisher.publish_many([image, image])
            parent.receive()
            for number in itertools.takewhile(lambda _: not parent.poll(), itertools.count(1)):
                image[:] = number
                publisher.publish(image)

    greedy, child = bus.subscribe("cam", copy=False), spawn(flood)
    kept, subscription = [greedy.receive(PATIENCE).data for _ in range(2)], bus.subscribe("cam", copy=False)
    child.send()
    arrivals = (each for each in iter(lambda: subscription.receive(PATIENCE), None) if not each.missed)
    assert all(number_in(each.data) == each.seq - 2 for each in itertools.islice(arrivals, 20))
    child.send()
    child.result()
    assert list(map(number_in, kept)) == [0, 0]


def test_a_departed_publishers_frames_wait_for_a_durable_reader_and_then_their_pool_goes(name, bus, via):
    bus.subscribe("cam", durable="logger").close()
    with shmbus.Bus(name, via=via) as camera:
        camera.publisher("cam", pool=4).publish_many(map(frame, range(6)))
    wait_until(lambda: shmbus.snapshot(name).subscriptions[0].fill == 6)
    subscription = bus.subscribe("cam", durable="logger")
    assert frames_waiting(subscription) == [("missed", 2), 2, 3, 4, 5]
    wait_until(lambda: not pool_files(name) and not pool_mappings(), "the pool to go")
    subscription.delete()


def test_a_pool_waits_for_a_dispatcher_that_is_down(name, bus, request):
    subscription = bus.subscribe("cam")
    with shmbus.Bus(name, via="main") as camera:
        camera.publisher("cam", pool=2).publish(frame(1))
    request.getfixturevalue("dispatcher")
    assert number_in(subscription.receive(PATIENCE).data) == 1


def test_a_closed_publishers_pool_goes_though_its_bus_stays(name, bus, via):
    subscription = bus.subscribe("cam")
    with shmbus.Bus(name, via=via) as camera:
        with camera.publisher("cam", pool=2) as publisher:
            publisher.publish(frame(1))
        assert number_in(subscription.receive(PATIENCE).data) == 1
        wait_until(lambda: not pool_files(name), "the pool to go")


@pytest.mark.parametrize(("overflow", "kept"), [("overrun", MAX_ORPHANS), ("block", 10)])
def test_restarts_cannot_fill_the_memory_for_a_reader_that_is_not_waited_for(name, bus, overflow, kept):
    subscription = bus.subscribe("cam", overflow=overflow)
    for number in range(10):
        with bus.publisher("cam", pool=2) as publisher:
            publisher.publish(frame(number))
    assert len(pool_files(name)) == kept
    arrived = frames_waiting(subscription)
    assert arrived[-kept:] == list(range(10 - kept, 10))
    assert sum(count for _, count in arrived[:-kept]) == 10 - kept


def test_dropped_publishers_keep_no_pools(name, bus):
    for _ in range(20):
        bus.publisher("cam", pool=2).publish(frame(1))
    wait_until(lambda: len(pool_files(name)) <= 1, "the pools to go")
    assert waiting(bus.subscribe("cam")) == []


def test_subscribing_anew_for_each_frame_brings_no_more_slots(name, bus):
    publisher, kept = bus.publisher("cam", pool=64), []
    for number in range(40):
        with bus.subscribe("cam", copy=False) as subscription:
            publisher.publish(frame(number, 400))
            kept.append(subscription.receive(0).data)
    assert holders(name) == {"test": 16}


def test_a_newcomer_that_has_shelved_a_departed_senders_rings_leaves_its_pool_alone(name, bus):
    subscription = bus.subscribe("cam", overflow="block")
    with shmbus.Bus(name) as camera:
        camera.publisher("cam", pool=4).publish_many(map(frame, range(3)))
    for number in range(300):  # enough history for a snapshot
        bus.publisher(f"other.{number}").close()
    with shmbus.Bus(name) as newcomer:
        newcomer.publisher("other", pool=2).close()
    assert frames_waiting(subscription) == [0, 1, 2]


def test_what_is_left_of_a_pool_keeps_one_slot_at_most_and_a_successor_has_the_rest_at_once(name, spawn):
    def make(bus):
        return bus.publisher("cam", pool=8, pool_size=1 << 20)

    def restart(_):
        small_dev_shm("14m")
        with shmbus.Bus(name) as bus:
            subscription = bus.subscribe("cam", copy=False)
            with make(bus) as publisher, publisher.loan(100, "u4") as array:
                array[:] = 7
            view = subscription.receive(0).data
            if (doomed := os.fork()) == 0:
                make(shmbus.Bus(name)), os.kill(os.getpid(), signal.SIGKILL)
            assert os.waitpid(doomed, 0)[1] == signal.SIGKILL
            with make(bus):
                return number_in(array), number_in(view), bytes_used(name) >> 20

    assert spawn(restart).result() == (7, 7, 9)


@pytest.mark.parametrize("overflow", ["overrun", "block"])
def test_a_publish_within_a_publish_gets_a_slot(name, bus, overflow, monkeypatch):
    def publish_amid_rerouting(emitter):
        monkeypatch.undo()
        emitter.reroute()
        assert publisher.publish(frame(1))

    subscription, publisher = bus.subscribe("cam", overflow=overflow), bus.publisher("cam", pool=1, block_timeout=0)
    bus.subscribe("other")
    monkeypatch.setattr(type(publisher._inner), "reroute", publish_amid_rerouting)
    assert publisher.publish(frame(2))
    assert frames_waiting(subscription) == [("missed", 1), 1]


def test_copies_that_tear_in_one_pool_cost_nothing_of_another(name, bus, spawn):
    def publish(_):
        with shmbus.Bus(name) as own:
            preview, image = own.publisher("cam.preview", pool=1, block_timeout=0), frame(1, 8 << 20)
            kept = own.publisher("cam.kept", pool=256)
            for first in range(0, 200, 4):
                for _ in range(5):
                    preview.publish(image)
                    time.sleep(0.0003)
                kept.publish_many(range(first, first + 4))

    subscription, kept = bus.subscribe("cam.*", overflow="block"), []
    child = spawn(publish)
    while 199 not in kept:
        if (occurrence := subscription.receive(PATIENCE)).topic == "cam.kept":
            kept.append(occurrence.data)
    child.result()
    assert kept == list(range(200))
