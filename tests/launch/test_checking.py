import json
import os

import pytest

from support import files_of, run_shmbus

PLANT = """\
# Température du four
[dispatcher.main]

[controller.machine]
via = "main"
period = "1ms"
input = { file = "machine.csv" }

[controller.machine.event.cold]
signal = "value"
below = 40

[controller.machine.response.heat]
on = ["cold"]
action = "oven:heat"

[consumer.log]
topics = ["machine.**"]
output = "events.jsonl"

[process.hmi]
command = ["python", "hmi.py"]
restart = "on-failure"
"""


@pytest.fixture(autouse=True)
def files(plant):
    plant.write("machine.csv", "time,value\n1,50\n2,30\n")
    plant.write("oven.py", "open('imported', 'w')\ndef heat(signals): pass\n")
    plant.write("broken.py", "def heat(:\n")
    plant.define(PLANT)


MISTAKES = [
    ("[dispatcher.main]", "[dispacher.main]", "dispacher: there is no such key; did you mean 'dispatcher'?"),
    ("[dispatcher.main]", "[dispatcher]", "as in [dispatcher.main]"),
    ("[consumer.log]", "[[consumer.log]]", "as in [consumer.main]"),
    ("period =", "perod =", "controller.machine.perod: there is no such key; did you mean 'period'?"),
    ('"1ms"', '"1 parsec"', "controller.machine.period: '1 parsec' is not a time"),
    ('"1ms"', "-1", "controller.machine.period: -1 is not a time"),
    ('"1ms"', "1ms", "line 6, column 11); text and times are in quotes"),
    ('"1ms"', "“1ms”", "use plain quotes"),
    ('via = "main"', 'via = "mian"', "machine.via: there is no dispatcher 'mian', only 'main'; did you mean 'main'?"),
    ('via = "main"', "watchdog = 0", "controller.machine.watchdog: watchdog must be more than 0"),
    ('via = "main"', "rt_priority = 100", "controller.machine: rt_priority must be a whole number from 1 to 99"),
    ('via = "main"', 'xml = "machine.csv"', "controller.machine.xml: "),
    ('input = { file = "machine.csv" }', "", "controller.machine.input: this key is needed"),
    ('{ file = "machine.csv" }', "{}", "controller.machine.input: give either"),
    ("{ file", "{ fiel", "controller.machine.input.fiel: there is no such key; did you mean 'file'?"),
    ('"machine.csv"', '"absent.csv"', "absent.csv"),
    ('"machine.csv"', '"machine.csv", decimal = "x"', "controller.machine.input: `decimal` is 'x'"),
    ('"value"', '"valeu"', "'time', 'value'"),
    ("below = 40", "belw = 40", "event.cold.belw: there is no such key; did you mean 'below'?"),
    ("below = 40", 'below = "40"', "controller.machine.event.cold: below must be a number"),
    ("below = 40", "equals = 2020-01-01", "controller.machine.event.cold.equals: "),
    ("below = 40", 'context = "{vaule}"', "'vaule'"),
    ('["cold"]', '["clod"]', "response.heat.on: there is no event 'clod', only 'cold'; did you mean 'cold'?"),
    ("response.heat", "response.cold", "response.cold: 'cold' already names an event"),
    ("oven:heat", "oven:haet", "has no 'haet'; did you mean 'heat'?"),
    ("oven:heat", "ovne:heat", "did you mean 'oven'?"),
    ("oven:heat", "oven.py:heat", "name the module, not its file: 'oven:heat'"),
    ("oven:heat", "oven.heat", 'write "module:function"'),
    ("oven:heat", "broken:heat", "broken.py cannot be imported"),
    ('["machine.**"]', '["machine.**.cold"]', "consumer.log.topics: pattern"),
    ('["machine.**"]', "[1]", "consumer.log.topics: expected text for each entry, not [1]"),
    ("topics =", "depth = 0\ntopics =", "consumer.log.depth: expected a whole number >= 1, not 0"),
    ("topics =", 'overflow = "blok"\ntopics =', "did you mean 'block'?"),
    ("topics =", 'call = "oven:heat"\ntopics =', "give `output` or `call`"),
    ("events.jsonl", "machine.csv", "consumer.log.output: 'machine.csv' is also an input"),
    ("events.jsonl", ".", "consumer.log.output: '.' is not a file"),
    ("events.jsonl", "machine.csv/events", "cannot be written"),
    ("[process.hmi]", '[consumer.b]\noutput = "./events.jsonl"\n[process.hmi]', "is also written by consumer.log"),
    ('["python", "hmi.py"]', '"python hmi.py"', "process.hmi.command: expected a list"),
    ('["python", "hmi.py"]', '["python hmi.py"]', "each argument is an entry of the list"),
    ('"on-failure"', '"on_failure"', "process.hmi.restart: it must be one of"),
    ("# Temp", "version = 2\nnovelty = 1\n#", "version: the file is of version 2, and this shmbus reads 1"),
    ("# Temp", "version = true\n#", "version: expected 1"),
    ("# Temp", '"\\u001b[2J" = 1\n#', "u001b[2J"),
    ('via = "main"', 'on_stopp = "oven:heat"', "machine.on_stopp: there is no such key; did you mean 'on_stop'?"),
    ('via = "main"', 'on_stop = "oven:haet"', "controller.machine.on_stop: "),
    ('via = "main"', 'on_system.stopdone = "oven:heat"', "no such system event; did you mean 'StopDone'?"),
    ('via = "main"', 'on_system.x = "oven:heat"', "on_system.x: there is no such system event; the system events"),
    ('via = "main"', 'on_system.StopDone = "oven:haet"', "controller.machine.on_system.StopDone: "),
    ('via = "main"', 'on_system = "oven:heat"', "controller.machine.on_system: expected a table"),
    ("below = 40", 'on_missing = "trap"', "did you mean 'trip'?"),
    ('restart = "on-failure"', 'required = "no"', "process.hmi.required: expected true or false"),
    ('restart = "on-failure"', "max_restarts = 1.5", "max_restarts: expected a whole number >= 0, or inf, not 1.5"),
    ('restart = "on-failure"', "max_restarts = -inf", "or inf, not -inf"),
    (PLANT, "", "it has 0 tables"),
]


