"""Which loop an async handler runs on, and what happens between its being taken and its beginning."""

import asyncio
import errno
import threading
import time

import pytest

import shmbus
from shmbus.bus import calling, own_loop
from shmbus.bus.relay import Leg

from support import PATIENCE, wait_until, waiting

EVENT = shmbus.EventId(shmbus.EventClass.INFO, 9)


class Shutdown(Exception):
    """As a signal handler might raise."""


@pytest.fixture
def in_another_thread():
    """Calls a function on a loop that keeps running in another thread."""

    def call(function):
        async def wrapped():
            return function()

        return asyncio.run_coroutine_threadsafe(wrapped(), loop).result(PATIENCE)

    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    yield call
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.mark.parametrize("durable", [None, "logger"])
@pytest.mark.parametrize(
    ("owner", "step", "error", "raised"),
    [
        (asyncio.Runner, "get_loop", OSError(errno.EMFILE, "too many"), shmbus.LimitReached),
        (Leg, "__init__", Shutdown(), Shutdown),
        (Leg, "begin", Shutdown(), Shutdown),
        (Leg, "begin", MemoryError(), MemoryError),
    ],
)
@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
def test_an_error_before_it_has_begun_is_not_the_handlers_and_loses_nothing(bus, durable, owner, step, error, raised):
    async def handle(occurrence):
        seen.append(occurrence.data)

    def fail(*_):
        raise error

    seen, registration = [], bus.on("n", handle, durable=durable)
    bus.publisher("n").publish_many([1, 2])
    with pytest.MonkeyPatch.context() as patch, pytest.raises(raised):
        patch.setattr(owner, step, fail)
        bus.run_pending()
    bus.run_pending()
    registration.delete()
    assert (seen, registration.errors) == ([1, 2], 0)


def test_an_exit_that_makes_the_loop_forget_the_handler_still_ends_the_run(bus, monkeypatch):
    async def handle(_):
        def forget_and_exit():
            loop._ready.clear()
            raise SystemExit

        (loop := asyncio.get_running_loop()).call_soon(forget_and_exit)
        await asyncio.sleep(0)

    monkeypatch.setattr(own_loop, "GRACE", 0.01)
    registration = bus.on("n", handle, durable="logger")
    bus.publish("n", 1)
    with pytest.raises(SystemExit):
        bus.run_pending()
    registration.__exit__(SystemExit)
    subscription = bus.subscribe("n", durable="logger")
    assert waiting(subscription) == [1]
    subscription.delete()


def test_a_handler_runs_on_the_loop_of_the_latest_start(bus):
    async def note(_):
        loops.append(asyncio.get_running_loop())

    async def main():
        loops.clear()
        bus.start()
        bus.publish("n")
        await asyncio.to_thread(wait_until, lambda: loops)
        bus.stop()
        return loops == [asyncio.get_running_loop()]

    loops = []
    bus.on("n", note)
    assert [asyncio.run(main()) for _ in range(2)] == [True, True]


def test_a_loop_may_block_in_a_send_to_a_callback_that_was_registered_outside_it(bus):
    async def note(param):
        seen.append(param.data)

    async def main():
        bus.start()
        event.send(1, timeout=PATIENCE)
        bus.stop()

    seen, event = [], shmbus.EventManager(bus).create(EVENT, 7)
    event.register(note)
    asyncio.run(main())
    assert seen == [1]


def test_an_error_that_is_no_exception_is_counted_too(bus, in_another_thread):
    async def handle(_):
        pytest.fail("on purpose")

    registration = in_another_thread(lambda: bus.on("n", handle))
    bus.publish("n")
    bus.run_pending()
    assert registration.errors == 1


@pytest.mark.parametrize("end", ["stop", "close"])
def test_an_end_from_a_third_thread_lets_the_handler_finish(name, bus, in_another_thread, monkeypatch, end):
    async def handle(_):
        began.set()
        await asyncio.sleep(0.2)
        worker.publish("result", 1)

    monkeypatch.setattr(calling, "GRACE", PATIENCE)
    monkeypatch.setattr(shmbus.bus.handlers, "GRACE", PATIENCE)
    began, results = threading.Event(), bus.subscribe("result")
    with shmbus.Bus(name) as worker:
        in_another_thread(lambda: (worker.on("job", handle), worker.start()))
        bus.publish("job")
        assert began.wait(PATIENCE)
        getattr(worker, end)()
        assert waiting(results) == [1]


def test_a_request_that_times_out_while_its_servers_loop_is_busy_is_not_run(name, bus, in_another_thread):
    async def move(data):
        moved.append(data)

    def ask_and_keep_the_loop_busy():
        bus.serve("move", move), bus.start()
        with pytest.raises(shmbus.Timeout):
            client.request("move", "late", timeout=0.2)
        time.sleep(0.001)

    moved = []
    with shmbus.Bus(name) as client:
        in_another_thread(ask_and_keep_the_loop_busy)
        client.request("move", "in time", timeout=PATIENCE)
    bus.stop()
    assert moved == ["in time"]


def test_a_send_waits_for_a_callback_that_has_become_a_task(name, bus):
    async def callback(_):
        await asyncio.sleep(0.1)
        order.append("callback")

    async def main():
        sending = asyncio.create_task(asyncio.to_thread(lambda: (event.send(timeout=PATIENCE), order.append("sent"))))
        while not sending.done():
            bus.run_pending()
            await asyncio.sleep(0.001)

    order = []
    shmbus.EventManager(bus).create(EVENT, 7).register(callback)
    with shmbus.Bus(name) as other:
        event = shmbus.EventManager(other).open(EVENT, 7)
        asyncio.run(main())
    assert order == ["callback", "sent"]
