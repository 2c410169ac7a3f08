"""A message that will never be taken is a loss, and holds up nothing else."""

from itertools import compress, permutations, product

import pytest

from shmbus.links.bridge.numbering import Numbering

from support import PATIENCE, take, wait_until, waiting

pytestmark = [pytest.mark.crashes, pytest.mark.usefixtures("brisk")]

THROUGH_LEAF = {"jetstream": True, "domain": "hub", "connect_timeout": PATIENCE}


def denying(*subjects):
    return {"users": [{"user": "u", "password": "p", "permissions": {"publish": {"deny": subjects}}}]}


def account(subscription, published):
    """The data that arrived, once it and the overruns add up to what was published. Nothing more may follow."""
    data, missed = [], 0
    while len(data) + missed < published:
        (item,) = take(subscription, 1)
        missed += item.missed
        data += [] if item.missed else [item.data]
    assert (len(data) + missed, waiting(subscription)) == (published, [])
    return data


def send_in_turn(bus, *topics, rounds=3):
    for number in range(rounds):
        for topic in topics:
            bus.publish(topic, number)


@pytest.mark.parametrize("jetstream", [False, True])
def test_a_denied_subject_is_lost_until_it_is_allowed(bus, far, link, server, jetstream, caplog):
    server.start(jetstream, authorization=denying("n.Secret", "n.ö%"), no_auth_user="u")
    arrivals = far.subscribe("n.*")
    link(far, incoming=("n.*",), jetstream=jetstream)
    stop = link(bus, outgoing=("n.*",), jetstream=jetstream)
    send_in_turn(bus, "n.Secret", "n.secret", "n.ö%")
    assert account(arrivals, 9) == [0, 1, 2]
    server.reload(authorization=denying("other"))
    bus.publish("n.Secret", "allowed")
    assert account(arrivals, 1) == ["allowed"]
    assert stop() == {"sent": 4, "received": 0, "refused": 6}
    assert "'n.Secret' is lost: the server's permissions deny" in caplog.text


@pytest.mark.parametrize("occasion", ["the sender starts again", "a while passes"])
def test_a_retained_value_that_was_lost_is_made_up_for(bus, far, link, server, monkeypatch, occasion):
    server.start(jetstream=True, authorization=denying("other"), no_auth_user="u")
    arrivals, valve = far.subscribe("n"), bus.publisher("n", retain=True)
    link(far, incoming=("n",), jetstream=True)
    stop = link(bus, outgoing=("n",), jetstream=True)
    valve.publish("open")
    assert account(arrivals, 1) == ["open"]
    server.reload(authorization=denying("n"))
    valve.publish("closed")
    assert account(arrivals, 1) == []
    server.reload(authorization=denying("other"))
    if occasion == "a while passes":
        monkeypatch.setattr("shmbus.links.bridge.outgoing.STATE_RETRY_SECONDS", 0)
    else:
        stop()
        link(bus, outgoing=("n",), jetstream=True)
    assert account(arrivals, 1) == ["closed"] == [far.read("n").data]


def test_a_limit_that_is_raised_holds_for_the_next_message(bus, far, link, server, monkeypatch):
    monkeypatch.setattr("shmbus.links.bridge.connection.MAX_PAYLOAD_TRUSTED_SECONDS", 0)
    server.start(jetstream=True, max_payload=10_000)
    config = {"name": "shmbus", "subjects": ["n", "shmbus.overrun"]}
    server.api("STREAM.CREATE.shmbus", **config, max_msg_size=1000)
    arrivals, publisher = far.subscribe("n"), bus.publisher("n")
    link(far, incoming=("n",), jetstream=True)
    link(bus, outgoing=("n",), jetstream=True)
    for size, raise_limit in (
        (2000, lambda: server.api("STREAM.UPDATE.shmbus", **config)),
        (20_000, lambda: server.reload(max_payload=100_000)),
    ):
        publisher.publish(bytes(size))
        assert account(arrivals, 1) == []
        raise_limit()
        publisher.publish(bytes(size))
        assert account(arrivals, 1) == [bytes(size)]


