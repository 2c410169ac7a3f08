"""The library's threads outlast shortages, and whatever users' code raises."""

import asyncio
import logging
import os
import queue
import resource
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import shmbus
from shmbus.control.session import ControlSession

from support import (
    PATIENCE,
    become,
    fill_dev_shm,
    holding_registry_lock,
    logged,
    out_of_descriptors,
    small_dev_shm,
    take,
    wait_until,
    waiting,
)


def library_threads():
    return sorted(each.name for each in threading.enumerate() if each.name.startswith("shmbus"))


def test_every_thread_outlasts_a_shortage_of_descriptors(name, bus, spawn):
    def work(parent):
        messages, handled = logged(), queue.Queue()
        with shmbus.Bus(name) as own, shmbus.Dispatcher(own, "main") as dispatcher:
            own.on("n", lambda occurrence: handled.put(occurrence.data))
            own.serve("double", lambda number: 2 * number)
            own.start()
            watched = own.subscribe("n")
            watched.fileno()
            assert own.request("echo", 1) == 1
            threading.Thread(target=dispatcher.run).start()
            before = library_threads()
            with out_of_descriptors():
                parent.send()
                for what in ("running handlers", "watching a subscription", "housekeeping", "dispatcher"):
                    wait_until(lambda what=what: any(what in each and "open files" in each for each in messages), what)
                with pytest.raises(shmbus.LimitReached, match="open files"):
                    watched.receive(0)
            assert {handled.get(timeout=PATIENCE) for _ in range(2)} == {"direct", "queued"}
            assert {each.data for each in take(watched, 2)} == {"direct", "queued"}
            assert own.request("echo", 2) == 2
            assert set(library_threads()) >= set(before)
            parent.receive()

    bus.serve("echo", lambda data: data)
    bus.start()
    child = spawn(work)
    child.receive()
    with shmbus.Bus(name, via="main") as queued, shmbus.Bus(name) as direct:
        direct.publish("n", "direct")
        queued.publish("n", "queued")
        assert direct.request("double", 4, PATIENCE) == 8
    child.send()
    child.result()


@pytest.mark.parametrize("what", ["subscription", "registration", "retaining publisher", "bus"])
def test_closing_needs_no_descriptor(name, bus, spawn, what):
    def close(parent):
        own = shmbus.Bus(name)
        handle = {
            "subscription": lambda: own.subscribe("n", overflow="block", depth=1),
            "registration": lambda: own.on("n", print, overflow="block", depth=1),
            "retaining publisher": lambda: own.publisher("n", retain=True),
            "bus": lambda: (own.on("n", print, overflow="block", depth=1), own)[1],
        }[what]()
        with out_of_descriptors():
            handle.close()
            parent.send()
            parent.receive()
        own.close()

    child = spawn(close)
    child.receive()
    assert bus.publisher("n", retain=True).publish_many(range(5)) == 5
    assert shmbus.snapshot(name).subscriptions == ()
    child.send()
    child.result()


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become a user who has no other processes")
def test_a_process_that_can_start_no_thread_is_told_so_and_recovers(name, spawn):
    def work(parent):
        become(62000 + os.getpid() % 1000)
        with shmbus.Bus(name) as own:
            limits = resource.getrlimit(resource.RLIMIT_NPROC)
            resource.setrlimit(resource.RLIMIT_NPROC, (1, limits[1]))
            subscription = own.subscribe("n")
            for attempt in (own.start, subscription.fileno, lambda: shmbus.Bus(name)):
                with pytest.raises(shmbus.LimitReached, match="cannot start a thread"):
                    attempt()
            own.publish("n", 1)
            resource.setrlimit(resource.RLIMIT_NPROC, limits)
            assert asyncio.run(subscription.receive_async()).data == 1
            assert len(shmbus.snapshot(name, details=False).participants) == 1

    spawn(work).result()


