import asyncio
import os
import pty
import select
import shutil
import socket
import subprocess
import sys
import threading
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import msgpack
import nats
import pytest

import shmbus
from shmbus.links.files.tables import RecorderTable
from shmbus.links.running import run_link

from support import PATIENCE, wait_until


@pytest.fixture
def port():
    """A loopback port that is this test's own: bound, so that nobody else is given it, and not listening."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


@pytest.fixture
def nats_url(plant, port):
    program = shutil.which("nats-server", path=Path(sys.executable).parent) or "nats-server"
    with subprocess.Popen([program, "-a", "127.0.0.1", "-p", str(port), "-l", plant.folder / "nats.log"]) as server:
        try:
            wait_until(lambda: "Server is ready" in plant.text("nats.log"), "the server")
            yield f"nats://127.0.0.1:{port}"
        finally:
            server.kill()


def test_what_a_recorder_table_records_a_replay_table_plays(plant):
    plant.define(plant.replay_of(500), '[recorder.all]\nfile = "run.mcap"\ntopics = "machine.edge"')
    plant.run()
    assert "recorder.all: " in plant.call("run", plant.file).stderr  # the file exists now
    plant.define('[replay.again]\nfile = "run.mcap"\nspeed = 0', '[consumer.log]\noutput = "events.jsonl"\ndepth = 8')
    plant.run()
    assert [line["data"]["cycle"] for line in plant.logged()] == list(range(2, 1001, 2))


def test_a_replay_table_has_a_progress_bar(plant):
    with shmbus.Bus(plant.bus) as bus:
        stopping = threading.Event()

        def publish():
            bus.publisher("a").publish(1)
            bus.publisher("b").publish(2)
            stopping.set()

        run_link(RecorderTable("run.mcap"), bus, plant.folder, "recorder", publish, stopping)
    plant.define('[replay.again]\nfile = "run.mcap"\nspeed = 1e-12')
    ours, theirs = pty.openpty()
    with open(ours, "rb", buffering=0) as terminal, open(theirs, "wb") as screen:
        launcher, shown = plant.start(stderr=screen, env={**os.environ, "TERM": "xterm"}), b""
        while b"%" not in shown:
            assert select.select([terminal], [], [], PATIENCE)[0], shown
            shown += terminal.read(4096)
        launcher.terminate()
        plant.finish()


def test_a_bridge_table_sends_everything_before_the_run_ends(plant, nats_url):
    table = f'[bridge.office]\nurl = "{nats_url}"\nout = ["machine.edge"]\nconnect_timeout = "1min"'
    plant.define(plant.replay_of(100), table)

    async def listen():
        async with await nats.connect(nats_url, allow_reconnect=False) as client:
            subscription = await client.subscribe("machine.edge")
            await client.flush()
            await client.flush()
            await asyncio.to_thread(plant.run)
            return [msgpack.unpackb((await subscription.next_msg(PATIENCE)).data) for _ in range(100)]

    assert [data["cycle"] for data in asyncio.run(listen())] == list(range(2, 201, 2))


def test_a_metrics_table_serves_until_the_run_ends(plant, port):
    plant.define(plant.controller(), f"[metrics.web]\nlisten = {port}")
    plant.start_and_wait()
    with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics", timeout=PATIENCE) as page:
        assert 'controller="machine"' in page.read().decode()
    plant.end_input()
    plant.finish()
