"""What the patterns have taken is not lost for want of memory or descriptors."""

import threading

import pytest

import shmbus
from shmbus.patterns import notification_handler
from shmbus.payloads import codec

from support import PATIENCE, logged, out_of_descriptors, wait_until

EVENT = shmbus.EventId(shmbus.EventClass.INFO, 9)


def posting(bus, other, listeners):
    ours = shmbus.EventManager(bus).create(EVENT, 7)
    for listener in listeners:
        ours.register(lambda param, listener=listener: listener(param.data))
    return shmbus.EventManager(other).create(EVENT, 7).post


def assigning(bus, other, listeners):
    ours, theirs = shmbus.Subject(bus, "s"), shmbus.Subject(other, "s")
    for listener in listeners:
        ours.attach(listener)
    return lambda value: setattr(theirs, "value", value)


@pytest.mark.parametrize("pattern", [posting, assigning])
def test_with_no_descriptors_an_async_listener_is_told_later_and_no_other_twice(name, spawn, pattern):
    def work(parent):
        async def listen(value):
            seen.append(("async", value))

        seen = []
        with shmbus.Bus(name) as bus, shmbus.Bus(name) as other:
            change = pattern(bus, other, [lambda value: seen.append(("plain", value)), listen])
            change(0), bus.run_pending()
            with out_of_descriptors(), pytest.raises(shmbus.LimitReached):
                change(1), change(2), bus.run_pending()
            bus.run_pending()
        return seen

    assert spawn(work).result() == [(kind, value) for value in range(3) for kind in ("plain", "async")]


@pytest.mark.parametrize("pattern", [posting, assigning])
def test_with_no_memory_to_decode_in_a_listener_is_told_later(name, bus, pattern):
    def decode_only_once(payload):
        if seen:
            raise MemoryError
        return decode(payload)

    seen, decode = [], codec.decode
    with shmbus.Bus(name) as other:
        pattern(bus, other, [seen.append, lambda value: seen.append(-value)])(1)
        with pytest.MonkeyPatch.context() as patch, pytest.raises(MemoryError):
            patch.setattr(codec, "decode", decode_only_once)
            bus.run_pending()
        bus.run_pending()
    assert seen == [1, -1]


def test_with_no_memory_to_decode_in_a_raise_stays(bus):
    def fail(_):
        raise MemoryError

    handler = shmbus.NotificationHandler(bus, "display")
    shmbus.Notification(bus, "reading").add_handler(handler).raise_(shmbus.Args().add_int(5))
    with pytest.MonkeyPatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(notification_handler, "from_bytes", fail)
        handler.is_raised()
    assert handler.is_raised()
    assert handler.args == shmbus.Args().add_int(5)


def test_a_request_that_is_on_its_way_outlasts_a_shortage(name, bus, spawn):
    def ask(parent):
        def be_short():
            parent.receive()
            with out_of_descriptors():
                parent.send()
                wait_until(lambda: any("has to wait" in each for each in messages))

        with shmbus.Bus(name) as client:
            messages = logged()
            threading.Thread(target=be_short).start()
            return client.request("move", timeout=PATIENCE)

    child = None
    bus.serve("move", lambda _: (child.send(), child.receive(), "moved")[-1])
    child = spawn(ask)
    wait_until(bus.run_pending)
    assert child.result() == "moved"
