import gc
import os
import uuid
from contextlib import suppress

import psutil
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import shmbus
from shmbus.bus import participant
from shmbus.cli.app import shmbus as command_line
from shmbus.shm.cleaning import clean

from support import Child, dispatch, files_of

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "crashes: may leave a crashed bus or a backlog, which `clean` must then remove")
    config.addinivalue_line("markers", "alone: takes the whole machine, so scripts/test runs no other test beside it")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "motor-bench" in item.path.parts:  # a busy machine trips the bench, as it should
            item.add_marker("alone")


def pytest_collection_finish():
    gc.collect()
    gc.freeze()  # or each collection, in each forked child too, goes through all that the tests have imported


@pytest.fixture
def name(request):
    """A bus name for this test alone. The test fails if it leaves a file, an open bus or a process behind."""
    bus_name = f"test-{uuid.uuid4().hex[:12]}"
    yield bus_name
    still_open = participant.open_participants()
    for each in still_open:
        each.close(clean=False)
    processes = psutil.Process().children(recursive=True)
    for process in processes:
        process.kill()
    psutil.wait_procs(processes)
    if request.node.get_closest_marker("crashes"):
        clean(bus_name, everything=True)
    left = files_of(bus_name)
    for path in left:
        os.unlink(path)
    assert not still_open
    assert not processes
    assert not left


@pytest.fixture
def bus(name):
    with shmbus.Bus(name, participant="test") as opened:
        yield opened


@pytest.fixture
def spawn(name, request):
    """Starts a `Child`. Those still running are killed at the end, before the `bus` fixture closes and clears up."""
    if "bus" in request.fixturenames:
        request.getfixturevalue("bus")
    children = []

    def start(function, *arguments):
        children.append(Child(function, *arguments))
        return children[-1]

    yield start
    with suppress(shmbus.Error):
        if any(each.state != "down" for each in shmbus.snapshot(name).dispatchers):
            request.node.add_marker("crashes")  # killed in the middle of a dispatch, it leaves that queued
    for child in children:
        child.close()


@pytest.fixture
def dispatcher(name, bus, spawn):
    """The dispatcher "main", in a process of its own."""
    child = spawn(dispatch, name)
    child.receive()
    return child


@pytest.fixture(params=["direct", "via"])
def via(request):
    """Runs the test on both routes: the `via` to open a producer with."""
    if request.param == "direct":
        return None
    request.getfixturevalue("dispatcher")
    return "main"


@pytest.fixture
def call(name):
    """Runs a command in this process, on the test's bus: for cases too many to start an interpreter for each."""

    def call_command(*arguments, **options):
        words = list(map(str, arguments))
        return CliRunner().invoke(command_line, words, env={"SHMBUS_BUS": name}, catch_exceptions=False, **options)

    return call_command
