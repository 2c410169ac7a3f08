"""The short way gives what the long one does, and arrays are copied once in and once out."""

import abc
import collections
import dataclasses
import datetime
import enum
import itertools
import sys
import threading
import tracemalloc
from contextlib import suppress

import msgpack
import msgspec
import numpy
import numpy.typing
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as numpy_st

import shmbus
from shmbus.bus.emitter import Emitter
from shmbus.native import _core
from shmbus.payloads import arrays, codec

from support import PATIENCE, frame, number_in, run_python, take, wait_until, waiting

LARGE = 8 << 20


@dataclasses.dataclass
class Box:
    first: object
    second: object = None


class Packed(msgspec.Struct, array_like=True, omit_defaults=True):
    first: object
    second: object = None


class Mode(enum.Enum):
    AUTO = "auto"
    PAIR = (1, 2)


class Renamed(str, enum.Enum):  # noqa: UP042
    def __new__(cls, text, code):
        member = str.__new__(cls, text)
        member._value_ = code
        return member

    AUTO = "automatic", "auto"


class Level(enum.IntFlag):
    LOW = 1
    HIGH = 2


@pytest.fixture
def roomy(name):
    with shmbus.Bus(name, max_payload=3 * LARGE) as bus:
        yield bus


dtypes = numpy_st.scalar_dtypes() | numpy_st.unicode_string_dtypes() | numpy_st.array_dtypes()
any_array = numpy_st.arrays(dtypes, numpy_st.array_shapes(min_dims=0, min_side=0)) | st.integers(0, 70_000).map(
    lambda size: numpy.arange(size, dtype="u1")
)
leaves = st.one_of(
    st.none() | st.floats() | st.text(max_size=40) | st.integers(-(2**63), 2**64 - 1),
    st.sampled_from([*Mode, Renamed.AUTO, Level.LOW | Level.HIGH]),
    st.datetimes(timezones=st.just(datetime.timezone(datetime.timedelta(hours=-3)))),
    numpy_st.scalar_dtypes().flatmap(numpy_st.from_dtype),
    any_array,
    any_array.map(numpy.transpose),
)
values = st.recursive(
    leaves,
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.dictionaries(st.text(max_size=3), inner, max_size=3),
        st.builds(Box, inner, inner),
        st.builds(Packed, inner),
    ),
    max_leaves=5,
)


@given(values)
def test_the_short_way_writes_the_same_bytes_as_the_long_one(value):
    if quick := _core.pack_quickly(value):
        assert quick == _core.pack(codec.encode_apart(value, "t"))


@pytest.mark.parametrize(
    "value",
    [Box(1.5, "a"), Packed([1]), Mode.AUTO, datetime.datetime.now(datetime.UTC), numpy.float32(1), Box(numpy.eye(2))],
    ids=lambda value: type(value).__name__,
)
def test_everyday_values_take_the_short_way(value):
    assert _core.pack_quickly({"field": value})


@given(any_array)
def test_an_array_has_its_documented_form_and_comes_back_whole(bus, array):
    body = msgpack.packb([numpy.lib.format.dtype_to_descr(array.dtype), array.shape, array.tobytes()])
    with bus.subscribe("t") as subscription:
        bus.publish("t", ["x", array])
        occurrence = subscription.receive(0)
    arrived = occurrence.data[1]
    assert _core.payload_of(occurrence) == msgpack.packb(["x", msgpack.ExtType(1, body)])
    assert (arrived.dtype, arrived.shape, arrived.tobytes()) == (array.dtype, array.shape, array.tobytes())
    assert arrived.flags.writeable and arrived.flags.aligned


@given(st.binary(max_size=40), st.integers(0, 60), st.booleans())
def test_a_spoilt_array_is_a_bad_payload_or_some_value_and_never_worse(bus, junk, position, is_pooled):
    good, _ = codec.encode([numpy.zeros((2, 2), "u2"), frame(1, 4000)], "t", LARGE)
    spoilt = good[:position] + junk + good[position + len(junk) :]
    with bus.subscribe("t") as subscription, bus.publisher("t", pool=2 if is_pooled else None) as publisher:
        publisher._inner.publish_encoded(spoilt, False)
        assert repr(occurrence := subscription.receive(0)).startswith("<Occurrence 't'")
        assert abs(len(_core.payload_of(occurrence)) - len(spoilt)) <= len(junk)


def test_arrays_arrive_without_the_shortcut_into_numpy(name):
    code = """
        import sys, numpy, shmbus
        del numpy._core._multiarray_umath._ARRAY_API
        with shmbus.Bus(sys.argv[1]) as bus:
            subscription = bus.subscribe("t")
            bus.publish("t", numpy.arange(3))
            array = subscription.receive(0).data
            print(array, type(array.base).__name__)
    """
    assert run_python(code, name).stdout == "[0 1 2] bytearray\n"


