import json
import math
import os
import signal
import struct
import time
from types import SimpleNamespace

import pytest
from devices.running import plan_of

import shmbus
from shmbus.devices.device import Device
from shmbus.devices.outputs import Output
from shmbus.devices.writing import Writing

from support import take, wait_until

SPEED = 'write.speed = { holding = 1, topic = "bench.speed", safe = 7, max_age = "60s" }\n'
ENABLE = 'write.enable = { coil = 0, topic = "bench.enable", safe = false, max_age = "200ms" }\n'
ALIVE = "write.alive = { holding = 20, heartbeat = true }\n"
LEVEL = "read.level = { input = 2 }\n"


def reads(server):
    return {struct.unpack(">BHH", body) for _, body in list(server.relay.requests) if body[0] <= 4}


def errors(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "ERROR"]


def test_each_kind_of_point_is_read(any_server, start, bus):
    any_server.input[2], any_server.holding[10:13] = 65536 - 253, (0, 0x3FC0, 8)
    any_server.coils[9] = any_server.discrete[3] = 1
    drive = start(
        """
        read.temperature = { input = 2, type = "INT", scale = 0.1 }
        read.speed = { holding = 10, type = "REAL", order = "CDAB" }
        read.ready = { holding = 12, bit = 3 }
        read.fault = { holding = 12, bit = 4 }
        read.on = { coil = 9 }
        read.off = { coil = 8 }
        read.door = { discrete = 3 }
        """,
        modbus=any_server.url,
    )
    expected = {"temperature": -25.3, "speed": 1.5, "ready": True, "fault": False, "on": True, "off": False}
    assert {name: drive.values(name)[0] for name in [*expected, "door"]} == expected | {"door": True}
    assert reads(any_server) == {(1, 8, 2), (2, 3, 1), (3, 10, 3), (4, 2, 1)}
    assert bus.read("drive.connected").data is True
    assert drive.findings() == []


def test_each_kind_of_point_is_written_and_left_safe(any_server, start):
    any_server.holding[5], any_server.coils[0] = 0xF00F, 1
    drive = start(
        """
        write.enable = { coil = 0, topic = "on", safe = false, max_age = "60s" }
        write.run = { holding = 5, bit = 4, topic = "on", safe = false, max_age = "60s" }
        write.speed = { holding = 1, type = "INT", scale = 0.1, topic = "speed", safe = 1, max_age = "60s" }
        write.torque = { holding = 2, type = "REAL", order = "CDAB", topic = "speed", safe = 0, max_age = "60s" }
        """,
        modbus=any_server.url,
    )

    def state():
        return any_server.coils[0], *any_server.holding[1:6]

    assert state() == (0, 10, 0, 0, 0, 0xF00F)
    drive.keep_commanding("on", True)
    drive.keep_commanding("speed", -1.5)
    wait_until(lambda: state() == (1, 65536 - 15, 0, 0xBFC0, 0, 0xF01F))
    drive.stop()
    assert state() == (0, 10, 0, 0, 0, 0xF00F)
    assert drive.values("connected") == [True, False]
    assert drive.device.counts.unsafe == ()


def test_only_the_newest_command_is_written(server, start, bus):
    start(SPEED, modbus=server.url)
    server.relay.holds_replies = True
    wait_until(lambda: server.relay.held)
    bus.publisher("bench.speed").publish_many(range(100, 10_001))
    server.relay.holds_replies = False
    wait_until(lambda: server.holding[1] == 10_000)
    assert set(server.written(1)) == {7, 10_000}


def test_a_device_that_forgets_is_told_again(server, start):
    start(SPEED, modbus=server.url)
    server.holding[1] = 1234
    wait_until(lambda: server.holding[1] == 7)


def test_a_reply_after_its_timeout_is_never_taken_for_the_next_requests(any_server, start):
    relay, any_server.holding[0], any_server.holding[10] = any_server.relay, 111, 222
    drive = start("read.a = { holding = 0 }\nread.b = { holding = 10 }", modbus=any_server.url, timeout="100ms")

    def let_the_late_reply_come(unit, body):
        if relay.held:
            relay.holds_replies = False

    relay.drops = let_the_late_reply_come
    for _ in range(4):
        relay.holds_replies = True
        wait_until(lambda: not relay.holds_replies)
        drive.wait_for_polls(3)
        drive.wait_until_mended()
    assert (set(drive.values("a")), set(drive.values("b"))) == ({111}, {222})


