"""The parts with no I/O and no clock."""

import math
import struct

import numpy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shmbus.devices.findings import Findings
from shmbus.devices.kinds import ANYTHING, BOOL, SIZED, UINT, Misfit, scaled
from shmbus.devices.modbus.open_requests import OpenRequests
from shmbus.devices.modbus.registers import Place, decoder, register_count, to_registers
from shmbus.devices.modbus.requests import read_request
from shmbus.devices.modbus.silences import Silences
from shmbus.devices.outputs import Output
from shmbus.devices.pauses import Pauses
from shmbus.devices.points import Point, Write


@pytest.mark.parametrize(
    ("kind", "value", "scale"),
    [
        *(("UINT", value, None) for value in (math.nan, math.inf, "5", None, True, 1.5, -1, 65536, [1], b"1", 10**400)),
        ("UINT", numpy.array([1]), None),
        ("INT", 3276.8, 0.1),
        ("INT", 1e308, 1e-9),
        ("REAL", 1e39, None),
        ("REAL", math.nan, None),
        ("ULINT", 2.0**64, None),
        *(("BOOL", value, None) for value in (2, "false", None, 0.5, math.nan)),
    ],
)
def test_what_does_not_fit_is_refused(kind, value, scale):
    with pytest.raises(Misfit):
        SIZED[kind].fit(value, scale)


def test_what_fits_is_scaled_both_ways():
    assert [UINT.fit(2.0), UINT.fit(numpy.float32(7)), UINT.fit(0.3, 0.1), SIZED["INT"].fit(-25, 10.0)] == [2, 7, 3, -2]
    assert SIZED["ULINT"].fit(2**64 - 1) == 2**64 - 1
    assert [BOOL.fit(1), BOOL.fit(numpy.False_), ANYTHING.fit("on")] == [True, False, "on"]
    assert [scaled(3, 0.1), scaled(3, 2.5)] == [0.3, 7.5]


def test_a_heartbeat_always_changes_and_fits():
    for kind in SIZED.values():
        for count in (0, 255, 32767, 65535):
            assert kind.fit(kind.beat(count)) != kind.fit(kind.beat(count + 1))


@pytest.mark.parametrize(
    ("order", "short", "long", "longest"),
    [
        ("ABCD", "0102", "0102 0304", "0102 0304 0506 0708"),
        ("CDAB", "0102", "0304 0102", "0708 0506 0304 0102"),
        ("BADC", "0201", "0201 0403", "0201 0403 0605 0807"),
        ("DCBA", "0201", "0403 0201", "0807 0605 0403 0201"),
    ],
)
def test_the_orders(order, short, long, longest):
    for name, value, wire in [
        ("INT", 0x0102, short),
        ("DINT", 0x01020304, long),
        ("LINT", 0x0102030405060708, longest),
    ]:
        kind = SIZED[name]
        assert to_registers(value, kind, order) == [int(word, 16) for word in wire.split()]
        assert decoder(Place(1, "input", 0, register_count(kind), order), kind, 0)(bytes.fromhex(wire)) == value


def output(safe=0, max_age=1.0):
    made = Output(Write(Point("speed", None, UINT), "topic", safe, max_age))
    made.open(10)
    return made


def write(output, now):
    """The value that a willing device is sent."""
    if order := output.order(UINT, now):
        is_sent = output.begin(order)
        output.accepted(order, now)
        return order.value if is_sent else None
    return None


def test_safe_comes_first_then_the_newest_command_until_it_is_too_old():
    speed = output()
    speed.offer(5, 10.2)
    speed.offer(4, 10.1)
    assert [write(speed, now) for now in (10.3, 10.4, 11.1)] == [0, 5, 5]
    assert not speed.is_urgent(UINT, 11.1)
    assert not speed.is_stale(UINT, 11.1)
    assert speed.is_urgent(UINT, 11.3)
    assert speed.is_stale(UINT, 11.3)
    assert write(speed, 11.3) == 0
    assert not speed.is_urgent(UINT, 11.4)


def test_a_command_from_before_the_connection_never_counts():
    speed = output(max_age=100)
    speed.offer(5, 9.9)
    assert [write(speed, 11), write(speed, 12)] == [0, 0]


def test_a_command_to_go_to_the_safe_value_is_urgent_and_not_stale():
    speed = output()
    speed.offer(5, 10.1)
    assert [write(speed, 10.2), write(speed, 10.2)] == [0, 5]
    speed.offer(0, 10.3)
    assert speed.is_urgent(UINT, 10.3)
    assert write(speed, 10.3) == 0
    assert not speed.is_stale(UINT, 10.3)


def test_no_command_goes_to_a_point_that_refuses_its_safe_value():
    speed = output()
    speed.offer(5, 10.1)
    for _ in range(3):
        order = speed.order(UINT, 10.2)
        assert order.value == 0
        speed.refused(order, "no", 0)


def test_nothing_published_while_a_point_was_silent_is_written():
    speed = output(max_age=100)
    write(speed, 10)
    speed.unanswered("silent", 11)
    speed.offer(5, 12)
    assert [write(speed, 13), write(speed, 14)] == [0, 0]
    speed.offer(6, 15)
    assert write(speed, 16) == 6


