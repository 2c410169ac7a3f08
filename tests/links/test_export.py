"""read_mcap and export."""

import csv
import datetime
import itertools
import json
import math
import threading

import numpy as np
import pytest
from mcap.reader import make_reader

import shmbus
from shmbus.links.files import format, reading, recorder
from shmbus.links.files.export import columns
from shmbus.links.files.tables import RecorderTable
from shmbus.links.tally import QuietTally


@pytest.fixture
def recorded(bus, tmp_path):
    """Call it with (topic, data) pairs, for a file of them."""

    def record(*pairs, **settings):
        stopping, path = threading.Event(), tmp_path / "run.mcap"

        def publish():
            for pair in pairs:
                bus.publish(*pair)
            stopping.set()

        recorder.record(bus, RecorderTable("", **settings), path, publish, stopping)
        return path

    return record


@pytest.fixture
def exported(call):
    def export(path, suffix, *patterns, status=0):
        out = path.with_suffix(suffix)
        result = call("export", path, out, *patterns, "--overwrite")
        assert result.exit_code == status, result.stderr
        if suffix == ".parquet":
            from pyarrow import parquet

            return parquet.read_table(out).to_pydict()
        with out.open(newline="") as file:
            return {column[0]: list(column[1:]) for column in zip(*csv.reader(file), strict=True)}

    return export


@pytest.mark.parametrize("encoding", ["msgpack", "json"])
def test_read_mcap_gives_what_a_subscriber_got(bus, recorded, encoding):
    live, fields = bus.subscribe("**"), ("topic", "source", "severity", "seq", "publisher_id", "retained", "missed")
    values = [np.arange(6, dtype="f4").reshape(2, 3), b"\xff", {1: math.inf}, shmbus.Args().add_int(3), None]
    path = recorded(*[("a.b", value) for value in values], ("c", 1), encoding=encoding)
    for got, wanted in zip(shmbus.read_mcap(path), live.receive_many(9, 0), strict=True):
        assert [getattr(got, name) for name in fields] == [getattr(wanted, name) for name in fields]
        assert (repr(got.data), got.time) == (repr(wanted.data), pytest.approx(wanted.time, abs=1e-6))
    assert [each.data for each in shmbus.read_mcap(str(path), "c", "x.*")] == [1]


def test_a_cut_or_damaged_file_gives_what_can_be_read(recorded, exported, monkeypatch, caplog):
    monkeypatch.setattr(format, "CHUNK_SIZE", 1000)
    path = recorded(*[("a", number) for number in range(60)])
    with path.open("rb") as file:
        chunks = make_reader(file).get_summary().chunk_indexes
    whole = bytearray(path.read_bytes())
    path.write_bytes(whole[: chunks[2].chunk_start_offset + 70])
    kept = [each.data for each in shmbus.read_mcap(path, "a")]
    assert kept == list(range(len(kept))) == exported(path, ".parquet")["value"] != []
    assert "has no end" in caplog.text

    whole[chunks[0].chunk_start_offset + 80] ^= 0x55
    path.write_bytes(whole)
    *rest, overrun = shmbus.read_mcap(path, "a")
    assert [each.data for each in rest] == list(range(overrun.missed, 60))
    assert exported(path, ".csv", status=1)["missed"][-1] == str(overrun.missed)


@pytest.mark.parametrize("is_killed", [False, True])
def test_no_flipped_bit_loses_more_than_its_chunk_or_goes_unsaid(recorded, monkeypatch, is_killed):
    monkeypatch.setattr(format, "CHUNK_SIZE", 1000)
    path = recorded(*[("a", number) for number in range(40)])
    with path.open("rb") as file:
        chunks = make_reader(file).get_summary().chunk_indexes
    whole = path.read_bytes()[: chunks[-1].chunk_start_offset + chunks[-1].chunk_length if is_killed else None]
    for place, bit in itertools.product(
        [8, 9, *range(chunks[0].chunk_start_offset, chunks[0].chunk_start_offset + 60)], (1, 64)
    ):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ bit]) + whole[place + 1 :])
        tally = QuietTally()
        got = [each.data for each in reading.read(path, (), tally) if not each.missed]
        assert got[-25:] == list(range(15, 40)), (place, bit)
        assert len(got) == 40 or tally["damaged"], (place, bit)


