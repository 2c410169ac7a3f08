"""Who publishes to whom in a topology, as far as its file shows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .. import checks
from ..bus.alarms import PREFIX as ALARMS
from ..bus.topics import matcher, severity_level
from ..devices.points import CONNECTED
from ..links.values import dotted
from .table import AnyTable
from .topology import Topology

if TYPE_CHECKING:
    from ..control.recording.survey import Preview


@dataclass(frozen=True)
class Outline:
    """What the drawing shows of a table. `subscribes` are its patterns."""

    key: str
    kind: str
    name: str
    detail: str
    via: str | None
    subscribes: tuple[str, ...]
    recording: "Preview | None"


@dataclass(frozen=True)
class Stream:
    """A table's topic, and the tables that get it. The system events are one stream, `<controller>.system.*`."""

    topic: str
    publisher: str
    receivers: tuple[str, ...]


@dataclass(frozen=True)
class Flow:
    """The fields are the keys of `shmbus check --json`."""

    file: str
    bus: str
    tables: tuple[Outline, ...]
    topics: tuple[Stream, ...]
    warnings: tuple[str, ...]


def trace(topology: Topology) -> Flow:
    """Call with a checked topology."""
    tables, streams, offered = topology.tables, [], dict[str, str]()
    for table in tables:
        for topic, group in table.topics.items():
            offered |= group
            receivers = tuple(each.key for each in tables if _gets(each, each.patterns, group))
            streams.append(Stream(topic, table.key, receivers))
    outlines = tuple(map(_outline, tables))
    return Flow(topology.file, topology.bus, outlines, tuple(streams), tuple(_warnings(tables, offered)))


def _outline(table: AnyTable) -> Outline:
    via = dotted("dispatcher", table.via) if table.via else None
    return Outline(table.key, table.kind, table.name, table.detail, via, table.patterns, table.preview)


def _gets(table: AnyTable, patterns: tuple[str, ...], offered: Mapping[str, str]) -> bool:
    matches, lowest = matcher(patterns), severity_level(table.min_severity or "info")
    return any(matches(topic) and severity_level(severity) >= lowest for topic, severity in offered.items())


def _warnings(tables: list[AnyTable], offered: Mapping[str, str]) -> Iterator[str]:
    unsaid = [table.key for table in tables if table.has_unseen_topics and (table.role == "device" or not table.topics)]
    unseen = f", though {unsaid[0]} may publish it" if unsaid else ""
    whole = [f"{table.name}.**" for table in tables if table.role != "process" and table.topics]
    link_states = {f"{table.name}.{CONNECTED}" for table in tables if table.role == "device"}
    for table in tables:
        yield from table.warnings
        for pattern in table.patterns:
            if table.role == "producer" and pattern in link_states:
                advice = "trip on a value of the device that has a max_age"
                yield f"{table.key}: {pattern!r} stays true if the device's process is killed or suspended; {advice}"
            if _gets(table, (pattern,), offered) or pattern.startswith(ALARMS):
                continue
            if any(map(matcher((pattern,)), offered)):
                hint = f" with a severity of {table.min_severity} or more"
            else:
                takes_patterns = table.role not in ("producer", "device")
                hint = checks.suggestion(pattern, [*whole * takes_patterns, *offered]) or unseen
            yield f"{table.key}: {pattern!r} matches nothing that a table here publishes{hint}"
