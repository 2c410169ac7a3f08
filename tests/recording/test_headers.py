"""When several rows could be the header, or rows do not match it: evidence decides, or an option is named."""

import re

import pytest

from shmbus.control.recording import Recording
from shmbus.errors import InvalidArgument

STAMPED = "2023-03-01,06:00:00,7\n2023-03-01,06:00:01,9\n"

SETTLED = {
    "padded signs": "n,v\n1,+  7\n2,+ 9.0\n",
    "a unit that spells the signal": "n,u,v\nidx,V,m/s\n1,0,7\n2,0,9\n",
    "a longer title that spells the signal": "log,v,station,north,A\nn,u,v\n1,0,7\n2,0,9\n",
    "a list of channels in another order": "Channels,v,u\nNo.,u,v\n1,0,7\n2,0,9\n",
    "settings in the row of units": "v,u,Origin,Step\nVolts,Volts,-0.5,0.25\n7,0\n9,0\n",
    "a number among the units": "v,u,gain\nmV,mA,1\n7,0,3\n9,0,3\n",
    "more captions than data": "day,at,A\n,,v\n,,port3\n,,R100\n,,WORD\n,,WORD\n" + STAMPED,
    "numbers among the captions": "day,at,v\n,,40001\n,,litres\n" + STAMPED,
    "numbers set apart from the data": "day,at,v\n,,40001\n\n" + STAMPED,
    "captions beside labels": "pump,v\n,port3\n,R100\n,WORD\nleft,7\nright,9\n",
    "a comma in the sample time": "Name,v,Name,u\nSampleTime[ms],2,5,SampleTime[ms],2,5\n0,7,0,0\n2.5,9,2.5,0\n",
    "a remark left out between spaces": "t u v note\n0 1 7\n1 1 9 checked\n",
    "a summary below": "t,v\n0,7\n1,9\n\nStatistic,Value\nmean,8\n",
    "a detail above numbers for names": "v,degC,\nNo,1,v\n1,0,7\n2,0,9\n",
    "a detail above a count": "v,degC\nNo,v\n1,7\n2,9\n",
    "a detail above an empty column": "v,degC\nDate,v,Alarm\n1,7,\n2,9,\n",
    "group names above a date given once": ",Zone A,,Zone B\nday,at,v,u,w\n2024-01-05,10:00,7,1,2\n,10:01,9,1,\n",
    "comments between spaces": "t v u\n0 7 1\n# a b\n#\n## run 2 of 3\n1 9 1\n",
    "numbers for names": "Gain,1,1\nv,1,2\n7,0,0\n9,0,0\n",
}


@pytest.mark.parametrize("case", SETTLED)
def test_evidence_settles_it(column, case):
    assert column(SETTLED[case], numeric=["v"], separator=" " if "spaces" in case else None) == [7, 9]


BESIDE = "Points,2,,0.0,7\nChannel,v,,0.1,9\n"
LAYERS = "Batch,Yield\n,Step,Kind,Length\n,,Point,u,v\n1,98\n,1,heat,60\n,,1,0,7\n,2,cool,30\n,,2,0,9\n"

