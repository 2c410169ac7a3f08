"""The motor bench, whole, while each of its parts is stopped and killed.

Times are counted in the device's polls and the controller's cycles, which a slow machine does not multiply.
"""

import os
import signal
import time
from contextlib import contextmanager

import pytest

import shmbus
from tools.capture_page import copy_of_bench

from support import PATIENCE, wait_until

pytestmark = pytest.mark.alone

COMMANDS_AGE, SIGNALS_AGE = 200_000_000, 300_000_000
TABLES = {
    "bench": "controller.bench",
    "main": "dispatcher.main",
    "analysis": "process.analysis",
    "drive": "device.drive",
}


@contextmanager
def bench(folder, *, unrestarted=None, without=("camera",)):
    file = copy_of_bench(folder)
    text = file.read_text()
    if unrestarted:  # or a quick machine would have it back before its absence showed
        heading = f"[{TABLES[unrestarted]}]\n"
        text = text.replace(heading, f"{heading}max_restarts = 0\nrequired = false\n")
    file.write_text(text)
    with shmbus.testing.run(file, without=["panel", "black-box", *without]) as rig:
        yield rig


def is_powered(rig):
    return (power := rig.bus.read("simulation.power")) and power.data["on"]


def acknowledge_until_it_runs(rig):
    def runs():
        for trip in ("overtemp", "shaking"):
            rig.control("bench").acknowledge(trip)
        return is_powered(rig)

    wait_until(runs, "the drive to run")


def course_until_off(rig, victim, number):
    """All that was published, from while it ran until it was off; each with the time at which the test had it."""
    with rig.bus.subscribe("bench.enable", "drive.temperature", "vibration.summary", "simulation.power") as everything:
        acknowledge_until_it_runs(rig)
        rig.expect("vibration.summary", within=PATIENCE)
        everything.receive_many(4096, 0)
        course = []
        while len({each.topic for each, _ in course} - {"simulation.power"}) < 3:
            course.append((everything.receive(PATIENCE), time.monotonic_ns()))
        rig.kill(victim, number)
        while is_powered(rig) or not any(each.topic == "simulation.power" for each, _ in course):
            course.append((everything.receive(PATIENCE), time.monotonic_ns()))
    return course


def on(course, topic, data=None):
    return [(each, had) for each, had in course if each.topic == topic and data in (None, each.data)]


def polls_with_power_after(course, time_ns):
    off = on(course, "simulation.power")[-1][0].monotonic_ns
    return sum(time_ns < each.monotonic_ns < off for each, _ in on(course, "drive.temperature"))


@pytest.mark.parametrize("victim", ["bench", "main"])
def test_without_commands_it_goes_off_within_max_age_and_two_polls(tmp_path, victim):
    with bench(tmp_path, unrestarted=victim) as rig:
        for number in (signal.SIGSTOP, signal.SIGKILL):
            course = course_until_off(rig, victim, number)
            last_command = on(course, "bench.enable", True)[-1][0]
            assert polls_with_power_after(course, last_command.monotonic_ns + COMMANDS_AGE) <= 2
            if number == signal.SIGSTOP:
                rig.kill(victim, signal.SIGCONT)
        rig.expect_none("simulation.power", during=0.1, where=lambda power: power["on"])


def test_without_the_analysis_it_goes_off_within_max_age_and_two_polls(tmp_path):
    with bench(tmp_path, unrestarted="analysis") as rig:
        for number in (signal.SIGSTOP, signal.SIGKILL):
            course = course_until_off(rig, "analysis", number)
            stale = on(course, "vibration.summary")[-1][0].monotonic_ns + SIGNALS_AGE
            assert sum(each.monotonic_ns > stale for each, _ in on(course, "bench.enable", True)) <= 1
            # Once the test has the second, the dispatcher has given the first to everybody.
            for _, had in on(course, "bench.enable", False)[1:2]:
                assert polls_with_power_after(course, had) <= 2
            assert rig.expect("bench.shaking", within=PATIENCE).data["missing"]
            if number == signal.SIGSTOP:
                rig.kill("analysis", signal.SIGCONT)


def test_without_the_devices_process_the_drives_watchdog_switches_it_off(tmp_path):
    with bench(tmp_path, unrestarted="drive") as rig:
        for number in (signal.SIGSTOP, signal.SIGKILL):
            course = course_until_off(rig, "drive", number)
            assert on(course, "simulation.power")[-1][0].data == {"on": False, "by": "watchdog"}
            if number == signal.SIGSTOP:
                rig.expect("bench.overtemp", within=PATIENCE)
                rig.kill("drive", signal.SIGCONT)
                rig.expect_none("simulation.power", during=0.3, where=lambda power: power["on"])


def test_after_a_trip_it_stays_off_through_every_restart_until_acknowledged(tmp_path):
    def restarts():
        return sum(each.restarts for each in shmbus.snapshot(rig.bus.name).tables if each.state == "running")

    with bench(tmp_path, without=()) as rig:
        acknowledge_until_it_runs(rig)
        assert rig.expect("camera.frame", within=PATIENCE).data.shape == (480, 640, 3)
        rig.expect("drive.speed", within=PATIENCE, where=lambda speed: speed > 1000)
        rig.publish("simulation.heat", 200)
        assert rig.expect("bench.overtemp", within=PATIENCE).data["value"] > 80
        wait_until(lambda: not is_powered(rig))
        switches = rig.bus.subscribe("simulation.power")
        assert not switches.receive(0).data["on"]
        rig.publish("simulation.heat", -100)
        rig.expect("drive.temperature", within=PATIENCE, where=lambda temperature: temperature < 70)

        for victim in (*TABLES, "daq", "camera"):
            rig.kill(victim)
        wait_until(lambda: restarts() == 6)
        rig.control("bench").acknowledge("shaking")
        for topic in ("drive.temperature", "vibration.summary", *["bench.enable"] * 10):
            rig.expect(topic, within=PATIENCE)
        assert switches.receive(0.1) is None

        acknowledge_until_it_runs(rig)
    assert "not made safe" not in rig.output


def test_the_end_of_the_run_switches_it_off(tmp_path):
    with bench(tmp_path) as rig:
        acknowledge_until_it_runs(rig)
        switches = rig.bus.subscribe("simulation.power")
        rig.control("bench").pause()
        wait_until(lambda: not is_powered(rig))
        rig.control("bench").resume()
        acknowledge_until_it_runs(rig)
        launcher = next(each for each in shmbus.snapshot(rig.bus.name).participants if each.name == "launcher")
        switches.receive_many(timeout=0)
        os.kill(launcher.pid, signal.SIGINT)
        assert switches.receive(PATIENCE).data == {"on": False, "by": "enable"}
