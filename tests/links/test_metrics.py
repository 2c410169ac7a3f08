import http.client
import json
import re
import socket

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

import shmbus
from shmbus.links.subscriber_totals import SubscriberTotals

from support import PATIENCE, ROOT, files_of, fill_dev_shm, small_dev_shm


def samples(text):
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def value(found, name, **labels):
    (sample,) = [each for each in found if each.name == f"shmbus_{name}" and labels.items() <= each.labels.items()]
    return sample.value


def test_the_figures_are_those_of_the_bus(bus, call, dispatcher):
    topic = 'öl."{\\n}'
    subscription = bus.subscribe(topic, depth=4)
    bus.publisher(topic).publish_many(range(7))
    subscription.receive(0)
    with shmbus.Controller(bus, "oven") as controller:
        controller.event("hot", signal="t", above=200)
        controller.start()
        controller.step({"t": 201})
        found = samples(call("metrics").stdout)
    assert value(found, "up", bus=bus.name) == 1
    assert value(found, "publisher_published_total", topic=topic, participant="test") == 7
    counts = [value(found, f"subscription_{name}", patterns=topic) for name in ("received_total", "missed_total")]
    assert counts == [1, 4]
    assert value(found, "dispatcher_up", dispatcher="main") == 1
    assert value(found, "controller_cycles_total", controller="oven") == 1
    assert [value(found, "controller_state", state=state) for state in ("config", "run")] == [0, 1]
    assert value(found, "event_active", event="hot") == 1
    assert len({(each.name, *each.labels.items()) for each in found}) == len(found)


def test_it_creates_no_bus(name, call):
    assert call("metrics").exit_code == 1
    assert not files_of(name)


def test_it_serves_on_loopback_while_buses_come_and_go(name, make_port, start):
    port = make_port()

    def scrape():
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
        connection.request("GET", "/metrics")
        return samples(connection.getresponse().read().decode())

    with shmbus.Bus(f"{name}-brief") as brief:
        process = start("metrics", "--listen", port, on=brief)
        assert value(scrape(), "up") == 1
    assert value(scrape(), "up") == 0
    listening = [each.laddr for each in psutil.Process(process.pid).net_connections() if each.status == "LISTEN"]
    assert listening == [("127.0.0.1", port)]
    process.terminate()
    assert process.wait() == 0


def test_a_port_in_use_is_named(call):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = call("metrics", "--listen", port)
    assert (result.exit_code, f"cannot listen on port {port}" in result.stderr) == (1, True)


@pytest.mark.parametrize("address", ["", "65536", "localhost", "http://localhost:1"])
def test_a_bad_address_is_wrong_use(call, address):
    assert call("metrics", "--listen", address).exit_code == 2


def test_json_has_the_same_samples(bus, call):
    bus.publish("oven.hot")
    listed = json.loads(call("metrics", "--json").stdout)
    assert [(each["name"], each["labels"]) for each in listed] == [each[:2] for each in samples(call("metrics").stdout)]
    assert [each["value"] for each in listed if each["name"] == "shmbus_publisher_published_total"] == [1]


def totals(bus):
    return shmbus.snapshot(bus.name, details=False).topic_totals


def publish_and_wait(parent, name):
    shmbus.Bus(name).publisher("oven.t").publish_many(range(100))
    parent.send()
    parent.receive()


def test_a_topics_counter_keeps_what_closed_and_killed_publishers_sent(bus, call, spawn):
    with bus.publisher("oven.t") as closed:
        closed.publish_many(range(3))
    with shmbus.Bus(bus.name) as departed:
        departed.publish("oven.t")
    killed = spawn(publish_and_wait, bus.name)
    killed.receive()
    killed.kill()
    assert totals(bus) == {"oven.t": 104}
    shmbus.Bus(bus.name).close()  # which clears the dead away
    assert (shmbus.snapshot(bus.name).topics, totals(bus)) == ((), {"oven.t": 104})
    bus.publish("oven.t")
    (sample,) = [each for each in samples(call("metrics").stdout) if each.name == "shmbus_topic_published_total"]
    assert (sample.labels, sample.value) == ({"bus": bus.name, "topic": "oven.t"}, 105)


def test_totals_outlast_the_logs_snapshots_and_only_idle_topics_are_forgotten(bus, monkeypatch):
    monkeypatch.setattr("shmbus.shm.topic_totals.MAX_IDLE_TOPICS", 8)
    with bus.publisher("steady") as first:
        first.publish_many(range(5))
    bus.publish("steady")
    with shmbus.Bus(bus.name) as other:
        for number in range(400):
            for topic in "again", f"once.{number}":
                with (bus, other)[number // 100 % 2].publisher(topic) as publisher:
                    publisher.publish()
    found = totals(bus)
    assert (found["steady"], found["again"], found["once.399"]) == (6, 400, 1)
    assert len(found) < 100


def test_a_subscribers_losses_are_one_rising_series_across_its_restarts(bus):
    counter, sums = SubscriberTotals(), []
    for _ in range(2):
        with bus.subscribe("n", depth=4), bus.publisher("n") as publisher:
            publisher.publish_many(range(7))
            sums += [counter.missed(shmbus.snapshot(bus.name, details=False)) for _ in range(2)]
        sums.append(counter.missed(shmbus.snapshot(bus.name, details=False)))
    assert sums == [{("test", "n"): count} for count in (4, 4, 4, 8, 8, 8)]


def test_the_docs_queries_use_no_series_that_a_restart_replaces(bus, call):
    queries = re.search(r"```promql\n(.*?)```", (ROOT / "docs/links.md").read_text(), re.DOTALL)[1]
    used, series = set(re.findall(r"shmbus_\w+", queries)), []
    for _ in range(2):
        with shmbus.Bus(bus.name, participant="oven") as restarted, restarted.subscribe("n"):
            restarted.publish("n")
            series.append([each[:2] for each in samples(call("metrics").stdout) if each.name in used])
    assert series[0] == series[1]
    assert {name for name, _ in series[0]} == used


def leave_a_full_dev_shm(_, name):
    small_dev_shm("2m")
    with shmbus.Bus(name):
        with shmbus.Bus(name) as leaving:
            for number in range(200):
                leaving.publish(f"a.topic.with.a.long.name.{number}")
            fill_dev_shm()
        found = shmbus.snapshot(name, details=False)
    return len(found.participants), sum(found.topic_totals.values())


def test_the_counts_are_kept_on_a_full_dev_shm(name, spawn):
    assert spawn(leave_a_full_dev_shm, name).result() == (1, 200)
