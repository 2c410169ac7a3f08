"""What a controller leaves for the next one, when it ends at an awkward time."""

import os
from contextlib import contextmanager

import pytest

import shmbus
from shmbus.control.supervision import supervise

from support import PATIENCE, wait_until

HOT = {"hot": {"signal": "t", "above": 80, "latch": True}}


@pytest.fixture
def memory():
    yield (file := os.memfd_create("memory"))
    os.close(file)


@pytest.fixture
def oven(bus, memory):
    @contextmanager
    def one_life():
        with shmbus.Controller(bus, "oven") as controller:
            hot = controller.event("hot", **HOT["hot"])
            controller.signal("wanted", default=20)
            controller.output("setting", signal="wanted")
            supervise(controller, memory=memory, reload=None, on_failing=lambda fault: None)
            controller.start()
            yield controller, hot

    return one_life


@pytest.mark.parametrize(
    "command",
    [lambda controller, _: controller.load(HOT), lambda _, hot: hot.acknowledge(), lambda _, hot: hot.force("reset")],
    ids=["load", "acknowledge", "force"],
)
def test_a_command_after_a_fault_does_not_wipe_a_latch(oven, command):
    with oven() as (controller, hot):
        controller.step({"t": 90}), controller.step({"t": 0})
        controller.step({"t": 0}, lambda _: 1 / 0)
        assert controller.state == "exception"
        command(controller, hot)
    with oven() as (controller, hot):
        controller.step({"t": 0})
        assert hot.active


def test_a_set_point_that_comes_between_cycles_is_kept_before_any_cycle_sees_it(bus, oven, memory):
    def content():
        return os.pread(memory, 1 << 20, 0)

    with oven() as (controller, _):
        bus.publish("wanted", "first"), controller.step({})
        bus.publish("wanted", "second")
        wait_until(lambda: b"second" in content())
        bus.publish("wanted", "at the very end")
    setting = bus.subscribe("oven.setting")
    with oven() as (controller, _):
        controller.step({})
        assert setting.receive(PATIENCE).data == "at the very end"
