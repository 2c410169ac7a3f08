import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import shmbus
from shmbus import Subject

from support import PATIENCE, wait_until


class Observer(list):
    """All empty ones are equal, and false."""

    update = list.append


@pytest.fixture
def level(bus):
    return Subject(bus, "tank.level")


def assign(parent, name, values, via=None):
    with shmbus.Bus(name, via=via) as bus:
        level = Subject(bus, "tank.level")
        for value in values:
            level.value = value


def test_an_observer_gets_the_current_value_and_each_change_once(bus, level):
    early, late = Observer(), Observer()
    assert level.value is None
    assert level.attach(early) and early == []
    level.value = 1
    assert level.attach(late) and late == [1]
    level.value = b"raw"
    level.value = None
    bus.run_pending()
    assert early == late == [1, b"raw", None]
    assert bus.read("tank.level").retained


def test_changes_from_another_process_arrive_as_handlers_run(name, bus, via, level, spawn):
    early, late = Observer(), Observer()
    spawn(assign, name, [0, 1], via).result()
    level.attach(early)
    spawn(assign, name, [2, 3], via).result()
    assert (early, level.value) == ([1], 3)
    level.attach(late)
    spawn(assign, name, [4], via).result()
    wait_until(lambda: bus.run_pending() is not None and early[-1] == 4)
    assert (early, late) == ([1, 2, 3, 4], [3, 4])


def test_an_observer_that_fell_behind_ends_on_the_last_value(name, bus, level, spawn):
    level.attach(observer := Observer())
    spawn(assign, name, range(5000)).result()
    bus.run_pending()
    assert observer[-1] == 4999


def test_only_assigning_claims_the_topic(bus, level):
    level.attach(Observer())
    with pytest.raises(shmbus.BadPayload):
        level.value = object()
    with Subject(bus, "tank.level") as owner:
        owner.value = 1
        with pytest.raises(shmbus.Duplicate):
            level.value = 2
        assert level.value == 1
    level.value = 3
    level.delete()
    assert Subject(bus, "tank.level").value is None


def test_attach_is_false_for_none_a_repeat_or_a_full_list(bus):
    level, (a, b, c) = Subject(bus, "tank.level", max_observers=2), (Observer(), Observer(), Observer())
    with pytest.raises(shmbus.WrongType, match="update"):
        level.attach(object())
    assert [level.attach(each) for each in (None, a, a, b, c)] == [False, True, False, True, False]
    assert [level.detach(each) for each in (None, c, a, a)] == [False, False, True, False]
    assert level.attach(c.append) and level.detach(c.append)


def test_as_a_base_class_with_a_pulling_observer(bus):
    class Sensor(Subject):
        def __init__(self):
            super().__init__(bus, "tank.level")
            self.name = self._lock = "its own"

    sensor, observer = Sensor(), Observer()
    sensor.attach(observer, pull=True)
    sensor.value = 2
    assert observer == [sensor] and sensor.value == 2


def test_observers_come_go_assign_and_fail_inside_update(level, caplog):
    leaving, staying, joining = Observer(), Observer(), Observer()

    def meddle(value):
        level.detach(meddle), level.detach(leaving), level.attach(joining)
        level.value = 2
        raise RuntimeError("jammed")

    for each in (meddle, leaving, staying):
        level.attach(each)
    level.value = 1
    assert (leaving, staying, joining) == ([], [1, 2], [1, 2])
    assert "jammed" in caplog.text


def test_subjects_that_follow_each_other_from_two_threads_come_to_agree(bus):
    subjects = shmbus.Subject(bus, "panel"), shmbus.Subject(bus, "recipe")
    both_inside, first_calls = threading.Barrier(2), set()

    def follower(other):
        def update(value):
            if other not in first_calls:
                first_calls.add(other)
                both_inside.wait()
            if other.value != value:
                other.value = value

        return update

    for subject, other in (subjects, subjects[::-1]):
        subject.attach(follower(other))
    with ThreadPoolExecutor() as pool:
        list(pool.map(setattr, subjects, ["value"] * 2, [1, 2]))
    assert subjects[0].value == subjects[1].value


def test_an_assignment_updates_the_observers_in_its_own_thread_before_it_returns(bus):
    subject, told = shmbus.Subject(bus, "count"), {}
    subject.attach(lambda value: told.setdefault(value, threading.current_thread()))

    def assign(value):
        subject.value = value
        return told[value] is threading.current_thread()

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(assign, range(500)))


def test_a_first_assignment_tells_of_the_change_before_it_and_counts_those_it_skips(name, bus, caplog):
    ours, seen = shmbus.Subject(bus, "mode"), []
    ours.attach(seen.append)
    with shmbus.Bus(name) as other, shmbus.Subject(other, "mode") as theirs:
        for value in "auto", "fault", "off":
            theirs.value = value
    ours.value = "manual"
    bus.run_pending()
    assert seen == ["off", "manual"]
    assert "skip 2 changes" in caplog.text


def test_a_stop_in_an_observer_does_not_wait_for_a_handler(bus):
    def handle(_):
        has_begun.set()
        outcomes.append(has_assigned.wait(PATIENCE))

    subject, has_begun, has_assigned, outcomes = shmbus.Subject(bus, "s"), threading.Event(), threading.Event(), []
    subject.attach(lambda _: bus.stop())
    bus.on("n", handle), bus.start(), bus.publish("n")
    assert has_begun.wait(PATIENCE)
    subject.value = 1
    has_assigned.set()
    assert wait_until(lambda: outcomes) == [True]
