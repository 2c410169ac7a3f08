"""Nothing waits that is promised not to, and what does wait keeps its deadline."""

import asyncio
import mmap
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import shmbus
from shmbus.bus import lines, replies
from shmbus.bus.calls import Address
from shmbus.shm import segments

from support import PATIENCE, holding_registry_lock, number_of, numbered, take, wait_until, waiting

EVENT = shmbus.EventId(shmbus.EventClass.WARNING, 1)


@pytest.mark.parametrize("has_mapped_the_ring", [True, False])
@pytest.mark.parametrize("kind", ["subscribe", "on"])
def test_a_closed_block_subscription_holds_nobody_up_while_the_registry_is_locked(
    name, bus, kind, has_mapped_the_ring, monkeypatch
):
    monkeypatch.setattr(bus._participant.parts, "tended", list)  # or its keeper would race to map it
    options = {"overflow": "block", "depth": 2}
    handle = bus.subscribe("n", **options) if kind == "subscribe" else bus.on("n", print, **options)
    with shmbus.Bus(name) as other:
        publisher = other.publisher("n")
        if has_mapped_the_ring:
            assert not (handle.receive(0) if kind == "subscribe" else bus.run_pending())
        with holding_registry_lock(name):
            handle.close()
            assert publisher.publish_many(range(10)) == 10
    wait_until(lambda: not shmbus.snapshot(name).subscriptions)


def test_posts_and_raises_need_no_lock(name, bus):
    heard, manager = [], shmbus.EventManager(bus)
    manager.create(EVENT, 7).register(lambda param: heard.append(param.data))
    with shmbus.Bus(name) as other:
        elsewhere, notification = shmbus.EventManager(other), shmbus.Notification(other, "reading")
        handler = shmbus.NotificationHandler(bus, "display")
        shmbus.Notification(bus, "reading").add_handler(handler)
        with holding_registry_lock(name):
            assert elsewhere.post(EVENT, 7, "first")
            assert elsewhere.open(EVENT, 7).post("second")
            notification.raise_()
            assert handler.is_raised()
        assert elsewhere.post(EVENT, 7, "third")
    bus.run_pending()
    assert heard == ["first", "second", "third"]


def test_posts_past_the_backlog_are_refused_and_reported(name, bus, monkeypatch):
    monkeypatch.setattr(lines, "MAX_BACKLOG", 3000)
    shmbus.EventManager(bus).create(EVENT, 7)
    subscription = bus.subscribe("shmbus.event.warning.**")
    with shmbus.Bus(name) as other:
        manager = shmbus.EventManager(other)
        with holding_registry_lock(name):
            assert [manager.post(EVENT, 7, number) for number in range(5)] == [True] * 3 + [False] * 2
        assert [each.missed or each.data["data"] for each in take(subscription, 4)] == [0, 1, 2, 2]


@pytest.mark.parametrize("call", ["request", "request_async"])
def test_a_first_request_keeps_its_deadline_while_the_registry_is_locked(name, bus, call):
    async def ask():
        ticks = asyncio.create_task(asyncio.sleep(0))
        with pytest.raises(shmbus.Timeout, match="registry's lock"):
            await other.request_async("echo", timeout=0.05)
        assert ticks.done()

    bus.serve("echo", lambda data: data)
    with shmbus.Bus(name) as other, holding_registry_lock(name):
        if call == "request":
            with pytest.raises(shmbus.Timeout, match=r"waited 0\.\d+ s.*registry's lock"):
                other.request("echo", timeout=0.05)
        else:
            asyncio.run(ask())


def ask_for_traces(parent, name, count):
    async def main():
        with shmbus.Bus(name) as own:
            calls = [asyncio.ensure_future(own.request_async("trace", number, None)) for number in range(count)]
            answers = await asyncio.gather(*calls, return_exceptions=True)
        return [str(each) if isinstance(each, Exception) else number_of(each) for each in answers]

    return asyncio.run(main())


@pytest.mark.parametrize("backlog", [lines.MAX_BACKLOG, 300_000])
def test_a_via_server_never_waits_for_a_stopped_caller(name, spawn, monkeypatch, backlog):
    for module in (lines, replies):
        monkeypatch.setattr(module, "MAX_BACKLOG", backlog)
    with shmbus.Bus(name, via="main") as server:
        server.serve("trace", lambda number: numbered(number, 150_000))
        caller = spawn(ask_for_traces, name, 6)
        wait_until(lambda: shmbus.snapshot(name).subscriptions[0].fill == 6)
        caller.stop()
        monkeypatch.setattr(replies.time, "sleep", lambda _: pytest.fail("it waited"), raising=True)
        assert server.run_pending() == 6
        monkeypatch.undo()
        caller.resume()
        answers = caller.result()
    if backlog == lines.MAX_BACKLOG:
        assert answers == list(range(6))
    else:
        assert answers[:2] == [0, 1]
        assert "earlier replies are still waiting" in answers[-1]


