"""Which place in which stream a JetStream receiver reads from."""

import hashlib
import json
from contextlib import ExitStack
from typing import NamedTuple

import pytest

import shmbus
from shmbus.links.bridge import succession
from shmbus.links.bridge.connection import Connection
from shmbus.links.bridge.succession import Consumer, Receiver

from support import take, wait_until, waiting

pytestmark = pytest.mark.crashes


class Running(NamedTuple):
    bus: shmbus.Bus
    arrivals: shmbus.Subscription
    stop: object

    def gets(self, count):
        return [("missed", each.missed) if each.missed else each.data for each in take(self.arrivals, count)]


@pytest.fixture
def buses():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def receiver(name, buses, link, server, monkeypatch):
    """Starts one as if on a bus "plant" of that host. Without `on` the bus is new, as after a reboot."""
    server.start(jetstream=True)
    made = []

    def start(host="rig", machine="one", on=None):
        monkeypatch.setattr(
            "shmbus.links.bridge.incoming.Receiver",
            lambda _, bridge, __, ___, *rest: Receiver("plant", bridge, host, machine, *rest),
        )
        bus = on.bus if on else buses.enter_context(shmbus.Bus(f"{name}-{len(made)}"))
        arrivals, stop = on.arrivals if on else bus.subscribe("n"), link(bus, incoming=("n",), jetstream=True)

        def stop_and_leave():
            stop()
            wait_until(lambda: all(not each.get("push_bound") for each in consumers(server) if is_own(each)))

        def is_own(consumer):
            return json.loads(consumer["config"].get("metadata", {}).get("shmbus", "{}")).get("origin") == origin

        origin = shmbus.snapshot(bus.name, details=False).instance
        made.append(Running(bus, arrivals, stop_and_leave))
        return made[-1]

    return start


def consumers(server):
    return server.api("CONSUMER.LIST.shmbus")["consumers"]


@pytest.mark.parametrize("change", ["host name", "reboot", "machine id"])
def test_a_receiver_resumes(receiver, server, change):
    first = receiver()
    server.store(0)
    assert first.gets(1) == [0]
    first.stop()
    server.store(1, 2)
    second = receiver(
        **{"host name": {"host": "new", "on": first}, "reboot": {}, "machine id": {"machine": "2"}}[change]
    )
    assert second.gets(2) == [1, 2]
    assert len(consumers(server)) == 1 + (change == "machine id")  # that may be another machine's


def test_a_newcomer_is_told_of_a_stopped_namesakes_backlog_and_leaves_it_alone(receiver, server, caplog):
    receiver().stop()
    server.store(1, 2)
    newcomer = receiver(host="new")
    server.store(3)
    assert newcomer.gets(1) == [("missed", 2)]
    wait_until(lambda: 3 in waiting(newcomer.arrivals))  # its start is only as exact as the server is quick to answer
    assert "a container needs a fixed host name" in caplog.text
    assert receiver().gets(3) == [1, 2, 3]


@pytest.mark.parametrize("machine", ["one", "two"], ids=["clones", "different machines"])
def test_machines_of_one_host_name_each_get_everything(receiver, server, machine, caplog):
    first, second = receiver(), receiver(machine=machine)
    server.store(*range(20))
    assert first.gets(20) == second.gets(20) == list(range(20))
    assert ("its own --name" in caplog.text) == (machine == "one")
    second.stop()
    server.store(20)
    assert first.gets(1) == receiver(machine=machine).gets(1) == [20]


def test_a_clone_that_was_taken_for_gone_finds_its_place_again(receiver, server):
    first = receiver()
    first.stop()
    server.store(1, 2)
    assert receiver().gets(2) == [1, 2]
    assert receiver(on=first).gets(2) == [1, 2]


def test_a_consumer_of_the_first_release_is_taken_over(receiver, server):
    identity = "bridge bridge of bus plant on rig"
    stem = "shmbus-" + hashlib.sha256(identity.encode()).hexdigest()[:20]
    server.api("STREAM.CREATE.shmbus", name="shmbus", subjects=["n", "shmbus.overrun"])
    server.store(1, 2, 3, 4)
    for name, start in (f"{stem}-b", 1), (f"{stem}-a", 2):  # as a kill between making one and deleting the other leaves
        config = {"durable_name": name, "description": identity, "deliver_subject": f"_INBOX.{name}"}
        config |= {"ack_policy": "all", "deliver_policy": "by_start_sequence", "opt_start_seq": start}
        server.api(f"CONSUMER.CREATE.shmbus.{name}", stream_name="shmbus", config=config)
    assert receiver().gets(3) == [2, 3, 4]
    assert len(consumers(server)) == 1


