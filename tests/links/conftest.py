import asyncio
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import nats
import pytest

import shmbus
from shmbus.links.bridge.running import bridge
from shmbus.links.tables import BridgeTable
from shmbus.shm.cleaning import clean

from support import PATIENCE, shmbus_command, wait_until

JSON = {"Content-Type": "application/json"}


@pytest.fixture(autouse=True)
def no_credentials(monkeypatch):
    for variable in [each for each in os.environ if each.startswith("NATS_")]:
        monkeypatch.delenv(variable)


@pytest.fixture
def start(bus, far):
    """Starts a command as a process, and waits for its first line on standard error."""
    started = []

    def start_command(*arguments, on=bus):
        command = shmbus_command(*arguments, "--bus", on.name)
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True))
        started[-1].greeting = started[-1].stderr.readline()
        return started[-1]

    yield start_command
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def far(name):
    """A second bus, as on another machine."""
    with shmbus.Bus(f"{name}-far", participant="far") as opened:
        yield opened
    clean(f"{name}-far", everything=True)


@pytest.fixture
def make_port():
    """Gives loopback ports that are this test's own: bound, so that nobody else gets them, and not listening."""

    def make():
        holder = holders.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]

    with ExitStack() as holders:
        yield make


class Server:
    def __init__(self, port, folder):
        self.port, self.url, self.folder, self.process = port, f"nats://127.0.0.1:{port}", folder, None

    def start(self, jetstream=False, domain=None, **settings):
        settings["listen"] = f"127.0.0.1:{self.port}"
        if jetstream:
            settings["jetstream"] = {"store_dir": str(self.folder / "store"), "max_file_store": 4 << 30}
            settings["jetstream"] |= {"domain": domain} if domain else {}
        (self.folder / "server.json").write_text(json.dumps(settings, ensure_ascii=False))
        program = shutil.which("nats-server", path=Path(sys.executable).parent) or "nats-server"
        log = self.folder / "server.log"
        log.write_text("")
        self.process = subprocess.Popen([program, "-c", self.folder / "server.json", "-l", log])
        wait_until(lambda: "Server is ready" in log.read_text() or self.process.poll() is not None, "the server")
        assert self.process.poll() is None, log.read_text()
        return self

    def stop(self, how="kill"):
        if self.process:
            getattr(self.process, how)()
            self.process.wait()

    def reload(self, **changes):
        path, log = self.folder / "server.json", self.folder / "server.log"
        path.write_text(json.dumps(json.loads(path.read_text()) | changes))
        before = log.read_text().count("Reloaded server configuration")
        self.process.send_signal(signal.SIGHUP)
        wait_until(lambda: log.read_text().count("Reloaded server configuration") > before, "the reload")

    def api(self, call, **request):
        """JetStream's answer."""
        body = json.dumps(request).encode() if request else b""
        return json.loads(self.client(lambda client: client.request(f"$JS.API.{call}", body, PATIENCE)).data)

    def store(self, *values):
        """As a plain client's, on "n", so that no bridge's numbers can tell of a gap or drop a repeat."""

        async def work(client):
            for value in values:
                await client.request("n", json.dumps(value).encode(), PATIENCE, headers=JSON)

        self.client(work)

    def client(self, work):
        """Runs `await work(client)` with a plain nats-py client."""

        async def run():
            async with await nats.connect(self.url, allow_reconnect=False) as client:
                result = await work(client)
                await client.flush()
                await client.flush()
                return result

        return asyncio.run(asyncio.wait_for(run(), PATIENCE))


@pytest.fixture
def make_server(name, make_port, tmp_path_factory):
    def make():
        made = Server(make_port(), tmp_path_factory.mktemp("server"))
        servers.callback(made.stop)
        return made

    with ExitStack() as servers:
        yield make


@pytest.fixture
def server(make_server):
    """It has yet to be started."""
    return make_server()


class Cable:
    """Leads to a port on loopback. It can be unplugged, and carries `rate` bytes a second each way."""

    def __init__(self, port, rate=None):
        self.is_plugged, self._to, self._rate, self._ends, self._pumps = True, port, rate, [], []
        self._listener, self._lock = socket.create_server(("127.0.0.1", 0)), threading.Lock()
        self.port = self._listener.getsockname()[1]
        self.url = f"nats://127.0.0.1:{self.port}"
        self._acceptor = threading.Thread(target=self._accept)
        self._acceptor.start()

    def unplug(self):
        with self._lock:
            self.is_plugged = False
            self._hang_up(*self._ends)

    def close(self):
        self._hang_up(self._listener)
        self._acceptor.join()
        self.unplug()
        for pump in self._pumps:
            pump.join()
        for end in self._listener, *self._ends:
            end.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, far = self._listener.accept()[0], socket.socket()
                with self._lock:
                    self._ends += near, far
                    if not self.is_plugged or far.connect_ex(("127.0.0.1", self._to)):
                        self._hang_up(near)
                        continue
                for ends in (near, far), (far, near):
                    self._pumps.append(threading.Thread(target=self._pump, args=ends))
                    self._pumps[-1].start()

    def _pump(self, source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(4096):
                time.sleep(len(data) / self._rate if self._rate else 0)
                sink.sendall(data)
        self._hang_up(source, sink)

    @staticmethod
    def _hang_up(*ends):
        for end in ends:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def make_cable():
    with ExitStack() as cables:
        yield lambda *arguments, **options: cables.enter_context(closing(Cable(*arguments, **options)))


@pytest.fixture
def make_leaf(server, make_server, make_port, make_cable):
    """Starts `server` as a hub with the domain "hub", and gives a leaf node of it."""

    def make(hub=(), remote=(), user="", rate=None, **settings):
        port = make_port()
        leafnodes = {"listen": f"127.0.0.1:{port}", "no_advertise": True}
        server.start(jetstream=True, domain="hub", leafnodes=leafnodes, **dict(hub))
        address = f"127.0.0.1:{make_cable(port, rate).port if rate else port}"
        remotes = [{"url": f"nats://{user}{address}", "compression": "off", **dict(remote)}]
        return make_server().start(leafnodes={"remotes": remotes, "reconnect": "10ms"}, **settings)

    return make


@pytest.fixture
def brisk(monkeypatch):
    """Bridges wait less before they try again."""
    for setting, seconds in (
        ("post.QUIET_SECONDS", 0.05),
        ("courier.TRIAL_PAUSE", 0.01),
        ("direction._LONGEST_PAUSE", 0.01),
    ):
        monkeypatch.setattr(f"shmbus.links.bridge.{setting}", seconds)


@pytest.fixture
def link(bus, far, server, make_cable, monkeypatch):
    """Starts a bridge in a thread. Calling the result stops it, and gives its counts. Cables outlast it."""
    stops = []
    for direction in "incoming", "outgoing":  # so that they notice sooner that they are to stop
        monkeypatch.setattr(f"shmbus.links.bridge.{direction}.SLICE", 0.005)
    monkeypatch.setattr("shmbus.links.bridge.running._READY_SLICE", 0.001)

    def start_bridge(on, name="bridge", url=server.url, wait=True, **settings):
        table, ready, stopping = BridgeTable(url, **settings), threading.Event(), threading.Event()
        table.check(Path())
        running = pool.submit(bridge, on, table, name, ready.set, stopping)
        stops.append(stopping.set)
        wait_until(lambda: not wait or ready.is_set() or (running.done() and running.result()), "the bridge")
        return lambda: stopping.set() or running.result(PATIENCE)

    with ThreadPoolExecutor(8) as pool:
        yield start_bridge
        for stop in stops:
            stop()