@pytest.mark.parametrize(
    "wrap", [lambda a: a, lambda a: {"a": [1, a]}, Box, lambda a: collections.OrderedDict(a=Box(a)), memoryview]
)
def test_one_copy_in_and_one_out(roomy, wrap):
    subscription, publisher, value = roomy.subscribe("t"), roomy.publisher("t"), wrap(frame(1, LARGE))
    tracemalloc.start()
    try:
        publisher.publish(value)
        publishing = tracemalloc.get_traced_memory()[1]
        assert subscription.receive(0).data is not None
        receiving = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert publishing < LARGE / 4 and LARGE < receiving < LARGE * 1.25


@pytest.mark.parametrize("options", [{}, {"retain": True}, {"pool": 2}], ids=str)
def test_other_threads_run_during_a_large_copy(roomy, options):
    def count():
        while not done.wait(0.00001):
            turns[0] += 1

    def lets_it_run(work):
        before = turns[0]
        work()
        return turns[0] > before

    def both():
        ran.update(step for step, work in steps.items() if lets_it_run(work))
        return len(ran) == 2

    subscription, publisher, image = roomy.subscribe("t"), roomy.publisher("t", **options), frame(1, LARGE)
    steps = {"in": lambda: publisher.publish(image), "out": lambda: subscription.receive(0)}
    turns, ran, done, interval = [0], set(), threading.Event(), sys.getswitchinterval()
    thread = threading.Thread(target=count)
    both(), ran.clear()  # the first has set-up to do
    sys.setswitchinterval(1000)  # so the other runs only if the GIL is let go
    try:
        thread.start()
        wait_until(both)
    finally:
        sys.setswitchinterval(interval)
        done.set()
        thread.join()


@pytest.mark.parametrize("retain", [False, True])
def test_large_and_small_from_threads_share_a_ring_while_subscribers_come_and_go(roomy, retain):
    def publish(publisher, size):
        for _ in range(100):
            publisher.publish(frame(size, size))

    subscription = roomy.subscribe("*", overflow="block")
    large, small = roomy.publisher("large", retain=retain), roomy.publisher("small")
    work = [(large, 600_000), (large, 700_000), (large, 40), (small, 40)]
    threads, seen = [threading.Thread(target=publish, args=each) for each in work], {"large": [], "small": []}
    for thread in threads:
        thread.start()
    for number in range(400):
        occurrence = subscription.receive(PATIENCE)
        assert number_in(occurrence.data) == occurrence.data.nbytes
        seen[occurrence.topic].append(occurrence.seq)
        if number % 20 == 0:
            roomy.subscribe("large").close()
    for thread in threads:
        thread.join()
    assert seen == {"large": list(range(1, 301)), "small": list(range(1, 101))}


def test_closing_in_the_middle_of_large_copies(name):
    def work(call):
        try:
            while True:
                call()
                calls.append(None)
        except shmbus.Closed:
            ended.append(None)

    image, ended = frame(1, 1 << 20), []
    for _ in range(20):
        with shmbus.Bus(name, max_payload=LARGE) as bus:
            plain, pooled, calls = bus.publisher("a", retain=True), bus.publisher("b", pool=2), []
            jobs = [lambda p=plain: p.publish(image), lambda p=pooled: p.publish(image), bus.subscribe("*").receive]
            threads = [threading.Thread(target=work, args=(job,)) for job in jobs]
            for thread in threads:
                thread.start()
            wait_until(lambda calls=calls: len(calls) > 10)
        for thread in threads:
            thread.join()
    assert len(ended) == 60


class Measured(numpy.ndarray):
    unit = "mm"


class Tagged(numpy.ndarray, abc.ABC):
    @property
    def first(self):
        return self[0]


def tagged():
    array = numpy.ones(2).view(Tagged)
    array.sensor = "inlet"
    return array


@pytest.mark.parametrize(
    ("array", "lost"), [(numpy.ones(2).view(Measured), "unit"), (tagged(), "sensor"), (numpy.ma.ones(2), "mask")]
)
def test_an_array_whose_meaning_would_be_lost_is_refused_wherever_it_is(bus, array, lost):
    attempts = [(None, array), (None, {"a": [array]}), (None, Box(array)), (Box, Box(array)), (Box, {"first": array})]
    for declared, value in attempts:
        with pytest.raises(shmbus.BadPayload, match=f"without its '{lost}'"):
            bus.publisher("t", type=declared).publish(value)


def test_subclasses_with_nothing_to_lose_arrive_as_plain_arrays(bus, tmp_path):
    subscription, mapped = bus.subscribe("t"), numpy.memmap(tmp_path / "a", "f8", "w+", shape=(1, 2))
    sent = [mapped, *(numpy.zeros((1, 2)).view(kind) for kind in (numpy.recarray, numpy.matrix, Tagged))]
    bus.publisher("t").publish_many(sent)
    assert [(type(each), each.tolist()) for each in waiting(subscription)] == [(numpy.ndarray, [[0, 0]])] * 4


