"""A bus's snapshot as Prometheus metrics. Needs the `metrics` extra. docs/links.md lists them."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple

from prometheus_client import CollectorRegistry, generate_latest, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..bus.inspection import ControllerInfo, Snapshot, snapshot
from ..errors import Error, InvalidArgument
from ..runtime import log
from ..shm.controller_status import STATES
from . import addresses
from .subscriber_totals import SubscriberTotals

Labels = dict[str, object]


class _Measure(NamedTuple):
    """A name that ends in `_total` is a counter's."""

    name: str
    meaning: str
    read: Callable[[Any], float | None]


def _is_alive(item: Any) -> bool:
    return bool(item.state == "alive")


def _count_unacknowledged(controller: ControllerInfo) -> int:
    return sum(alarm.state != "acknowledged" for alarm in controller.alarms)


_PARTICIPANT = (
    _Measure("up", "1 if it is alive, 0 if it is stalled or dead", _is_alive),
    _Measure("cpu_seconds_total", "CPU time of its process", attrgetter("cpu_seconds")),
    _Measure("memory_bytes", "Memory of its process", attrgetter("memory_bytes")),
)
_TOPIC = (_Measure("subscribers", "Subscriptions that it reaches", attrgetter("subscribers")),)
_TOPIC_TOTAL = (_Measure("published_total", "Occurrences published, by departed publishers too", float),)
_SUBSCRIBER = (_Measure("missed_total", "Occurrences lost to overruns, by its earlier subscriptions too", float),)
_PUBLISHER = (_Measure("published_total", "Occurrences published", attrgetter("published")),)
_SUBSCRIPTION = (
    _Measure("up", "1 if a live process has it open", _is_alive),
    _Measure("received_total", "Occurrences received", attrgetter("received")),
    _Measure("missed_total", "Occurrences lost to overruns", attrgetter("missed")),
    _Measure("backlog", "Occurrences that wait", attrgetter("fill")),
    _Measure("fullness_ratio", "Its fullest ring, from 0 to 1", attrgetter("fullness")),
)
_DISPATCHER = (
    _Measure("up", "1 if it is running", _is_alive),
    _Measure("dispatched_total", "Occurrences passed on", attrgetter("dispatched")),
    _Measure("missed_total", "Occurrences that its queues could not take", attrgetter("missed")),
    _Measure("backlog", "Occurrences that wait", attrgetter("backlog")),
    _Measure("fullness_ratio", "Its fullest queue, from 0 to 1", attrgetter("fullness")),
)
_CONTROLLER = (
    _Measure("up", "1 if its process is alive", lambda controller: controller.participant_state == "alive"),
    _Measure("paused", "1 while it is paused", attrgetter("paused")),
    _Measure("cycles_total", "Cycles run", attrgetter("cycles")),
    _Measure("late_cycles_total", "Cycles that were late", attrgetter("late_cycles")),
    _Measure("missing_readings_total", "Readings that were missing or NaN", attrgetter("missing_readings")),
    _Measure("period_seconds", "The time allowed for a cycle", attrgetter("period")),
    _Measure("cycle_seconds", "The time that the last cycle took", attrgetter("cycle_time")),
    _Measure("max_cycle_seconds", "The time that the longest cycle took", attrgetter("max_cycle_time")),
    _Measure("alarms", "Alarms on its list", lambda controller: len(controller.alarms)),
    _Measure("unacknowledged_alarms", "Those of them that wait for an acknowledgement", _count_unacknowledged),
)


def text(bus_name: str | None) -> str:
    """The metrics of a live or crashed bus, in Prometheus's text format. Raises NotFound."""
    found = snapshot(bus_name)
    return generate_latest(_registry(lambda: _families(found, SubscriberTotals()))).decode()


def samples(bus_name: str | None) -> list[dict[str, Any]]:
    """What `text` gives, as plain data."""
    found = (sample for family in _families(snapshot(bus_name), SubscriberTotals()) for sample in family.samples)
    return [{"name": each.name, "labels": each.labels, "value": float(each.value)} for each in found]