@pytest.mark.usefixtures("brisk")
@pytest.mark.parametrize("way", ["incoming", "outgoing"])
def test_a_second_bridge_of_one_name_is_refused_before_either_reaches_a_server(bus, link, way):
    stop = link(bus, jetstream=True, **{way: ("a",)})
    with pytest.raises(shmbus.Duplicate, match="--name"):
        link(bus, jetstream=True, incoming=("b",), outgoing=("c",))
    assert len(shmbus.snapshot(bus.name).subscriptions) == (way == "outgoing")
    link(bus, "other", jetstream=True, **{way: ("b",)})
    stop()
    link(bus, jetstream=True, **{way: ("a",)})


def test_a_receiver_that_is_stopped_while_a_subscriber_blocks_it_repeats_nothing(bus, link, server):
    server.start(jetstream=True)
    arrivals = bus.subscribe("n", depth=4, overflow="block")
    link(bus, incoming=("n",), jetstream=True)()
    server.store(*range(20))
    stop = link(bus, incoming=("n",), jetstream=True, wait=False)
    wait_until(lambda: shmbus.snapshot(bus.name).subscriptions[0].fill == 4)
    stop()
    wait_until(lambda: [each["ack_floor"]["stream_seq"] for each in consumers(server)] == [4], "the acknowledgement")
    link(bus, incoming=("n",), jetstream=True, wait=False)
    assert [each.data for each in take(arrivals, 20)] == list(range(20))


def life(origin, **more):
    return Receiver("plant", "bridge", "rig", "one", origin, **more)


def plan(origin, *namesakes):
    return succession.plan(life(origin), list(namesakes), lambda _: False, is_starting=True)


def test_a_running_namesake_that_holds_no_name_on_the_bus_is_known_by_its_consumer():
    with pytest.raises(shmbus.Duplicate, match="--name"):
        succession.plan(life("a"), [Consumer("a", life("a", participant=7), 1)], lambda _: True, is_starting=True)


def test_after_each_power_cut_the_place_is_that_of_the_consumer_that_still_seems_connected():
    first = plan("b", Consumer("a", life("a"), 10, in_use=True))
    assert (first.place, first.delete) == (10, [])
    left = Consumer("a", life("a"), 10, backlog=90)
    second = plan("c", left, Consumer("b", life("b", copied=first.copied), 95, backlog=5, in_use=True))
    assert (second.place, second.delete) == (95, [left])


def test_clones_that_both_reboot_repeat_rather_than_lose():
    behind, ahead = Consumer("a", life("a"), 10, backlog=90), Consumer("b", life("b"), 60, backlog=40)
    first = plan("c", behind, ahead)
    assert (first.place, first.delete, "may repeat" in first.warning) == (10, [ahead], True)
    second = plan("d", behind, Consumer("c", life("c", replaced=first.replaced), 100, in_use=True))
    assert (second.place, second.delete) == (10, [behind])


def test_each_of_two_streams_carries_its_own_losses(bus, far, link, server):
    server.start(jetstream=True, max_payload=10_000)
    for stream in "ovens", "orders":
        arrivals, common = far.subscribe(f"{stream}.*"), {"jetstream": True, "stream": stream}
        link(far, stream, incoming=(f"{stream}.*",), **common)
        link(bus, stream, outgoing=(f"{stream}.*",), **common)
        bus.publisher(f"{stream}.a").publish_many([bytes(20_000), 1])
        assert [(each.missed, each.data) for each in take(arrivals, 2)] + waiting(arrivals) == [(1, None), (0, 1)]
    assert "shmbus.overrun" in server.api("STREAM.INFO.ovens")["config"]["subjects"]  # as the first release expects
    with pytest.raises(shmbus.NoResponder, match="another stream has some of them"):
        link(bus, outgoing=("ovens.a",), jetstream=True, connect_timeout=0)


@pytest.mark.parametrize(("version", "named"), [((2, 9, 10), "nats-server 2.9.10"), ((2, 12, 0), "the hub")])
def test_a_server_that_is_too_old_is_named(call, server, monkeypatch, version, named):
    async def without_the_time(*arguments):
        return {key: value for key, value in (await ask(*arguments)).items() if key != "ts"}

    ask = Connection.jetstream_api
    monkeypatch.setattr(Connection, "jetstream_api", without_the_time)
    monkeypatch.setattr(Connection, "server_version", version)
    result = call("bridge", "--url", server.start(True).url, "--in", "a", "--jetstream", "--connect-timeout", 0)
    assert (result.exit_code, named in result.stderr, "2.10 or later" in result.stderr) == (1, True, True)
