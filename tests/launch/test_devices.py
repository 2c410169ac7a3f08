"""[device.NAME], as the launcher checks and supervises it."""

import json
import os
import signal

import pytest

import shmbus

from support import wait_until

METER = """
    import os, time

    class Meter:
        def connect(self): ...
        def close(self): ...

        def read(self):
            if os.path.exists("hang"):
                os.remove("hang")
                time.sleep(600)
            return {"volts": 1.5}

        def write(self, name, value):
            if os.path.exists("cut"):
                raise OSError("the cable is cut")
            with open("written", "a") as file:
                print(os.getpid(), value, file=file)
"""
DEVICE = """
    [device.meter]
    driver = "meter:Meter"
    period = "10ms"
    timeout = "50ms"
    write.relay = { topic = "panel.relay", safe = false, max_age = "inf" }
"""
SERIAL = 'modbus = "rtu:///dev/ttyUSB0"\nread.t = { input = 1 }'
COMMANDER = "[controller.panel]\noutput.relay = { value = true }"


def written(plant):
    return [tuple(line.split()) for line in plant.text("written").splitlines()]


@pytest.fixture(autouse=True)
def module(plant):
    plant.write("meter.py", METER)


@pytest.mark.crashes
def test_a_driver_that_never_returns_is_replaced_and_the_last_write_is_safe(plant):
    plant.define(DEVICE, COMMANDER)
    launcher = plant.start_and_wait()
    first = str(plant.table("device.meter").pid)
    wait_until(lambda: (first, "True") in written(plant))
    plant.write("hang", "")
    wait_until(lambda: any(pid != first and value == "True" for pid, value in written(plant)))
    launcher.terminate()
    plant.finish()
    assert [value for _, value in written(plant)] == ["False", "True", "False", "True", "False"]
    assert "device.meter hung while reading" in plant.stderr
    assert "meter  1 restart, " in plant.stdout


def test_a_run_that_cannot_leave_its_device_safe_has_failed(plant):
    plant.define(DEVICE, COMMANDER)
    launcher = plant.start_and_wait()
    wait_until(lambda: "True" in plant.text("written"))
    plant.write("cut", "")
    launcher.terminate()
    plant.finish(1)
    assert "device.meter: its safe values could not all be written" in plant.stderr


def test_an_unreachable_device_is_a_finding_and_the_rest_goes_on(plant):
    plant.write("cut", "")
    plant.define(DEVICE, COMMANDER)
    launcher = plant.start_and_wait()
    wait_until(lambda: plant.running("panel").cycles > 10)
    assert any("the cable is cut" in each for each in shmbus.snapshot(plant.bus).findings)
    launcher.terminate()
    plant.finish()
    assert (plant.stderr.count("has no link"), "not made safe" in plant.stdout) == (1, True)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('modbus = "tpc://127.0.0.1"\nread.t = { input = 1 }', "device.d.modbus: "),
        ('modbus = "tcp://127.0.0.1"\nread.t = { inptu = 1 }', "device.d.read.t.inptu: there is no such key; did you"),
        ('modbus = "tcp://127.0.0.1"\nread.t = { input = 1, type = "RAEL" }', "device.d.read.t.type: "),
        ('modbus = "tcp://127.0.0.1"\nread.t = { input = 70000 }', "device.d.read.t.input: "),
        ('opcua = "opc.tcp://127.0.0.1"\nread.t = { node = "Tank" }', "device.d.read.t.node: "),
        (f"{SERIAL}\n[device.e]\n{SERIAL}", "device.e.modbus: device.d has this line too"),
        ('driver = "meter:Metre"', "device.d.driver: "),
        ('driver = "meter:Meter"\nvia = "main"', "device.d.via: there is no dispatcher"),
    ],
)
def test_a_mistake_is_refused_with_its_key(plant, table, message):
    plant.define(f"[device.d]\n{table}")
    result = plant.call("check", plant.file)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


def test_check_warns_of_a_manuals_numbering_and_of_a_command_that_nothing_gives(plant):
    plant.define(
        '[device.d]\nmodbus = "tcp://127.0.0.1"\nread.t = { holding = 40001 }',
        'write.on = { coil = 0, topic = "panel.relya", safe = false, max_age = "1s" }',
        COMMANDER,
    )
    numbering, command = json.loads(plant.call("check", plant.file, "--json").stdout)["warnings"]
    assert numbering.startswith("device.d.read.t.holding: ")
    assert command.endswith("did you mean 'panel.relay'?")


def test_check_warns_of_figures_that_do_not_go_together(plant):
    plant.define(
        '[device.d]\nmodbus = "tcp://127.0.0.1"\nperiod = "5s"',
        'write.on = { holding = 0, topic = "panel.relay", safe = 4, scale = 10, max_age = "1s" }',
        COMMANDER,
    )
    period, step = json.loads(plant.call("check", plant.file, "--json").stdout)["warnings"]
    assert ("period is longer" in period, step.endswith("is written as 0")) == (True, True)


def test_a_signal_for_it_alone_makes_safe_even_if_the_launcher_is_suspended(plant):
    plant.define(DEVICE, COMMANDER)
    launcher = plant.start_and_wait()
    wait_until(lambda: written(plant)[-1:] and written(plant)[-1][-1] == "True")
    launcher.send_signal(signal.SIGSTOP)
    try:
        os.kill(int(written(plant)[-1][0]), signal.SIGTERM)
        wait_until(lambda: written(plant)[-1][-1] == "False")
    finally:
        launcher.send_signal(signal.SIGCONT)
    launcher.terminate()
    plant.finish()


def test_check_warns_of_an_interlock_on_connected(plant):
    plant.define(DEVICE, COMMANDER, 'signal.up = { topic = "meter.connected" }')
    warnings = json.loads(plant.call("check", plant.file, "--json").stdout)["warnings"]
    assert any("'meter.connected' stays true if the device's process is killed" in each for each in warnings)
