"""What a pooled publisher sends arrives as any other's does: as views, as copies, or counted in an overrun."""

import asyncio
import dataclasses
import json
import threading

import numpy
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shmbus
from shmbus.native._core import payload_of

from support import (
    PATIENCE,
    bytes_used,
    frame,
    frames_waiting,
    holders,
    is_in_a_pool,
    number_in,
    take,
    wait_until,
    waiting,
)


@dataclasses.dataclass
class Shot:
    image: numpy.ndarray
    exposure: float


def test_arrays_at_any_depth_are_views_or_copies_as_the_subscription_says(name, bus, via):
    viewing, copying = bus.subscribe("cam", copy=False), bus.subscribe("cam")
    image, odd = numpy.arange(1 << 20, dtype="f8").reshape(1024, -1), numpy.arange(3, dtype="i2")
    with shmbus.Bus(name, via=via) as camera:
        camera.publisher("cam", pool=8).publish({"x": "y" * 7, "image": image, "more": [odd, Shot(image.T[:5], 0.5)]})
        for subscription, is_view in ((viewing, True), (copying, False)):
            data = subscription.receive(PATIENCE).data
            for got, sent in ((data["image"], image), (data["more"][0], odd), (data["more"][1]["image"], image.T[:5])):
                assert numpy.array_equal(got, sent)
                assert (is_in_a_pool(got), got.flags.writeable, got.flags.aligned) == (is_view, not is_view, True)
    with pytest.raises(ValueError, match="WRITEABLE"):
        bus.publisher("cam", pool=2).publish(odd) and viewing.receive(0).data.setflags(write=True)


def test_raw_bytes_are_a_read_only_memoryview_or_bytes(bus):
    viewing, copying = bus.subscribe("cam", copy=False), bus.subscribe("cam")
    sent = bytes(range(256)) * 8192
    bus.publisher("cam", pool=4).publish_many([bytearray(sent), b""])
    views, copies = waiting(viewing), waiting(copying)
    assert [(type(each), each.readonly, bytes(each)) for each in views] == [(memoryview, True, each) for each in copies]
    assert [(type(each), each) for each in copies] == [(bytes, sent), (bytes, b"")]
    assert is_in_a_pool(views[0])


def test_unpooled_payloads_arrive_as_ever_with_copy_false(bus):
    subscription = bus.subscribe("t", copy=False)
    bus.publisher("t").publish_many([b"raw", frame(1)])
    raw, array = waiting(subscription)
    assert (type(raw), array.flags.writeable) == (bytes, True)


def test_a_typed_field_is_a_view_and_handlers_and_asyncio_get_them_too(name, bus):
    def handle(occurrence):
        seen.append(is_in_a_pool(occurrence.data.image))

    async def handle_async(occurrence):
        handle(occurrence)

    async def receive():
        handle(await subscription.receive_async(PATIENCE))

    seen, options = [], {"copy": False, "type": Shot}
    subscription = bus.subscribe("cam", **options)
    bus.on("cam", handle, **options)
    bus.on("cam", handle_async, **options)
    bus.publisher("cam", pool=8, type=Shot).publish(Shot(frame(1), 0.1))
    asyncio.run(receive())
    bus.start()
    wait_until(lambda: len(seen) == 3 and not holders(name), "idle handlers to hold nothing")
    assert seen == [True] * 3


@pytest.mark.parametrize("copy", [True, False])
def test_what_files_and_bridges_get_is_the_same_as_from_a_ring(bus, copy):
    subscription = bus.subscribe("t", copy=copy)
    value = {"a": [numpy.arange(1, dtype="u1"), numpy.zeros((0, 3))], "b": frame(7), "c": numpy.float32(2)}
    bus.publisher("t", pool=2).publish(value)
    bus.publish("t", value)
    pooled, plain = map(payload_of, take(subscription, 2))
    assert pooled == plain


def test_it_enlarges_no_ring_and_ignores_max_payload(name):
    with shmbus.Bus(name, max_payload=1) as bus:
        subscriptions = [bus.subscribe("cam", buffer=4096) for _ in range(3)]
        bus.publisher("cam", pool=2).publish(frame(1, 8 << 20))
        assert [frames_waiting(each) for each in subscriptions] == [[1]] * 3
        assert 16 << 20 < bytes_used(name) < 17 << 20


@pytest.mark.parametrize("overflow", ["overrun", "drop_oldest"])
def test_payloads_whose_slots_were_reused_make_one_overrun(name, bus, overflow):
    subscription, publisher = bus.subscribe("cam", overflow=overflow), bus.publisher("cam", pool=4)
    assert publisher.publish_many(map(frame, range(50))) == 50
    assert frames_waiting(subscription) == [("missed", 46), 46, 47, 48, 49]
    [listed] = shmbus.snapshot(name).subscriptions
    assert (listed.received, listed.missed) == (4, 46)