def test_a_silent_link_goes_stale_and_comes_back_with_no_command_from_the_outage(any_server, start, bus):
    drive = start(LEVEL + SPEED, modbus=any_server.url, timeout="100ms")
    drive.keep_commanding("bench.speed", 50)
    wait_until(lambda: any_server.holding[1] == 50)
    drive.stop_commanding()
    any_server.relay.drops = lambda unit, body: True
    assert "unit 1 does not answer" in drive.finding("has no link")
    drive.expect("connected", False)
    count, asked = len(drive.values("level")), len(any_server.relay.requests)
    bus.publish("bench.speed", 99)
    wait_until(lambda: len(any_server.relay.requests) > asked + 2)
    bus.publish("bench.speed", 99)
    assert len(drive.values("level")) == count
    any_server.input[2], any_server.relay.drops = 5, lambda unit, body: False
    drive.expect("level", 5)
    drive.wait_until_mended()
    drive.wait_for_polls(3)
    assert any_server.holding[1] == 7
    assert 99 not in any_server.written(1)


def test_a_server_that_is_absent_at_the_start_and_then_restarts(make_server, start, bus, caplog):
    server, tries = make_server(), []
    bus.publisher("bench.speed", retain=True).publish(98)
    options = {"watch": lambda what, seconds: tries.append(what) if what == "connecting" and seconds else None}
    drive = start(LEVEL + SPEED, modbus=server.url, options=options)
    assert drive.findings() == [f"device 'drive' has no link to {server.url}, and keeps trying: Connection refused"]
    assert bus.read("drive.connected").data is False
    for outage in (1, 2):
        wait_until(lambda: len(tries) >= 3)
        bus.publish("bench.speed", 99)
        server.input[2] = outage
        server.start()
        drive.expect("level", outage)
        drive.wait_for_polls(3)
        assert drive.findings() == []
        assert len(errors(caplog)) == drive.device.counts.outages == outage
        if outage == 1:
            server.kill()
            drive.expect("connected", False)
    assert drive.values("connected") == [False, True, False, True]
    assert set(server.written(1)) == {7}


def test_one_illegal_register_is_none_and_the_others_go_on(any_server, start, caplog):
    any_server.holding[0:8], any_server.illegal[5] = range(8), 2
    drive = start("".join(f"read.r{n} = {{ holding = {n} }}\n" for n in range(8)), modbus=any_server.url)
    drive.wait_for_polls(5)
    assert [drive.values(f"r{n}")[-1] for n in range(8)] == [0, 1, 2, 3, 4, None, 6, 7]
    assert drive.findings() == errors(caplog) == [drive.finding("cannot read r5: unit 1 refuses holding 5")]
    any_server.illegal[5] = 0
    drive.expect("r5", 5)
    drive.wait_until_mended()


def test_the_refusal_of_40001_explains_the_two_ways_of_counting(server, start):
    assert "their 40001 is holding = 0" in start("read.x = { holding = 40001 }", modbus=server.url).finding("read x")


def test_requests_are_split_and_read_nothing_unasked(server, start):
    server.illegal[201], server.holding[125], server.holding[3000] = 2, 5, 6
    points = "".join(f'read.r{n} = {{ holding = {n}, type = "UDINT" }}\n' for n in (*range(0, 200, 2), 202, 2999))
    drive = start(points, modbus=server.url)
    assert reads(server) == {(3, 0, 124), (3, 124, 76), (3, 202, 2), (3, 2999, 2)}
    assert (drive.values("r124")[0], drive.values("r2999")[0], drive.findings()) == (5, 6, [])


def test_a_silent_unit_goes_stale_and_the_others_go_on(any_server, start):
    any_server.relay.drops = lambda unit, body: unit == 2
    other = 'read.other = { input = 2, unit = 2 }\nwrite.x = { coil = 5, unit = 2, topic = "x", safe = 0, max_age = 1 }'
    drive = start(LEVEL + SPEED + other, modbus=any_server.url, timeout="300ms")
    drive.finding("cannot read other: unit 2 does not answer")
    drive.finding("cannot write x: unit 2 does not answer")
    drive.keep_commanding("bench.speed", 50)
    wait_until(lambda: any_server.holding[1] == 50)
    wait_until(lambda: len(drive.values("level")) > 3 * sum(unit == 2 for unit, _ in list(any_server.relay.requests)))
    assert drive.values("other") == []
    if any_server.url.startswith("tcp"):
        any_server.relay.drops = lambda unit, body: False
        drive.expect("other", 0)
        drive.wait_until_mended()


def test_requests_that_a_passing_failure_has_split_are_joined_again(server, start):
    drive = start("".join(f"read.r{number} = {{ holding = {number} }}\n" for number in range(8)), modbus=server.url)
    server.illegal[:8] = [4] * 8
    drive.finding("cannot read r7")
    server.illegal[:8] = [0] * 8
    drive.wait_until_mended()
    drive.wait_for_polls(3)
    assert server.relay.requests[-1][1] == bytes([3, 0, 0, 0, 8])


