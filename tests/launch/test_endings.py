"""How tables end: kills in the summary, and signals that reach a table before the launcher, or alone."""

import os
import signal
from contextlib import closing
from datetime import datetime
from unittest.mock import Mock

import pytest

import shmbus
from shmbus.launch.running.supervisor import Supervisor
from shmbus.launch.topology import Topology

from support import PATIENCE, wait_until

LOG = '[consumer.log]\noutput = "events.jsonl"\n'


def test_timestamps_come_before_every_line(plant):
    plant.define(plant.replay_of(1), "[consumer.screen]", "[consumer.idle]\ntopics = 'nothing'")
    plant.run("--timestamps")
    assert "warning" in plant.stderr
    assert all(word in plant.stdout for word in ("screen  | ", "Summary"))
    for line in (plant.stdout + plant.stderr).splitlines():
        assert datetime.fromisoformat(line.split()[0]).tzinfo


@pytest.mark.parametrize("script", ["kill $$", "exit 1", "exit 0"])
def test_an_ending_just_before_the_launchers_own_signal_is_part_of_the_stop(plant, monkeypatch, script):
    for patience in ("_SIGNAL_SPREAD", "_UNSEEN_SIGNAL_SPREAD"):
        monkeypatch.setattr(f"{Supervisor.__module__}.{patience}", PATIENCE)
    plant.define(f'[process.p]\ncommand = ["sh", "-c", "{script}"]\nrestart = "always"')
    topology = Topology(str(plant.file), plant.bus)
    (table,) = topology.tables
    with closing(Supervisor(table, topology.original, "p", 0, Mock(prefix=lambda *_: ""), lambda: None)) as supervisor:
        supervisor.start()
        wait_until(lambda: supervisor.tend() or supervisor._worker is None)
        supervisor.note_stop_signal(signal.SIGTERM)
        supervisor.tend()
    assert (supervisor.state, supervisor.restarts, supervisor.failure) == ("ended", 0, None)


def test_sigterm_for_one_table_stops_only_that(plant):
    plant.define(LOG + 'restart = "always"', "[consumer.once]")
    launcher = plant.start_and_wait()
    os.kill(plant.pid_of("once"), signal.SIGTERM)
    os.kill(plant.pid_of("log"), signal.SIGTERM)
    wait_until(lambda: plant.table("consumer.log").restarts)
    plant.wait_for("consumer.once was told to stop from outside")
    wait_until(lambda: any(each.startswith("consumer.once has ended") for each in shmbus.snapshot(plant.bus).findings))
    assert plant.table("consumer.log").last_ending == "exited with status 0"
    launcher.terminate()
    plant.finish()
