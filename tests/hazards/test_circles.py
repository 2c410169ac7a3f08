"""Threads of one process that come to wait for each other through the library."""

import asyncio
import os
import signal
import threading
from contextlib import suppress

import pytest

import shmbus

from support import PATIENCE, wait_until

EVENT = shmbus.EventId(shmbus.EventClass.INFO, 9)


def handlers_of_two_buses_stop_each_other(bus):
    def shut_down(_):
        both_have_begun.wait()
        bus.stop(), other.stop()
        ended.append(True)

    ended, both_have_begun = [], threading.Barrier(2)
    with shmbus.Bus(bus.name) as other:
        for each in bus, other:
            each.on("quit", shut_down), each.start()
        bus.publish("quit")
        wait_until(lambda: len(ended) == 2)


def an_observer_sends_an_event_whose_callback_assigns(bus):
    subject, trip, seen = shmbus.Subject(bus, "speed"), shmbus.EventManager(bus).create(EVENT, 7), []
    trip.register(lambda _: setattr(subject, "value", 0))
    subject.attach(lambda speed: (seen.append(speed), speed and trip.send(timeout=None)))
    bus.start()
    subject.value = 150
    assert seen == [150, 0]


def an_async_observer_assigns_and_attaches(bus):
    async def clamp(value):
        if value > 100:
            await has_left.wait()
            subject.value = 100
            subject.attach(seen.append)

    async def main():
        subject.attach(clamp)
        bus.start()
        with shmbus.Bus(bus.name) as other, shmbus.Subject(other, "level") as theirs:
            theirs.value = 150
        has_left.set()
        await asyncio.to_thread(wait_until, lambda: seen == [100])

    subject, seen, has_left = shmbus.Subject(bus, "level"), [], asyncio.Event()
    asyncio.run(main())


def a_signal_handler_stops_a_handler_whose_reply_its_thread_collects(bus):
    def serve(who):
        if who == "main":
            bus.publish("go")
            wait_until(lambda: len(address.calls) == 2 and address.turn.holder == threading.main_thread().ident)
            os.kill(os.getpid(), signal.SIGUSR1)
            wait_until(lambda: is_stopping)

    is_stopping, replies = [], []
    signal.signal(signal.SIGUSR1, lambda *_: (is_stopping.append(True), bus.stop()))
    address = bus._participant.shared(shmbus.bus.requests.Requester)._address
    with shmbus.Bus(bus.name) as server:
        server.serve("slow", serve), server.start()
        bus.on("go", lambda _: (wait_until(lambda: address.turn.is_taken), replies.append(ask(bus, "handler"))))
        bus.start()
        ask(bus, "main")
        wait_until(lambda: replies)


def ask(bus, who):
    return bus.request("slow", who, timeout=None)


def a_handler_awaits_its_own_buss_server(bus):
    async def handle(_):
        with suppress(shmbus.Timeout):
            await bus.request_async("double", 2, timeout=None)
        was_refused.set()
        await has_asked.wait()

    async def main():
        bus.serve("double", lambda number: 2 * number), bus.on("go", handle), bus.start()
        bus.publish("go")
        await was_refused.wait()
        asyncio.get_running_loop().call_soon(has_asked.set)
        assert await bus.request_async("double", 2, timeout=PATIENCE) == 4  # another task may

    was_refused, has_asked = asyncio.Event(), asyncio.Event()
    asyncio.run(main())


@pytest.mark.parametrize(
    "circle",
    [
        handlers_of_two_buses_stop_each_other,
        an_observer_sends_an_event_whose_callback_assigns,
        an_async_observer_assigns_and_attaches,
        a_signal_handler_stops_a_handler_whose_reply_its_thread_collects,
        a_handler_awaits_its_own_buss_server,
    ],
)
def test_one_gives_way(name, spawn, circle):
    def work(parent):
        with shmbus.Bus(name) as bus:
            circle(bus)
        return "ended"

    assert spawn(work).result() == "ended"