def test_a_slow_point_is_given_the_time_that_it_has_needed(server, start):
    def is_lost(unit, body):
        time.sleep(0.12 * (body[0] == 3))
        return body[0] == 3 and bool(to_lose) and to_lose.pop()

    to_lose, server.relay.drops = [], is_lost
    drive = start(LEVEL + "read.slow = { holding = 50 }", modbus=server.url, timeout="1s")
    to_lose.append(True)
    wait_until(lambda: not to_lose)
    server.holding[50] = 9
    drive.expect("slow", 9)


def test_a_point_that_holds_up_the_heartbeat_alone_is_named(server, start, monkeypatch):
    monkeypatch.setattr("shmbus.devices.writing._TOLD_AFTER", 0)
    drive = start(SPEED + ENABLE + ALIVE, modbus=server.url)
    drive.keep_commanding("bench.enable", True)
    drive.finding("holds its heartbeat, as speed has no fresh command on bench.speed")
    drive.keep_commanding("bench.speed", 50)
    drive.wait_until_mended()


def test_a_gateways_word_that_a_unit_is_silent_is_taken_as_silence(server, start):
    server.illegal[9] = 11
    drive = start(LEVEL + "read.other = { input = 9, unit = 2 }", modbus=server.url)
    drive.finding("cannot read other: unit 2 does not answer")
    assert drive.values("other") == []


@pytest.mark.parametrize("function", [4, 6], ids=["a read", "another write"])
def test_the_enable_goes_off_without_waiting_for_a_request_that_is_timing_out(any_server, start, function):
    drive = start(LEVEL + SPEED + ENABLE.replace("200ms", "1s"), modbus=any_server.url)
    drive.keep_commanding("bench.enable", True)
    wait_until(lambda: any_server.coils[0])
    lost = []
    any_server.relay.drops = lambda unit, body: body[0] == function and not lost and not lost.append(body)
    wait_until(lambda: lost)
    drive.stop_commanding()
    wait_until(lambda: not any_server.coils[0])  # which gives up long before the timeout


def test_a_stop_does_not_wait_for_a_read_that_is_timing_out(any_server, start):
    drive = start(LEVEL + SPEED, modbus=any_server.url)
    drive.keep_commanding("bench.speed", 50)
    wait_until(lambda: any_server.holding[1] == 50)
    lost = []
    any_server.relay.drops = lambda unit, body: body[0] == 4 and not lost.append(body)
    wait_until(lambda: lost)
    drive.stop()
    assert any_server.holding[1] == 7


def assert_no_heartbeat(server, drive):
    drive.wait_for_polls(2)
    beats = len(server.written(20))
    drive.wait_for_polls(5)
    assert len(server.written(20)) == beats


def test_a_command_that_does_not_fit_gives_safe_a_finding_and_no_heartbeat(server, start, bus, caplog):
    drive = start(SPEED + ALIVE, modbus=server.url)
    drive.wait_for_polls(3)
    assert server.written(20) == []
    for misfit in (math.nan, "fast", 65536 + 50, -1, None, 1.5):
        bus.publish("bench.speed", 60)
        beats = len(server.written(20))
        wait_until(lambda beats=beats: server.holding[1] == 60 and len(server.written(20)) > beats + 1)
        assert drive.findings() == []
        bus.publish("bench.speed", misfit)
        drive.finding(f"has a command for speed, on bench.speed, that does not fit: {misfit!r}")
        assert server.holding[1] == 7
        assert_no_heartbeat(server, drive)
    assert set(server.written(1)) == {7, 60}
    assert len(errors(caplog)) == 3


def test_a_write_that_is_refused_stops_the_heartbeat(server, start, caplog):
    drive = start(SPEED + ALIVE, modbus=server.url)
    drive.keep_commanding("bench.speed", 50)
    wait_until(lambda: server.holding[20])
    server.illegal[1] = 3
    drive.finding("cannot write speed: unit 1 refuses holding 1 (illegal value")
    assert_no_heartbeat(server, drive)
    assert server.written(1)[-1] == 7
    beat, server.illegal[1] = server.holding[20], 0
    wait_until(lambda: server.holding[20] != beat)
    drive.wait_until_mended()
    assert len(errors(caplog)) == 1


@pytest.mark.crashes
def test_a_commands_age_is_from_when_it_was_published(server, dispatcher, start, bus, name):
    drive = start(SPEED.replace("60s", "100ms"), modbus=server.url)
    with shmbus.Bus(name, via="main") as sender, bus.subscribe("bench.*") as arrivals:
        dispatcher.stop()
        sender.publish("bench.speed", 99)
        drive.wait_for_polls(25)
        dispatcher.resume()
        assert take(arrivals, 1)[0].data == 99
    drive.wait_for_polls(3)
    assert set(server.written(1)) == {7}