@pytest.mark.parametrize("consumer", ["subscription", "handler"])
def test_a_durable_consumer_resumes_on_a_full_dev_shm(name, spawn, consumer):
    def work(parent):
        small_dev_shm("8m")
        with shmbus.Bus(name) as own:
            own.subscribe("n", durable="logger")
        for number in range(50):
            with shmbus.Bus(name) as sender:
                sender.publish("n", number)
        fill_dev_shm()
        for _ in range(1500 if consumer == "subscription" else 10):  # as a producer in a crash loop would
            with shmbus.Bus(name) as sender, pytest.raises(shmbus.NoSpace):
                sender.publish("n")
            fill_dev_shm()
        with shmbus.Bus(name) as own:
            if consumer == "subscription":
                handle = own.subscribe("n", durable="logger")
                seen = waiting(handle)
            else:
                seen = []
                handle = own.on("n", lambda occurrence: seen.append(occurrence.data), durable="logger")
                own.run_pending()
            assert seen == list(range(50))
            wait_until(lambda: any(".bell." in each for each in os.listdir("/dev/shm")), "room for its bell")
            handle.delete()
        return os.listdir("/dev/shm")

    assert spawn(work).result() == ["filler"]


def test_a_dispatcher_resumes_on_a_full_dev_shm(name, spawn):
    def work(parent):
        small_dev_shm("8m")
        with shmbus.Bus(name) as own:
            subscription = own.subscribe("n")
            with shmbus.Bus(name, via="main") as producer:
                producer.publish("n", "queued")
            fill_dev_shm()
            with shmbus.Bus(name) as other, shmbus.Dispatcher(other, "main") as dispatcher:
                threading.Thread(target=dispatcher.run).start()
                return subscription.receive(PATIENCE).data

    assert spawn(work).result() == "queued"


async def awaits_a_cancelled_task(_):
    task = asyncio.create_task(asyncio.Event().wait())
    task.cancel()
    await task


def raises(error):
    def handler(_):
        raise error

    return handler


@pytest.mark.parametrize(
    "handler",
    [awaits_a_cancelled_task, *map(raises, (SystemExit, KeyboardInterrupt, asyncio.CancelledError, MemoryError))],
)
def test_whatever_a_background_handler_raises_is_logged_and_the_rest_go_on(name, bus, caplog, handler):
    failing, later = bus.on("job", handler), threading.Event()
    bus.serve("ask", handler)
    bus.on("estop", lambda _: later.set())
    bus.start()
    bus.publish("job")
    with pytest.raises(shmbus.RemoteError):
        bus.request("ask", timeout=PATIENCE)
    bus.publish("estop")
    assert later.wait(PATIENCE)
    assert (failing.errors, "the handler for 'job' raised" in caplog.text) == (1, True)


def test_a_peers_text_in_an_error_is_escaped_in_the_log(bus, caplog):
    bus.on("n", lambda occurrence: raises(OSError(occurrence.data))(None))
    bus.publish("n", "\x1b[2J\x9b")
    bus.run_pending()
    assert "OSError: \\x1b[2J\\x9b" in caplog.text
    assert "\x1b" not in caplog.text


def blocked_in(task):
    return int((task / "status").read_text().partition("SigBlk:")[2].split()[0], 16)


def mask_and_policy():
    """As a program would inherit them."""
    return blocked_in(Path("/proc/thread-self")), os.sched_getscheduler(0)


def test_users_code_runs_with_the_users_signal_mask_and_policy(name, spawn):
    def work(parent):
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1})
        if os.geteuid() == 0:
            os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
        seen, stuck = queue.Queue(), threading.Event()

        def note(*_):
            seen.put(mask_and_policy())

        with shmbus.Bus(name) as own:
            own.on("n", note)
            own.start()
            own.publish("n")
            with shmbus.Controller(own, "c", watchdog=0.01, on_fault=lambda: (note(), stuck.set())) as controller:
                controller.on("Login", note)
                ControlSession(own, "c").close()
                controller.start()
                controller.step({}, logic=lambda: stuck.wait(PATIENCE))
        return [seen.get(timeout=PATIENCE) for _ in range(3)], mask_and_policy()

    seen, own = spawn(work).result()
    assert seen == [own] * 3


