"""What the tests share: child processes, waiting for conditions, and numbered payloads."""

import ctypes
import fcntl
import logging
import multiprocessing
import os
import resource
import signal
import struct
import subprocess
import sys
import textwrap
import time
import traceback
import zlib
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy
import psutil
import pytest

import shmbus
from shmbus.bus.emitter import Emitter

ROOT = Path(__file__).parent.parent
PATIENCE = 30  # seconds; only a failing test ever waits this long


def sized(quick, thorough):
    """`scripts/test --thorough` takes the second."""
    return thorough if os.environ.get("SHMBUS_THOROUGH") else quick


def wait_until(condition, what="the condition", timeout=PATIENCE):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.002)
    return result


def files_of(bus_name):
    return sorted(path for path in Path("/dev/shm").iterdir() if bus_name in path.name)


def bytes_used(bus_name):
    return sum(path.stat().st_blocks * 512 for path in files_of(bus_name))


@contextmanager
def holding_registry_lock(bus_name):
    """As a process would that was stopped in the middle of its set-up."""
    with open(f"/dev/shm/shmbus.{bus_name}@registry", "r+b") as file:
        fcntl.fcntl(file, fcntl.F_OFD_SETLKW, struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 1, 0))
        yield


def internal_publisher(bus, topic, **options):
    """With the options that only the library's own parts use."""
    emitter = Emitter(bus._participant, topic, **options)
    emitter.start()
    return shmbus.Publisher(emitter, bus)


def sample(relative):
    """A real recording; skips the test without them."""
    if "SHMBUS_SAMPLES" not in os.environ:
        pytest.skip("$SHMBUS_SAMPLES is not set")
    return Path(os.environ["SHMBUS_SAMPLES"], relative)


def shmbus_command(*arguments):
    return [sys.executable, "-m", "shmbus", *map(str, arguments)]


def run_shmbus(*arguments, **options):
    return subprocess.run(shmbus_command(*arguments), capture_output=True, text=True, timeout=PATIENCE * 2, **options)


def take(subscription, count):
    taken = []
    while len(taken) < count:
        batch = subscription.receive_many(count - len(taken), PATIENCE)
        assert batch, f"only {len(taken)} of {count} arrived"
        taken += batch
    return taken


def waiting(subscription):
    """What can be received now: each occurrence's data, or ("missed", n)."""
    found = []
    while occurrence := subscription.receive(0):
        found.append(("missed", occurrence.missed) if occurrence.missed else occurrence.data)
    return found


_FILLER = bytes(range(256)) * 1100


def numbered(number, size=0):
    body = struct.pack("<Q", number) + _FILLER[number % 251 : number % 251 + size]
    return struct.pack("<I", zlib.crc32(body)) + body


def number_of(payload):
    checksum, number = struct.unpack_from("<IQ", payload)
    assert zlib.crc32(payload[4:]) == checksum, "torn payload"
    return number


CLONE_NEWNS, CLONE_NEWPID = 0x20000, 0x20000000


def unshare(flags):
    if ctypes.CDLL(None, use_errno=True).unshare(flags) != 0:
        pytest.skip(f"this system forbids unshare: {os.strerror(ctypes.get_errno())}")


def small_dev_shm(size):
    unshare(CLONE_NEWNS)
    libc, private_recursively = ctypes.CDLL(None), 0x44000
    assert libc.mount(None, b"/", None, private_recursively, None) == 0
    if libc.mount(b"tmpfs", b"/dev/shm", b"tmpfs", 0, f"size={size}".encode()) != 0:
        pytest.skip("this system forbids mounting a tmpfs")


def become(user, *groups):
    os.umask(0o077)
    os.setgroups(groups)
    os.setgid(user)
    os.setuid(user)


def fill_dev_shm():
    """Call only after `small_dev_shm`."""
    with open("/dev/shm/filler", "ab", buffering=0) as filler, suppress(OSError):
        while True:
            filler.write(bytes(4096))


