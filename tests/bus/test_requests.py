"""Request and reply."""

import asyncio
import math
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import shmbus
from shmbus.bus.calls import Call
from shmbus.bus.requests import Requester

from support import PATIENCE, files_of, holding_registry_lock, wait_until


def serve(parent, name):
    def hold(data):
        parent.send("holding")
        parent.receive()
        return data

    async def double(number):
        await asyncio.sleep(0)
        return 2 * number

    with shmbus.Bus(name, participant="server") as bus:
        bus.serve("echo", lambda data: data)
        bus.serve("invert", lambda number: 1 / number)
        bus.serve("unencodable", lambda _: {1})
        bus.serve("hold", hold)
        bus.serve("double", double)
        parent.send()
        bus.run()


@pytest.fixture
def server(name, bus, spawn):
    child = spawn(serve, name)
    child.receive()
    return child


def test_replies(name, bus, server):
    listener = bus.subscribe("**")
    for data in (None, b"raw", {"a": [1]}, bytes(bus.max_payload)):
        assert bus.request("echo", data) == data
    with shmbus.Bus(name, via="absent") as producer:
        assert producer.request("double", 4) == 8
    assert listener.receive(0) is None


def test_failures(bus, server):
    with pytest.raises(shmbus.NoResponder, match="'nobody'"):
        bus.request("nobody", timeout=None)
    with pytest.raises(shmbus.RemoteError, match="ZeroDivisionError: division by zero"):
        bus.request("invert", 0)
    with pytest.raises(shmbus.RemoteError, match="set cannot be encoded"):
        bus.request("unencodable")
    with pytest.raises(shmbus.BadPayload):
        bus.request("echo", bytes(bus.max_payload + 1))
    with pytest.raises(shmbus.Duplicate, match="'server'"):
        bus.serve("echo", print)
    assert bus.request("invert", 4) == 0.25


def test_a_late_reply_never_answers_a_later_request(bus, server):
    with ThreadPoolExecutor() as pool:
        while not server.poll():  # a request that expires before its turn is not run at all
            with pytest.raises(shmbus.Timeout, match="'server'"):
                bus.request("hold", "first", timeout=0.05)
        assert server.receive() == "holding"
        second = pool.submit(bus.request, "hold", "second", None)
        server.send()
        assert server.receive() == "holding"
        server.send()
        assert second.result() == "second"


def test_a_killed_server_fails_its_callers_and_a_restarted_one_serves(name, bus, spawn, server):
    with ThreadPoolExecutor() as pool:
        calls = [pool.submit(bus.request, "hold", number, None) for number in range(3)]
        server.receive()
        server.kill()
        for call in calls:
            assert isinstance(call.exception(), shmbus.NoResponder)
    spawn(serve, name).receive()
    assert bus.request("echo", "again") == "again"


def test_threads_and_tasks_each_get_their_own_reply(bus, server):
    async def gather():
        with pytest.raises(shmbus.RemoteError):
            await bus.request_async("invert", 0)
        replies = await asyncio.gather(*(bus.request_async("echo", number) for number in range(500)))
        with pytest.raises(shmbus.Timeout):
            await bus.request_async("hold", timeout=0.01)
        return replies

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda number: bus.request("echo", number), range(500))) == list(range(500))
    assert asyncio.run(gather()) == list(range(500))


def test_closing_the_bus_ends_a_request(name, server):
    caller = shmbus.Bus(name)
    closer = threading.Thread(target=lambda: (server.receive(), caller.close()))
    closer.start()
    with pytest.raises(shmbus.Closed):
        caller.request("hold", timeout=None)
    closer.join()


def test_callers_that_come_and_go_leave_nothing(name, server):
    before = files_of(name)
    for number in range(20):
        with shmbus.Bus(name) as caller:
            assert caller.request("echo", number) == number
    wait_until(lambda: files_of(name) == before)


def test_a_first_reply_that_has_to_wait_for_set_up_holds_up_no_other_handler(name, bus):
    seen = []
    with shmbus.Bus(name) as caller, ThreadPoolExecutor() as pool:
        bus.serve("echo", lambda data: data)
        bus.on("n", seen.append)
        other = caller.publisher("n")
        reply = pool.submit(caller.request, "echo", "late", None)
        wait_until(lambda: any(each.fill for each in shmbus.snapshot(name).subscriptions))
        with holding_registry_lock(name):
            other.publish()
            assert (bus.run_pending(), len(seen), reply.done()) == (2, 1, False)
        assert reply.result() == "late"


def test_threads_and_tasks_take_turns_collecting_and_an_interrupted_one_loses_nobody_elses_reply(name, bus, spawn):
    def work(_):
        def interrupt(*_):
            if armed:
                raise KeyboardInterrupt

        def ask(first):
            return [caller.request("echo", number, PATIENCE) for number in range(first, first + 300)]

        async def ask_in_a_loop(first):
            return [await caller.request_async("echo", number, PATIENCE) for number in range(first, first + 300)]

        armed = False
        with shmbus.Bus(name) as caller, ThreadPoolExecutor(3) as pool:
            askers = [pool.submit(ask, 0), pool.submit(ask, 300), pool.submit(asyncio.run, ask_in_a_loop(600))]
            signal.signal(signal.SIGALRM, interrupt)
            signal.setitimer(signal.ITIMER_REAL, 0.0003, 0.0003)
            while not all(each.done() for each in askers):
                try:
                    try:
                        armed = True
                        assert caller.request("echo", "own", PATIENCE) == "own"
                    finally:
                        armed = False
                except KeyboardInterrupt:
                    armed = False
            signal.setitimer(signal.ITIMER_REAL, 0)
            return [number for each in askers for number in each.result()]

    bus.serve("echo", lambda data: data)
    bus.start()
    assert spawn(work).result() == list(range(900))


def test_a_reply_that_came_in_time_counts_even_if_its_caller_looks_late(name, bus):
    with shmbus.Bus(name) as server:
        server.serve("double", lambda number: 2 * number)
        requester, call = bus._participant.shared(Requester), Call("double", math.inf)
        requester.send(call, 2)
        assert server.run_pending() == 1
        call.deadline = 0
        assert requester.wait(call)
        assert call.result() == 4