@pytest.mark.parametrize(("right", "wrong", "message"), MISTAKES, ids=[each[2][:50] for each in MISTAKES])
def test_a_mistake_is_named_and_nothing_starts(plant, right, wrong, message):
    plant.define(PLANT.replace(right, wrong))
    for command in ("check", "run"):
        result = plant.call(command, plant.file)
        assert result.exit_code == 2
        assert result.stderr.startswith(f"shmbus: {plant.file}: ")
        assert message in result.stderr
    assert not (plant.folder / "events.jsonl").exists()
    assert not files_of(plant.bus)


def test_a_missing_file_and_a_bad_duration_are_wrong_use(plant):
    for arguments, message in [(["absent.toml"], "no such file"), ([plant.file, "--duration", "soon"], "--duration")]:
        result = plant.call("run", *arguments)
        assert result.exit_code == 2
        assert message in result.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_it_reads_the_same_however_it_was_saved(plant, encoding, line_end):
    expected = plant.call("check", plant.file).stdout
    plant.file.write_bytes(PLANT.replace("\n", line_end).encode(encoding))
    assert plant.call("check", plant.file).stdout == expected != ""


def test_a_code_page_is_not_guessed_where_it_matters(plant):
    plant.file.write_bytes(PLANT.replace("events", "événements").encode("cp1252"))
    assert "line 19 is not UTF-8" in plant.call("check", plant.file).stderr


@pytest.mark.parametrize("encoding", ["cp932", "euc-jp", "iso-2022-jp"])
@pytest.mark.parametrize("line", ['output = "性能"', 'output = "表示.jsonl"', '\u3000output = "a"', "output = '#温度'"])
def test_a_japanese_code_page_is_told_its_cause_and_cure(plant, encoding, line):
    plant.file.write_bytes(f"[consumer.log]\n{line}\n".encode(encoding))
    message = plant.call("check", plant.file).stderr
    assert "line 2 is not UTF-8" in message
    assert "save the file as UTF-8" in message


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n" + "a." * 1200 + "a = 1", "line 2 has a dotted key of over 32 parts"),
        ("[" + "'a' . " * 30_000 + "a]", "over 32 parts"),
        ('x = { y = "#", ' + '"a\\"".' * 40 + "a = 1 }", "over 32 parts"),
        (("a." * 31 + "a = 1\n") * 8000, "250,000 parts in all"),
        ("x = " + "{ a.a.a.a.a.a.a.a = " * 150 + "1" + "}" * 150, "nested too deeply"),
        ("version = 0x" + "f" * 5000, "4096 bits"),
    ],
    ids=["key", "heading", "inline", "many keys", "nesting", "number"],
)
def test_a_file_beyond_a_limit_is_refused(plant, text, message):
    plant.define(text)
    result = plant.call("check", plant.file)
    assert result.exit_code == 2
    assert message in result.stderr


