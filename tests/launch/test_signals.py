"""A controller's signals and outputs, in a topology."""

import json

import pytest

import shmbus

from support import PATIENCE

BENCH = """
    [controller.bench]
    signal.t = { topic = "drive.t", max_age = "1h" }
    signal.setpoint = { topic = "panel.setpoint", default = 0 }
    event.hot = { signal = "t", above = 80 }
    output.speed = { signal = "setpoint", safe = -1, safe_when = ["hot"], every = "20ms" }
"""


def test_check_draws_them_and_warns_of_a_topic_that_nothing_publishes(plant):
    sensor = '[process.sensor]\ncommand = ["true"]\npublishes = ["drive.t"]'
    plant.define(BENCH, sensor, '[consumer.log]\ntopics = "bench.speed"')
    flow = json.loads(plant.call("check", plant.file, "--json").stdout)
    receivers = {each["topic"]: each["receivers"] for each in flow["topics"]}
    assert (receivers["drive.t"], receivers["bench.speed"]) == (["controller.bench"], ["consumer.log"])
    assert flow["warnings"] == ["controller.bench: 'panel.setpoint' matches nothing that a table here publishes"]
    tree = plant.call("check", plant.file).stdout
    assert "reads 2 signals every 10 ms" in tree
    assert "← drive.t panel.setpoint" in tree


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('event.e = { signal = "setpiont" }', "event.e.signal: there is no signal 'setpiont'"),
        ("output.setpiont = {}", "output.setpiont: there is no signal 'setpiont'"),
        ('output.o = { value = 1, safe_when = ["hto"] }', "output.o.safe_when: there is no event 'hto'"),
        ("output.hot = { value = 1 }", "output.hot: 'hot' already names"),
        ("output.o = { value = 1979-05-27 }", "output.o.value: expected a number"),
        ('signal.s = { maxage = "1s" }', "signal.s.maxage: there is no such key; did you mean 'max_age'?"),
        ('signal.s = { max_age = "soon" }', "signal.s.max_age: "),
        ('signal.s = { topic = "drive.*" }', "signal.s: topic 'drive.*' has a '*'"),
        ("output.o = { value = 99999999999999999999999 }", "output.o: output 'o': value: "),
        ('derived = ["x"]\noutput.x = {}', "output.x: there is no signal 'x'"),
        ("period = 0", "period: with no `input`"),
    ],
)
def test_a_mistake_is_refused_with_its_key(plant, line, message):
    plant.define(BENCH, line)
    result = plant.call("check", plant.file)
    assert (result.exit_code, f"controller.bench.{message}" in result.stderr) == (2, True), result.stderr


def test_check_warns_of_a_default_for_what_should_trip(plant):
    plant.define(BENCH, 'event.lost = { signal = "setpoint", on_missing = "trip" }')
    assert "controller.bench.signal.setpoint.default: with this" in plant.call("check", plant.file).stderr


def test_a_recording_need_not_have_what_comes_from_the_bus(plant):
    plant.write("rows.csv", "n,other\n1,0\n2,0\n")
    plant.define(BENCH, 'input.file = "rows.csv"\noutput.n = {}', '[consumer.log]\noutput = "events.jsonl"')
    plant.run()
    assert [line["data"] for line in plant.logged("bench.n")] == [1, 2]


def test_a_reload_takes_both_and_the_end_leaves_the_outputs_safe(plant):
    plant.define(BENCH)
    with shmbus.Bus(plant.bus) as bus:
        speeds = bus.subscribe("bench.speed")
        launcher = plant.start_and_wait()
        bus.publish("drive.t", 20)
        while speeds.receive(PATIENCE).data != 0:
            pass
        plant.define(BENCH.replace("default = 0", "default = 5").replace("safe = -1", "safe = -2"))
        assert plant.call("control", "bench", "reload").exit_code == 0
        while speeds.receive(PATIENCE).data != 5:
            pass
        launcher.terminate()
        plant.finish()
        assert speeds.receive_many(4096, 0)[-1].data == -2


def test_the_launcher_names_a_set_point_that_was_there_before_the_run(plant):
    plant.define(BENCH)
    with shmbus.Bus(plant.bus) as bus:
        with bus.publisher("panel.setpoint", retain=True) as earlier:
            earlier.publish(80)
        launcher = plant.start_and_wait()
        plant.wait_for("retained values that were already on panel.setpoint")
        launcher.terminate()
        launcher.wait(PATIENCE)
    plant.finish()
