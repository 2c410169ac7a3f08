"""A process is killed, or stopped, at each step of each multi-step write to shared memory.

The steps are the C core's STAGE points, which only the build made here has, and every call by which the Python
changes a file, a lock or a shared word.
"""

import ctypes
import fcntl
import importlib
import itertools
import mmap
import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import shmbus

from support import (
    ROOT,
    files_of,
    frame,
    holders,
    number_in,
    number_of,
    numbered,
    pool_files,
    sized,
    wait_until,
    waiting,
)

NATIVE = ROOT / "shmbus" / "native"
SHARED_WRITES = {
    "link",
    "unlink",
    "pwrite",
    "ftruncate",
    "posix_fallocate",
    "fcntl",
    "store",
    "compare_exchange",
    "wake",
}

pytestmark = pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "stopped"])


def build_staged(package):
    shutil.copytree(NATIVE.parent, package, ignore=shutil.ignore_patterns("*.so"), dirs_exist_ok=True)
    sources = [*NATIVE.glob("**/*.c"), ROOT / "tests" / "native" / "stage.c"]
    flags = ["-std=c11", "-D_GNU_SOURCE", "-DSHMBUS_STAGED", "-fvisibility=hidden", "-shared", "-fPIC"]
    library = package / "native" / "_core.so"
    subprocess.run(["cc", *flags, "-I", sysconfig.get_path("include"), *sources, "-o", library], check=True)