def test_what_is_no_recording_is_refused_at_once(tmp_path):
    (tmp_path / "empty").touch()
    with pytest.raises(shmbus.InvalidArgument, match="not an MCAP file"):
        shmbus.read_mcap(tmp_path / "empty")
    with pytest.raises(FileNotFoundError):
        shmbus.read_mcap(tmp_path / "absent")


def test_each_channel_in_json_has_a_schema(recorded):
    with recorded(("a", 1), ("b", "x"), encoding="json").open("rb") as file:
        found = list(make_reader(file).iter_messages())
    assert [schema.encoding for schema, _, _ in found] == ["jsonschema"] * 2
    assert json.loads(found[0][0].data)["properties"].keys() < json.loads(found[0][2].data).keys()


def test_a_row_for_each_occurrence_and_a_column_for_each_field(recorded, exported):
    path = recorded(
        ("t", 1.5),
        ("on", True),
        ("pose", {"at": {"x": 1}, "at.x": 2, "time": "noon", 5: None}),
        ("late", {"new": 7, "value": 3, "at.x": 8}),
        *[("lost", 0)] * 3,
        depth=5,
    )
    table = exported(path, ".parquet")
    assert table.pop("time") == [each.time for each in shmbus.read_mcap(path)]
    assert table == {
        "topic": ["t", "on", "pose", "late", shmbus.OVERRUN],
        "missed": [0, 0, 0, 0, 3],
        "value": [1.5, 1, None, 3, None],
        "at.x": [None, None, 1, None, None],
        "data.at.x": [None, None, 2, 8, None],
        "data.time": [None, None, "noon", None, None],
        "5": [None] * 5,
        "new": [None, None, None, 7, None],
    }
    assert exported(path, ".csv")["value"] == ["1.5", "1", "", "3", ""]
    assert list(exported(path, ".csv", "on")) == ["time", "topic", "missed", "value"]


@pytest.mark.parametrize(
    ("values", "in_parquet"),
    [
        ([True, None], None),
        ([2**64 - 1, 0], None),
        ([b"\0", b""], None),
        ([2**60 + 1, 0.5], [str(2**60 + 1), "0.5"]),
        ([1, "x", [{}]], ["1", "x", "[{}]"]),
        ([datetime.datetime(2030, 1, 2, tzinfo=datetime.UTC)], ["2030-01-02T00:00:00+00:00"]),
        ([np.ones((2, 1), ">f2"), None, np.ones((1, 0), "u1")], [[[1], [1]], None, [[]]]),
        ([[1, 2.5], [], np.arange(2)], [[1, 2.5], [], [0, 1]]),
        ([np.array([2**60 + 1]), np.ones(1)], [f"[{2**60 + 1}]", "[1.0]"]),
        ([np.array(["\ud800"])], ['["\\ud800"]']),
        ([np.arange(1), np.ones((1, 1))], ["[0]", "[[1.0]]"]),
    ],
)
def test_a_column_holds_its_values_exactly(recorded, exported, values, in_parquet):
    assert exported(recorded(*[("t", value) for value in values], encoding="json"), ".parquet")["value"] == (
        in_parquet or values
    )


def test_no_text_is_a_formula(recorded, exported):
    texts = ["=1+1", "+1", "-1", "@x", " =1", "\tx", "a;=1;b", "a\n=1"]
    path = recorded(*[("=t", {"=f": text}) for text in [*texts, -1, 'a = "b", -c']])
    table = exported(path, ".csv")
    assert table["'=f"] == [*(f"'{text}" for text in texts[:6]), "a;'=1;b", "a\n'=1", "-1", 'a = "b", -c']
    assert set(table["topic"]) == {"'=t"}
    assert exported(path, ".parquet")["=f"][:8] == texts


def test_a_refused_export_leaves_nothing(recorded, call, tmp_path, monkeypatch):
    path, taken = recorded(("t", dict.fromkeys("abc"))), tmp_path / "taken.csv"
    taken.write_text("mine")
    monkeypatch.setattr(columns, "MAX_COLUMNS", 5)
    for out, words in [
        ("x.xlsx", "must end in"),
        ("taken.csv", "exists"),
        ("no/x.csv", "no folder"),
        ("x.csv", "over 5"),
    ]:
        result = call("export", path, tmp_path / out)
        assert (result.exit_code, words in result.stderr) == (2, True)
    assert set(tmp_path.iterdir()) == {path, taken}
    assert taken.read_text() == "mine"
    assert "did you mean 't'" in call("export", path, tmp_path / "x.csv", "tt").stderr
