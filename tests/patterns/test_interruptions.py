"""The patterns, with a timer's signal landing anywhere in them."""

import itertools
import random
import signal
import time
from contextlib import suppress

import pytest

import shmbus

EVENT = shmbus.EventId(shmbus.EventClass.INFO, 9)


def with_timer(handler, work, times):
    def strike(*_):
        struck.append(None)
        handler()

    def work_until_struck(done):
        signal.setitimer(signal.ITIMER_REAL, 0.00002 + chance.random() / 10_000)
        while len(struck) == done:
            work()

    chance, struck = random.Random(3), []
    signal.signal(signal.SIGALRM, strike)
    for done in range(times):
        with suppress(KeyboardInterrupt):
            work_until_struck(done)


def interrupt():
    raise KeyboardInterrupt


def notifying(bus):
    handler = shmbus.NotificationHandler(bus, "display")
    notification = shmbus.Notification(bus, "reading").add_handler(handler)
    counts = []

    def collect():
        if handler.is_raised():
            counts.append(handler.count)
        return sum(counts)

    return notification.raise_, collect


def assigning(bus):
    subject, told = shmbus.Subject(bus, "value"), []
    subject.attach(told.append)
    return lambda: setattr(subject, "value", 1), told.__len__


def posting(bus):
    event, heard = shmbus.EventManager(bus).create(EVENT, 7), []
    event.register(heard.append)
    return event.post, lambda: (bus.run_pending(), len(heard))[1]


@pytest.mark.parametrize("pattern", [notifying, assigning, posting])
def test_a_signal_handler_may_do_what_it_interrupts(name, spawn, pattern):
    def work(parent):
        with shmbus.Bus(name) as bus:
            (act, collect), done = pattern(bus), []
            with_timer(lambda: done.append(act()), lambda: (done.append(act()), collect()), 1000)
            return len(done), collect()

    done, collected = spawn(work).result()
    assert collected == done


@pytest.mark.parametrize("pattern", [notifying, assigning, posting])
def test_an_interrupt_leaves_nothing_held(name, spawn, pattern):
    def work(parent):
        with shmbus.Bus(name) as bus:
            act, collect = pattern(bus)
            with_timer(interrupt, lambda: (act(), collect()), 1000)
            act()
            before = collect()
            act()
            return collect() - before

    assert spawn(work).result() == 1


def test_interrupts_leave_a_section_free_and_use_up_no_seats(name, spawn):
    def work(parent):
        def enter_and_wait():
            with section:
                pass
            event.wait(0.00001)

        with shmbus.Bus(name) as bus:
            section, event = shmbus.CriticalSection(bus, "section"), shmbus.SysEvent(bus, "event")
            with_timer(interrupt, enter_and_wait, 3000)
            event.close()
            turnstile = event._inner.turnstile
            return section.enter(0), turnstile.waiters(), len(list(iter(turnstile.claim_seat, None)))

    assert spawn(work).result() == (True, 0, 58)


def test_an_interrupted_assignment_leaves_the_value_that_others_see(name, spawn):
    def work(parent):
        def assign():
            assert subject.value == bus.read("value").data
            subject.value = next(numbers)

        with shmbus.Bus(name) as bus:
            subject, numbers = shmbus.Subject(bus, "value"), itertools.count()
            subject.value = -1
            with_timer(interrupt, assign, 2000)

    spawn(work).result()


@pytest.mark.parametrize("strike", ["interrupt", "command"])
def test_a_controller_goes_on_stepping_and_closes(name, spawn, strike):
    def work(parent):
        with shmbus.Bus(name) as bus:
            with shmbus.Controller(bus, "c") as controller:
                controller.start()
                with_timer(interrupt if strike == "interrupt" else controller.resume, lambda: controller.step({}), 500)
                assert controller.step({})
            shmbus.Controller(bus, "c").close()

    spawn(work).result()


def test_an_interrupted_command_to_a_controller_raises_only_the_interrupt(name, spawn):
    def work(parent):
        with shmbus.Bus(name) as bus, shmbus.Controller(bus, "c") as controller:
            hot = controller.event("hot", signal="t", above=1)
            controller.start()
            with_timer(interrupt, hot.acknowledge, 3000)
            assert controller.step({"t": 2})
            assert hot.active

    spawn(work).result()


def in_the_library(frame):
    return frame.f_code.co_filename != __file__


def interrupt_each(calls, check):
    """The interrupt lands only in the library's code. `check` follows each call, whether or not it was interrupted."""

    def strike(_, frame):
        if is_armed and in_the_library(frame):
            raise KeyboardInterrupt

    chance, interrupted, usual = random.Random(3), 0, 1e-4
    signal.signal(signal.SIGALRM, strike)
    while interrupted < 150:
        call, began = next(calls), time.perf_counter()
        try:
            is_armed = True
            signal.setitimer(signal.ITIMER_REAL, 1e-6 + chance.random() * usual)
            call()
            is_armed, usual = False, time.perf_counter() - began
        except KeyboardInterrupt:
            is_armed, interrupted = False, interrupted + 1
        signal.setitimer(signal.ITIMER_REAL, 0)
        check()


def a_raise_reaches_all_handlers_or_none(bus):
    def check():
        assert first.is_raised() == second.is_raised()

    first, second = (shmbus.NotificationHandler(bus, each) for each in "ab")
    return itertools.repeat(shmbus.Notification(bus, "n").add_handler(first).add_handler(second).raise_), check


def an_observer_is_told_of_each_change_once(bus):
    def check():
        was_assigned, subject.value = subject.value == 1, 0
        assert told == [1] * was_assigned + [0]
        told.clear()

    subject, told = shmbus.Subject(bus, "s"), []
    subject.value = 0
    subject.attach(lambda value: told.append(value))
    told.clear()
    return itertools.repeat(lambda: setattr(subject, "value", 1)), check


def handlers_and_callbacks_get_each_occurrence_once(bus):
    def fill():
        publisher.publish_many(range(3)), event.post(3)
        return bus.run_pending

    def check():
        bus.run_pending()
        assert seen == [0, 1, 2, 3, 3]
        seen.clear()

    seen, publisher, event = [], bus.publisher("n"), shmbus.EventManager(bus).create(EVENT, 7)
    bus.on("n", lambda occurrence: seen.append(occurrence.data))
    for user in range(2):
        event.register(lambda param: seen.append(param.data), user)
    return iter(fill, None), check


def a_registration_that_raises_is_undone(bus):
    def register():
        event.register(len)
        done.append(True)

    def check():
        assert event.callback_count == len(done)
        if done:
            event.unregister(len), done.clear()

    event, done = shmbus.EventManager(bus).create(EVENT, 7), []
    return itertools.repeat(register), check


@pytest.mark.parametrize(
    "promise",
    [
        a_raise_reaches_all_handlers_or_none,
        an_observer_is_told_of_each_change_once,
        handlers_and_callbacks_get_each_occurrence_once,
        a_registration_that_raises_is_undone,
    ],
)
def test_after_an_interrupt(name, spawn, promise):
    def work(parent):
        with shmbus.Bus(name) as bus:
            interrupt_each(*promise(bus))

    spawn(work).result()