@contextmanager
def out_of_descriptors():
    """For a child process: it can open nothing, whatever it closes."""
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def logged():
    """For a child process: the list that the library's messages are added to from now on."""
    messages = []
    logging.getLogger("shmbus").addFilter(lambda record: messages.append(record.getMessage()))
    return messages


def run_python(code, *arguments, before=()):
    command = [*before, sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE * 2)


class Link:
    def __init__(self, connection):
        self._connection = connection

    def send(self, value=None):
        self._connection.send(("value", value))

    def poll(self):
        return self._connection.poll()

    def receive(self):
        assert self._connection.poll(PATIENCE * 2), "the other process said nothing"
        kind, value = self._connection.recv()
        if kind == "skip":
            pytest.skip(value)
        assert kind == "value", f"the child failed:\n{value}"
        return value


class Child(Link):
    """Runs `function(parent, *arguments)` in a forked process. Its return value is its last message."""

    def __init__(self, function, *arguments):
        ours, theirs = multiprocessing.Pipe()
        self.status = None
        self.pid = os.fork()
        if self.pid == 0:
            ours.close()
            self._run(theirs, function, arguments)
        theirs.close()
        super().__init__(ours)

    @staticmethod
    def _run(connection, function, arguments):
        status = 0
        try:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            connection.send(("value", function(Link(connection), *arguments)))
        except SystemExit as request:
            status = request.code
        except pytest.skip.Exception as reason:
            connection.send(("skip", str(reason)))
        except BaseException:
            status = 1
            connection.send(("error", traceback.format_exc()))
        finally:
            os._exit(status)

    def result(self):
        value = self.receive()
        assert self.wait() == 0
        return value

    def wait(self):
        if self.status is None:
            self.status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return self.status

    def kill(self):
        if self.status is None:
            os.kill(self.pid, signal.SIGKILL)
        self.wait()

    def stop(self):
        os.kill(self.pid, signal.SIGSTOP)
        os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def resume(self):
        os.kill(self.pid, signal.SIGCONT)

    def wait_until_asleep(self):
        wait_until(lambda: psutil.Process(self.pid).status() == psutil.STATUS_SLEEPING, "the child to sleep")

    def close(self):
        self.kill()
        self._connection.close()


def dispatch(parent, bus_name, name="main", **options):
    """A child's body: runs a dispatcher, and says when it has the name."""
    with shmbus.Bus(bus_name, participant="dispatcher") as bus, shmbus.Dispatcher(bus, name, **options) as dispatcher:
        signal.signal(signal.SIGTERM, lambda *_: dispatcher.stop())
        parent.send("ready")
        dispatcher.run()


def frame(number, size=100_000):
    """An array that shows if any part of it is another frame's."""
    return numpy.full(size // 4, number, "u4")


def number_in(array):
    assert (array == array.flat[0]).all(), "torn frame"
    return int(array.flat[0])


def frames_waiting(subscription):
    """As `waiting`, with each frame's number in its place, and no view kept."""
    found = []
    while occurrence := subscription.receive(0):
        found.append(("missed", occurrence.missed) if occurrence.missed else number_in(occurrence.data))
        del occurrence
    return found


def pool_mappings():
    return [line for line in Path("/proc/self/maps").read_text().splitlines() if ".pool." in line]


def is_in_a_pool(data):
    address = numpy.asarray(data).__array_interface__["data"][0]
    spans = ([int(end, 16) for end in line.split()[0].split("-")] for line in pool_mappings())
    return any(start <= address < end for start, end in spans)


def pool_files(bus_name):
    return [path for path in files_of(bus_name) if ".pool." in path.name]


def holders(bus_name):
    """How many slots each participant has pinned."""
    pools = shmbus.snapshot(bus_name, details=False).pools
    return {holder.participant: len(holder.slots) for pool in pools for holder in pool.holders}
