import asyncio
import shutil
import signal
import threading

import pytest

import shmbus
from shmbus.links.bridge.marks import Mark, surviving_position
from shmbus.links.bridge.running import bridge
from shmbus.links.bridge.stream import Stream
from shmbus.links.tables import BridgeTable

from support import PATIENCE, sized, take, wait_until, waiting

# A JetStream bridge leaves its durable subscription.
pytestmark = [pytest.mark.crashes, pytest.mark.usefixtures("brisk")]

DEEP = {"depth": 1 << 17, "buffer": 16 << 20}


def outcomes(subscription, count):
    return [("missed", each.missed) if each.missed else each.data for each in take(subscription, count)]


def test_a_flood_crosses_two_server_restarts_with_none_lost_repeated_or_reordered(bus, far, link, server, caplog):
    server.start(jetstream=True)
    arrivals, half = far.subscribe("n.*", **DEEP), sized(10_000, 50_000)
    stops = [link(far, incoming=("n.*",), jetstream=True), link(bus, outgoing=("n.*",), jetstream=True, **DEEP)]
    publishers, received = [bus.publisher("n.even"), bus.publisher("n.odd")], []
    for first, how in (0, "kill"), (half, "terminate"):
        for number in range(first, first + half):
            assert publishers[number % 2].publish(number)
        received += outcomes(arrivals, first + half // 10 - len(received))
        server.stop(how)
        server.start(jetstream=True)
    received += outcomes(arrivals, 2 * half - len(received))
    for stop in stops:
        stop()
    assert received + waiting(arrivals) == list(range(2 * half))
    assert "Traceback" not in caplog.text


@pytest.mark.parametrize("victim", ["--out", "--in"])
def test_a_killed_bridge_loses_nothing(bus, far, link, server, spawn, victim):
    def run_until_killed(parent):
        with shmbus.Bus(on.name) as own:
            table = BridgeTable(server.url, jetstream=True, connect_timeout=PATIENCE, **settings)
            bridge(own, table, "bridge", lambda: parent.send("ready"), threading.Event())

    server.start(jetstream=True)
    ends = {"--out": (bus, {"outgoing": ("n",)}), "--in": (far, {"incoming": ("n",)})}
    (on, settings), (other_on, other) = ends.pop(victim), *ends.values()
    process = spawn(run_until_killed)
    process.receive()
    arrivals, publisher = far.subscribe("n", **DEEP), bus.publisher("n")
    link(other_on, jetstream=True, **other)
    publisher.publish_many(range(10_000))
    numbers = outcomes(arrivals, 2000)
    process.kill()
    publisher.publish_many(range(10_000, 11_000))
    link(on, jetstream=True, **settings)
    while numbers[-1] != 10_999:
        numbers += outcomes(arrivals, 1)
    assert list(dict.fromkeys(numbers)) == list(range(11_000))
    assert len(numbers) - 11_000 <= (4096 if victim == "--in" else 0)


def test_bridges_stopped_in_an_outage_resume_exactly(bus, far, link, server):
    def start_both():
        server.start(jetstream=True)
        return link(far, incoming=("n",), jetstream=True), link(bus, outgoing=("n",), jetstream=True)

    arrivals, publisher = far.subscribe("n"), bus.publisher("n")
    stop_in, stop_out = start_both()
    publisher.publish(0)
    assert outcomes(arrivals, 1) == [0]
    stop_in()
    server.stop("terminate")
    publisher.publish_many(range(1, 10))
    stop_out()
    start_both()
    assert outcomes(arrivals, 9) == list(range(1, 10))


def test_a_batch_that_the_server_never_confirmed_is_kept_for_the_next_run(bus, far, link, server, caplog):
    server.start(jetstream=True, max_payload=10_000)
    arrivals = far.subscribe("n")
    link(far, incoming=("n",), jetstream=True)
    stop = link(bus, outgoing=("n",), jetstream=True)
    server.process.send_signal(signal.SIGSTOP)
    bus.publisher("n").publish_many([bytes(20_000), *range(10)])
    wait_until(lambda: "too large" in caplog.text, "a sign that the bridge has taken the batch")
    server.stop()
    assert stop()["sent"] == 0
    server.start(jetstream=True, max_payload=10_000)
    link(bus, outgoing=("n",), jetstream=True)
    assert outcomes(arrivals, 11) == [("missed", 1), *range(10)]


def test_past_the_queue_the_far_side_gets_an_overrun_and_fresh_state(bus, far, link, server):
    arrivals, state = far.subscribe("n.*"), bus.publisher("n.state", retain=True)
    link(far, incoming=("n.*",), jetstream=True)
    stop = link(bus, outgoing=("n.*",), jetstream=True, depth=4)
    counter = bus.publisher("n.count")
    counter.publish_many(range(1, 8))
    state.publish("fresh")
    server.start(jetstream=True)
    assert outcomes(arrivals, 5) == [1, 2, 3, ("missed", 5), "fresh"]
    counter.publish(8)
    assert outcomes(arrivals, 1) == [8]
    counts = stop()
    assert counts["missed"] == 5
    assert counts["failed_connections"] >= 1


def test_without_jetstream_a_gap_is_reported(bus, far, link, server):
    server.start()
    arrivals, publisher = far.subscribe("n"), bus.publisher("n")
    link(far, incoming=("n",))
    stop = link(bus, outgoing=("n",))
    publisher.publish(1)
    stop()
    publisher.publish_many([2, 3])
    link(bus, outgoing=("n",))
    publisher.publish(4)
    assert outcomes(arrivals, 3) == [1, ("missed", 2), 4]


def test_without_jetstream_what_was_never_sent_is_counted(bus, link):
    stop = link(bus, outgoing=("n",))
    bus.publisher("n").publish_many(range(5))
    assert stop()["unsent"] == 5


def test_a_stream_keeps_its_own_settings_and_its_limit_is_respected(bus, far, link, server):
    def stream(work):
        return server.client(lambda client: work(client.jetstream()))

    server.start(jetstream=True)
    stream(lambda js: js.add_stream(name="shmbus", subjects=["other", "n.*.x"], max_msg_size=1000))
    arrivals, publisher = far.subscribe("n.**"), bus.publisher("n.a.b")
    link(far, incoming=("n.a.*",), jetstream=True)
    link(bus, outgoing=("n.a.*",), jetstream=True)
    publisher.publish_many([1, bytes(2000), 3])
    assert outcomes(arrivals, 3) == [1, ("missed", 1), 3]
    publisher.publish(4)
    assert outcomes(arrivals, 1) == [4]
    config = stream(lambda js: js.stream_info("shmbus")).config
    assert (config.max_msg_size, sorted(config.subjects)) == (1000, ["n.*.*", "other", "shmbus.overrun"])


def test_the_link_from_a_leaf_node_to_the_hub_breaks(bus, far, link, server, make_server, make_port, monkeypatch):
    """The bridges stay connected to their leaf all the while, so only silence tells them."""
    monkeypatch.setattr("shmbus.links.bridge.patience.SECONDS", 1)
    monkeypatch.setattr("shmbus.links.bridge.cursor.HEARTBEAT_SECONDS", 0.2)
    leaves = make_port()
    hub = {"jetstream": True, "domain": "hub", "leafnodes": {"listen": f"127.0.0.1:{leaves}"}}
    server.start(**hub)
    leaf = make_server().start(leafnodes={"remotes": [{"url": f"nats://127.0.0.1:{leaves}"}], "reconnect": "100ms"})
    arrivals, publisher = far.subscribe("n", **DEEP), bus.publisher("n")
    for on, way in (far, "incoming"), (bus, "outgoing"):
        link(on, url=leaf.url, jetstream=True, domain="hub", connect_timeout=PATIENCE, **{way: ("n",)})
    publisher.publish_many(range(5000))
    received = outcomes(arrivals, 1000)
    server.stop()
    publisher.publish_many(range(5000, 6000))
    server.start(**hub)
    assert received + outcomes(arrivals, 5000) == list(range(6000))


@pytest.mark.parametrize("is_running", [False, True], ids=["stopped", "cut off"])
def test_a_receiver_that_the_stream_has_moved_past_says_so(far, link, server, make_cable, caplog, is_running):
    arrivals, cable = far.subscribe("n"), make_cable(server.start(jetstream=True).port)
    stop = link(far, url=cable.url, incoming=("n",), jetstream=True)
    server.store("first")
    assert outcomes(arrivals, 1) == ["first"]
    cable.unplug() if is_running else stop()
    server.store(*range(10))
    server.api("STREAM.PURGE.shmbus", keep=3)
    cable.is_plugged = True
    if not is_running:
        link(far, incoming=("n",), jetstream=True)
    assert outcomes(arrivals, 3) == [7, 8, 9]
    assert "no longer reaches back" in caplog.text


@pytest.mark.parametrize(("is_running", "new"), [(True, 2), (False, 8)])
def test_what_is_stored_after_a_power_cut_is_not_skipped(far, link, server, make_cable, caplog, is_running, new):
    """The new messages have the numbers of the five that were lost, or of some of them."""
    arrivals, cable = far.subscribe("n"), make_cable(server.start(jetstream=True).port)
    stop = link(far, url=cable.url, incoming=("n",), jetstream=True)
    server.store("on the disk")
    (block,) = server.folder.rglob("*.blk")
    on_the_disk = wait_until(block.read_bytes)
    server.store(*["lost"] * 5)
    take(arrivals, 6)
    cable.unplug() if is_running else stop()
    server.stop("terminate")
    block.write_bytes(on_the_disk)
    block.with_name("index.db").unlink(missing_ok=True)
    server.start(jetstream=True).store(*range(new))
    cable.is_plugged = True
    if not is_running:
        link(far, incoming=("n",), jetstream=True)
    server.store("last")
    assert outcomes(arrivals, 1) == [0]
    assert outcomes(arrivals, new) == [*range(1, new), "last"]
    assert "has lost its newest messages" in caplog.text


@pytest.mark.parametrize(
    ("stamps", "now", "position"),
    [
        pytest.param([10, 20, 30, 40], 50, 3, id="whole"),
        pytest.param([10, 20, 30, 4], 5, 3, id="whole, and the clock went back"),
        pytest.param([10, 20, None, 40], 50, 3, id="the last one handled was deleted"),
        pytest.param([10], 50, 1, id="cut"),
        pytest.param([10, 40, None, 42], 50, 1, id="cut, and written over"),
        pytest.param([10, 2], 5, None, id="cut, and the clock went back"),
        pytest.param([10, 2, 3, 40], 50, None, id="cut, and the clock was set later"),
    ],
)
def test_a_place_is_found_by_number_and_time(stamps, now, position):
    """The third message was handled last. Times are in nanoseconds; None is a message that is not for this bridge."""

    async def first_from(place):
        stored = [Mark(number, stamp) for number, stamp in enumerate(stamps, 1) if stamp]
        if isinstance(place, int):
            return next((each for each in stored if each.position >= place), None)
        return next((each for each in stored if text(each.stamp) >= place), None)

    def text(stamp):
        return f"1970-01-01T00:00:00.{stamp:09}Z"

    stream = Stream({}, {"first_seq": 1, "last_seq": len(stamps)}, text(now), "")
    assert asyncio.run(surviving_position(Mark(3, 30), stream, first_from)) == position


def test_a_server_that_has_lost_its_store_is_set_up_again(bus, far, link, server):
    server.start(jetstream=True)
    arrivals, publisher = far.subscribe("n"), bus.publisher("n")
    link(far, incoming=("n",), jetstream=True)
    link(bus, outgoing=("n",), jetstream=True)
    publisher.publish_many(range(10))
    assert outcomes(arrivals, 10) == list(range(10))
    server.stop()
    shutil.rmtree(server.folder / "store")
    publisher.publish(10)
    server.start(jetstream=True)
    assert outcomes(arrivals, 1) == [10]
