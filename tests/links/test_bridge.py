import json
import shutil
import subprocess
from functools import cache
from itertools import product
from pathlib import Path

import msgpack
import pytest

from shmbus.bus.topics import matcher
from shmbus.links import overlap
from shmbus.links.bridge import wire

from support import PATIENCE, files_of, take, waiting

pytestmark = pytest.mark.crashes  # a JetStream bridge leaves its durable subscription

MSGPACK = {"Content-Type": "application/msgpack"}


@pytest.fixture(params=["core", "jetstream"])
def mode(request, server):
    server.start(jetstream=request.param == "jetstream", max_payload=100_000)
    return {"jetstream": True, "prefix": "site"} if request.param == "jetstream" else {}


def test_only_listed_topics_cross_once_and_in_order_whatever_their_names(bus, far, link, mode):
    topics = ["oven.a", "$SYS.a", "_INBOX.a", "öl%20.a", "oven.b", "shmbus"] * 50
    arrivals = far.subscribe("**")
    link(far, incoming=("oven.*", "*.a", "oven.b", "shmbus", "only.in"), **mode)
    link(bus, outgoing=("*.a", "oven.**", "shmbus", "only.out"), **mode)
    for number, topic in enumerate(["only.in", "only.out", *topics], -2):
        bus.publish(topic, number)
    bus.publisher("oven.b", severity="error").publish(b"\xc1")
    *numbered, last = take(arrivals, len(topics) + 1)
    assert [(each.data, each.topic) for each in numbered] == list(enumerate(topics))
    assert (last.data, last.severity, last.source) == (b"\xc1", "error", "bridge:test")


def test_two_way_bridges_neither_echo_nor_loop(bus, far, link, mode):
    here, there = bus.subscribe("**"), far.subscribe("**")
    stops = [link(each, outgoing=("**",), incoming=("**",), **mode) for each in (bus, far)]
    for number in range(3):
        for sender in bus, far:
            sender.publish("ping", number)
            assert [each.data for each in take(here, 1) + take(there, 1)] == [number, number]
    assert [stop() for stop in stops] == [{"sent": 3, "received": 3}] * 2
    assert waiting(here) == waiting(there) == []


def test_retained_state_crosses_whoever_starts_first(bus, far, link, mode):
    setpoint, arrivals = bus.publisher("oven.setpoint", retain=True), far.subscribe("oven.*")
    setpoint.publish(180)
    link(bus, outgoing=("oven.*",), **mode)
    stop = link(far, incoming=("oven.*",), **mode)
    assert take(arrivals, 1)[0].data == far.read("oven.setpoint").data == 180
    stop()
    link(far, incoming=("oven.*",), **mode)
    setpoint.publish(190)
    assert take(arrivals, 1)[0].data == far.read("oven.setpoint").data == 190


def test_a_retained_topic_with_a_publisher_here_stays_its_own(bus, far, link, server):
    server.start()
    far.publisher("mode", retain=True).publish("local")
    arrivals, stop = far.subscribe("mode"), link(far, incoming=("mode",))
    link(bus, outgoing=("mode",))
    bus.publisher("mode", retain=True).publish("remote")
    assert [each.data for each in take(arrivals, 2)] == ["local", "remote"]
    assert (far.read("mode").data, stop()["not_retained"]) == ("local", 1)


@pytest.mark.parametrize("jetstream", [False, True])
def test_a_plain_client_reads_and_writes(bus, link, server, jetstream):
    server.start(jetstream)
    link(bus, outgoing=("oven.*",), incoming=("orders.*",), jetstream=jetstream)
    orders = bus.subscribe("orders.*")

    async def work(client):
        subscription = await client.subscribe("oven.temperature")
        await client.publish("orders.new", b"plain")
        await client.publish("orders.new", msgpack.packb({"n": 2}), headers=MSGPACK)
        await client.publish("orders.new", b'{"n": 3}', headers={"content-type": "application/json; charset=utf-8"})
        await client.flush()
        await client.flush()
        bus.publisher("oven.temperature", severity="warning").publish_many([181.5, b"raw"])
        return [await subscription.next_msg(PATIENCE) for _ in range(2)]

    packed, raw = server.client(work)
    assert (msgpack.unpackb(packed.data), raw.data) == (181.5, b"raw")
    expected = {"Shmbus-Source": "test", "Shmbus-Seq": "1", "Shmbus-Severity": "warning", **MSGPACK}
    assert expected.items() <= packed.headers.items()
    assert raw.headers["Content-Type"] == "application/octet-stream"
    assert [each.data for each in take(orders, 3)] == [b"plain", {"n": 2}, {"n": 3}]


