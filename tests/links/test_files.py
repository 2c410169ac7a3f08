import csv
import json
import math
import os
import pty
import random
import resource
import signal
import subprocess
import threading
import time
from contextlib import suppress

import msgpack
import numpy
import pytest
from mcap.reader import make_reader
from mcap.writer import Writer

import shmbus
from shmbus.links import extras
from shmbus.links.files import format, replay, writer
from shmbus.links.files.tables import RecorderTable, ReplayTable
from shmbus.links.running import run_link
from shmbus.native._core import is_raw, payload_of, wall_ns_of

from support import PATIENCE, sample, shmbus_command, take, wait_until, waiting


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.mcap"


def record(bus, file, publish, **settings):
    """Everything is still waiting when the recorder is told to stop."""
    stopping = threading.Event()
    run_link(RecorderTable(file.name, **settings), bus, file.parent, "r", lambda: (publish(), stopping.set()), stopping)


def play(bus, file, speed=0, stopping=None, **settings):
    table = ReplayTable(file.name, speed=speed, **settings)
    return replay.replay(bus, table, file, lambda: None, stopping or threading.Event())


def essence(occurrences):
    return [(each.topic, each.seq, each.source, each.severity, is_raw(each), payload_of(each)) for each in occurrences]


@pytest.mark.parametrize("encoding", ["msgpack", "json"])
def test_every_kind_of_payload_comes_back_exactly(bus, far, file, encoding):
    values = [None, 1.0, 2**64 - 1, "é\n", b"", b"\xff", {1: 2}, [math.nan], {"$bytes": "AA=="}, numpy.arange(3)]
    live, again = bus.subscribe("**"), far.subscribe("**")

    def publish():
        bus.publisher("oven.alarm", severity="error").publish_many([*values, shmbus.Args().add_int(3)])
        bus.publisher("oven.setpoint", retain=True).publish(180)

    record(bus, file, publish, encoding=encoding)
    assert play(far, file)["replayed"] == 12
    assert essence(take(again, 12)) == essence(take(live, 12))
    assert far.read("oven.setpoint").data == 180


@pytest.mark.parametrize(("encoding", "load"), [("msgpack", msgpack.unpackb), ("json", json.loads)])
def test_the_mcap_reader_sees_one_channel_for_each_topic(bus, file, encoding, load):
    live = bus.subscribe("**")

    def publish():
        for topic, severity in ("a", "info"), ("b", "info"), ("a", "warning"):
            bus.publisher(topic, severity=severity).publish({"t": 1.5})

    record(bus, file, publish, encoding=encoding)
    with file.open("rb") as stream:
        reader = make_reader(stream, validate_crcs=True)
        assert [channel.topic for channel in reader.get_summary().channels.values()] == ["a", "b"]
        assert len(reader.get_summary().chunk_indexes) >= 1
        for (_, channel, message), sent in zip(reader.iter_messages(), take(live, 3), strict=True):
            assert (channel.topic, channel.message_encoding) == (sent.topic, encoding)
            assert (message.sequence, message.publish_time) == (sent.seq, wall_ns_of(sent))
            entry = load(message.data)
            assert (entry["source"], entry["severity"], entry["data"]) == ("test", sent.severity, {"t": 1.5})


def test_the_nab_run_replays_the_same(bus, far, file):
    with sample("nab/machine_temperature_system_failure.csv").open() as table:
        rows = iter([{"value": float(row["value"])} for row in csv.DictReader(table)])
    live, again = bus.subscribe("machine.**"), far.subscribe("machine.**")

    def run():
        with shmbus.Controller(bus, "machine", period=0) as controller:
            controller.event("cold", signal="value", below=40, context=True, severity="warning")
            controller.run(lambda: next(rows, None))

    record(bus, file, run)
    play(far, file)
    original, replayed = live.receive_many(timeout=0), again.receive_many(timeout=0)
    assert essence(replayed) == essence(original)
    cycles = [each.data["cycle"] for each in replayed if each.topic == "machine.cold"]
    assert cycles == [3966, 19393, 19398, 19402, 19404]
    with file.open("rb") as stream:
        assert len(list(make_reader(stream).iter_messages())) == len(original)


