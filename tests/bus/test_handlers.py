"""Handlers: in this thread, in the background, and once per scan."""

import asyncio
import queue
import sys
import threading

import pytest

import shmbus
from shmbus.bus.handlers import Handlers

from support import PATIENCE, internal_publisher, take, wait_until, waiting


def test_handlers_run_in_arrival_order_across_registrations(name, bus, via):
    seen = []

    @bus.on("even")
    def even(occurrence):
        seen.append(occurrence.data)

    def odd(occurrence):
        seen.append(occurrence.data)
        if occurrence.data == 2999:
            bus.stop()

    bus.on("odd", odd, depth=2000)
    assert even.__name__ == "even"
    with shmbus.Bus(name, via=via) as producer:
        thread = threading.Thread(target=lambda: [producer.publish(("even", "odd")[n % 2], n) for n in range(3000)])
        thread.start()
        bus.run()
        thread.join()
    assert seen == list(range(3000))


def test_run_pending_handles_only_what_waits_now(bus):
    seen = []
    bus.on("n", lambda occurrence: (seen.append(occurrence.data), bus.publish("n", occurrence.data + 10)))
    assert bus.run_pending() == 0
    bus.publish("n", 1)
    bus.publish("n", 2)
    assert (bus.run_pending(), seen) == (2, [1, 2])
    assert (bus.run_pending(), seen) == (2, [1, 2, 11, 12])


def test_a_background_thread_starts_stops_and_starts_again(bus):
    threads = queue.Queue()
    bus.on("n", lambda _: threads.put(threading.current_thread()))
    for _ in range(3):
        bus.publish("n")
        bus.start()
        bus.start()
        thread = threads.get(timeout=PATIENCE)
        assert thread is not threading.current_thread()
        assert bus.run_pending() == 0
        with pytest.raises(shmbus.Duplicate):
            bus.run()
        bus.stop()
        bus.stop()
        assert not thread.is_alive()


@pytest.mark.parametrize("end", ["stop", "close"])
def test_run_ends_from_another_thread_however_early(name, end):
    for _ in range(20):
        with shmbus.Bus(name) as bus:
            bus.on("n", print)

            def run(bus=bus):
                try:
                    bus.run()
                except shmbus.Closed:
                    assert end == "close"

            thread = threading.Thread(target=run)
            thread.start()
            getattr(bus, end)()
            thread.join(PATIENCE)
            assert not thread.is_alive()


def test_a_handler_that_raises_is_logged_and_counted_and_the_rest_go_on(bus, caplog):
    seen = []
    failing = bus.on("n", lambda occurrence: 1 / occurrence.data)
    bus.on("n", lambda occurrence: seen.append(occurrence.data))
    bus.publisher("n").publish_many([0, 1, 0])
    bus.run_pending()
    assert (failing.errors, seen) == (2, [0, 1, 0])
    assert "ZeroDivisionError" in caplog.text


def test_registering_and_closing_inside_a_handler(bus):
    seen = []

    def once(occurrence):
        seen.append(("once", occurrence.data))
        registration.close()
        bus.on("n", lambda later: seen.append(("later", later.data)))

    registration = bus.on("n", once)
    bus.publisher("n").publish_many([1, 2])
    bus.run_pending()
    bus.publish("n", 3)
    bus.run_pending()
    registration.close()
    assert seen == [("once", 1), ("later", 3)]


def test_overruns_reach_their_handler_or_else_the_log(bus, caplog):
    seen, publisher = [], bus.publisher("n")
    bus.on("n", lambda occurrence: seen.append(occurrence.data), depth=2)
    with bus.on(shmbus.OVERRUN, lambda overrun: seen.append(("missed", overrun.missed))):
        publisher.publish_many(range(5))
        bus.run_pending()
    assert (seen, caplog.text) == ([0, ("missed", 4)], "")
    publisher.publish_many(range(6))
    bus.run_pending()
    assert "missed 5 occurrences from 'test'" in caplog.text


def test_a_durable_handler_that_did_not_finish_gets_its_occurrence_again(bus):
    registration = bus.on("n", lambda occurrence: occurrence.data == 2 and sys.exit(3), durable="logger")
    bus.publisher("n").publish_many([1, 2, 3])
    with pytest.raises(SystemExit):
        bus.run()
    registration.close()
    subscription = bus.subscribe("n", durable="logger")
    assert waiting(subscription) == [2, 3]
    subscription.delete()
    bus.on("n", print, durable="logger").delete()


