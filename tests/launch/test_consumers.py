import os
import signal

import pytest

import shmbus
from shmbus.launch.appending import appending

from support import files_of, sized, wait_until

DURABLE = '[consumer.log]\ntopics = "machine.edge"\noutput = "events.jsonl"\ndurable = "log"\nrestart = "on-failure"\n'


def numbers(plant):
    return [line["seq"] for line in plant.logged()]


def test_a_consumer_takes_every_option_and_may_be_async(plant):
    plant.write(
        "typed.py",
        """
        import dataclasses

        @dataclasses.dataclass
        class Edge:
            cycle: int

        async def take(occurrence):
            print(occurrence.data)
        """,
    )
    options = {"depth": 7, "buffer": 9000, "overflow": "block", "min_severity": "info"}
    plant.define(
        plant.controller(),
        '[consumer.screen]\ntopics = "machine.edge"',
        '[consumer.typed]\ntopics = "machine.edge"\ncall = "typed:take"\ntype = "typed:Edge"\nwait = "sleep"',
        *(f"{key} = {value!r}" for key, value in options.items()),
    )
    plant.make_edges(1)
    plant.start_and_wait()
    (subscription,) = [each for each in shmbus.snapshot(plant.bus).subscriptions if each.participant == "typed"]
    assert {key: getattr(subscription, key) for key in options} == options
    plant.end_input()
    plant.finish()
    assert "typed   | Edge(cycle=1)\n" in plant.stdout
    assert 'machine.edge (machine) {"cycle": 1, "value": true}\n' in plant.stdout


def test_a_function_that_raises_gets_the_rest_and_fails_the_run(plant):
    plant.write("picky.py", "def take(occurrence):\n    print('got', 6 // (occurrence.seq - 2))\n")
    plant.define(plant.replay_of(3), '[consumer.picky]\ntopics = "machine.edge"\ncall = "picky:take"')
    plant.run(status=1)
    assert "got 6" in plant.stdout
    assert "ZeroDivisionError" in plant.stderr
    assert "consumer.picky: 1 call of its function raised" in plant.stderr


@pytest.mark.crashes
def test_with_a_restart_policy_a_durable_consumer_gets_the_occurrence_again(plant):
    plant.write(
        "picky.py",
        """
        import os

        def take(occurrence):
            if occurrence.seq == 2 and not os.path.exists("failed"):
                os.mkdir("failed")
                raise RuntimeError
            print("got", occurrence.seq)
        """,
    )
    plant.define(plant.replay_of(3), DURABLE.replace('output = "events.jsonl"', 'call = "picky:take"'))
    plant.run()
    assert [line[-1] for line in plant.stdout.splitlines() if "got" in line] == ["1", "2", "3"]


@pytest.mark.crashes
def test_a_restarted_dispatcher_or_durable_consumer_loses_nothing(plant):
    plant.define(plant.controller(), DURABLE)
    plant.start_and_wait()
    killed = {}
    for round_number, victim in enumerate(["main", "log", "main", "log"]):
        killed[victim] = plant.pid_of(victim, other_than=killed.get(victim))
        plant.make_edges(50)
        wait_until(lambda: len(set(numbers(plant))) > 50 * round_number)  # noqa: B023
        os.kill(killed[victim], signal.SIGKILL)
    plant.end_input()
    plant.finish()
    assert list(dict.fromkeys(numbers(plant))) == list(range(1, 201))
    assert plant.stderr.count("was killed by SIGKILL; restarting") >= 3


@pytest.mark.crashes
def test_a_backlog_is_reported_and_delivered_first(plant):
    with shmbus.Bus(plant.bus) as bus:
        bus.subscribe("machine.edge", durable="log")
        bus.publish("machine.edge", "kept")
    with shmbus.Bus(plant.bus, via="main") as bus:
        bus.publisher("machine.edge").publish_many(["queued"] * 3)
    plant.define(plant.replay_of(1), DURABLE, '[consumer.plain]\ntopics = "machine.edge"\noutput = "plain.jsonl"')
    plant.run()
    expected = ["queued"] * 3 + [{"cycle": 2, "value": 1}]
    assert [line["data"] for line in plant.logged()] == ["kept", *expected]
    assert [line["data"] for line in plant.logged(file="plain.jsonl")] == expected
    assert "backlog of 3 occurrences in the queue of dispatcher 'main'" in plant.stderr
    assert "backlog of 1 occurrence in durable subscription 'log'" in plant.stderr
    assert "shmbus clean --all" in plant.stderr
    assert files_of(plant.bus)