def test_a_plain_subscribers_empty_reply_is_no_refusal(bus, far, link, make_leaf, monkeypatch):
    """It is on the leaf node and the stream is far off, so its reply comes first."""
    monkeypatch.setattr("shmbus.links.bridge.post.QUIET_SECONDS", PATIENCE)  # so that nothing else makes it send again
    leaf, arrivals = make_leaf(rate=200_000), far.subscribe("n")
    link(far, incoming=("n",), jetstream=True)
    stop = link(bus, url=leaf.url, outgoing=("n",), **THROUGH_LEAF)

    async def reply_and_count_copies(client):
        subscription = await client.subscribe("n")
        await client.flush()
        await client.flush()
        bus.publish("n", bytes(4000))
        await (await subscription.next_msg(PATIENCE)).respond(b"")
        await client.flush()
        assert account(arrivals, 1) == [bytes(4000)]
        assert stop()["sent"] == 1
        await client.flush()
        return subscription.pending_msgs

    assert leaf.client(reply_and_count_copies) == 0


def test_a_denied_report_is_counted_too(bus, far, link, server):
    server.start(jetstream=True, authorization=denying('n."\\', "shmbus.overrun"), no_auth_user="u")
    arrivals = far.subscribe("n.*")
    link(far, incoming=("n.*",), jetstream=True)
    stop = link(bus, outgoing=("n.*",), jetstream=True)
    send_in_turn(bus, 'n."\\', "n.open")
    assert account(arrivals, 3) == [0, 1, 2]
    assert stop() == {"sent": 3, "received": 0, "refused": 3, "unreported": 3}


@pytest.mark.parametrize("overheard", [False, True], ids=["no responders", "silence"])
def test_a_subject_that_a_hub_denies_is_lost_and_later_tried_again(
    bus, far, link, make_leaf, server, monkeypatch, overheard
):
    monkeypatch.setattr("shmbus.links.bridge.courier.SUBJECT_BAR_SECONDS", 0)
    leaf = make_leaf(hub={"authorization": denying("n.secret")}, user="u:p@")
    arrivals = far.subscribe("n.*")
    if overheard:  # with a subscriber on the leaf node, nothing says that the stream never got it
        link(bus, "plain", url=leaf.url, incoming=("n.secret",))
    link(far, url=leaf.url, incoming=("n.*",), **THROUGH_LEAF)
    stop = link(bus, url=leaf.url, outgoing=("n.*",), **THROUGH_LEAF)
    for _ in range(2):
        send_in_turn(bus, "n.secret", "n.open", rounds=2)
        assert account(arrivals, 4) == [0, 1]
    assert (stop()["sent"], stop()["refused"]) == (4, 4)


def test_a_leaf_node_that_passes_on_no_reports_holds_up_nothing(bus, far, link, make_leaf, server):
    leaf = make_leaf(remote={"deny_exports": ["n.secret", "shmbus.overrun"]})
    arrivals = far.subscribe("n.*")
    link(far, incoming=("n.*",), jetstream=True)
    stop = link(bus, url=leaf.url, outgoing=("n.*",), **THROUGH_LEAF)
    send_in_turn(bus, "n.secret", "n.open")
    assert account(arrivals, 3) == [0, 1, 2]
    assert (stop()["refused"], stop()["unreported"]) == (3, 3)


def test_a_message_that_breaks_the_link_to_a_hub_is_lost_alone(bus, far, link, make_leaf, monkeypatch):
    monkeypatch.setattr("shmbus.links.bridge.patience.SECONDS", 0.25)
    leaf = make_leaf(hub={"max_payload": 10_000})
    arrivals = far.subscribe("n")
    link(far, incoming=("n",), jetstream=True, connect_timeout=PATIENCE)
    stop = link(bus, url=leaf.url, outgoing=("n",), **THROUGH_LEAF)
    bus.publisher("n").publish_many([0, 1, bytes(20_000), 2, bytes(30_000), bytes(5000), 3])
    assert account(arrivals, 7) == [0, 1, 2, bytes(5000), 3]
    assert stop()["refused"] == 2


@pytest.mark.parametrize("jetstream", [False, True])
def test_a_message_for_which_the_server_hangs_up_is_lost_alone(bus, far, link, server, jetstream):
    server.start(jetstream, max_control_line=280)
    long = "n." + "x" * 253
    arrivals = far.subscribe("n.*")
    link(far, incoming=("n.*",), jetstream=jetstream, prefix="p" * 30)
    stop = link(bus, outgoing=("n.*",), jetstream=jetstream, prefix="p" * 30)
    send_in_turn(bus, "n.short", long)
    assert account(arrivals, 6) == [0, 1, 2]
    assert stop()["refused"] == 3


