"""The same table, however it was saved."""

import pytest

PLAIN = "time,Temp (°C),door\n0,20.5,true\n1,-3.25,false\n2,1201.125,true\n"
HEADER, _, DATA = PLAIN.partition("\n")
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
EXPECTED = [(20.5, True), (-3.25, False), (1201.125, True)]

FORMS = {
    "plain": PLAIN,
    **{
        encoding: PLAIN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no final newline": PLAIN.rstrip(),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": '# time "Temp (°C)" door\n' + DATA.replace(",", "   "),
    "space after comma": PLAIN.replace(",", ", "),
    "trailing comma": PLAIN.replace("\n", ",\n"),
    "decimal comma": GERMAN,
    "thousands points": GERMAN.replace("1201", "1.201"),
    "thousands spaces": GERMAN.replace("1201", "1\xa0201").encode("cp1252"),
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Oven log, line 2\n\n" + PLAIN,
    "title with an open quote": '"Oven log\n' + PLAIN,
    "title that is a signal": "door\n" + PLAIN,
    "export details": "Operator,JS\nRate,10\nExported,2024-01-02\n" + PLAIN,
    "details that name the signals": "Channels,Temp (°C),door\nGain,1,1\n\n" + PLAIN,
    "group names": ",Oven,\n" + PLAIN,
    "units": f"{HEADER}\ns,°C,-\n{DATA}",
    "dashes for units": f"{HEADER}\n,-,\n{DATA}",
    "name on two lines": 'time,"Temp\n(°C)",door\n' + DATA,
    "blank rows": PLAIN.replace("\n", "\n\n,,\n  \n"),
    "comment": PLAIN.replace("\n1,", "\n# restarted, 2\n1,"),
    "repeated header": PLAIN.replace("\n1,", f"\n\ufeff{HEADER}\n1,"),
    "total": PLAIN + "Total,1218.375,\n",
    "end mark": PLAIN + "EOF\n",
    "padding of zero bytes": PLAIN + "\0" * 300,
    "code fence": f"```csv\n{PLAIN}```\n",
    "remark beyond the header": PLAIN.replace("false", "false,checked"),
}


@pytest.mark.parametrize("form", FORMS)
def test_signals_locate_the_table(rows, form):
    found = rows(FORMS[form], "TEMP(°c)", "door")
    assert [(row["TEMP(°c)"], row["door"]) for row in found] == EXPECTED


@pytest.mark.parametrize("form", FORMS)
def test_the_table_is_found_without_signals(rows, form):
    assert [tuple(row.values())[1:] for row in rows(FORMS[form], all_columns=True)] == EXPECTED


def test_one_column_with_decimal_commas(column):
    assert column("v\n20,5\n21\n") == [20.5, 21]


def test_labels_in_the_first_column(rows):
    text = "name,v\npump,1\nfan,2\n7,3\nfan,4\nTotal,10\n"
    assert [row["v"] for row in rows(text, all_columns=True)] == [1, 2, 3, 4]


def test_a_cell_that_spells_a_signal_is_no_header(column):
    assert column("kind,v\nv,1\nw,2\nv,3\n") == [1, 2, 3]


def test_a_failed_first_reading_is_no_unit(column):
    assert column("time,v\n0,sensor fault\n1,2\n", numeric=["v"]) == [None, 2]
    assert column("v\nERR\n2\n", numeric=["v"]) == [None, 2]
    assert column("v\nabout 20.5\n2\n", numeric=["v"]) == [None, 2]


def test_a_doubtful_unit_is_reported_and_data_line_settles_it(column, caplog):
    assert column("v\nbroken\n2\n", numeric=["v"]) == [2]
    assert "`data_line`" in caplog.text
    assert column("v\nbroken\n2\n", numeric=["v"], data_line=2) == [None, 2]


def test_a_skipped_total_is_reported(column, caplog):
    assert column("time,v\n0,1\n1,2\nMax,2\n") == [1, 2]
    assert "line 4: skipping the row that starts with 'Max'" in caplog.text


def test_header_line_and_separator(column):
    assert column("t,v\n0,1\n\nv,t\n5,0\n", header_line=4) == [5]
    assert column("t~v\n0~1\n", separator="~") == [1]


def test_labview_segments(column):
    segment = "Channels\t1\t\nDelta_X\t0,5\t\n***End_of_Header***\t\t\nX_Value\tv\tComment\n\t{}\n"
    title = "LabVIEW Measurement\t\nDecimal_Separator\t,\n***End_of_Header***\t\n\t\n"
    assert column(title + segment.format("1,250") + segment.format("2,500").replace("0,5", "1")) == [1.25, 2.5]


SCOPE = (
    "Name;export\n\nName;v;Name;fast;Name;w\nData-Type;INT16;Data-Type;REAL32;Data-Type;BIT\n{}\n"
    "0;5;0;1;0;0\n1;6;0,5;2;1;1\n ; ;1;3\n ; ;1,5;4\nEOF\n"
)


@pytest.mark.parametrize("declared", ["SampleTime[ms];1;SampleTime[ms];0,5;SampleTime[ms];1\n", ""])
def test_scope_channels_of_one_rate(rows, declared):
    text = SCOPE.format(declared)
    assert rows(text, "v", "w") == rows(text, "v", all_columns=True) == [{"v": 5, "w": 0}, {"v": 6, "w": 1}]
    assert len(rows(text, "fast")) == 4
    with pytest.raises(ValueError, match=r"different rates \('v' every 1, 'fast' every 0.5\)"):
        rows(text, "v", "fast")


def test_scope_with_each_time_after_its_value(rows):
    text = "v;Name;w;Name\n1;SampleTime[ms];2;SampleTime[ms]\n5;0;6;0\n"
    assert rows(text, "v") == [{"v": 5}]
    with pytest.raises(ValueError, match="different rates"):
        rows(text, "v", "w")


def test_one_column_with_a_trailing_separator(rows):
    assert rows("v,\n20.5,\n7,\n", all_columns=True) == [{"v": 20.5}, {"v": 7}]


@pytest.mark.parametrize(
    ("content", "signal", "options"),
    [
        ("Trigger,v,rising\n\nStep,rpm,v\n1,5,20\n2,6,90\n3,7,21\n", "v", {}),
        ("Trigger,v,rising\n\nTime,Flow,V,Alarm\n1,5,20,\n2,6,90,\n3,7,21,\n", "v", {}),
        ("time,temp,rpm,alarm\n1,5,20\n2,6,90\n3,7,21\n", "rpm", {}),
        ("Sample,v\n1,20\n2,90\nQC1,21\nQC2,21\nQC3,21\n", "v", {}),
        ("unit,v\npump,20\npump,20\npump,90\npump,21\n", "v", {"data_line": 3}),
        ("10:00:01|20,0\n10:00:02|90,0\n10:00:03|21,0\n", "v", {"columns": ["time", "v"], "decimal": ","}),
    ],
)
def test_one_weak_sign_does_not_move_a_column_or_drop_a_row(rows, content, signal, options):
    assert [row[signal] for row in rows(content, signal, **options)][:3] == [20, 90, 21]


def test_a_header_may_start_with_no(column):
    assert column("No,v\n1,idle\n2,run\n") == ["idle", "run"]
