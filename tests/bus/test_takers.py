"""A durable occurrence is handled only once whoever took it has finished."""

import asyncio
import gc
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

import shmbus

from support import PATIENCE, files_of, take, wait_until, waiting

pytestmark = pytest.mark.crashes


@pytest.fixture
def jobs(bus):
    """Five wait for the durable subscription "work". It gives a function that says which would come again."""
    bus.subscribe("job", durable="work").close()
    bus.publisher("job").publish_many(range(5))

    def left():
        with bus.subscribe("job", durable="work") as subscription:
            return waiting(subscription)

    return left


def crash():
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_thread_that_goes_on_does_not_acknowledge_anothers(name, jobs, spawn):
    def work(parent):
        subscription = shmbus.Bus(name).subscribe("job", durable="work")
        assert [subscription.receive().data for _ in range(2)] == [0, 1]
        with ThreadPoolExecutor() as pool:
            assert pool.submit(waiting, subscription).result() == [2, 3, 4]
        crash()

    spawn(work).wait()
    assert jobs()[0] == 1


@pytest.mark.parametrize("how", ["receive_async", "wait_for", "anext", "receive"])
def test_a_task_that_goes_on_does_not_acknowledge_anothers(name, jobs, spawn, how):
    async def main():
        subscription = shmbus.Bus(name).subscribe("job", durable="work")

        async def receive():
            if how == "receive":
                return subscription.receive(0)
            if how == "wait_for":
                return await asyncio.wait_for(subscription.receive_async(), PATIENCE)
            return await (anext(subscription) if how == "anext" else subscription.receive_async())

        async def take_the_rest():
            return [(await receive()).data for _ in range(3)]

        assert [(await receive()).data for _ in range(2)] == [0, 1]
        assert await asyncio.create_task(take_the_rest()) == [2, 3, 4]
        crash()

    assert spawn(lambda _: asyncio.run(main())).wait() == -signal.SIGKILL
    assert jobs()[0] == 1


def test_closing_acknowledges_only_the_closers_and_those_of_threads_that_have_ended(bus, jobs):
    with ThreadPoolExecutor() as pool, bus.subscribe("job", durable="work") as subscription:
        ended = threading.Thread(target=subscription.receive)
        ended.start()
        ended.join()
        assert subscription.receive().data == 1
        assert pool.submit(subscription.receive).result().data == 2
    assert jobs() == [2, 3, 4]


@pytest.mark.parametrize(("ending", "left"), [("returns", 1), ("raises", 0), ("is cancelled", 0)])
def test_a_task_has_handled_its_occurrence_only_if_it_ends_well(bus, jobs, ending, left):
    async def work():
        await subscription.receive_async()
        if ending != "returns":
            raise KeyError if ending == "raises" else asyncio.CancelledError

    async def main():
        await asyncio.gather(work(), return_exceptions=True)

    with bus.subscribe("job", durable="work") as subscription:
        asyncio.run(main())
    assert jobs() == list(range(left, 5))


def test_closing_in_a_signal_handler_does_not_acknowledge_what_it_interrupts(name, jobs, spawn):
    def work(parent):
        own = shmbus.Bus(name)
        signal.signal(signal.SIGTERM, lambda *_: own.close())
        own.on("job", lambda job: job.data == 2 and (signal.raise_signal(signal.SIGTERM), crash()), durable="work")
        own.run()

    spawn(work).wait()
    assert jobs() == [2, 3, 4]


@pytest.mark.parametrize("how", ["run_pending", "start"])
def test_an_async_handler_has_handled_its_occurrence_when_its_task_ends(name, jobs, spawn, how):
    async def main():
        stuck = asyncio.Event()

        async def handle(job):
            if job.data == 2:
                asyncio.get_running_loop().call_later(0.01, stuck.set)
                await asyncio.Event().wait()

        own = shmbus.Bus(name)
        own.on("job", handle, durable="work")
        getattr(own, how)()
        await stuck.wait()
        crash()

    spawn(lambda _: asyncio.run(main())).wait()
    assert jobs() == [2, 3, 4]


def test_async_handlers_that_have_all_ended_leave_nothing_to_repeat(name, jobs):
    async def main():
        last = asyncio.Event()

        async def handle(job):
            await asyncio.sleep(0)
            if job.data == 4:
                last.set()

        with shmbus.Bus(name) as own:
            own.on("job", handle, durable="work")
            assert own.run_pending() == 5
            await last.wait()

    asyncio.run(main())
    assert jobs() == []


@pytest.mark.parametrize("finishes", [False, True])
def test_a_worker_that_is_stuck_holds_up_no_other_and_loses_nothing(name, bus, spawn, finishes):
    def work(parent):
        subscription = shmbus.Bus(name).subscribe("job", durable="work", depth=4, overflow="block")
        parent.send()
        assert [each.data for each in take(subscription, 1)] == [0]
        with ThreadPoolExecutor() as pool:
            others = pool.submit(lambda: [each.data for each in take(subscription, 99)] + waiting(subscription))
            assert others.result() == list(range(1, 100))
        if finishes:
            assert subscription.receive(0) is None
            wait_until(lambda: sum(".ring." in path.name for path in files_of(name)) == 1)
        crash()

    child = spawn(work)
    child.receive()
    assert bus.publisher("job").publish_many(range(100)) == 100
    assert child.wait() == -signal.SIGKILL
    with bus.subscribe("job", durable="work") as resumed:
        assert [(each.data, each.source) for each in resumed.receive_many(timeout=0)] == [(0, "test")] * (not finishes)