def test_dots_in_texts_and_comments_are_no_key(plant):
    dots = "a." * 50 + "a"
    plant.define(PLANT, f"# {dots}\nenv = {{ A = '{dots}', B = \"\"\"\n\"\n{dots}\"\"\", C = '''\n{dots}''' }}")
    assert plant.call("check", plant.file).exit_code == 0


def test_check_shows_what_it_will_read(plant):
    plant.write("machine.csv", "Oven\ntime;Value\ns;K\n1;50,5\n2;\n3;inf\n")
    tree = plant.call("check", plant.file).stdout
    assert "header on line 2, data from line 4, separator ';'" in tree
    assert "value ← column 2 ('Value'): 50.5, missing, inf" in tree
    tables = json.loads(plant.call("check", plant.file, "--json").stdout)["tables"]
    assert tables[0]["recording"] is None
    (signal,) = tables[1]["recording"].pop("signals")
    assert tables[1]["recording"] == {"separator": ";", "header_line": 2, "data_line": 4}
    assert signal.pop("first_values")[:2] == [50.5, None]
    assert signal == {"name": "value", "column": 2, "heading": "Value"}


@pytest.mark.parametrize("columns", ['["", "value"]', "{ value = 2 }"])
def test_check_shows_a_table_with_no_header_and_its_text_stays_text(plant, columns):
    plant.write("machine.csv", "1,\x1b[2J\n2,\x1b[2J\n")
    plant.define(PLANT.replace('.csv"', f'.csv", columns = {columns}').replace("below = 40", 'equals = "on"'))
    tree = plant.call("check", plant.file).stdout
    assert "no header, data from line 1" in tree
    assert r"value ← column 2: '\x1b[2J', '\x1b[2J'" in tree


def test_check_draws_a_tree_and_runs_no_code(plant):
    result = run_shmbus("check", "plant.toml", "--bus", plant.bus, cwd=plant.folder)
    assert (result.returncode, result.stderr) == (0, "")
    assert "via dispatcher.main\n│   ├── machine.cold → consumer.log\n" in result.stdout
    assert not (plant.folder / "imported").exists()
    plain = run_shmbus("check", plant.file, env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert "|-- machine.cold -> consumer.log" in plain.stdout


def test_check_draws_mermaid_in_which_names_stay_text(plant):
    plant.define(PLANT.replace("consumer.log", "consumer.'a\"]<b>'"))
    chart = plant.call("check", plant.file, "--mermaid").stdout.splitlines()
    assert chart[0] == "flowchart LR"
    assert chart[3].count('"') == 2
    assert "<b>" not in chart[3]
    assert chart[-2:] == ["    n1 --> n0", '    n0 -->|"machine.cold<br>machine.heat<br>machine.system.#42;"| n2']


def test_check_warns_of_a_consumer_that_matches_nothing(plant):
    grave = '[consumer.grave]\ntopics = "machine.cold"\nmin_severity = "error"'
    plant.define(PLANT.replace("machine.**", "machin.**"), grave)
    result = plant.call("check", plant.file, "--json")
    report = json.loads(result.stdout)
    assert result.exit_code == 0
    assert [topic["receivers"] for topic in report["topics"]] == [[], [], []]
    assert "did you mean 'machine.**'?" in report["warnings"][0]
    assert "severity of error" in report["warnings"][1]
    assert "warning: consumer.log: 'machin.**' matches nothing" in result.stderr


def test_the_option_overrides_the_files_bus_and_that_the_environments(plant):
    def bus(*options):
        return json.loads(plant.call("check", plant.file, "--json", *options).stdout)["bus"]

    assert bus() == plant.bus
    plant.define('bus = "written"\nversion = 1', PLANT)
    assert (bus(), bus("--bus", "given")) == ("written", "given")