# The file, the option that the refusal names, and a value of it that gives the right readings.
REFUSED = {
    "two likely headers": ("a,v,b\nc,d,v\n0,7,1\n0,9,1\n", "header_line", 1),
    "details beside the data": (BESIDE, "columns", {"v": 5}),
    "details beside the first row": ("Channel,v,,0.0,7\nScale,2,,0.1,9\n", "columns", {"v": 5}),
    "details with no gap": ("Channel,v,0.0,7\nScale,2,0.1,9\n,,0.2,9\n,,0.3,9\n", "columns", {"v": 4}),
    "named only in the details": ("Channel,v,\nindex,time,level\n0,0.5,7\n1,0.6,9\n", "columns", {"v": 3}),
    "named only in the data": ("t,tag,level\n0,v,7\n1,v,9\n", "columns", {"v": 3}),
    "no header": ("0,7\n1,9\n", "columns", ["t", "v"]),
    "named twice": ("t,v,v\n0,1,7\n1,1,9\n", "columns", {"v": 3}),
    "unnamed first column": ("u,v\n1,0,7\n2,0,9\n", "columns", ["", "u", "v"]),
    "a comma in a name": ("t,flow, inner,v,u\n0,1,7,0\n1,1,9,0\n", "columns", {"v": 3}),
    "a comma in brackets": ("t,flow (l,min),v,u\n0,1,7,0\n1,1,9,0\n", "columns", {"v": 3}),
    "layers": (LAYERS, "data_pattern", ",,[^,]"),
    "tagged rows": ("M,t,v\nE,t,code\nM,0,7\nE,0,404\nM,1,9\n", "data_pattern", "M,"),
    "another table": ("t,v\n0,7\n1,9\n\nt,u\n0,5\n", "last_line", 4),
    "another table with no time": ("u,v\n0,7\n1,9\n\nw,x\n0,5\n", "last_line", 4),
    "numbers above the units": ("u,v\n1,2\nmA,mV\n0,7\n0,9\n", "data_line", 4),
    "another table of counts": ("t,v\n10:00,7\n10:01,9\n\nstep,u\n1,5\n", "last_line", 4),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_names_the_option_that_settles_it(column, case):
    text, option, value = REFUSED[case]
    with pytest.raises(InvalidArgument, match=f"`{option}`"):
        column(text, numeric=["v"])
    assert column(text, numeric=["v"], **{option: value})[:2] == [7, 9]


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("quote", ["", '"'])
def test_the_suggested_pattern_works(column, separator, quote):
    lines = (separator.join(f"{quote}{cell}{quote}" for cell in line.split(",")) for line in LAYERS.splitlines())
    text = "\n".join(lines)
    with pytest.raises(InvalidArgument) as refusal:
        column(text)
    assert column(text, data_pattern=re.search("`data_pattern` = '(.*)'", str(refusal.value))[1]) == [7, 9]


def test_spelling_against_shape_is_refused(rows):
    text = "n,Rh,flow\nRH,%,l/s\n1,7,0\n2,9,0\n"
    assert rows(text, "rh") == [{"rh": 7}, {"rh": 9}]
    with pytest.raises(InvalidArgument, match="lines 1 and 2 could each be the header"):
        rows(text, "RH")


def test_a_space_in_a_name(column):
    text = "t air flow v u\n0 1 7 0\n1 1 9 0\n"
    with pytest.raises(InvalidArgument, match=r"5 names but the rows have 4 cells.*`columns`"):
        column(text, separator=" ")
    assert column(text, separator=" ", columns={"v": 3}) == [7, 9]


def test_rates_are_compared_through_a_decimal_comma(rows):
    text = "Name,v,Name,u\nSampleTime[ms],0,25,SampleTime[ms],2\n0,7,0,0\n0.25,9,2,0\n"
    for options in ({}, {"columns": {"v": 2, "u": 4}}):
        with pytest.raises(InvalidArgument, match=r"'v' every 0\.25, 'u' every 2"):
            rows(text, "v", "u", **options)
    with pytest.raises(InvalidArgument, match="different rates"):  # measured, where one is not declared
        rows(text.replace("],2", "],n/a"), "v", "u")


@pytest.mark.parametrize(
    ("text", "readings", "warning"),
    [
        ("time,v\n,7\n1,9\n", [7, 9], "`data_line`"),
        ("time,v\n,port3\ns,mV\n,7\n1,9\n2,9\n", [7, 9, 9], "line 4: this row has no time"),
        ("day,at,A\n,,v\n,,5\n" + STAMPED, [5, 7, 9], "set `data_line` to 4 or 3"),
        ("time,v\n,7\nPaused,door\n1,9\n2,9\n", [7, 9, 9], "line 2: this row has no time"),
        ("t,v\n0,7\n\nPaused,door open\n1,9\n", [7, 9], "line 4: taking this row for a note; set `last_line` to 3"),
        ("No,v\n1,7\n2,9\n3,9\nPeak,9\n", [7, 9, 9, 9], "'Peak' for data; set `last_line`"),
        ("t v u\n0 7 0\n1 9\n" + "2 9 0\n" * 9, [7] + [9] * 10, "line 3: the row has only 2 cells"),
        ("t v u note\n0 7 0 ok\n1 9 ok\n" + "2 9 0 ok\n" * 9, [7] + [9] * 10, "line 3: the row has only 3 cells"),
        ("t,u,v,w\n0,1,7\n1,1,9\n", [7, 9], "4 names but the rows have 3 cells"),
        ("t v u\n" + "0 7 1\n" * 9 + "1 9", [7] * 9 + [9], "line 11: the row has only 2 cells"),
        ("t,v\n0,idle\n1,busy\n", [None, None], "only text"),
        ("t,v\n0,7\n1,probe\n2,scale\n3,mode\n", [7, None, None, None], "several different words"),
    ],
)
def test_a_doubt_is_reported(column, caplog, text, readings, warning):
    assert column(text, numeric=["v"]) == readings
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0;7,5\n1;9\n", {}),
        ("0 7,5\n1 9,0\n", {}),
        ("0\t7.5\n1\t9\n", {"columns": {"v": 2}}),
        ("Pump test\nRate,10\nt,level\ns,mm\n0,7.5\n1,9\n", {}),
        ("7,5\n9,0\n", {"columns": ["v"], "decimal": ","}),
        ("0,75E1\n0,9E1\n", {"columns": {"v": 1}, "decimal": ","}),
        ("10:00:01|7,5\n10:00:02|9,0\n", {}),
        ("2024-01-15 10:00:00,7.5,idle\n2024-01-15 10:00:01,9,run\n", {"columns": {"v": 2}}),
        ("No,level\n1,7.5\n2,9\n", {}),
        ("# run 2\n0 7.5\n1 9\n", {}),
        ("pump,9\npump,7.5\npump,9\n", {"data_line": 2}),
        ("5,5\n0,7.5\n1,9\n2,2\n", {"data_line": 2, "last_line": 3}),
        pytest.param("note\n" * 1200 + "0,7.5\n1,9\n", {"data_line": 1201}, id="far down"),
    ],
)
def test_columns_need_no_header(column, caplog, text, options):
    assert column(text, **{"columns": ["t", "v"], **options}) == [7.5, 9]
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "readings", "warning"),
    [
        ("pump,ERR\npump,\npump,7\npump,9\n", [None, None, 7, 9], None),
        ("start,5\n1,7\n2,9\n", [7, 9], "line 1: this row may be data or a title; starting on line 2"),
        ("Interval,1\npump,7\npump,9\n", [1, 7, 9], "taking it for data. To be sure, set `data_line`"),
        ("2024-01-15 10:00,7\n2024-01-15 10:01,9\nTotal,16\n", [7, 9], "starts with 'Total'"),
        ("1,7\n2,9\nMax,9\n", [7, 9], "line 3: skipping the row that starts with 'Max'"),
        ("pump,7\npump,9\n\nOperator,Smith\n", [7, 9, None], "'Operator' for data; set `last_line`"),
        ("pump,7\npump,9\nMax,9\n", [7, 9, 9], "'Max' for data; set `last_line`"),
    ],
)
def test_with_no_header_a_doubtful_first_or_last_row_is_reported(column, caplog, text, readings, warning):
    assert column(text, numeric=["v"], columns={"v": 2}) == readings
    assert warning in caplog.text if warning else not caplog.text


