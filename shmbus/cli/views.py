"""A snapshot as tables, for `status` and `top`. What needs attention comes first, since `top` may leave rows out."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..bus.alarms import as_payloads
from ..bus.inspection import ControllerInfo, Snapshot, TopicInfo
from ..bus.inspection.diagnosis import NEARLY_FULL
from ..bus.inspection.model import condition_of
from ..bus.topics import RESERVED
from ..links.times import show_seconds
from ..native._core import payload_of
from ..payloads.json_lines import data_as_text
from ..shm import topology_status
from ..text import byte_size
from .tables import Cell, Column, Table

SPARKS = 12
_SPARK_LEVELS = "▁▂▃▄▅▆▇█"
_BAR = 8
_LARGEST_DECODED = 4096  # bytes of a retained value
_LONGEST_VALUE = 100  # characters
_GOOD, _DOUBTFUL, _BAD = "green", "yellow", "bold red"
_STYLES = {
    **dict.fromkeys(("alive", "live", "run", "running", "ok"), _GOOD),
    **dict.fromkeys(("stalled", "down", "idle", "paused", "leftovers", "warning", "starting", "restarting"), _DOUBTFUL),
    **dict.fromkeys(("dead", "crashed", "damaged", "exception", "problem", "failed"), _BAD),
}

Rates = Mapping[str, Sequence[float]]


def tables(found: Snapshot, rates: Rates | None = None) -> list[Table]:
    """Those that have rows. With each topic's recent `rates`, it gets a sparkline."""
    every = (
        alarms(as_payloads(found.alarms)),
        _troubled(found),
        _participants(found),
        _controllers(found),
        _dispatchers(found),
        _subscriptions(found),
        _topics(found, rates),
        _pools(found),
        _objects(found),
    )
    return [table for table in every if table.rows]


def abridged(found: Snapshot) -> Snapshot:
    """Without the dozens of system topics and events that a controller brings, and the bus's own idle plumbing."""
    own = (RESERVED, *(f"{each.name}.system." for each in found.controllers))
    plumbing = {topology_status.KIND, *["Event"] * bool(found.controllers)}
    return replace(
        found,
        topics=tuple(each for each in found.topics if each.rate or not each.name.startswith(own)),
        subscriptions=tuple(
            each
            for each in found.subscriptions
            if each.fill or each.missed or not (each.serves or "").startswith(RESERVED)
        ),
        objects=tuple(each for each in found.objects if each.kind not in plumbing),
    )


def state(word: str) -> Cell:
    return Cell(word, _STYLES.get(word, ""))


def alarms(listed: Sequence[Mapping[str, Any]]) -> Table:
    columns = [Column("ALARM", "name"), Column("STATE"), Column("SEVERITY"), Column("SINCE"), *_numbers("COUNT")]
    rows: list[list[Cell | str]] = [
        [
            f"{each['controller']}.{each['event']}",
            Cell(each["state"], {"active": _BAD, "returned": _DOUBTFUL}.get(each["state"], "")),
            each["severity"],
            _since(each["since"]),
            _short(each["count"]),
            ("(first) " if each["first"] else "") + (each["context"] or _value(each["value"])),
        ]
        for each in listed
    ]
    return Table([*columns, Column("WHY", "text")], rows, weight=4)


def _since(seconds: float) -> str:
    then = time.localtime(seconds)
    return time.strftime("%H:%M:%S" if then[:3] == time.localtime()[:3] else "%Y-%m-%d %H:%M", then)


def _value(value: object) -> str:
    return "" if value is None else f"value {value}"


def _troubled(found: Snapshot) -> Table:
    """Those of a topology's tables that have not simply run since its start."""
    columns = [Column("TABLE", "name"), Column("STATE"), *_numbers("RESTARTS"), Column("LAST ENDING", "text")]
    rows: list[list[Cell | str]] = [
        [each.key, state(each.state), _tally(each.restarts, _DOUBTFUL), each.last_ending or ""]
        for each in sorted(found.tables, key=lambda each: each.state != "failed")
        if each.restarts or each.state != "running"
    ]
    return Table(columns, rows)


def _participants(found: Snapshot) -> Table:
    columns = [Column("PARTICIPANT", "name"), Column("ROLE", "text"), Column("PID", "number"), Column("STATE")]
    rows: list[list[Cell | str]] = [
        [
            each.name,
            each.role,
            str(each.pid),
            state(each.state),
            "-" if each.cpu_percent is None else f"{each.cpu_percent:.0f}%",
            "-" if each.memory_bytes is None else byte_size(each.memory_bytes),
        ]
        for each in sorted(found.participants, key=lambda each: each.state == "alive")
    ]
    return Table([*columns, *_numbers("CPU", "MEMORY")], rows)


def _controllers(found: Snapshot) -> Table:
    columns = [Column("CONTROLLER", "name"), Column("STATE"), *_numbers("CYCLES", "PERIOD", "TIME", "MAX", "LATE")]
    rows: list[list[Cell | str]] = [
        [
            each.name,
            state(condition_of(each)),
            _short(each.cycles),
            *map(_duration, (each.period, each.cycle_time, each.max_cycle_time)),
            _tally(each.late_cycles, _DOUBTFUL),
            Cell(_events(each), _DOUBTFUL),
        ]
        for each in sorted(found.controllers, key=lambda each: condition_of(each) == "run")
    ]
    return Table([*columns, Column("ACTIVE", "text")], rows)


