"""What the cells of a column become."""

import io
import math
import tracemalloc

import pytest

from shmbus.control.recording import Missing, Recording
from shmbus.errors import Closed


@pytest.mark.parametrize(
    ("cell", "reading"),
    [
        *[("7", 7), (" +7 ", 7), ("1e3", 1000.0), ("\u22122.5", -2.5), ("(2.5)", -2.5), ("2.5-", -2.5)],
        *[("18446744073709551615", 2**64 - 1), ("16#FF", 255), ("1,234.5", 1234.5), ("1'234", 1234)],
        *[("-inf", -math.inf), ("ON", True), ("False", False), ("WAHR", True), ("\uff17", 7)],
        *[(marker, None) for marker in ("", "NaN", "#DIV/0!", "---", "1.#QNAN", "broken", "1_0.5", "10\xb2")],
        pytest.param("9" * 5000, None, id="endless digits"),
    ],
)
def test_numeric_cells(column, cell, reading):
    found = column(f"t;v\n0;0.5\n1;{cell}\n", numeric=["v"])[1]
    assert (found, type(found)) == (reading, type(reading))


def test_text_stays_text(column):
    assert column('t,v\n0, OK \n1,ERROR\n2,5\n3,"a,\nb"\n4,NaN\n5\n') == ["OK", "ERROR", "5", "a,\nb", None, None]


def test_codes_among_numbers_stay_text_but_fault_markers_do_not(column):
    assert column("t,v\n0,0\n1,0\n2,E12\n3,ERROR\n") == [0, 0, "E12", None]


def test_expected_texts_arrive_as_spelled(column):
    assert column("t,v\n0,0\n1,error\n2,ON\n", texts={"v": ["ERROR", "on"]}) == [0, "ERROR", "on"]


def test_the_code_page_comes_from_the_header_an_expected_text_or_the_option(rows, column):
    assert rows("t,Режим\n0,Пуск\n".encode("cp1251"), "режим") == [{"режим": "Пуск"}]
    content = "t,v\n0,Пуск\n".encode("cp1251")
    assert column(content, texts={"v": ["Пуск"]}) == column(content, encoding="cp1251") == ["Пуск"]
    with pytest.raises(ValueError, match=r"line 2.*`encoding`"):
        column(content)


def test_a_stray_byte_in_utf8(column):
    assert column("t,v\n0,Tür ge".encode() + b"\xf6ffnet\n", texts={"v": ["Tür geöffnet"]}) == ["Tür geöffnet"]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("t,v\n0,1.234\n1,998\n", 1.234),
        ("t;v\n0;1.234\n1;0.5\n", 1.234),
        ("t;v\n0;1.234\n1;0,5\n", 1234),
        ("t;v\n0,5;1.234\n", 1234),
        pytest.param("t;v\n" + "0;1.234\n" * 1100 + "1;0,5\n", 1234, id="evidence far down"),
    ],
)
def test_other_numbers_settle_the_decimal_mark(column, caplog, text, first):
    assert column(text)[0] == first
    assert not caplog.text


@pytest.mark.parametrize("text", ["t;v\n0;1,234\n1;998\n", "t\tv\n0\t1,234\n", 't,v\n0,"1,234"\n', "t;v\n0.5;1,234\n"])
def test_an_unsettled_decimal_mark_needs_the_option(column, text):
    with pytest.raises(ValueError, match=r"line 2.*'1,234'.*`decimal`"):
        column(text)
    assert (column(text, decimal=",")[0], column(text, decimal=".")[0]) == (1.234, 1234)


def test_the_customary_decimal_mark_is_taken_with_a_warning(column, caplog):
    assert column("t;v\n0;20,500\n") == [20.5]
    assert "`decimal`" in caplog.text


def test_trouble_in_other_columns_only_warns(rows, caplog):
    content = b"v;count;twice;twice;note\n1;1.234;1;2;caf\xe9\n"
    assert rows(content, "v") == [{"v": 1}]
    assert not caplog.text
    assert rows(content, "v", all_columns=True) == [{"v": 1, "count": None, "note": "café"}]
    assert len(caplog.records) == 3


def test_missing_readings_and_progress(save):
    with Recording(save("Title\nt,v,w\n0,1,1\n\n1,,1\n2,bad,1\n"), ["v", "w"], numeric=["v"]) as recording:
        progress = [recording.progress, *(recording.progress for _ in recording)]
        assert recording.missing == {"v": Missing(count=2, first_line=5)}
        assert progress == sorted(set(progress))
        assert (progress[0], recording.progress, recording.read()) == (0, 1, None)
    recording.close()
    with pytest.raises(Closed):
        recording.read()


def test_memory_does_not_grow_with_the_rows(save):
    with Recording(save("t,v\n" + "".join(f"{n},{n}.5\n" for n in range(8_000))), ["v"]) as recording:
        tracemalloc.start()
        try:
            count = sum(1 for _ in recording)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert count == 8_000
    assert peak < 140_000 + io.DEFAULT_BUFFER_SIZE