@given(
    slots=st.integers(1, 9),
    depth=st.integers(1, 12),
    overflow=st.sampled_from(["overrun", "drop_oldest"]),
    steps=st.lists(
        st.tuples(st.sampled_from(["publish", "loan", "keep", "take", "drop"]), st.integers(0, 2)), max_size=60
    ),
)
def test_any_sequence_accounts_for_everything_and_changes_no_view(bus, slots, depth, overflow, steps):
    def receive(reader):
        if occurrence := subscriptions[reader].receive(0):
            counts[reader] += occurrence.missed or 1
            if not occurrence.missed:
                assert number_in(occurrence.data) == occurrence.seq == counts[reader]
                return occurrence.seq, occurrence.data[1:]
        return occurrence

    subscriptions = [bus.subscribe("cam", copy=False, depth=depth, overflow=overflow) for _ in range(3)]
    published, counts, kept = 0, [0, 0, 0], [[], [], []]
    with bus.publisher("cam", pool=slots) as publisher:
        for step, reader in steps:
            published += step in ("publish", "loan")
            if step == "publish":
                publisher.publish(frame(published, 400))
            elif step == "loan":
                with publisher.loan(100, "u4") as array:
                    array[:] = published
                kept[reader].append((published, array))
            elif step == "drop":
                kept[reader].clear()
            elif isinstance(taken := receive(reader), tuple) and step == "keep":
                kept[reader].append(taken)
            assert all(number_in(view) == number for each in kept for number, view in each)
    for reader, subscription in enumerate(subscriptions):
        while receive(reader):
            pass
        subscription.close()
    assert counts == [published] * 3


@pytest.mark.parametrize("options", [{"copy": False}, {"copy": True}, {"durable": "logger"}], ids=str)
def test_a_block_subscription_loses_nothing(name, bus, spawn, options):
    def flood(_):
        with shmbus.Bus(name) as own:
            publisher = own.publisher("cam", pool=3)
            for number in range(0, 300, 2):
                publisher.publish(frame(number))
                with publisher.loan(25_000, "u4") as array:
                    array[:] = number + 1

    subscription = bus.subscribe("cam", overflow="block", **options)
    child = spawn(flood)
    assert [number_in(subscription.receive(PATIENCE).data) for _ in range(300)] == list(range(300))
    child.result()
    subscription.delete()


def test_past_block_timeout_it_overwrites_until_the_reader_moves(name, bus, caplog):
    subscription = bus.subscribe("cam", overflow="block")
    bus.publisher("cam", pool=2, block_timeout=0.01).publish_many(map(frame, range(20)))
    assert frames_waiting(subscription) == [("missed", 18), 18, 19]
    assert len([each for each in caplog.messages if "made no room" in each]) == 1


def test_through_a_dispatcher_even_block_does_not_make_the_publisher_wait(name, bus, dispatcher):
    subscription = bus.subscribe("cam", overflow="block")
    with shmbus.Bus(name, via="main") as camera:
        camera.publisher("cam", pool=2).publish_many(map(frame, range(10)))
        wait_until(lambda: shmbus.snapshot(name).subscriptions[0].fill == 10)
        assert frames_waiting(subscription) == [("missed", 8), 8, 9]


def test_a_batch_of_large_copies_is_bounded(bus):
    subscription = bus.subscribe("cam")
    bus.publisher("cam", pool=3).publish_many([bytes(40 << 20)] * 3)
    assert [len(subscription.receive_many(timeout=0)) for _ in range(2)] == [2, 1]


def test_threads_may_share_both_ends(bus):
    def publish(first):
        for number in range(first, first + 40):
            publisher.publish(frame(number, 600_000))

    def receive():
        for occurrence in subscription:
            seen.append((occurrence.seq, number_in(occurrence.data)))

    subscription, publisher, seen = bus.subscribe("cam", overflow="block"), bus.publisher("cam", pool=2), []
    threads = [threading.Thread(target=publish, args=(first,)) for first in range(0, 160, 40)]
    threads += [threading.Thread(target=receive) for _ in range(3)]
    for thread in threads:
        thread.start()
    wait_until(lambda: len(seen) == 160)
    subscription.close()
    for thread in threads:
        thread.join()
    assert [sorted(each) for each in zip(*seen, strict=True)] == [list(range(1, 161)), list(range(160))]


def test_status_shows_each_pool_and_who_holds_its_slots(name, bus, call):
    publisher = bus.publisher("cam", pool=8, pool_size=1 << 20)
    with shmbus.Bus(name, participant="viewer") as viewer:
        subscription = viewer.subscribe("cam", copy=False)
        publisher.publish_many(map(frame, range(2)))
        views = waiting(subscription)
        assert ["cam", "test", "8", "1", "MiB", "2", "viewer", "2"] in map(
            str.split, call("status").stdout.splitlines()
        )
    [pool] = json.loads(call("status", "--json").stdout)["pools"]
    assert (pool["topic"], pool["slots"], pool["pool_size"], pool["held"]) == ("cam", 8, 1 << 20, len(views))
    assert [(each["participant"], each["slots"]) for each in pool["holders"]] == [(None, [0, 1])]
