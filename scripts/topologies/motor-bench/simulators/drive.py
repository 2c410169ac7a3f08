"""A drive and its motor, behind a Modbus TCP server: python drive.py PORT

    coil 0        enable                      input 0      temperature, in 0.1 °C
    holding 0, 1  speed set point, in rpm     input 1, 2   speed, in rpm
    holding 2     heartbeat                   input 3      bit 0: running

Floats have their low word first. It joins the bus only to take `simulation.heat`, in kelvin, and to say on
`simulation.power` when it really switches on and off.
"""

import asyncio
import struct
import sys
import time

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

import shmbus

WATCHDOG = 0.5  # seconds for which the heartbeat may stand still
STEP = 0.01
READ_INPUTS, WRITE_COIL, WRITE_REGISTERS = 4, 5, (6, 16)


class Drive:
    def __init__(self, power: shmbus.Publisher) -> None:
        self.heat = self.speed = 0.0
        self.temperature = 25.0
        self._power, self._is_on, self._is_enabled = power, False, False
        self._holding, self._beat_at = [0, 0, 0], -WATCHDOG

    async def on_request(self, function, start, address, count, registers, written) -> None:
        if function == READ_INPUTS:
            high, low = struct.unpack(">2H", struct.pack(">f", round(self.speed)))
            registers[:4] = [round(self.temperature * 10) & 0xFFFF, low, high, self._is_on]
        elif written and function == WRITE_COIL:
            self._is_enabled = bool(written[0])
        elif written and function in WRITE_REGISTERS:
            last_beat = self._holding[2]
            self._holding[address : address + len(written)] = written
            if self._holding[2] != last_beat:
                self._beat_at = time.monotonic()
        self._switch()

    def step(self) -> None:
        self._switch()
        (setpoint,) = struct.unpack(">f", struct.pack(">2H", self._holding[1], self._holding[0]))
        self.speed += (max(-3000, min(3000, setpoint)) * self._is_on - self.speed) * STEP / 0.3
        self.temperature += (min(300, 25 + abs(self.speed) / 75 + self.heat) - self.temperature) * STEP / 1.5

    def _switch(self) -> None:
        is_on = self._is_enabled and time.monotonic() - self._beat_at < WATCHDOG
        if is_on != self._is_on:
            self._is_on = is_on
            self._power.publish({"on": is_on, "by": "watchdog" if self._is_enabled and not is_on else "enable"})


async def main(port: int) -> None:
    with shmbus.Bus(participant="drive-simulator") as bus:
        drive = Drive(bus.publisher("simulation.power", retain=True))
        coils, discrete = ([SimData(0, values=False, datatype=DataType.BITS)] for _ in range(2))
        holding, inputs = ([SimData(0, count=count, datatype=DataType.REGISTERS)] for count in (3, 4))
        device = SimDevice(1, (coils, discrete, holding, inputs), action=drive.on_request)
        await ModbusTcpServer(device, address=("127.0.0.1", port)).serve_forever(background=True)
        news = bus.subscribe("simulation.*")  # last, as the launcher takes this to mean that it is ready
        while True:
            for each in news.receive_many(timeout=0):
                if each.topic == "simulation.heat" and isinstance(each.data, int | float):
                    drive.heat = each.data
            drive.step()
            await asyncio.sleep(STEP)


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