def test_the_end_connects_once_more_if_the_link_is_down(make_server, start):
    server, tries = make_server(), []

    def watch(what, seconds):
        tries.append(what)
        if what == "closing" and seconds is None and tries.count(what) == 2:
            server.start()
            raise RuntimeError("a bug")

    drive = start(SPEED, modbus=server.url, options={"watch": watch})
    assert str(wait_until(lambda: drive.error)) == "a bug"
    drive.error = None
    assert server.written(1) == [7]


def test_an_end_that_cannot_make_safe_says_so(make_server, start, caplog):
    drive = start(SPEED, modbus=make_server().url)
    drive.stop()
    assert errors(caplog)[-1].endswith("ends without having written the safe values of speed: Connection refused")
    assert drive.device.counts.summary().endswith("not made safe: speed")


def run_device(parent, name, url):
    with shmbus.Bus(name) as bus:
        device = Device(bus, "drive", plan_of(SPEED, modbus=url, period="5ms", timeout="60s"))
        signal.signal(signal.SIGTERM, lambda *_: device.stop())
        device.run(parent.send)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_leaves_it_safe(server, spawn, bus, name, number):
    child = spawn(run_device, name, server.url)
    child.receive()
    bus.publish("bench.speed", 50)
    wait_until(lambda: server.holding[1] == 50)
    os.kill(child.pid, number)
    child.wait()
    assert server.holding[1] == 7


def test_a_killed_device_is_not_left_shown_as_connected(server, spawn, bus, name):
    child = spawn(run_device, name, server.url)
    child.receive()
    assert bus.read("drive.connected").data is True
    child.kill()
    wait_until(lambda: bus.read("drive.connected") is None)


def test_probe_shows_every_type_and_order_and_only_reads(any_server, call):
    any_server.holding[10:12], any_server.illegal[13] = (0, 0x3FC0), 2
    report = json.loads(call("probe", any_server.url, "--holding", 10, "--timeout", 60, "--json").stdout)
    assert [each["value"] for each in report["registers"]] == [0, 0, 0x3FC0, 0, None, 0]
    real = next(each for each in report["meanings"] if (each["address"], each["type"]) == (10, "REAL"))
    assert real["values"]["CDAB"] == 1.5
    shown = call("probe", any_server.url, "--holding", 10, "--timeout", 60).stdout
    assert any(line.split()[:2] == ["10", "REAL"] and line.split()[3] == "1.5" for line in shown.splitlines())
    assert {body[0] for _, body in any_server.relay.requests} == {3}


def test_probe_says_what_is_wrong(make_server, call):
    server = make_server()
    for words, status, part in [
        ([server.url], 2, "one of --holding and --input"),
        (["nonsense", "--input", 1], 2, "URL: it must look like"),
        ([server.url, "--input", 70000], 2, "--input: it must be from 0 to 65535"),
        ([server.url, "--input", 1, "--unit", 300], 2, "--unit: "),
        ([server.url, "--input", 1], 1, "Connection refused"),
    ]:
        result = call("probe", *words)
        assert (result.exit_code, part in result.stderr) == (status, True), result.stderr
    server.start()
    result = call("probe", server.url, "--holding", 40001, "--timeout", 60)
    assert (result.exit_code, "holding = 0" in result.stderr) == (1, True)


LIMIT = 'write.limit = { holding = 4, topic = "limit", safe = 0, max_age = "inf" }\n'


def test_a_unit_that_was_away_gets_its_settings_again(server, start):
    drive = start(LEVEL + LIMIT + "read.other = { input = 2, unit = 2 }", modbus=server.url, timeout="1s")
    drive.keep_commanding("limit", 500)
    wait_until(lambda: server.holding[4] == 500)
    dropped = []
    server.relay.drops = lambda unit, body: unit == 1 and not dropped.append(body)
    wait_until(lambda: len(dropped) > 2)
    server.holding[4] = 3000
    server.relay.drops = lambda unit, body: False
    wait_until(lambda: server.holding[4] == 500)
    assert drive.values("connected") == [True]


def test_a_lost_link_is_noticed_with_nothing_to_ask(server, start):
    drive = start(LIMIT, modbus=server.url)
    drive.expect("connected", True)
    server.kill()
    drive.expect("connected", False)


@pytest.mark.parametrize(("outcomes", "is_doubted"), [("-+-+-+", False), ("--+", True)])
def test_only_silences_in_a_row_put_a_units_settings_in_doubt(monkeypatch, outcomes, is_doubted):
    plan, doubted = plan_of(LEVEL + LIMIT + "read.flaky = { holding = 50 }", modbus="tcp://127.0.0.1:1"), []
    monkeypatch.setattr(Output, "doubt", lambda output: doubted.append(output.name))
    writing, (level, flaky) = Writing(SimpleNamespace(plan=plan), None, None), plan.reads
    for outcome in outcomes:
        writing.note_answer(level) if outcome == "+" else writing.note_silence(flaky)
    writing.note_answer(flaky)
    assert doubted == ["limit"] * is_doubted