def test_a_channel_that_ends_between_spaces(column):
    text = "Name {} Name {}\nSampleTime {} SampleTime {}\n0 7 0 7\n1 9 2 9\n2 9\n"
    assert column(text.format("v", "u", 1, 2), separator=" ") == [7, 9, 9]
    with pytest.raises(InvalidArgument, match="line 5: the row has only 2 cells"):
        column(text.format("v", "u", 2, 1), separator=" ")


def test_a_pattern_judges_a_row_by_its_first_line(column):
    assert column('t,v,note\n0,7,"a\nb"\nE,5,"door\n3 times"\n1,9,c\n', data_pattern=r"\d") == [7, 9]


def test_a_number_among_the_names_above_missing_readings(column):
    assert column(",1,v\nA,0,7\nB,0,\nC,0,9\n", numeric=["v"]) == [7, None, 9]


def test_columns_rename_those_of_a_header(rows):
    text = "t,v,v,u\n0,1,7,2\n"
    assert rows(text, "v", header_line=1, columns={"v": 3}, all_columns=True) == [{"v": 7, "t": 0, "u": 2}]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("7,5\n9,0\n", {"columns": ["v"]}, "one number or two"),
        ("a,b\nc,d\n", {"columns": ["t", "v"]}, "`data_line`"),
        ("2,100\n0,7,1\n1,9,1\n", {"columns": {"v": 2}}, "data or a title"),
        ("Interval,1\nid,level\nA,7\nB,9\n", {"columns": {"v": 2}}, "header on line 2; set `data_line`"),
        ("0,7,1\n", {"columns": ["t", "v"]}, "3 cells but the table has 2"),
        ("0,7\n", {"columns": ["t", "u"]}, "Add the signal to `columns`"),
        *[("t,v\n0,7\n", {"columns": bad}, "`columns`") for bad in ("v", [], [1], ["v", "V"], {"v": 0}, {"v": 3}, 5)],
        ("t,v\n0,7\n", {"columns": {"v": 3}, "header_line": 1}, "beyond this header"),
        *[("t,v\n0,7\n", {"data_pattern": bad}, "`data_pattern`") for bad in ("(", 5, "x")],
        ("t,v\n0,7\n", {"last_line": 1, "data_line": 2}, "`last_line`"),
        ("t,v\n0,7\n", {"header_line": 5000}, "ends before line 5000"),
    ],
)
def test_options_that_do_not_fit_the_file(column, text, options, message):
    with pytest.raises(InvalidArgument, match=message):
        column(text, **options)


def test_opening_a_wide_file_weighs_few_cells(save, monkeypatch):
    from shmbus.control.recording import decimal_mark, records

    weighed = []
    for module, name in ((records, "kind_of"), (decimal_mark, "proven_mark")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda cell, real=real: weighed.append(cell) or real(cell))
    lines = [";".join(f"c{at}" for at in range(1000)), *(";".join([f"{row},25"] * 1000) for row in range(100))]
    with Recording(save("\n".join(lines)), ["c700"]) as recording:
        assert recording.read() == {"c700": 0.25}
    assert len(weighed) < 10_000
