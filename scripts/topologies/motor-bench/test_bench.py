"""The bench's trips, with the test in place of the hardware. Run them with `pytest` in this folder."""

from pathlib import Path

import numpy as np
import pytest

import shmbus

BENCH = Path(__file__).with_name("bench.toml")
CALM, SHAKING = np.full((8, 1000), 1, np.float32), np.full((8, 1000), 9, np.float32)


def is_on(enable):
    return enable is True


def is_off(enable):
    return enable is False


def acknowledge_and_run(rig):
    """With healthy readings, that is."""
    rig.publish("drive.temperature", 25, every=0.02)
    rig.publish("daq.block", CALM, every=0.02)
    rig.expect("vibration.summary", where=lambda summary: summary["rms"] == 1)
    rig.expect("bench.speed")  # by now the controller has it too
    for trip in ("overtemp", "shaking"):
        rig.control("bench").acknowledge(trip)
    rig.expect("bench.enable", where=is_on)


@pytest.fixture
def rig():
    with shmbus.testing.run(BENCH, without=["drive", "drive-simulator", "daq", "camera", "panel", "black-box"]) as rig:
        acknowledge_and_run(rig)
        yield rig


def test_heat_and_vibration_each_stop_the_drive_until_acknowledged(rig):
    for topic, bad, good, trip in [("drive.temperature", 95, 25, "overtemp"), ("daq.block", SHAKING, CALM, "shaking")]:
        rig.publish(topic, bad, every=0.02)
        assert "is above" in rig.expect(f"bench.{trip}").data["context"]
        rig.expect("bench.enable", where=is_off)

        rig.publish(topic, good, every=0.02)
        rig.expect_none("bench.enable", during=0.3, where=is_on)
        acknowledge_and_run(rig)


def test_a_silent_sensor_stops_the_drive(rig):
    rig.publish("drive.temperature", 25)  # and then no more
    assert rig.expect("bench.overtemp").data["missing"]
    rig.expect("bench.speed", where=lambda speed: speed == 0)


def test_the_speed_follows_the_panel(rig):
    rig.expect("bench.speed", where=lambda speed: speed == 1500)
    rig.publish("panel.setpoint", 900)
    rig.expect("bench.speed", where=lambda speed: speed == 900)