def test_a_message_too_large_for_the_receivers_leaf_node_is_lost_alone(bus, far, link, make_leaf, monkeypatch):
    monkeypatch.setattr("shmbus.links.bridge.cursor.HEARTBEAT_SECONDS", 0.1)
    monkeypatch.setattr("shmbus.links.bridge.patience.SECONDS", 0.25)
    leaf = make_leaf(max_payload=10_000)
    arrivals = far.subscribe("n")
    stop = link(far, url=leaf.url, incoming=("n",), **THROUGH_LEAF)
    link(bus, outgoing=("n",), jetstream=True, connect_timeout=PATIENCE)
    bus.publisher("n").publish_many([0, bytes(20_000), bytes(20_000), 1])
    assert account(arrivals, 4) == [0, 1]
    assert stop()["too_large"] == 2


def test_what_a_stream_can_never_hold_is_lost_and_pushes_nothing_out(bus, far, link, server):
    server.start(jetstream=True)
    config = {"name": "shmbus", "subjects": ["n"], "max_bytes": 10_000}
    server.api("STREAM.CREATE.shmbus", **config)
    arrivals, publisher = far.subscribe("n"), bus.publisher("n")
    link(far, incoming=("n",), jetstream=True)
    stop = link(bus, outgoing=("n",), jetstream=True)
    publisher.publish_many([0, bytes(20_000), 1])
    assert account(arrivals, 3) == [0, 1]
    server.api("STREAM.UPDATE.shmbus", **config | {"subjects": ["n", "shmbus.overrun"], "max_msg_size": 1000})
    publisher.publish_many([2, bytes(2000), 3])  # the gap may now come before its report
    assert account(arrivals, 3) == [2, 3]
    publisher.publish(4)
    assert account(arrivals, 1) == [4]
    assert stop() == {"sent": 5, "received": 0, "too_large": 1, "refused": 1}


def test_a_full_stream_is_waited_for(bus, far, link, server, caplog, monkeypatch):
    monkeypatch.setattr("shmbus.links.tally._QUIET_SECONDS", 0)
    server.start(jetstream=True)
    config = {"name": "shmbus", "subjects": ["n", "shmbus.overrun"], "max_msgs": 1, "discard": "new"}
    server.api("STREAM.CREATE.shmbus", **config)
    arrivals = far.subscribe("n")
    link(far, incoming=("n",), jetstream=True)
    link(bus, outgoing=("n",), jetstream=True)
    bus.publisher("n").publish_many(range(3))
    wait_until(lambda: caplog.text.count("maximum messages exceeded") > 4, "more tries than a trial takes")
    server.api("STREAM.UPDATE.shmbus", **config | {"max_msgs": -1})
    assert account(arrivals, 3) == [0, 1, 2]


def test_one_that_a_nearly_full_stream_passes_over_is_reported_and_does_not_come_late(bus, far, link, server):
    server.start(jetstream=True)
    server.api("STREAM.CREATE.shmbus", name="shmbus", subjects=["n", "shmbus.overrun"], max_bytes=20000, discard="new")
    arrivals, publisher = far.subscribe("n"), bus.publisher("n")
    link(far, incoming=("n",), jetstream=True)
    link(bus, outgoing=("n",), jetstream=True)()  # its durable subscription collects them, so they are one batch
    publisher.publish_many([bytes(15000), bytes(8000), 2])
    stop = link(bus, outgoing=("n",), jetstream=True)
    assert account(arrivals, 3) == [bytes(15000), 2]
    assert stop()["refused"] == 1


def test_each_loss_is_counted_once_whenever_its_report_comes():
    for fates in product([False, True], repeat=4):
        lost = set(compress(range(2, 6), fates))
        for order in permutations(range(1, 7)):
            if (arriving := [seq for seq in order if seq not in lost]) != sorted(arriving):
                continue
            numbering, counted = Numbering(), 0
            for seq in order:
                assert seq in lost or (numbering.last or 0) < seq
                counted += numbering.report(seq) if seq in lost else numbering.arrive(seq, seq - 1)
            assert counted == len(lost)