def test_a_wait_for_the_lock_lasts_as_long_as_its_holder_makes_progress(name, bus, spawn):
    def work_slowly(parent):
        def work():
            parent.send()
            while not parent.poll():
                own._participant.registry.show_progress()

        with shmbus.Bus(name) as own:
            own._participant.set_up(work)

    holder = spawn(work_slowly)
    holder.receive()
    with ThreadPoolExecutor() as pool:
        waiter = pool.submit(bus._participant.set_up, lambda: "got it", patience=2)
        with pytest.raises(TimeoutError):
            waiter.result(2.5)
        assert not waiter.done()
        holder.send()
        assert waiter.result() == "got it"
    holder.result()


def test_a_holder_of_the_lock_that_only_lacks_a_processor_is_waited_for_and_a_stopped_one_is_not(name, bus, spawn):
    def hold(parent):
        def spin():
            parent.send()
            while not word[0]:
                pass

        with shmbus.Bus(name) as own:
            own._participant.set_up(spin)

    word = mmap.mmap(-1, 1)
    holder = spawn(hold)
    holder.receive()
    holder.stop()
    with pytest.raises(shmbus.Timeout):
        bus._participant.set_up(tuple, patience=0.01)
    holder.resume()
    with ThreadPoolExecutor() as pool:
        waiter = pool.submit(bus._participant.set_up, lambda: "got it", patience=0.1)
        with pytest.raises(TimeoutError):
            waiter.result(0.4)
        assert not waiter.done()
        word[0] = 1
        assert waiter.result() == "got it"
    holder.result()


def test_sixty_four_processes_that_start_together_all_join_on_busy_cores(name, spawn):
    def burn(parent):
        while True:
            pass

    def join(parent):
        os.read(gate, 1)
        with shmbus.Bus(name, max_payload=1000) as own:
            subscription, publisher = own.subscribe("hello", buffer=4096), own.publisher("hello")
            parent.send()
            parent.receive()
            publisher.publish(os.getpid())
            return {each.data for each in take(subscription, 64)}

    gate, opener = os.pipe()
    for _ in range(2):
        spawn(burn)
    children = [spawn(join) for _ in range(64)]
    os.write(opener, bytes(64))
    for child in children:
        child.receive()
    for child in children:
        child.send()
    assert [child.result() for child in children] == [{child.pid for child in children}] * 64
    os.close(gate)
    os.close(opener)


@pytest.mark.crashes
@pytest.mark.parametrize("route", [None, "main"])
def test_a_visit_or_a_death_opens_no_departed_senders_ring(name, spawn, monkeypatch, route):
    def visit():
        with shmbus.Bus(name, via=route) as own:
            own.publish("n")

    def files_opened_by(work):
        opened.clear()
        work()
        return len(opened)

    def die():
        victim = spawn(lambda parent: (shmbus.Bus(name), parent.send(), parent.receive()))
        victim.receive()
        victim.kill()
        shmbus.Bus(name).close()

    opened, open_file = [], segments.opened
    monkeypatch.setattr(segments, "opened", lambda *arguments: opened.append(None) or open_file(*arguments))
    with shmbus.Bus(name) as own:
        own.subscribe("n", durable="logger")
    costs = [files_opened_by(visit) for _ in range(100)]
    assert max(costs[1:]) <= min(costs[1:]) + 2  # its keeper may map a ring first
    assert files_opened_by(die) == 0


def test_memory_is_reserved_before_the_lock_is_taken(name, bus, monkeypatch):
    locked, reserve = [], os.posix_fallocate

    def note(file, offset, size):
        if size > 100_000:
            locked.append(bus._participant.registry._lock.is_held)
        reserve(file, offset, size)

    monkeypatch.setattr(os, "posix_fallocate", note)
    with bus.publisher("a"), bus.subscribe("a"), bus.subscribe("b"), bus.publisher("b"):
        assert locked == [False, False]


def test_guarded_work_is_not_slowed_by_a_thread_that_computes_and_leaves_the_settings_as_they_were(bus):
    before = sys.getswitchinterval()
    try:
        for chosen in (0.005, 0.000249, 0.0333):
            sys.setswitchinterval(chosen)
            chosen = sys.getswitchinterval()
            assert bus._participant.set_up(sys.getswitchinterval) < 0.0002
            assert sys.getswitchinterval() == chosen
    finally:
        sys.setswitchinterval(before)


def flood(parent, name, size, **options):
    publisher, frame = shmbus.Bus(name).publisher("frame", **options), bytearray(size)
    publisher.publish(bytes(frame))
    parent.send()
    frames = [bytes([number]) * size for number in range(2)]
    while True:
        publisher.publish_many(frames)


@pytest.mark.parametrize(("size", "depth", "buffer"), [(8 << 20, 3, 33 << 20), (200_000, 1, 1 << 20), (1, 1, 1 << 20)])
def test_a_drop_oldest_reader_that_is_overtaken_still_gets_whole_frames(name, spawn, size, depth, buffer):
    started = time.monotonic_ns()
    with shmbus.Bus(name, max_payload=size) as own:
        subscription = own.subscribe("frame", overflow="drop_oldest", depth=depth, buffer=buffer)
        child = spawn(flood, name, size)
        child.receive()
        accounted = frames = 0
        while frames < 10:
            if occurrence := subscription.receive(0):
                accounted += occurrence.missed or 1
                assert occurrence.monotonic_ns > started
                if not occurrence.missed:
                    frames += 1
                    assert (occurrence.seq, occurrence.data.count(occurrence.data[:1])) == (accounted, size)
        child.kill()


