import shutil
import signal

import pytest

from support import PATIENCE, take, wait_until, waiting

pytestmark = pytest.mark.crashes  # a JetStream bridge leaves its durable subscription

DEEP = {"depth": 1 << 17, "buffer": 16 << 20}


def outcomes(subscription, count):
    return [("missed", each.missed) if each.missed else each.data for each in take(subscription, count)]


def test_100_000_cross_two_server_restarts_with_none_lost_repeated_or_reordered(bus, far, server, start):
    arrivals, common = far.subscribe("n.*", **DEEP), ["--url", server.start(jetstream=True).url, "--jetstream"]
    bridges = [
        start("bridge", *common, "--in", "n.*", "--connect-timeout", PATIENCE, on=far),
        start("bridge", *common, "--out", "n.*", "--connect-timeout", PATIENCE, "--depth", 1 << 17),
    ]
    publishers, received = [bus.publisher("n.even"), bus.publisher("n.odd")], []
    for first, how in (0, "kill"), (50_000, "terminate"):
        for number in range(first, first + 50_000):
            assert publishers[number % 2].publish(number)
        received += outcomes(arrivals, first + 5000 - len(received))
        server.stop(how)
        server.start(jetstream=True)
    received += outcomes(arrivals, 100_000 - len(received))
    for process in bridges:
        process.terminate()
        assert "Traceback" not in process.stderr.read()
        assert process.wait() == 0
    assert received + waiting(arrivals) == list(range(100_000))


@pytest.mark.parametrize("victim", ["--out", "--in"])
def test_a_killed_bridge_loses_nothing(bus, far, link, server, start, victim):
    server.start(jetstream=True)
    ends = {"--out": (bus, {"outgoing": ("n",)}), "--in": (far, {"incoming": ("n",)})}
    (on, settings), (other_on, other) = ends.pop(victim), *ends.values()
    arrivals, publisher = far.subscribe("n", **DEEP), bus.publisher("n")
    link(other_on, jetstream=True, **other)
    process = start("bridge", "--url", server.url, "--jetstream", victim, "n", "--connect-timeout", PATIENCE, on=on)
    publisher.publish_many(range(10_000))
    numbers = outcomes(arrivals, 2000)
    process.kill()
    process.wait()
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


def test_the_link_from_a_leaf_node_to_the_hub_breaks(
    bus, far, link, server, make_server, make_port, monkeypatch, brisk
):
    """The bridges stay connected to their leaf all the while, so only silence tells them."""
    monkeypatch.setattr("shmbus.links.bridge.connection.PATIENCE", 1)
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


def test_a_bridge_that_was_away_for_longer_than_the_stream_reaches_says_so(bus, far, link, server, caplog):
    server.start(jetstream=True)
    arrivals, publisher = far.subscribe("n"), bus.publisher("n")
    link(far, incoming=("n",), jetstream=True)()
    stop = link(bus, outgoing=("n",), jetstream=True)
    publisher.publish_many(range(10))
    stop()
    server.client(lambda client: client.jetstream().purge_stream("shmbus", keep=3))
    link(far, incoming=("n",), jetstream=True)
    assert outcomes(arrivals, 3) == [7, 8, 9]
    assert "no longer reaches back" in caplog.text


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