def test_a_setting_is_written_only_when_it_changes():
    speed = output(safe=None, max_age=math.inf)
    sent = [write(speed, 10)]
    for now, value in enumerate([5, 5, "x", 6], 11):
        speed.offer(value, now)
        sent.append(write(speed, now + 1000))
    assert sent == [None, 5, None, None, 6]


@given(st.lists(st.tuples(st.sampled_from([0, 1, 2]), st.sampled_from(["prompt", "late", "lost"]), st.booleans())))
def test_on_a_serial_line_no_pattern_of_late_and_lost_replies_gives_one_to_another_request(steps):
    still_open, on_the_way = OpenRequests(math.inf), []
    requests = [read_request(1, "holding", 5, 1), read_request(1, "holding", 9, 1), read_request(1, "input", 5, 1)]

    def exchange(request, fate, is_refused):
        sent = still_open.add(request, 0, 0)
        data = struct.pack(">H", id(sent) // 16 % 65536)[: request.reply_size - 2]
        reply = bytes([request.function | 0x80, 2]) if is_refused else request.reply_start + data
        on_the_way.extend([] if fate == "lost" else [reply])
        while fate == "prompt" and on_the_way:
            still_open.settle(1, 0, on_the_way.pop(0))
        assert sent.reply in (None, reply)
        return sent.reply

    def ask(request, *how):
        if marker := still_open.marker_for(request, 0):
            exchange(marker, *how)
        return None if still_open.marker_for(request, 0) else exchange(request, *how)

    for index, *how in steps:
        ask(requests[index], *how)
    assert any(ask(requests[0], "prompt", False) for _ in range(len(steps) + 2))


def test_silent_requests_take_a_small_share_of_the_line():
    silences, now, wasted = Silences(timeout=0.5), 0.0, []
    while now < 60:
        for key in range(10):
            if patience := silences.patience(key, 2, 0.005, now):
                silences.unanswered(key, 2, now, now + patience)
                now += patience
                wasted.append(patience)
        assert silences.patience("healthy", 1, 0.005, now) == 0.5
        now += 0.02
    assert wasted.count(0.5) == 1
    assert sum(wasted) < 0.25 * now


@pytest.mark.parametrize("others", ["another unit's", "its own unit's"])
def test_a_request_that_could_be_answered_again_is_not_kept_waiting_by_those_that_never_are(others):
    silences, now, answered_at = Silences(timeout=0.1), 0.0, {}
    requests = {**dict.fromkeys(range(16), 2 if others == "another unit's" else 3), "read": 3, "enable": 3}
    while now < 30:
        for key, unit in requests.items():
            if patience := silences.patience(key, unit, 0.005, now):
                if isinstance(key, str) and not 5 < now < 5.6:
                    silences.answered(key, unit)
                    answered_at.setdefault((key, now > 5), now)
                else:
                    silences.unanswered(key, unit, now, now := now + patience)
        now += 0.02
    assert answered_at["enable", True] < (6.5 if others == "another unit's" else 11)


def test_a_refused_setting_is_made_safe_and_not_sent_again_at_once():
    speed = Output(Write(Point("speed", None, UINT), "speed", 0, math.inf))
    speed.open(0)
    speed.accepted(speed.order(UINT, 0), 0)
    speed.offer(1500, 1)
    speed.refused(speed.order(UINT, 1), "still at work", 1)
    safe = speed.order(UINT, 1)
    assert (safe.value, speed.begin(safe)) == (0, True)
    speed.accepted(safe, 1)
    assert [speed.order(UINT, now).value for now in (2, 4)] == [0, 1500]
    speed.offer(900, 2)
    assert speed.order(UINT, 2).value == 900


def test_the_pause_grows_to_two_seconds():
    pauses = Pauses()
    assert [pauses.take() for _ in range(9)] == [0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 2, 2]


def test_a_problem_that_comes_and_goes_does_not_flood_the_log(caplog):
    now, shown = 0, []
    findings = Findings("drive", shown.append, lambda: now)
    for _ in range(100):
        findings.report(("read", "x"), "cannot read \x1b[2Jx")
        findings.mend(("read", "x"), "reads x again")
    findings.report(("read", "x"), "cannot read x")
    assert caplog.messages.count("device 'drive' cannot read \\x1b[2Jx") == 3
    assert shown[-1] == ["cannot read x"]
    now = 61
    findings.report(("read", "x"), "cannot read x")
    assert caplog.messages[-1] == "device 'drive' cannot read x"


def test_a_setting_that_is_certainly_refused_does_not_have_its_safe_value_written_again():
    speed = output(max_age=math.inf)
    speed.open(0)
    speed.accepted(speed.order(UINT, 0), 0)
    speed.offer(1500, 1)
    speed.refused(speed.order(UINT, 1), "illegal value", 1, is_certain=True)
    assert not speed.begin(speed.order(UINT, 1))


def test_interrupted_tries_have_one_timeout_between_them():
    silences, patience = Silences(timeout=1), []
    for _ in range(6):
        patience.append(silences.patience("read", 1, 0.002, 0))
        silences.interrupted("read", 1, 0.25)
    assert patience == [1, 0.75, 0.5, 0.25, 0.05, 0.05]