def test_a_recorded_overrun_reaches_each_interested_subscription_once(bus, far, file):
    both, only_lost, other = far.subscribe("oven.**"), far.subscribe("oven.never"), far.subscribe("mill.**")
    topics = ["oven.a", "oven.b"] * 3 + ["oven.never"]
    record(bus, file, lambda: list(map(bus.publish, topics, range(1, 8))), depth=4, topics=("oven.*",))
    assert play(far, file) == {"replayed": 3, "missed": 4}
    assert (waiting(both), waiting(only_lost), waiting(other)) == ([1, 2, 3, ("missed", 4)], [("missed", 4)], [])


def test_replay_is_never_early_and_can_be_stopped_in_a_gap(bus, far, file):
    live, again = bus.subscribe("a"), far.subscribe("a")
    record(bus, file, lambda: [(bus.publish("a", number), time.sleep(0.05)) for number in range(3)])
    sent, before = take(live, 3), time.monotonic_ns()
    play(far, file, speed=0.5)
    for original, copy in zip(sent, take(again, 3), strict=True):
        assert copy.monotonic_ns - before >= 2 * (original.monotonic_ns - sent[0].monotonic_ns)
    stopping = threading.Event()
    threading.Thread(target=lambda: (take(again, 1), stopping.set())).start()
    assert play(far, file, speed=1e-300, stopping=stopping)["replayed"] == 1


def test_flat_out_waits_for_a_slow_subscriber_until_it_is_stopped(bus, file):
    record(bus, file, lambda: bus.publisher("a").publish_many(range(1000)))
    slow = bus.subscribe("a", depth=4)
    command = shmbus_command("replay", file, "--speed", 0, "--json", "--bus", bus.name)
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        received = [each.data for each in take(slow, 500)]
        process.terminate()
        assert received == list(range(500))
        assert 500 <= json.load(process.stdout)["replayed"] <= 504


def test_a_terminal_gets_a_progress_bar(bus, file):
    record(bus, file, lambda: bus.publish("a"))
    ours, theirs = pty.openpty()
    command = shmbus_command("replay", file, "--bus", bus.name)
    subprocess.run(command, stderr=theirs, check=True, env={**os.environ, "TERM": "xterm"}, timeout=PATIENCE)
    assert b"100%" in os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)


def test_a_killed_recorder_leaves_a_file_that_replays(bus, far, file, start, caplog):
    process, again = start("record", file), far.subscribe("a")
    empty = file.stat().st_size
    bus.publisher("a").publish_many(range(100))
    wait_until(lambda: file.stat().st_size > empty and play(far, file, topics=("none",))["left_out"] == 100)
    process.kill()
    process.wait()
    play(far, file)
    assert waiting(again) == list(range(100))
    assert "has no end" in caplog.text


def test_the_command_ends_at_its_count_or_on_a_signal(bus, file, start):
    counted, endless = start("record", file, "a", "--count", 3, "--json"), start("record", file.with_stem("{time}"))
    bus.publisher("a").publish_many(range(5))
    assert json.load(counted.stdout) == {"recorded": 3, "missed": 0}
    endless.send_signal(signal.SIGINT)
    assert (endless.stderr.read(), endless.wait(), counted.wait()) == ("shmbus: 5 recorded\n", 0, 0)
    assert len(list(file.parent.glob("2*Z.mcap"))) == 1


def test_it_never_overwrites_unasked(bus, file, call):
    file.write_text("precious")
    result = call("record", file)
    assert (result.exit_code, "--overwrite" in result.stderr) == (2, True)
    with pytest.raises(shmbus.InvalidArgument, match="exists"):
        record(bus, file, lambda: None)
    assert file.read_text() == "precious"
    assert call("record", file, "--overwrite", "--count", 0).exit_code == 0
    assert play(bus, file)["replayed"] == 0


def test_a_full_disk_is_a_clear_error_and_the_start_still_replays(bus, far, file, spawn):
    def fill(_):
        with shmbus.Bus(bus.name) as own, pytest.raises(shmbus.NoSpace, match=r"disk is full.*run\.mcap"):

            def publish():
                own.publisher("a").publish_many([os.urandom(100_000) for _ in range(40)])
                resource.setrlimit(resource.RLIMIT_FSIZE, (3 << 20, 3 << 20))

            record(own, file, publish)

    spawn(fill).result()
    with file.open("rb") as stream:
        assert 10 <= play(far, file)["replayed"] == len(list(make_reader(stream).iter_messages())) < 40