@pytest.mark.parametrize("how", ["start", "run_pending"])
def test_async_handlers_run_on_the_running_loop(bus, how):
    async def main():
        seen = asyncio.Queue()

        async def handler(occurrence):
            await asyncio.sleep(0)
            seen.put_nowait((occurrence.data, asyncio.get_running_loop()))

        bus.on("n", handler)
        bus.publisher("n").publish_many(range(5))
        getattr(bus, how)()
        assert [await seen.get() for _ in range(5)] == [(n, asyncio.get_running_loop()) for n in range(5)]
        bus.stop()

    asyncio.run(main())


def test_stopping_from_the_loop_that_a_handler_waits_on_does_not_hang(bus):
    async def main():
        entered = asyncio.Event()

        async def handler(_):
            entered.set()
            await asyncio.Event().wait()

        bus.on("n", handler)
        bus.start()
        bus.publish("n")
        await entered.wait()
        bus.stop()

    asyncio.run(main())
    wait_until(lambda: "shmbus-handlers" not in {thread.name for thread in threading.enumerate()})


def test_closing_the_bus_lets_the_handler_in_progress_finish(name, bus, monkeypatch):
    monkeypatch.setattr(shmbus.bus.handlers, "GRACE", PATIENCE)
    forwarded, entered = bus.subscribe("out"), threading.Event()
    with shmbus.Bus(name) as relay:

        def forward(occurrence):
            entered.set()
            wait_until(lambda: relay._participant.shared(Handlers).stop_asked)
            relay.publish("out", occurrence.data)

        relay.on("in", forward, durable="relay")
        relay.start()
        bus.publisher("in").publish_many([0, 1])
        entered.wait(PATIENCE)
    resumed = bus.subscribe("in", durable="relay")
    assert (waiting(forwarded), waiting(resumed)) == ([0], [1])
    resumed.delete()


def test_closing_the_bus_ends_a_blocked_handler_which_has_then_handled_nothing(name, bus):
    entered = threading.Event()
    with shmbus.Bus(name) as relay:
        silence = relay.subscribe("nothing")
        relay.on("in", lambda _: (entered.set(), silence.receive()), durable="relay")
        relay.start()
        bus.publish("in", 0)
        entered.wait(PATIENCE)
    resumed = bus.subscribe("in", durable="relay")
    assert waiting(resumed) == [0]
    resumed.delete()


def test_a_failed_registration_leaves_its_durable_backlog_and_name(bus, monkeypatch):
    def refuse(*_):
        raise shmbus.LimitReached("no memory")

    seen = []
    earlier = bus.on("n", seen.append, durable="logger")
    earlier.close()
    bus.publisher("n").publish_many([1, 2])
    with monkeypatch.context() as patch, pytest.raises(shmbus.LimitReached):
        patch.setattr(shmbus.bus.member.Member, "open_reader", refuse)
        bus.on("n", seen.append, durable="logger")
    assert bus.run_pending() == 0
    later = bus.on("n", seen.append, durable="logger")
    earlier.close()
    assert bus.run_pending() == 2
    later.delete()


def test_handlers_and_a_subscription_see_one_dispatchers_order_even_if_a_producer_was_late(name, bus):
    """The late one is stamped first, and dispatched last."""
    handled, subscription, blocking = [], bus.subscribe("*"), bus.subscribe("late", overflow="block", depth=1)
    for topic in ("late", "prompt"):
        bus.on(topic, lambda occurrence: handled.append(occurrence.data))
    with (
        shmbus.Bus(name, via="main") as one,
        shmbus.Bus(name, via="main") as other,
        shmbus.Dispatcher(bus, "main") as dispatcher,
    ):
        state = internal_publisher(one, "late", patient=True, retain=True)
        state.publish_many(["first", "held"])
        other.publish("prompt", "overtakes")
        threading.Thread(target=dispatcher.run).start()
        seen = take(subscription, 2)
        joiner = bus.subscribe("late")
        assert blocking.receive().data == "first"
        seen += take(subscription, 1)
        blocking.close()
        state.publish("last")
        assert [each.data for each in take(joiner, 2)] == ["held", "last"]
        wait_until(lambda: bus.run_pending() >= 0 and len(handled) == 4)
    assert handled[:3] == [each.data for each in seen] == ["first", "overtakes", "held"]