@pytest.mark.parametrize(
    ("declared", "value"),
    [
        *((kind, kind(3)) for kind in (numpy.float16, numpy.float32, numpy.float64, numpy.longdouble, numpy.complex64)),
        *((kind, kind(1)) for kind in (numpy.int8, numpy.uint64, numpy.bool_, numpy.str_)),
        (numpy.floating, numpy.float32(1.5)),
        (numpy.unsignedinteger, numpy.uint64(1)),
        (numpy.record, numpy.rec.array([(1, 2.0)])[0]),
        (numpy.datetime64, numpy.datetime64("2030-01-01T00:00:00", "ns")),
        (numpy.timedelta64 | None, numpy.timedelta64(5, "ms")),
        (list[numpy.datetime64], [numpy.datetime64("2030-01")]),
        (numpy.typing.NDArray[numpy.float64], numpy.ones(1)),
        (numpy.recarray, numpy.ones(1).view(numpy.recarray)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_field_declared_as_a_numpy_type_comes_back_as_one(bus, declared, value):
    record = dataclasses.make_dataclass("Record", [("field", declared)])
    subscription = bus.subscribe("t", type=record)
    bus.publisher("t", type=record).publish_many([record(value), {"field": value}])
    bus.publish("t", record(value))
    for occurrence in take(subscription, 3):
        assert occurrence.data.field == value
        assert isinstance(occurrence.data.field, declared if declared is numpy.floating else type(value))


@pytest.mark.parametrize("value", [300, 1.5, "1", None])
def test_a_value_that_its_numpy_field_cannot_hold_is_refused(bus, value):
    with pytest.raises(shmbus.BadPayload, match="int8"):
        bus.publisher("t", type=dataclasses.make_dataclass("Record", [("field", numpy.int8)])).publish({"field": value})


def test_no_payload_makes_a_controllers_cycle_import_anything(name, bus):
    sent = [numpy.float32(1), numpy.zeros(2, "u1,f4"), datetime.datetime.now(datetime.UTC), shmbus.Args().add_int(1)]
    bus.publisher("in", retain=True).publish(sent)
    code = """
        import sys, shmbus
        def read():
            before = set(sys.modules)
            bus.publish("out", bus.read("in").data)
            print(sorted(set(sys.modules) - before))
        with shmbus.Bus(sys.argv[1]) as bus, shmbus.Controller(bus, "c") as controller:
            controller.run(read)
    """
    result = run_python(code, name)
    assert result.stdout == "[]\n", result.stderr


def test_the_caches_of_dtypes_are_bounded(bus):
    subscription = bus.subscribe("t")
    for length in range(1, 1500):
        bus.publish("t", numpy.zeros(1, f"S{length}"))
        assert subscription.receive(0).data.itemsize == length
    assert max(len(arrays.descriptions), len(arrays.dtypes)) <= 1024


def test_a_time_zone_that_has_no_offset_is_none(bus):
    class Unknown(datetime.tzinfo):
        def utcoffset(self, _):
            return None

    with pytest.raises(shmbus.BadPayload):
        bus.publish("t", datetime.datetime(2030, 1, 1, tzinfo=Unknown()))


def test_closing_during_a_large_retained_publish_sends_whatever_it_has_stored(roomy):
    def publish(publisher):
        with suppress(shmbus.Closed):
            for number in itertools.count():
                publisher.publish(frame(number, 2 << 20))

    for _ in range(10):
        with roomy.subscribe("t", overflow="drop_oldest", buffer=LARGE) as subscription:
            waiting(subscription)
            thread = threading.Thread(target=publish, args=(publisher := roomy.publisher("t", retain=True),))
            thread.start()
            wait_until(lambda publisher=publisher: publisher._inner.seq > 2)
            publisher.close()
            thread.join()
            assert number_in(waiting(subscription)[-1]) == number_in(roomy.read("t").data)


@pytest.mark.parametrize("size", [8, 2 << 20])
@pytest.mark.parametrize("closes_bus", [False, True])
def test_a_close_between_storing_and_sending_leaves_a_joiner_no_stale_value(name, roomy, monkeypatch, size, closes_bus):
    with shmbus.Bus(name) as own:
        publisher, joiners, reroute = own.publisher("t", retain=True), [], Emitter.reroute
        steps = [lambda: joiners.append(roomy.subscribe("t", buffer=LARGE)), (own if closes_bus else publisher).close]

        def reroute_with_steps(emitter):
            if len(steps) == 1:
                steps.pop()()
            reroute(emitter)
            if steps:
                steps.pop(0)()

        joiners.append(roomy.subscribe("t", buffer=LARGE))
        monkeypatch.setattr(Emitter, "reroute", reroute_with_steps)
        assert publisher.publish(frame(7, size))
        assert not steps
        assert [[number_in(data) for data in waiting(joiner)] for joiner in joiners] == [[7], [7]]