def test_draining_lasts_for_as_long_as_there_is_progress(plant):
    plant.write("slow.py", "import time\ndef take(occurrence):\n    time.sleep(0.05)\n")
    slow = '[consumer.slow]\ntopics = "machine.edge"\ncall = "slow:take"\ndepth = 2'
    plant.define('drain_timeout = "1.5s"', plant.replay_of(40), slow)
    plant.run()
    assert "40 delivered, 0 missed" in plant.stdout


def test_a_flat_out_controller_has_time_to_stop_behind_a_slow_consumer(plant):
    plant.write(
        "slow.py", "import os, time\ndef take(_):\n    print('took')\n    os.path.exists('go') or time.sleep(0.45)\n"
    )
    controller = plant.replay_of(1000).replace('"0ms"', '"0ms"\nqueue_depth = 1\nstop_timeout = "2s"')
    plant.define(controller, '[consumer.slow]\ncall = "slow:take"\ndepth = 1')
    launcher = plant.start()
    plant.wait_for("took")
    launcher.terminate()
    wait_until(lambda: plant.stdout.count("took") > 6 or launcher.poll() is not None)
    plant.write("go", "")
    plant.finish()


def test_draining_gives_up_on_a_consumer_that_is_stuck(plant):
    plant.write("stuck.py", "import time\ndef take(occurrence):\n    time.sleep(600)\n")
    stuck = '[consumer.stuck]\ntopics = "machine.edge"\ncall = "stuck:take"\nstop_timeout = "10ms"'
    plant.define('drain_timeout = "100ms"', plant.replay_of(5), stuck)
    plant.run(status=1)
    assert "consumer.stuck took nothing for the drain_timeout of 100 ms" in plant.stderr


def test_a_stop_that_reaches_a_failed_consumer_as_it_exits_does_not_hide_the_failure(plant):
    failing = """
        import os, sys

        class LastOfAll:
            def __del__(self, kill=os.kill, pid=os.getpid()):
                kill(pid, 15)

        sys.last_of_all = LastOfAll()

        def take(_):
            sys.exit(3)
    """
    plant.write("failing.py", failing)
    plant.define(plant.replay_of(1), '[consumer.log]\ncall = "failing:take"')
    plant.run(status=1)
    assert "consumer.log exited with status 3" in plant.stderr


def test_a_full_disk_is_one_clear_failure(plant):
    plant.define(plant.replay_of(1), '[consumer.log]\noutput = "/dev/full"')
    plant.run(status=1)
    assert "/dev/full: No space left on device" in plant.stderr
    assert "Traceback" not in plant.stderr


@pytest.mark.parametrize(
    ("found", "kept"),
    [
        (b'{"topic": "a"}\n{"topic": "b", "se', b'{"topic": "a"}\n'),
        (b'{"to', b""),
        (b'{"topic": "a"}', b'{"topic": "a"}\n'),
        (b"my notes", b"my notes\n"),
    ],
)
def test_half_a_line_does_not_spoil_the_next(tmp_path, found, kept):
    path = tmp_path / "events.jsonl"
    path.write_bytes(found)
    with appending(path) as write:
        write(b"next\n")
        assert path.read_bytes() == kept + b"next\n"


@pytest.mark.alone
@pytest.mark.timeout(400)
def test_the_largest_topology_runs(plant):
    consumers = (
        f'[consumer.c{number}]\ntopics = "machine.edge"\noutput = "{number}.jsonl"\nbuffer = 4096'
        for number in range(sized(19, 199))
    )
    controller = plant.replay_of(3).replace("[dispatcher.main]\n", "").replace('via = "main"\n', "")
    plant.define(controller, *consumers)
    process = plant.start()
    assert process.wait(380) == 0, plant.stderr
    assert {len(plant.logged(file=f"{number}.jsonl")) for number in range(sized(19, 199))} == {3}
