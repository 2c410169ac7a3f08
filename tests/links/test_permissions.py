"""The lists in docs/links.md are enough, on a real server."""

import json
import re

import pytest

import shmbus

from support import PATIENCE, ROOT, take

pytestmark = pytest.mark.crashes


def documented(title, changes=()):
    """As the settings of a server with the users "sender" and "receiver"."""
    block = re.search(rf"```conf\n# {title}\n(.*?)```", (ROOT / "docs/links.md").read_text(), re.DOTALL)[1]
    for old, new in changes:
        block = block.replace(old, new)
    lists = iter(map(json.loads, re.findall(r"\[.*?\]", block, re.DOTALL)))
    users = [
        {"user": user, "password": "p", "permissions": {"publish": next(lists), "subscribe": next(lists)}}
        for user in ("sender", "receiver")
    ]
    return {"authorization": {"users": users}}


@pytest.fixture
def link_as(link, monkeypatch):
    def start(user, *arguments, **settings):
        monkeypatch.setenv("NATS_USER", user)
        monkeypatch.setenv("NATS_PASSWORD", "p")
        return link(*arguments, **{"connect_timeout": PATIENCE, **settings})

    return start


CORE, JETSTREAM = "without JetStream", "with --jetstream --prefix plant"
CASES = {
    "core": (CORE, [], {}),
    "core, prefix": (
        CORE,
        [('"oven', '"plant.oven'), ("shmbus.overrun", "plant.shmbus.overrun"), ("hello", "hello.plant")],
        {"prefix": "plant"},
    ),
    "JetStream, prefix": (JETSTREAM, [], {"jetstream": True, "prefix": "plant"}),
    "JetStream": (JETSTREAM, [("plant.", ""), (".plant", "")], {"jetstream": True}),
    "leaf node": (JETSTREAM, [("$JS.API", "$JS.hub.API")], {"jetstream": True, "prefix": "plant", "domain": "hub"}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_documented_permissions_are_enough(bus, far, link_as, server, make_leaf, case):
    """For state, traffic enough for flow control, a loss, and a receiver's return."""
    title, changes, settings = CASES[case]
    config = documented(title, changes) | {"max_payload": 200_000}
    url = make_leaf(**config).url if "domain" in settings else server.start("jetstream" in settings, **config).url
    arrivals, bulk = far.subscribe("oven.**", buffer=8 << 20), bus.publisher("oven.bulk")
    bus.publisher("oven.mode", retain=True).publish("auto")
    stops = [link_as("sender", bus, url=url, outgoing=("oven.**",), **settings)]
    stops.append(link_as("receiver", far, url=url, incoming=("oven.**",), **settings))
    assert take(arrivals, 1)[0].data == "auto"
    stops[-1]()
    stops.append(link_as("receiver", far, url=url, incoming=("oven.**",), **settings))
    bulk.publish_many([*[bytes(100_000)] * 40, bytes(200_000)])
    assert [each.missed for each in take(arrivals, 41)] == [0] * 40 + [1]
    counts = [stop() for stop in stops]
    assert [each for each in counts if each["refused"] or each["unreported"]] == []
    assert "domain" in settings or not any(each["failed_connections"] for each in counts)  # a leaf's link comes late


@pytest.mark.parametrize("missing", ["$JS.API.CONSUMER.LIST.shmbus", "_INBOX.>"])
def test_a_missing_permission_is_named_at_once(bus, link_as, server, missing):
    server.start(jetstream=True, **documented(JETSTREAM, [(missing, "other")]))
    with pytest.raises(shmbus.NoResponder, match=f"permissions deny .* to '{re.escape(missing.rstrip('>'))}"):
        link_as("receiver", bus, incoming=("oven.**",), jetstream=True, prefix="plant", connect_timeout=0)
