"""A message that takes longer to cross than a bridge waits for any answer still arrives."""

import threading

import pytest

from shmbus.links.bridge import patience

from support import PATIENCE, take

pytestmark = pytest.mark.crashes

RATE, LARGE = 400_000, bytes(160_000)  # 0.4 seconds, where a receiver bears 0.3 of silence


@pytest.fixture(autouse=True)
def impatient(monkeypatch, brisk):
    """On a busy machine they may connect again for no reason, which must lose nothing either."""
    monkeypatch.setattr(patience, "SECONDS", 0.15)
    monkeypatch.setattr("shmbus.links.bridge.connection._PING_SECONDS", 0.05)
    monkeypatch.setattr("shmbus.links.bridge.cursor.HEARTBEAT_SECONDS", 0.1)


@pytest.mark.parametrize("jetstream", [False, True])
def test_a_sender_gives_nothing_up(bus, link, server, make_cable, monkeypatch, jetstream):
    monkeypatch.setattr("shmbus.links.bridge.courier._WINDOW", 0)  # so that the last goes once the first is settled
    cable = make_cable(server.start(jetstream).port, 1.6 * RATE)
    stop = link(bus, url=cable.url, outgoing=("n.*",), jetstream=jetstream)

    async def await_the_last(client):
        subscription = await client.subscribe("n.last")
        await client.flush()
        await client.flush()
        bus.publish("n.large", LARGE)
        bus.publish("n.last")
        await subscription.next_msg(PATIENCE)

    server.client(await_the_last)
    assert stop()["refused"] == 0


@pytest.mark.parametrize("slow_part", ["to its server", "from the hub to its leaf node"])
def test_a_receiver_waits_for_what_is_on_its_way(bus, link, server, make_cable, make_leaf, monkeypatch, slow_part):
    if slow_part == "to its server":
        monkeypatch.setattr(patience.Patience, "time_to_cross", lambda *_: 0)  # progress alone has to do
        settings = {"url": make_cable(server.start(jetstream=True).port, RATE).url}
    else:
        settings = {"url": make_leaf(rate=RATE).url, "domain": "hub"}
    arrivals = bus.subscribe("n")
    link(bus, incoming=("n",), jetstream=True, connect_timeout=PATIENCE, **settings)
    server.store(large := "x" * len(LARGE), "last")
    assert [each.data for each in take(arrivals, 2)] == [large, "last"]


def test_each_wait_in_vain_allows_for_a_slower_link_until_one_proves_fast():
    waiting, allowed = patience.Patience(threading.Event()), []
    for _ in range(5):
        allowed.append(waiting.time_to_cross(160_000))
        waiting.expect_slower()
    assert allowed == [10, 20, 40, 80, 80]
    with waiting.sending(1 << 30):
        pass
    assert waiting.time_to_cross(160_000) == 10