def test_a_new_thread_or_task_for_each_receive_acknowledges_the_one_before(bus):
    async def main():
        for number in range(20):
            assert bus.publish("job", number)
            receiving = asyncio.to_thread(subscription.receive) if number % 2 else alone(subscription)
            assert (await receiving).data == number
            with suppress(TimeoutError):
                await asyncio.wait_for(subscription.receive_async(), 0.02)

    async def alone(subscription):
        async def receive():
            return await subscription.receive_async()

        return await asyncio.create_task(receive())

    with bus.subscribe("job", durable="work", depth=8) as subscription:
        asyncio.run(main())


async def fail_with(subscription):
    await subscription.receive_async()
    raise KeyError


def test_what_failed_tasks_had_takes_one_ring_and_alone_comes_again_in_order(name, bus):
    async def main():
        for number in range(300):
            assert bus.publish("job", number)
            if number % 3:
                await subscription.receive_async()
            else:
                await asyncio.gather(fail_with(subscription), return_exceptions=True)

    with bus.subscribe("job", durable="work", depth=8) as subscription:
        asyncio.run(main())
        assert sum(".ring." in path.name for path in files_of(name)) == 2
    with bus.subscribe("job", durable="work") as resumed:
        assert waiting(resumed) == list(range(0, 300, 3))


def test_what_failed_tasks_had_is_counted_once_it_is_more_than_the_buffer(name):
    async def main():
        for _ in range(50):
            assert own.publish("job", bytes(900))
            await asyncio.gather(fail_with(subscription), return_exceptions=True)
            assert await subscription.receive_async(0) is None

    with shmbus.Bus(name, max_payload=1000) as own:
        with own.subscribe("job", durable="work", depth=2, buffer=4096) as subscription:
            asyncio.run(main())
        left = own.subscribe("job", durable="work").receive_many(timeout=0)
    assert any(each.missed for each in left)
    assert sum(each.missed or 1 for each in left) == 50


def test_what_several_stuck_workers_had_comes_again_in_order(name, jobs, spawn):
    def work(parent):
        subscription = shmbus.Bus(name).subscribe("job", durable="work", depth=2)
        for pool in [pools.enter_context(ThreadPoolExecutor(1)) for _ in range(4)]:
            pool.submit(subscription.receive).result()
        wait_until(lambda: not subscription.receive(0.01) and len(shmbus.snapshot(name).subscriptions[0].rings) == 5)
        crash()

    pools = ExitStack()
    spawn(work).wait()
    assert jobs() == [0, 1, 2, 3]


def test_a_slow_async_handler_does_not_fill_the_ring_for_the_rest(bus):
    async def main():
        async def handle(job):
            await (asyncio.Event().wait() if job.data == 0 else asyncio.sleep(0))
            handled.append(job.data)

        with bus.on("job", handle, durable="work", depth=4, overflow="block"):
            sending = asyncio.create_task(asyncio.to_thread(bus.publisher("job").publish_many, range(30)))
            while len(handled) < 29:
                bus.run_pending()
                await asyncio.sleep(0.001)
            await sending

    handled = []
    asyncio.run(main())
    assert handled == list(range(1, 30))
    assert waiting(bus.subscribe("job", durable="work")) == [0]


def test_an_async_handler_that_closes_its_registration_has_finished(bus, jobs):
    async def main():
        async def once(_):
            registration.close()
            done.set()

        done, registration = asyncio.Event(), bus.on("job", once, durable="work")
        bus.start()
        await done.wait()

    asyncio.run(main())
    assert jobs() == [1, 2, 3, 4]


def test_a_failed_task_does_not_keep_its_subscription_from_being_dropped(bus, jobs):
    async def main():
        await asyncio.gather(fail_with(bus.subscribe("job", durable="work")), return_exceptions=True)

    asyncio.run(main())
    gc.collect()
    assert jobs() == [0, 1, 2, 3, 4]


def test_an_interrupted_join_does_not_end_a_workers_hold(name, jobs, spawn):
    def work(parent):
        subscription, has_taken = shmbus.Bus(name).subscribe("job", durable="work"), threading.Event()
        worker = threading.Thread(target=lambda: (subscription.receive(), has_taken.set(), threading.Event().wait()))
        worker.start()
        has_taken.wait()
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.02)
            worker.join()
        subscription.close()
        crash()

    spawn(work).wait()
    assert jobs() == [0, 1, 2, 3, 4]


def test_a_signal_handler_that_drains_it_does_not_acknowledge_what_it_interrupts(name, jobs, spawn):
    def work(parent):
        def drain(*_):
            drained.extend(waiting(subscription))
            own.close()

        own, drained = shmbus.Bus(name), []
        subscription = own.subscribe("job", durable="work")
        signal.signal(signal.SIGTERM, drain)
        subscription.receive(0)
        signal.raise_signal(signal.SIGTERM)
        return drained

    assert spawn(work).result() == [1, 2, 3, 4]
    assert jobs() == [0]


def test_a_signals_handler_that_is_simply_called_speaks_for_its_thread(name, jobs, spawn):
    def work(parent):
        def shut_down(*_):
            own.close()

        own = shmbus.Bus(name)
        signal.signal(signal.SIGTERM, shut_down)
        subscription = own.subscribe("job", durable="work")
        subscription.receive(0)
        shut_down()

    spawn(work).result()
    assert jobs() == [1, 2, 3, 4]