def test_a_signal_that_the_program_blocks_later_is_not_taken_by_a_waiting_thread(name, spawn):
    def work(parent):
        with shmbus.Bus(name) as own:
            own.start()
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
            wait_until(lambda: len(os.listdir("/proc/self/task")) == 4, "the deputy, the keeper and the handlers alone")
            tasks = list(Path("/proc/self/task").iterdir())
            wait_until(lambda: all(blocked_in(task) >> (signal.SIGTERM - 1) & 1 for task in tasks))

    spawn(work).result()


@pytest.mark.parametrize("durable", [None, "work"])
def test_an_async_handler_that_cannot_have_a_loop_runs_once_it_can(name, spawn, durable):
    async def handle(occurrence):
        seen.append(occurrence.data)

    def work(parent):
        with shmbus.Bus(name) as own:
            registration = own.on("n", handle, durable=durable)
            own.publish("n", 0)
            own.run_pending()
            own.publisher("n").publish_many([1, 2])
            with out_of_descriptors(), pytest.raises(shmbus.LimitReached):
                own.run_pending()
            own.run_pending()
            registration.delete()
        return seen, registration.errors

    seen = []
    assert spawn(work).result() == ([0, 1, 2], 0)


def test_a_reply_that_was_put_off_while_no_thread_could_start_is_sent_afterwards(name, bus, monkeypatch):
    def refuse(*_):
        raise shmbus.LimitReached("no thread")

    bus.serve("echo", lambda data: data)
    with shmbus.Bus(name) as caller, ThreadPoolExecutor() as pool:
        reply = pool.submit(caller.request, "echo", "late", None)
        wait_until(lambda: any(each.fill for each in shmbus.snapshot(name).subscriptions))
        with monkeypatch.context() as patch, holding_registry_lock(name):
            patch.setattr(shmbus.runtime.threads, "start_service", refuse)
            assert bus.run_pending() == 1
        assert reply.result(PATIENCE) == "late"


def test_a_caller_with_no_room_for_its_replies_holds_up_no_other(name, spawn):
    def work(parent):
        small_dev_shm("8m")
        with shmbus.Bus(name) as server, shmbus.Bus(name) as old, shmbus.Bus(name) as new:
            server.serve("trace", lambda _: bytes(200_000))
            server.start()
            old.request("trace")
            server.stop()
            with pytest.raises(shmbus.Timeout):
                new.request("trace", timeout=0)
            fill_dev_shm()
            server.start()
            with pytest.raises(shmbus.Timeout):
                new.request("trace", timeout=0.2)
            with ThreadPoolExecutor(8) as pool:
                return sum(map(len, pool.map(lambda _: old.request("trace", timeout=PATIENCE), range(16))))

    assert spawn(work).result() == 16 * 200_000


def test_an_error_that_cannot_be_printed_and_a_log_handler_that_exits_stop_nothing(name, spawn):
    class Unprintable(Exception):
        __str__ = None

    def work(parent):
        logging.getLogger("shmbus").addFilter(sys.exit)
        with shmbus.Bus(name) as own:
            own.serve("ask", raises(Unprintable))
            own.start()
            for _ in range(2):
                with pytest.raises(shmbus.RemoteError, match="Unprintable"):
                    own.request("ask", timeout=PATIENCE)

    spawn(work).result()


def test_a_process_with_no_descriptors_is_a_finding_and_its_alarms_only_come_late(name, bus, dispatcher, spawn):
    def control(parent):
        with shmbus.Bus(name, via="main", participant="oven") as own, shmbus.Controller(own, "oven") as oven:
            oven.event("hot", signal="t", above=80, severity="error")
            oven.start(), oven.step({"t": 0})
            with out_of_descriptors():
                parent.send(), parent.receive()
                oven.step({"t": 90})
                parent.send(oven.state), parent.receive()
            parent.receive()

    child = spawn(control)
    child.receive()
    alarms = bus.subscribe("shmbus.alarms.**")
    assert any(each.startswith("'oven'") and "0 descriptors left" in each for each in shmbus.snapshot(name).findings)
    child.send()
    assert child.receive() == "run"
    child.send()
    assert alarms.receive(PATIENCE).data["state"] == "active"
    child.send()
    child.result()