def test_bad_remote_messages_are_counted_and_the_rest_flows(bus, link, server, caplog):
    server.start()
    arrivals, own = bus.subscribe("**"), bus.subscribe("shmbus.control.*", "shmbus.event.**")
    stop = link(bus, incoming=("**",))

    async def work(client):
        await client.publish("a", b"\xc1", headers=MSGPACK)
        await client.publish("a", b"{", headers={"Content-Type": "application/json"})
        await client.publish("a", bytes(bus.max_payload + 1))
        await client.publish("a", b"", headers={"Shmbus-Severity": "dire"})
        await client.publish("a", b"", headers={"Shmbus-Version": "2"})
        await client.publish("shmbus.control.oven", b"stop")
        await client.publish("shmbus.escaped.shmbus.control.oven", b"stop")
        await client.publish("shmbus.overrun", b'{"missed": -1, "topics": ["**"]}')
        await client.publish("x" * 300, b"")
        await client.publish("a", b"good")

    server.client(work)
    seen = []
    while (occurrence := arrivals.receive(PATIENCE)).missed:
        seen.append(occurrence.missed)
    assert (sum(seen), occurrence.data, waiting(own)) == (3, b"good", [])
    assert stop() == {"sent": 0, "received": 1, "undecodable": 2, "too_large": 1, "refused": 6}
    assert "is not application/msgpack" in caplog.text
    assert "over this bus's max_payload of 262,144" in caplog.text


def test_a_payload_over_the_limit_of_the_server_is_an_overrun_on_the_far_side(bus, far, link, mode, caplog):
    arrivals = far.subscribe("a")
    link(far, incoming=("a",), **mode)
    stop = link(bus, outgoing=("a",), **mode)
    bus.publisher("a").publish_many([1, bytes(99_999), 3])
    assert [(each.data, each.missed) for each in take(arrivals, 3)] == [(1, 0), (None, 1), (3, 0)]
    assert stop() == {"sent": 2, "received": 0, "too_large": 1}
    assert "over the server's max_payload of 100,000" in caplog.text


def test_an_unreachable_server_is_one_message_and_leaves_nothing(call, name, server):
    result = call("bridge", "--url", server.url, "--out", "a", "--in", "b", "--jetstream", "--connect-timeout", 0)
    assert result.exit_code == 1
    assert result.stderr.count("\n") == 1
    assert f"{server.url}: the connection was refused" in result.stderr
    assert not files_of(name)


def test_a_server_without_jetstream_is_named(call, server):
    result = call("bridge", "--url", server.start().url, "--out", "a", "--jetstream", "--connect-timeout", 0)
    assert (result.exit_code, "it has no JetStream" in result.stderr) == (1, True)


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        ([], "nothing would cross"),
        (["--in", "shmbus.**"], "stay local"),
        (["--out", "a.>"], "'**'"),
        (["--out", "**", "--jetstream"], "--prefix"),
        (["--out", "a", "--prefix", "$JS"], "prefix must be"),
        (["--out", "a", "--stream", "a.b"], "stream must be"),
    ],
)
def test_wrong_use(call, server, words, problem):
    result = call("bridge", "--url", server.url, *words)
    assert (result.exit_code, problem in result.stderr) == (2, True)