def _events(controller: ControllerInfo) -> str:
    unforced = [name for name in controller.active if name not in controller.forced]
    blind = [f"{name}(blind)" for name in controller.blind]
    return " ".join([*(f"{name}(forced)" for name in controller.forced), *unforced, *blind])


def _dispatchers(found: Snapshot) -> Table:
    columns = [Column("DISPATCHER", "name"), Column("STATE"), Column("FILL")]
    rows: list[list[Cell | str]] = [
        [
            each.name,
            state(each.state),
            _bar(each.fullness),
            *map(_short, (each.backlog, len(each.queues), each.dispatched)),
            _tally(each.missed, _BAD),
        ]
        for each in sorted(found.dispatchers, key=lambda each: each.state == "alive")
    ]
    return Table([*columns, *_numbers("BACKLOG", "PRODUCERS", "DISPATCHED", "MISSED")], rows)


def _subscriptions(found: Snapshot) -> Table:
    columns = [Column("SUBSCRIPTION", "name"), Column("PATTERNS", "name"), Column("FILL")]
    rows: list[list[Cell | str]] = [
        [
            Cell(
                f"{each.durable} (durable)" if each.durable else each.participant,
                "" if each.state == "alive" else _STYLES[each.state],
            ),
            " ".join(each.patterns) or f"serves {each.serves}",
            _bar(each.fullness),
            *map(_short, (each.fill, each.high_water)),
            f"{senders}x{_short(each.depth)}" if (senders := len(each.rings)) > 1 else _short(each.depth),
            _tally(each.missed, _BAD),
        ]
        for each in sorted(found.subscriptions, key=lambda each: (each.fullness < NEARLY_FULL, not each.missed))
    ]
    return Table([*columns, *_numbers("NOW", "HIGH", "DEPTH", "MISSED")], rows, weight=3)


def _topics(found: Snapshot, rates: Rates | None) -> Table:
    columns = [Column("TOPIC", "name"), *_numbers("PUBS", "SUBS", "TOTAL", "RATE/s")]
    topics = list(found.topics)
    if rates is not None:  # busiest first, but by order of magnitude so that rows seldom change places
        topics.sort(key=lambda each: -math.ceil(math.log10(1 + max(rates[each.name], default=0))))
    rows: list[list[Cell | str]] = [
        [
            each.name,
            *map(_short, (len(each.publishers), each.subscribers, each.published)),
            "-" if each.rate is None else f"{each.rate:.1f}" if 0 < each.rate < 10 else _short(each.rate),
            *([] if rates is None else [Cell(_sparkline(rates[each.name]), "cyan")]),
            _retained(each),
        ]
        for each in topics
    ]
    return Table([*columns, *([] if rates is None else [Column("TREND")]), Column("RETAINED", "text")], rows, weight=4)


def _retained(topic: TopicInfo) -> str:
    if topic.retained is None:
        return ""
    if (size := len(payload_of(topic.retained))) > _LARGEST_DECODED:
        return f"({byte_size(size)})"
    text = data_as_text(topic.retained)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}…"


def _pools(found: Snapshot) -> Table:
    columns = [Column("POOL", "name"), Column("PUBLISHER", "name"), *_numbers("SLOTS", "SIZE", "HELD")]
    rows: list[list[Cell | str]] = [
        [
            each.topic,
            (each.publisher_id and each.participant) or Cell("(gone)", _DOUBTFUL),
            str(each.slots),
            byte_size(each.pool_size) if each.pool_size else "-",
            str(each.held),
            ", ".join(f"{holder.participant or '(closed)'} {len(holder.slots)}" for holder in each.holders),
        ]
        for each in found.pools
    ]
    return Table([*columns, Column("BY", "text")], rows)


def _objects(found: Snapshot) -> Table:
    columns = [Column("OBJECT", "name"), Column("KIND", "text"), Column("OWNER", "name"), Column("PART OF", "name")]
    rows = [[each.name, each.kind, each.owner or "-", each.parent or "-"] for each in found.objects]
    return Table(columns, rows, weight=0.5)


def _numbers(*headings: str) -> list[Column]:
    return [Column(heading, "number") for heading in headings]


def _short(number: float) -> str:
    """At most five characters."""
    if number < 99_999.5:
        return f"{number:.0f}"
    for suffix in "kMGTPE":  # noqa: B007 - it is used after the loop
        number /= 1000
        if number < 999.5:
            break
    return f"{number:.3g}{suffix}"


def _tally(count: int, style: str) -> Cell:
    return Cell(_short(count), style if count else "")


def _duration(seconds: float) -> str:
    return show_seconds(seconds).replace(" ", "") if seconds else "0"


def _bar(fullness: float) -> Cell:
    filled = max(int(fullness * _BAR), fullness > 0)
    style = _BAD if fullness >= NEARLY_FULL else _DOUBTFUL if fullness >= 0.5 else _GOOD
    return Cell("█" * filled + "░" * (_BAR - filled), style)


def _sparkline(rates: Sequence[float]) -> str:
    """From zero to the highest of them."""
    highest = max(rates, default=0) or 1
    return "".join(_SPARK_LEVELS[math.ceil(rate / highest * (len(_SPARK_LEVELS) - 1))] for rate in rates).rjust(SPARKS)
