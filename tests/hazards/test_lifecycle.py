"""Processes that come, go, race, die and fork."""

import os
import random
import threading

import pytest

import shmbus
from shmbus.native import _core
from shmbus.shm import entries
from shmbus.shm.membership import Membership

from support import CLONE_NEWPID, PATIENCE, Child, bytes_used, files_of, sized, take, unshare, wait_until, waiting


def participants(bus):
    return sorted(entry.name for entry in bus._participant.registry.catch_up().all(entries.Participant))


def test_the_last_one_out_cleans_up(name):
    first, second = shmbus.Bus(name), shmbus.Bus(name)
    first.publisher("state", retain=True).publish(1)
    second.subscribe("**")
    first.close()
    first.close()
    assert second.read("state").data == 1
    second.close()
    assert files_of(name) == []
    for attempt in (second.publisher, second.publish, second.subscribe, second.read, second.request):
        with pytest.raises(shmbus.Closed, match=name):
            attempt("state")


def test_a_reader_that_exits_or_fails_while_attaching_leaves_the_bus_to_the_others(name, bus, spawn):
    def visit(parent):
        with shmbus.Bus(name) as own:
            own.subscribe("n")
        with pytest.raises(shmbus.InvalidArgument):
            shmbus.Bus(name, max_payload=1)
        shmbus.Bus(name).subscribe("n")

    subscription = bus.subscribe("n")
    spawn(visit).result()
    with shmbus.Bus(name) as later:
        later.publish("n", "still here")
    assert waiting(subscription) == ["still here"]


def test_sixteen_processes_opening_at_once_end_up_on_one_bus(name, spawn):
    def join(parent):
        parent.receive()
        with shmbus.Bus(name) as own:
            subscription, publisher = own.subscribe("hello"), own.publisher("hello")
            assert publisher.wait_for_subscribers(16, PATIENCE)
            publisher.publish(os.getpid())
            return {each.data for each in take(subscription, 16)}

    children = [spawn(join) for _ in range(16)]
    for child in children:
        child.send()
    assert [child.result() for child in children] == [{child.pid for child in children}] * 16


def test_opening_while_the_last_one_leaves(name, spawn):
    def churn(parent):
        for _ in range(150):
            with shmbus.Bus(name) as one, shmbus.Bus(name) as other:
                assert one._participant.registry.instance == other._participant.registry.instance

    for child in [spawn(churn) for _ in range(3)]:
        child.result()


def test_a_killed_participants_memory_comes_back_once_its_rings_are_drained(name, bus, spawn, via):
    def victim(parent):
        own = shmbus.Bus(name, via=via, participant="victim")
        own.subscribe("**")
        own.publisher("n").publish_many([1, 2])
        parent.send()
        parent.receive()

    subscription = bus.subscribe("n")
    keeper = shmbus.Bus(name, via=via)
    keeper.publisher("n")
    before = files_of(name)
    child = spawn(victim)
    child.receive()
    child.kill()
    wait_until(lambda: "victim" not in participants(bus))
    assert [each.data for each in take(subscription, 2)] == [1, 2]
    wait_until(lambda: files_of(name) == before)
    wait_until(lambda: open("/proc/self/maps").read().count(f"{name}@") <= 4 * len(before))  # noqa: SIM115
    keeper.close()


@pytest.mark.crashes
def test_many_total_crashes_use_no_more_memory_than_one(name, spawn):
    def run(parent, cycle):
        own = shmbus.Bus(name, max_payload=1000 + cycle % 7)
        own.subscribe("n", depth=1 + cycle % 5)
        own.publisher("state", retain=True).publish(cycle)
        durable = own.subscribe("n", durable="logger", depth=10 + cycle)
        waiting(durable)
        own.publish("n", cycle)
        assert waiting(durable) == [cycle]
        shmbus.Bus(name, via=f"dispatcher-{cycle}")
        parent.send()
        parent.receive()

    chance, used = random.Random(2), []
    for cycle in range(sized(70, 200)):
        child = spawn(run, cycle)
        child.receive()
        child.close()
        used.append(bytes_used(name))
        for path in files_of(name):
            if chance.random() < (0.02 if "@registry" in path.name else 0.2):
                path.unlink()
    assert max(used) == used[0]