def test_run_pending_gives_a_drop_oldest_handler_what_replaced_the_value_that_waited(bus):
    seen, position = [], bus.publisher("position")
    bus.on("job", lambda _: position.publish("newer"))
    bus.on("position", lambda occurrence: seen.append(occurrence.data), overflow="drop_oldest", depth=1)
    bus.on(shmbus.OVERRUN, lambda overrun: seen.append(overrun.missed))
    bus.publish("job")
    position.publish("older")
    assert (bus.run_pending(), seen) == (3, [1, "newer"])


def test_one_publishers_block_timeout_costs_another_nothing(bus):
    subscription = bus.subscribe("*", overflow="block", depth=4)
    batch, status = bus.publisher("batch"), bus.publisher("status", block_timeout=0)
    batch.publish_many(range(4))
    assert status.publish() is False
    with ThreadPoolExecutor() as pool:
        rest = pool.submit(batch.publish_many, range(4, 50))
        with pytest.raises(TimeoutError):
            rest.result(0.05)
        got = [("missed", each.missed) if each.missed else each.data for each in take(subscription, 51)]
    assert got == [0, 1, 2, 3, ("missed", 1), *range(4, 50)]


@pytest.mark.parametrize("reader", ["handler", "async handler", "subscription"])
def test_a_thread_does_not_wait_for_itself_to_make_room(bus, caplog, reader):
    seen, done = [], threading.Event()

    def split(_):
        bus.publisher("item").publish_many(range(10))
        done.set()

    async def main():
        async def split_on_the_loop(_):
            split(_)

        bus.on("batch", split_on_the_loop)
        bus.start()
        bus.publish("batch")
        assert await asyncio.to_thread(done.wait, PATIENCE)

    if reader == "subscription":
        subscription = bus.subscribe("item", overflow="block", depth=4)
        assert subscription.receive(0) is None
        split(None)
        seen = waiting(subscription)
    else:
        bus.on("item", lambda occurrence: seen.append(occurrence.data), overflow="block", depth=4)
        bus.on(shmbus.OVERRUN, lambda overrun: seen.append(("missed", overrun.missed)))
        if reader == "handler":
            bus.on("batch", split)
            bus.start()
            bus.publish("batch")
        else:
            asyncio.run(main())
    wait_until(lambda: seen == [0, 1, 2, ("missed", 7)])
    assert caplog.text.count("cannot wait for itself") == 1


def test_a_handler_that_asks_its_own_bus_is_told_at_once(bus):
    def ask(_):
        with pytest.raises(shmbus.Timeout, match="very thread"):
            bus.request("echo", timeout=None)

    bus.serve("echo", lambda data: data)
    asking = bus.on("n", ask)
    bus.publish("n")
    assert (bus.run_pending(), asking.errors) == (1, 0)


def test_requests_to_a_server_that_keeps_restarting_end_only_as_documented(name, bus, spawn):
    def serve(parent):
        with shmbus.Bus(name) as own:
            while not parent.poll():
                with own.serve("echo", lambda data: data):
                    for _ in range(5):
                        own.run_pending()
                        time.sleep(0.0002)

    def ask(number):
        while True:
            try:
                return bus.request("echo", number, None)
            except shmbus.NoResponder:
                time.sleep(0.0002)

    server = spawn(serve)
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(ask, range(600))) == list(range(600))
    server.send()
    server.result()


def test_a_server_waits_only_once_for_a_caller_that_stops_taking_its_replies(name, bus, spawn, monkeypatch):
    for module in (lines, replies):
        monkeypatch.setattr(module, "MAX_BACKLOG", 300_000)
    bus.serve("trace", lambda number: numbered(number, 150_000))
    caller = spawn(ask_for_traces, name, 100)
    wait_until(lambda: shmbus.snapshot(name).subscriptions[0].fill == 100)
    caller.stop()
    monkeypatch.setattr(replies, "_PATIENCE", PATIENCE / 20)  # for each of them, that would be past the test's limit
    assert bus.run_pending() == 100
    caller.resume()
    assert caller.result()[:2] == [0, 1]


def test_a_finalizer_on_the_thread_that_collects_replies_may_ask_too(name, bus, monkeypatch):
    def deliver(requester, reply):
        real(requester, reply)
        if reply and not answers:
            answers.append("asking")
            answers.append(caller.request("echo", "inner", PATIENCE))

    answers, real = [], Address._deliver
    monkeypatch.setattr(Address, "_deliver", deliver)
    bus.serve("echo", lambda data: data)
    bus.start()
    with shmbus.Bus(name) as caller:
        assert caller.request("echo", "outer") == "outer"
        wait_until(lambda: answers == ["asking", "inner"])
