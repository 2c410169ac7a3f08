import asyncio
import socket
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from starlette.responses import Response

import shmbus
from shmbus.web import serving
from shmbus.web.guard import Guard

from support import PATIENCE, wait_until

TOKEN = "the-tests-own-token"
SET_POINT = {"topic": "panel.speed", "value": 5}


def test_what_may_not_be_set_is_refused_and_publishes_nothing(bus, served):
    server, everything = served(set=("panel.*",)), bus.subscribe("**", "shmbus.**")
    own = {"Origin": server.origin}
    for status, body, token, headers in [
        (403, SET_POINT, None, own),
        (403, SET_POINT, TOKEN[:-1], own),
        (403, SET_POINT, TOKEN, {"Origin": "http://evil.test"}),
        (403, SET_POINT, TOKEN, {"Origin": "null"}),
        (403, SET_POINT, TOKEN, {"Origin": f"http://127.0.0.1:{server.port + 1}"}),
        (403, SET_POINT, TOKEN, {"Host": "evil.test", "Origin": "http://evil.test"}),
        (403, SET_POINT, TOKEN, {"Sec-Fetch-Site": "cross-site"}),
        (403, SET_POINT | {"topic": "drive.speed"}, TOKEN, own),
        (403, SET_POINT | {"topic": "panel.a.b"}, TOKEN, own),
        (400, SET_POINT | {"topic": "panel.*"}, TOKEN, own),
        *((400, SET_POINT | {"value": value}, TOKEN, own) for value in (None, [1], float("nan"), 2**70, "x" * 9000)),
        (400, b'{"topic": "panel.speed", "value": 1e999}', TOKEN, own),
        (400, b"\xff[" * 2000, TOKEN, own),
    ]:
        assert server.request("/api/set", body, token=token, headers=headers)[0] == status, (body, token, headers)
    assert server.act("control", controller="oven", verb="stop")[0] == 403
    assert everything.receive(0) is None
    assert server.request("/api/set", SET_POINT, token=TOKEN, headers=own)[0] == 200
    assert everything.receive(0).data == bus.read("panel.speed").data == 5


def test_with_no_options_it_only_reads_and_only_for_its_own_host(bus, served):
    server = served()
    assert "token" not in server.address
    with shmbus.Controller(bus, "oven") as oven:
        oven.start()
        assert server.act("control", controller="oven", verb="stop")[0] == 403
        assert server.act("acknowledge", controller="oven", event="hot", count=1, since=0)[0] == 403
        assert server.act("set", **SET_POINT)[0] == 403
        assert oven.state == "run"
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Origin": "http://evil.test"}
    foreign = ["evil.test", "127.0.0.1.evil.test", "evil.test@127.0.0.1", "192.0.2.7", "127.0.0.1/x", "[::1", ""]
    for path in ("/", "/api/state", "/assets/-/main.js"):
        assert [server.request(path, headers={"Host": host})[0] for host in foreign] == [403] * len(foreign)
        assert server.request(path, headers=upgrade)[0] == 403
        status, content = server.request(path, headers={"Host": "localhost:9"})
        assert status == 200
        assert TOKEN not in str(content)
    assert server.request("/assets/-/..%2Fkeys.py")[0] == 404


@pytest.mark.parametrize(
    ("host", "path", "query", "status"),
    [
        ("192.0.2.7:80", "/", "", 403),
        ("192.0.2.7:80", "/assets/-/main.js", "", 403),
        ("192.0.2.7:80", "/api/state", "token=%ff", 403),
        ("evil.test", "/", f"token={TOKEN}", 403),
        ("192.0.2.7:80", "/", f"token={TOKEN}", 200),
        (socket.gethostname(), f"/assets/{TOKEN}/main.js", "", 200),
    ],
    ids=range(6),
)
def test_beyond_loopback_everything_needs_the_token(host, path, query, status):
    sent = []

    async def send(message):
        sent.append(message)

    scope = {"type": "http", "method": "GET", "path": path, "query_string": query.encode()}
    guard = Guard(Response(), TOKEN, "0.0.0.0", is_local=False)
    with asyncio.Runner() as runner:
        runner.run(guard(scope | {"headers": [(b"host", host.encode())]}, None, send))
    assert sent[0]["status"] == status


def test_an_old_screen_acknowledges_no_new_activation(bus, served):
    server = served(control=True)
    with shmbus.Controller(bus, "oven") as oven:
        oven.event("hot", signal="t", above=80, severity="error")
        oven.start()

        def raised(count):
            for t in (0, 90):
                oven.step({"t": t})
            alarm = wait_until(lambda: [each for each in server.state()["alarms"] if each["count"] == count])[0]
            return {key: alarm[key] for key in ("controller", "event", "count", "since")}

        old, new = raised(1), raised(2)
        for stale in (old, new | {"count": 1}, old | {"count": 2}):
            assert "raised again" in server.act("acknowledge", **stale)[1]["error"]
        assert server.state()["unacknowledged"] == 1
        assert server.act("acknowledge", **new, by="Kim")[0] == 200
        assert server.state()["unacknowledged"] == 0
        wait_until(lambda: server.state()["journal"][0]["words"] == "acknowledged by Kim at 127.0.0.1")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--listen", "http://x"], "listen must be"),
        (["--set", "shmbus.**"], "kept for the bus itself"),
        (["--trend", "a b"], "trend: pattern"),
    ],
)
def test_bad_options_are_refused(call, options, words):
    result = call("web", *options)
    assert (result.exit_code, words in result.stderr) == (2, True)


def test_a_port_in_use_is_one_message(call):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = call("web", "--listen", port := taken.getsockname()[1])
    assert result.exit_code == 1
    assert result.stderr == f"shmbus: cannot listen on port {port} of 127.0.0.1: Address already in use\n"


def test_an_alarm_that_does_not_exist_is_said_not_to(served):
    answer = served(control=True).act("acknowledge", controller="nope", event="hot", count=1, since=1)[1]
    assert answer["error"] == "there is no alarm nope.hot"


@pytest.mark.parametrize("said", [b"", b"GET / HT"])
def test_silent_connections_make_way_for_the_operator(served, monkeypatch, said):
    monkeypatch.setattr("shmbus.web.connection.MOST_CONNECTIONS", 4)
    server = served()
    with ExitStack() as stack:
        silent = [stack.enter_context(socket.create_connection(("127.0.0.1", server.port), PATIENCE)) for _ in range(9)]
        silent[-1].sendall(said)
        assert server.request("/api/state")[0] == 200
        assert [each.recv(1) for each in silent[:5]] == [b""] * 5


def test_a_flood_of_errors_in_the_server_is_one_line(caplog):
    async def serve(_):
        for _ in range(100):
            asyncio.get_running_loop().call_exception_handler({"message": "cannot accept", "exception": OSError()})

    asyncio.run(serving._answer(SimpleNamespace(serve=serve), None))
    assert caplog.text.count("cannot accept") == 1
