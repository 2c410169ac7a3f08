"""What a restart keeps, what brings one about, and how it shows."""

import json
import os
import re
import signal

import pytest

import shmbus

from support import wait_until

OVEN = """
    import os

    def read():
        return {"t": 0 if os.path.exists("cool") else 60}

    def write(signals):
        open(f"driven by {os.getpid()}", "w").close()
"""
CONTROLLER = '[controller.oven]\ninput.call = "oven:read"\nrestart = "on-failure"\n'


def status(plant):
    alive = (each for each in shmbus.snapshot(plant.bus).controllers if each.participant_state == "alive")
    return next(alive, None)


def kill_and_await_successor(plant, key):
    before = plant.table(key)
    os.kill(before.pid, signal.SIGKILL)
    wait_until(lambda: (now := plant.table(key)).restarts > before.restarts and now.state == "running")


@pytest.mark.crashes
def test_a_controller_comes_back_with_what_was_loaded_its_latches_and_an_operators_stop(plant):
    table = CONTROLLER + 'write_outputs = "oven:write"\nevent.hot = { signal = "t", latch = true, above = %d }'
    plant.write("oven.py", OVEN)
    plant.define(table % 80)
    launcher = plant.start_and_wait()
    plant.define(table % 50, 'event.warm = { signal = "t", above = 30 }')
    assert plant.call("control", "oven", "reload").exit_code == 0
    wait_until(lambda: status(plant).active == ("hot", "warm"))
    plant.write("cool", "")
    wait_until(lambda: status(plant).active == ("hot",))
    plant.define("an edit that nobody has loaded")

    kill_and_await_successor(plant, "controller.oven")
    wait_until(lambda: (now := status(plant)) and now.cycles > 2)
    assert (status(plant).events, status(plant).active) == (("hot", "warm"), ("hot",))

    assert plant.call("control", "oven", "stop").exit_code == 0
    kill_and_await_successor(plant, "controller.oven")
    driven = plant.folder / f"driven by {plant.table('controller.oven').pid}"
    assert plant.call("ack", "oven.hot").exit_code == 0  # so it is answering
    assert (status(plant).state, status(plant).cycles, driven.exists()) == ("config", 0, False)
    assert plant.call("control", "oven", "start").exit_code == 0
    wait_until(driven.exists)
    launcher.terminate()
    plant.finish()
    assert re.search(r"oven  2 restarts, \d+ cycles", plant.stdout)


def test_a_crash_loop_and_a_failure_show_in_status_and_need_not_end_the_run(plant):
    fails = "command = ['sh', '-c', 'echo no lens >&2; exit 3']\nrestart = 'on-failure'\nrequired = false\n"
    plant.define(f"[process.camera]\n{fails}max_restarts = inf", f"[process.panel]\n{fails}max_restarts = 1")
    launcher = plant.start_and_wait()
    wait_until(lambda: plant.table("process.camera").restarts > 1 and plant.table("process.panel").state == "failed")

    report = json.loads(plant.call("status", "--json", "--interval", "10ms").stdout)
    panel, camera = report["findings"]
    assert re.fullmatch(r"process.panel has failed for good, after 1 restart; at .* status 3: no lens", panel)
    assert re.fullmatch(r"process.camera .* \d+ restarts; at .* status 3: no lens", camera)
    expected = {"key": "process.panel", "state": "failed", "required": False, "restarts": 1, "pid": None}
    assert expected.items() <= report["tables"][1].items()
    text = plant.call("status", "--interval", "10ms").stdout
    assert re.search(r"process.panel +failed +1 +exited with status 3", text)
    launcher.terminate()
    plant.finish()
    assert "not required: process.panel exited with status 3" in plant.stderr


@pytest.mark.crashes
def test_the_summary_adds_up_across_restarts_and_says_when_a_loss_is_unknown(plant):
    consumer = '[consumer.{0}]\ntopics = "machine.edge"\noutput = "{0}.jsonl"\nrestart = "always"\n'
    plant.define(plant.controller(), consumer.format("once"), consumer.format("calm"))
    plant.start_and_wait()
    plant.make_edges(3)
    wait_until(lambda: len(plant.logged(file="once.jsonl")) == 3)
    kill_and_await_successor(plant, "consumer.once")
    plant.make_edges(2)
    plant.end_input()
    plant.finish()
    assert "once     1 restart, 5 delivered, an unknown number missed while it was down" in plant.stdout
    assert "calm     5 delivered, 0 missed" in plant.stdout


def test_a_stop_that_meets_a_worker_as_it_starts_is_clean(plant):
    plant.define(
        "[process.job]\ncommand = ['sh', '-c', 'test -e seen && exec sleep 600; touch seen']\nrestart = 'always'"
    )
    launcher = plant.start_and_wait()
    wait_until(lambda: plant.table("process.job").restarts)
    launcher.terminate()
    plant.finish()
    assert not re.search("Traceback|did not stop|was killed", plant.stderr)


@pytest.mark.crashes
def test_a_controller_that_fails_at_once_again_and_again_can_be_stopped(plant):
    plant.write("oven.py", "def read():\n    raise ValueError")
    plant.define(CONTROLLER + "max_restarts = inf")
    launcher = plant.start_and_wait()
    wait_until(lambda: plant.table("controller.oven").state == "restarting")
    assert plant.call("control", "oven", "stop", "--timeout", "30s").exit_code == 0
    plant.wait_for("waits for `start`")
    launcher.terminate()
    plant.finish()


def test_the_alarm_list_outlasts_a_restart_which_is_no_new_activation(plant):
    events = [f'event.{name} = {{ signal = "t", above = 50, severity = "error" }}' for name in ("seen", "unseen")]
    plant.write("oven.py", OVEN)
    plant.define(CONTROLLER, *events)
    launcher = plant.start_and_wait()
    wait_until(lambda: len(status(plant).alarms) == 2)
    assert plant.call("ack", "oven.seen").exit_code == 0
    before = status(plant).alarms
    kill_and_await_successor(plant, "controller.oven")
    wait_until(lambda: (now := status(plant)) and now.cycles > 2)
    assert status(plant).alarms == before
    plant.write("cool", "")
    wait_until(lambda: [(each.event, each.state) for each in status(plant).alarms] == [("unseen", "returned")])
    launcher.terminate()
    plant.finish()