def test_credentials_come_from_the_environment_and_are_never_shown(bus, call, link, server, monkeypatch, tmp_path):
    server.start(authorization={"user": "rig", "password": "right-secret"})
    in_url = call("bridge", "--url", server.url.replace("//", "//rig:right-secret@"), "--out", "a")
    monkeypatch.setenv("NATS_USER", "rig")
    monkeypatch.setenv("NATS_PASSWORD", "wrong-secret")
    wrong = call("bridge", "--url", server.url, "--out", "a", "--connect-timeout", 0)
    assert (in_url.exit_code, wrong.exit_code) == (2, 1)
    assert "Authorization Violation" in wrong.stderr
    assert "secret" not in in_url.output + wrong.output
    (tmp_path / "password").write_text("right-secret\n")
    monkeypatch.setenv("NATS_PASSWORD_FILE", str(tmp_path / "password"))
    stop = link(bus, outgoing=("a",), connect_timeout=PATIENCE)
    bus.publish("a")
    assert stop()["sent"] == 1


def test_a_token_comes_from_the_environment_and_is_never_shown(bus, call, link, server, monkeypatch):
    server.start(authorization={"token": "right-secret"})
    monkeypatch.setenv("NATS_TOKEN", "wrong-secret")
    wrong = call("bridge", "--url", server.url, "--out", "a", "--connect-timeout", 0)
    assert (wrong.exit_code, "Authorization Violation" in wrong.stderr, "secret" in wrong.output) == (1, True, False)
    monkeypatch.setenv("NATS_TOKEN", "right-secret")
    stop = link(bus, outgoing=("a",), connect_timeout=PATIENCE)
    bus.publish("a")
    assert stop()["sent"] == 1


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_tls_comes_from_files(bus, call, link, server, monkeypatch, tmp_path):
    certificate, key = str(tmp_path / "cert.pem"), str(tmp_path / "key.pem")
    request = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=rig -addext"
    words = [*request.split(), "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key]
    subprocess.run(words, check=True, capture_output=True)
    server.start(tls={"cert_file": certificate, "key_file": key, "ca_file": certificate, "verify": True, "timeout": 30})
    url = server.url.replace("nats:", "tls:")
    assert "certificate verify failed" in call("bridge", "--url", url, "--out", "a", "--connect-timeout", 0).stderr
    for variable, path in ("NATS_CA", certificate), ("NATS_CERT", certificate), ("NATS_KEY", key):
        saved = tmp_path / variable  # in a form that OpenSSL itself does not read
        saved.write_text(Path(path).read_text(), encoding="utf-16", newline="\r")
        monkeypatch.setenv(variable, str(saved))
    stop = link(bus, url=url, outgoing=("a",), connect_timeout=PATIENCE)
    bus.publish("a")
    assert stop()["sent"] == 1


def test_the_command_sends_what_waits_before_it_ends(bus, server, start):
    process = start("bridge", "--url", server.start().url, "--out", "a", "--in", "b", "--json")
    assert "bridging" in process.greeting
    bus.publisher("a").publish_many(range(5000))
    process.terminate()
    assert (json.load(process.stdout), process.wait()) == ({"sent": 5000, "received": 0}, 0)


def dotted(*parts, longest=3):
    return [".".join(each) for length in range(1, longest + 1) for each in product(parts, repeat=length)]


def test_subjects_are_reversible():
    for topic in dotted("a", "$a", "_INBOX", "escaped", "shmbus", "é"):
        if topic.startswith("shmbus."):
            continue
        for subjects in wire.Subjects(""), wire.Subjects("site"):
            assert subjects.topic(subjects.of(topic)) == topic
            assert not subjects.of(topic).startswith(("$", "_INBOX"))
        assert topic.startswith(("$", "_INBOX")) or wire.Subjects("").of(topic) == topic


def test_patterns_are_compared_as_the_bus_matches_them():
    @cache
    def matched(pattern):
        return frozenset(filter(matcher((pattern,)), topics) if pattern else ())

    topics = dotted("a", "b", "c", longest=4)
    patterns = ["**", *(start + end for start in dotted("a", "b", "*") for end in ("", ".**"))]
    for first, second in product(patterns, repeat=2):
        assert matched(overlap.common(first, second)) == matched(first) & matched(second)
        parts = list(map(matched, overlap.disjoint([first, second])))
        covered = frozenset().union(*parts)
        assert covered >= matched(first) | matched(second)
        assert len(covered) == sum(map(len, parts))