def serve(bus_name: str, listen: str | int, ready: Callable[[str], None], stopping: threading.Event) -> None:
    """Answer HTTP requests with a new snapshot each, without joining the bus. `ready` is given the URL."""
    subscribers = SubscriberTotals()

    def collect() -> Iterator[Metric]:
        try:
            return _families(snapshot(bus_name), subscribers)
        except Error as error:
            log.debug("no metrics for bus %r: %s", bus_name, error)
            return _up(bus_name, False)

    host, port = addresses.listening_address(listen)
    try:
        server, thread = start_http_server(port, host, _registry(collect))
    except OSError as error:
        raise OSError(error.errno, f"cannot listen on port {port} of {host}: {error.strerror}") from None
    except UnicodeError:
        raise InvalidArgument(f"listen names {host!r}, which is not a host name") from None
    try:
        ready(f"http://{f'[{host}]' if ':' in host else host}:{server.server_port}/metrics")
        stopping.wait()
    finally:
        server.shutdown()
        server.server_close()
        thread.join()


def _registry(families: Callable[[], Iterator[Metric]]) -> CollectorRegistry:
    class BusCollector(Collector):
        def collect(self) -> Iterator[Metric]:
            return families()

    registry = CollectorRegistry()
    registry.register(BusCollector())
    return registry


def _up(bus: str, up: bool) -> Iterator[Metric]:
    return _group(bus, "", [_Measure("up", "1 if the bus exists and can be read", float)], [({}, up)])


def _families(found: Snapshot, subscribers: SubscriberTotals) -> Iterator[Metric]:
    def group(kind: str, measures: Any, rows: list[tuple[Labels, Any]]) -> Iterator[Metric]:
        return _group(found.bus, f"{kind}_", measures, rows)

    def gauge(name: str, meaning: str, rows: list[tuple[Labels, Any]]) -> Iterator[Metric]:
        return _group(found.bus, "", [_Measure(name, meaning, float)], rows)

    yield from _up(found.bus, True)
    yield from gauge("findings", "Things that `shmbus status` says deserve a look", [({}, len(found.findings))])
    yield from gauge("recent_deaths", "Participants lately found dead", [({}, len(found.deaths))])
    kinds = Counter(each.kind for each in found.objects)
    yield from gauge("objects", "Named objects", [({"kind": kind}, count) for kind, count in kinds.items()])
    yield from group(
        "participant", _PARTICIPANT, [({"participant": p.name, "id": p.id}, p) for p in found.participants]
    )
    yield from group("topic", _TOPIC, [({"topic": topic.name}, topic) for topic in found.topics])
    yield from group("topic", _TOPIC_TOTAL, [({"topic": topic}, total) for topic, total in found.topic_totals.items()])
    publishers = [(topic.name, each) for topic in found.topics for each in topic.publishers]
    yield from group(
        "publisher",
        _PUBLISHER,
        [({"topic": topic, "participant": p.participant, "id": p.id}, p) for topic, p in publishers],
    )
    yield from group(
        "subscription",
        _SUBSCRIPTION,
        [
            (
                {
                    "participant": s.participant,
                    "patterns": " ".join(s.patterns),
                    "durable": s.durable or "",
                    "id": s.id,
                },
                s,
            )
            for s in found.subscriptions
        ],
    )
    missed = subscribers.missed(found).items()
    yield from group(
        "subscriber", _SUBSCRIBER, [({"participant": name, "patterns": patterns}, n) for (name, patterns), n in missed]
    )
    yield from group("dispatcher", _DISPATCHER, [({"dispatcher": each.name}, each) for each in found.dispatchers])
    yield from group("controller", _CONTROLLER, [({"controller": each.name}, each) for each in found.controllers])
    yield from gauge(
        "controller_state",
        "1 for the state that it is in",
        [({"controller": c.name, "state": state}, c.state == state) for c in found.controllers for state in STATES],
    )
    yield from gauge(
        "event_active",
        "1 while a controller's event is active",
        [({"controller": c.name, "event": event}, event in c.active) for c in found.controllers for event in c.events],
    )
    alarms = [(name, alarm) for name, listed in found.alarms.items() for alarm in listed]
    yield from gauge(
        "alarm",
        "1 for each alarm on a controller's list",
        [({"controller": name, "event": a.event, "severity": a.severity, "state": a.state}, 1) for name, a in alarms],
    )


def _group(bus: str, prefix: str, measures: list[_Measure], rows: list[tuple[Labels, Any]]) -> Iterator[Metric]:
    for measure in measures if rows else ():
        kind = CounterMetricFamily if measure.name.endswith("_total") else GaugeMetricFamily
        family = kind(f"shmbus_{prefix}{measure.name}", measure.meaning, labels=["bus", *rows[0][0]])
        for labels, item in rows:
            if (value := measure.read(item)) is not None:
                family.add_metric([bus, *map(str, labels.values())], value)
        yield family