@pytest.fixture(scope="module")
def staged(tmp_path_factory):
    """A second copy of the package, `staged_shmbus`, with the stage points compiled in. pytest's workers share it."""
    own = tmp_path_factory.getbasetemp()
    (folder := (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "staged").mkdir(exist_ok=True)
    library = folder / "staged_shmbus" / "native" / "_core.so"
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():
            build_staged(folder / "staged_shmbus")
    sys.path.insert(0, str(folder))
    yield importlib.import_module("staged_shmbus"), ctypes.CDLL(str(library))
    sys.path.remove(str(folder))
    for module in [module for module in sys.modules if module.startswith("staged_shmbus")]:
        del sys.modules[module]


@pytest.fixture
def long_walk(fault):
    if fault == signal.SIGSTOP and sized(True, False):
        pytest.skip("a stop at each of so many steps is for --thorough")


class Walk:
    """Iterate over it, calling `run` once a turn; it ends when the victim gets through with no step left to fail at."""

    def __init__(self, staged, spawn, fault):
        self.package, self._library = staged
        self._spawn, self._fault = spawn, fault
        self.steps, self.killed, self._over = [], False, False

    def __iter__(self):
        return itertools.takewhile(lambda _: not self._over, itertools.count())

    def run(self, victim, meanwhile=lambda: None, *, python_steps=False):
        """Run `victim(arm)`, whose steps count from its call of `arm()`. `meanwhile` runs while it is down."""
        report, reporter = os.pipe()

        def on_call(caller, event, function):
            if event == "c_call" and function.__name__ in SHARED_WRITES:
                self._library.shmbus_step(f"{caller.f_code.co_name}: {function.__name__}".encode())

        def arm():
            self._library.shmbus_stage_arm(len(self.steps) + 1, int(self._fault), reporter, not python_steps)
            sys.setprofile(on_call if python_steps else None)

        child = self._spawn(lambda _: in_own_thread(victim, arm))
        os.close(reporter)
        fate = os.waitid(os.P_PID, child.pid, os.WEXITED | os.WSTOPPED | os.WNOWAIT)
        self._over, self.killed = fate.si_code == os.CLD_EXITED, fate.si_code == os.CLD_KILLED
        if not self._over:
            self.steps.append(os.read(report, 100).decode())
            print("at", self.steps[-1])
        meanwhile()
        if not self.killed:
            child.resume()
            child.result()
        child.close()
        os.close(report)

    def assert_covers(self, *prefixes):
        declared = {step for path in NATIVE.glob("*.c") for step in re.findall(r'STAGE\("(.*?)"', path.read_text())}
        assert {step.split(":")[0] for step in declared} == {
            *["bell", "dispatch", "drop", "loss", "mark", "pin", "record", "release", "retain", "slot"]
        }
        assert {step for step in declared if step.startswith(prefixes)} <= set(self.steps)


@pytest.fixture
def walk(staged, spawn, fault):
    return Walk(staged, spawn, fault)


def in_own_thread(function, *arguments):
    """The main thread hands its set-up to another, whose steps would not be counted."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: (function(*arguments), sys.setprofile(None))).result()


def accounted_for(items):
    """Check that numbers from 0 arrived in order, with every gap reported; return how many that covers."""
    expected = 0
    for item in items:
        assert isinstance(item, tuple) or number_of(item) == expected
        expected += item[1] if isinstance(item, tuple) else 1
    return expected


def test_publish_overrun_and_retain(name, bus, walk):
    returned = mmap.mmap(-1, 1)

    def victim(arm):
        with walk.package.Bus(name) as own:
            publisher = own.publisher("n", retain=True)
            listening = own.subscribe("n")
            listening.fileno()  # a bell that is sure to be asleep
            arm()
            for number in range(4):
                publisher.publish(numbered(number, 1000 * number))
                returned[0] = number + 1

    def others_go_on():
        assert bus.publish("other", "flows")
        assert waiting(bystander) == ["flows"]
        for subscription, seen in zip(subscriptions, received, strict=True):
            seen += waiting(subscription)
        stored = bus.read("n")
        assert (number_of(stored.data) + 1 if stored else 0) in (returned[0], returned[0] + 1)

    bystander = bus.subscribe("other")
    for _ in walk:
        returned[0], received = 0, [[], []]
        subscriptions = [bus.subscribe("n", depth=2, overflow=overflow) for overflow in ("overrun", "drop_oldest")]
        walk.run(victim, others_go_on)
        for subscription, seen in zip(subscriptions, received, strict=True):
            assert accounted_for(seen + waiting(subscription)) in (returned[0], returned[0] + walk.killed)
            subscription.close()
        with bus.publisher("n", retain=True) as successor:
            successor.publish("whole")
            assert bus.read("n").data == "whole"
            successor.clear()
    walk.assert_covers("record", "loss", "drop", "retain", "bell")


def test_a_durable_consumer(name, bus, walk):
    handled = mmap.mmap(-1, 1)
    expected = [0, 1, 2, ("missed", 4)]

    def victim(arm):
        with walk.package.Bus(name) as own:
            subscription = own.subscribe("n", durable="logger", depth=4)
            arm()
            while subscription.receive(0):
                handled[0] += 1

    publisher = bus.publisher("n")
    for _ in walk:
        handled[0] = 0
        bus.subscribe("n", durable="logger", depth=4).close()
        publisher.publish_many(range(7))
        walk.run(victim)
        subscription = bus.subscribe("n", durable="logger", depth=4)
        assert waiting(subscription) in (expected[handled[0] :], expected[handled[0] - walk.killed :])
        assert publisher.publish_many(range(5)) == 4
        subscription.delete()
    walk.assert_covers("release")


@pytest.mark.parametrize("python_steps", [False, True], ids=["traffic", "set-up"])
def test_a_pooled_publisher(name, bus, walk, python_steps):
    returned = mmap.mmap(-1, 1)

    def victim(arm):
        with walk.package.Bus(name) as own:
            arm()
            with own.publisher("cam", pool=2) as publisher:
                for number in range(3):
                    publisher.publish(frame(number))
                    returned[0] = number + 1
                with publisher.loan(25_000, "u4") as array:
                    array[:] = 3
                returned[0] = 4

    def receive():
        kept.extend(waiting(subscription))

    for _ in walk:
        returned[0], kept, subscription = 0, [], bus.subscribe("cam", copy=False)
        walk.run(victim, receive, python_steps=python_steps)
        receive()
        numbers = [each if isinstance(each, tuple) else numbered(number_in(each)) for each in kept]
        assert accounted_for(numbers) in (returned[0], returned[0] + walk.killed)
        subscription.close()
        shmbus.Bus(name).close()  # which clears away the dead at once
        wait_until(lambda: not pool_files(name))
    walk.assert_covers(*([] if python_steps else ["slot"]))


def test_a_reader_of_views(name, bus, walk):
    def victim(arm):
        with walk.package.Bus(name) as own:
            subscription = own.subscribe("cam", copy=False, durable="viewer")
            arm()
            kept = [each for _ in range(2) if (each := subscription.receive(0)) and not each.missed]
            assert all(number_in(each.data) == each.seq for each in kept)

    def publish(count):
        for seq in itertools.islice(numbers, count):
            assert publisher.publish(frame(seq))
            assert number_in(bystander.receive(0).data) == seq

    publisher, numbers, bystander = bus.publisher("cam", pool=4), itertools.count(1), bus.subscribe("cam")
    for _ in walk:
        bus.subscribe("cam", durable="viewer").close()
        publish(2)
        walk.run(victim, lambda: publish(10))
        assert holders(name) == {}
        bus.subscribe("cam", durable="viewer").delete()
    walk.assert_covers("pin")


@pytest.mark.usefixtures("long_walk")
def test_dispatch(name, bus, walk):
    def victim(arm):
        with walk.package.Bus(name) as own, walk.package.Dispatcher(own, "main") as dispatcher:
            dispatcher._inner.refresh()
            arm()
            while dispatcher._inner.loop.dispatched < 4:
                dispatcher._inner.take_turn()

    def publish_more():
        for number in (5, 6):
            flooding.publish("a", numbered(number))

    def all_have_arrived():
        for subscription, seen in zip(subscriptions, received, strict=True):
            seen += subscription.receive_many(timeout=0)
        return all(sum(each.missed or 1 for each in seen) >= 8 for seen in received)

    for _ in walk:
        subscriptions = [bus.subscribe("*"), bus.subscribe("*", depth=2), bus.subscribe("*", overflow="drop_oldest")]
        received = [[], [], []]
        with shmbus.Bus(name, via="main", queue_depth=3) as flooding, shmbus.Bus(name, via="main") as quiet:
            flooding.publish("a", numbered(0))
            quiet.publish("b")
            for number in range(1, 5):
                flooding.publish("a", numbered(number))
            walk.run(victim, publish_more)
            with shmbus.Dispatcher(bus, "main") as successor:
                thread = threading.Thread(target=successor.run)
                thread.start()
                wait_until(all_have_arrived)
                quiet.publish("end")
                for subscription in subscriptions:
                    assert subscription.receive().topic == "end"
                    subscription.close()
            thread.join()
        assert [sum(each.missed or 1 for each in seen) for seen in received] == [8, 8, 8]
        for seen in (received[0], received[2]):
            assert [each.topic for each in seen[:3]] == ["a", "b", "a"]
            assert (
                accounted_for(
                    ("missed", each.missed) if each.missed else each.data for each in seen if each.topic != "b"
                )
                == 7
            )
    walk.assert_covers("dispatch", "mark", "record", "loss", "release")


@pytest.mark.usefixtures("long_walk")
def test_joining_subscribing_and_leaving(name, bus, walk):
    def victim(arm):
        arm()
        with walk.package.Bus(name) as own:
            own.subscribe("state", "n", durable="logger")
            own.publisher("n", retain=True)

    def traffic_flows():
        assert publisher.publish("flows")
        assert waiting(subscription) == ["flows"]

    bus.publisher("state", retain=True).publish("stored")
    subscription, publisher = bus.subscribe("n", "m"), bus.publisher("m")
    before = files_of(name)
    for _ in walk:
        walk.run(victim, traffic_flows, python_steps=True)
        with shmbus.Bus(name) as successor:
            resumed = successor.subscribe("state", "n", durable="logger")
            successor.publisher("n").publish("new")
            assert waiting(resumed) == ["stored", "new"]
            assert waiting(subscription) == ["new"]
            resumed.delete()
        assert files_of(name) == before
    assert {"give_name: link", "remove: unlink", "append: store"} <= set(walk.steps)


def test_a_subscriber_that_is_counted_gets_what_is_published_next(name, bus, walk, fault):
    counted = mmap.mmap(-1, 1)

    def victim(arm):
        with walk.package.Bus(name) as own:
            arm()
            subscription = own.subscribe("n")
            sys.setprofile(None)
            assert waiting(subscription) == ["counted"] * counted[0]

    def publish_if_counted():
        if publisher.wait_for_subscribers(timeout=0):
            counted[0] = publisher.publish("counted")
            times_counted.append(walk.steps[-1])

    publisher, times_counted = bus.publisher("n"), []
    for _ in walk:
        counted[0] = 0
        walk.run(victim, publish_if_counted, python_steps=True)
    assert bool(times_counted) == (fault == signal.SIGSTOP)


@pytest.mark.usefixtures("long_walk")
def test_creating_compacting_and_cleaning_up(name, walk):
    def victim(arm):
        with walk.package.Bus(name) as own:
            log = own._participant.registry._log
            own.subscribe("n")
            own.publisher("n", retain=True).publish()
            log._operations = 10_000  # as if it had been in use for long
            arm()
            own.publisher("m")
        walk.package.Bus(name, via="main").close()

    for _ in walk:
        walk.run(victim, python_steps=True)
        with shmbus.Bus(name, max_payload=100) as successor:
            subscription = successor.subscribe("n")
            successor.publish("n", "fresh")
            assert waiting(subscription) == ["fresh"]
        assert files_of(name) == []
    assert "_compact: store" in walk.steps