@pytest.fixture
def chunks(bus, file, monkeypatch):
    monkeypatch.setattr(format, "CHUNK_SIZE", 1000)
    record(bus, file, lambda: bus.publisher("a").publish_many(range(60)))
    with file.open("rb") as stream:
        return make_reader(stream).get_summary().chunk_indexes


@pytest.mark.parametrize("offset", [0, 3, 8, 80], ids=["opcode", "length", "huge length", "data"])
def test_a_damaged_chunk_is_counted_and_the_rest_flows(far, file, chunks, offset):
    content = bytearray(file.read_bytes())
    content[chunks[0].chunk_start_offset + offset] ^= 0x55
    file.write_bytes(content)
    again = far.subscribe("a")
    with pytest.raises(shmbus.Damaged, match="not all of"):
        play(far, file)
    *data, (_, missed) = waiting(again)
    assert 0 < missed < 20
    assert data == list(range(missed, 60))


def test_no_damage_gives_wrong_data_or_a_traceback(far, file, chunks):
    whole, chance, again = file.read_bytes(), random.Random(1), far.subscribe("a")
    for _ in range(150):
        content = bytearray(whole[: chance.choice([len(whole), chance.randrange(1, len(whole))])])
        content[chance.randrange(len(content))] = chance.randrange(256)
        file.write_bytes(content)
        with suppress(shmbus.Error):
            play(far, file)
        data = [each for each in waiting(again) if isinstance(each, int)]
        assert data == sorted(set(data) & set(range(60)))


def test_other_files_are_refused(bus, file, call, monkeypatch):
    def refusal():
        result = call("replay", file)
        assert result.exit_code == 2
        return result.stderr

    assert "there is no file" in refusal()
    file.write_text("time,value\n")
    assert "not an MCAP file" in refusal()
    writer = Writer(str(file))
    writer.start("ros2")
    writer.add_message(writer.register_channel("/camera", "cdr", 0), 1, b"x", 1)
    writer.finish()
    assert "not one that `shmbus record` wrote" in refusal()
    with monkeypatch.context() as patch:
        patch.setattr(format, "VERSION", "2")
        record(bus, file, lambda: None, overwrite=True)
    assert "version '2'" in refusal()


def test_a_payload_over_the_limit_of_the_bus_is_counted(bus, name, file):
    record(bus, file, lambda: bus.publisher("a").publish_many([1, bytes(2000), 3]))
    with shmbus.Bus(f"{name}-small", max_payload=1000) as small:
        again = small.subscribe("a")
        with pytest.raises(shmbus.Damaged, match="2 replayed, 1 too large"):
            play(small, file)
        assert waiting(again) == [1, ("missed", 1), 3]


def test_topics_past_the_limit_of_a_file_are_counted(bus, far, file, monkeypatch, caplog):
    monkeypatch.setattr(writer, "MAX_TOPICS", 2)
    record(bus, file, lambda: list(map(bus.publish, "abca")))
    assert play(far, file)["replayed"] == 3
    assert "'c' is left out" in caplog.text


def test_a_missing_extra_gives_the_install_command(call, monkeypatch, file, server):
    monkeypatch.setattr(extras, "find_spec", lambda _: None)
    assert 'pip install ".[mcap]"' in call("record", file).stderr
    assert "pip install mcap" in call("replay", file).stderr
    assert "pip install nats-py" in call("bridge", "--url", server.url).stderr
    assert "pip install prometheus-client" in call("metrics").stderr


@pytest.mark.parametrize(
    ("table", "problem"),
    [
        (RecorderTable("nowhere/run.mcap"), "no folder"),
        (RecorderTable("."), "is a folder"),
        (RecorderTable("run.mcap", topics=("a*",)), "misplaces"),
        (RecorderTable("run.mcap", depth=0), "depth"),
        (ReplayTable("run.mcap", speed=math.nan), "speed"),
    ],
)
def test_mistakes_are_found_before_anything_starts(tmp_path, table, problem):
    with pytest.raises(shmbus.InvalidArgument, match=problem):
        table.check(tmp_path)
