"""A thermostat's logic; and, as a program, the oven that it heats."""

import random
import time
from collections.abc import Mapping
from typing import Any

import shmbus

ROOM, HEATING, COOLING = 20.0, 22.0, 0.05  # degrees, kelvin a second, and the share of its warmth lost in one
BAND = 3.0
STEP = 0.01

is_heating = False


def regulate(signals: Mapping[str, Any]) -> dict[str, bool]:
    global is_heating
    temperature, setpoint = signals["temperature"], signals["setpoint"]
    is_known = temperature is not None and isinstance(setpoint, int | float)
    is_heating = is_known and temperature < setpoint + (BAND if is_heating else -BAND)
    return {"heater": is_heating}


def simulate() -> None:
    temperature, newest = 170.0, {"oven.heater": False, "simulation.door_open": False}
    with shmbus.Bus(participant="simulator") as bus:
        sensor, news = bus.publisher("sensor.temperature"), bus.subscribe(*newest)
        while True:
            newest |= {each.topic: bool(each.data) for each in news.receive_many(timeout=0)}
            cooling = COOLING * (3 if newest["simulation.door_open"] else 1) * (temperature - ROOM)
            temperature += (HEATING * newest["oven.heater"] - cooling) * STEP
            sensor.publish(round(temperature + random.gauss(0, 0.1), 2))
            time.sleep(STEP)


if __name__ == "__main__":
    simulate()