def test_far_more_restarts_than_slots_then_one_participant_too_many(name, bus):
    """Closing the registry alone is what the kernel does at a death."""
    for _ in range(sized(3, 10) * _core.MAX_PARTICIPANTS):
        doomed = Membership(name, None)
        doomed.join("doomed", None, None)
        doomed.close()
    others = [shmbus.Bus(name, participant="live") for _ in range(_core.MAX_PARTICIPANTS - 1)]
    with pytest.raises(shmbus.LimitReached, match="256"):
        shmbus.Bus(name)
    assert participants(bus) == ["live"] * 255 + ["test"]
    for other in others:
        other.close()
    assert bytes_used(name) < 1 << 20


def test_two_peers_that_are_both_pid_1(name, bus, spawn):
    def peer(_, parent, label):
        own = shmbus.Bus(name, participant=label)
        own.serve(label, lambda _: os.getpid())
        parent.send()
        own.run()

    def in_namespace(parent, label):
        unshare(CLONE_NEWPID)
        inner = Child(peer, parent, label)
        parent.receive()
        inner.kill()

    children = [spawn(in_namespace, label) for label in "ab"]
    for child in children:
        child.receive()
    assert (bus.request("a"), bus.request("b")) == (1, 1)
    children[0].send()
    children[0].result()
    wait_until(lambda: participants(bus) == ["b", "test"])
    assert bus.request("b") == 1
    children[1].send()
    children[1].result()


def test_a_forked_childs_handles_raise_and_its_exit_harms_nothing(name, bus, spawn):
    subscription, publisher = bus.subscribe("n", durable="logger"), bus.publisher("n", retain=True)
    subscription.fileno()
    bus.start()
    publisher.publish("from the parent")

    def child(parent):
        uses = (publisher.publish, subscription.receive, lambda: list(subscription), lambda: bus.publish("m"), bus.run)
        for use in uses:
            with pytest.raises(shmbus.Closed, match="fork"):
                use()
        for handle in (subscription, publisher, bus):
            handle.close()
        with shmbus.Bus(name) as own:
            own.publish("n", "from the child")

    spawn(child).result()
    assert waiting(subscription) == ["from the parent", "from the child"]
    assert participants(bus) == ["test"]
    subscription.delete()


def test_a_dead_parent_is_seen_dead_while_its_child_lives(name, bus, spawn):
    stay, release = os.pipe()

    def parent_process(parent):
        shmbus.Bus(name, participant="parent")
        os.close(release)
        Child(lambda _: (parent.send(), os.read(stay, 1)))
        threading.Event().wait()

    child = spawn(parent_process)
    child.receive()
    child.kill()
    wait_until(lambda: participants(bus) == ["test"])
    os.close(release)
    os.close(stay)


def test_a_process_stopped_with_the_registrys_lock_delays_set_up_but_not_traffic(name, bus, spawn):
    def hold(parent):
        with shmbus.Bus(name, participant="debugged") as own:
            own.subscribe("n")
            own._participant.set_up(lambda: (parent.send(), parent.receive()))

    subscription, publisher = bus.subscribe("n"), bus.publisher("n")
    child = spawn(hold)
    child.receive()
    child.stop()
    assert publisher.publish("flows")
    assert waiting(subscription) == ["flows"]
    with pytest.raises(shmbus.Timeout, match=f"'debugged' \\(pid {child.pid}\\)"):
        bus._participant.set_up(print, patience=0.05)
    subscription.close()
    child.resume()
    child.send()
    child.result()
    wait_until(lambda: not bus._participant.registry.catch_up().all(entries.Subscription))
