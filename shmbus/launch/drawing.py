"""A topology's flow as text: a tree, or a Mermaid chart."""

import re
from collections import defaultdict
from collections.abc import Iterator

from ..control.recording.converter import Reading
from ..control.recording.source import quoted
from ..control.recording.survey import Preview
from ..text import printable
from .flow import Flow, Outline

_IN_ASCII = str.maketrans({"├": "|", "│": "|", "└": "`", "─": "-", "→": "->", "←": "<-"})


def as_tree(flow: Flow, *, in_ascii: bool) -> str:
    branches = [(_heading(table), list(_leaves(flow, table))) for table in flow.tables]
    lines = [f"{flow.file}, on bus {flow.bus!r}"]
    for number, (heading, leaves) in enumerate(branches, 1):
        fork, stem = ("└── ", "    ") if number == len(branches) else ("├── ", "│   ")
        lines.append(fork + heading)
        lines += [f"{stem}{'└' if index == len(leaves) else '├'}── {leaf}" for index, leaf in enumerate(leaves, 1)]
    tree = "\n".join(map(printable, lines))
    return tree.translate(_IN_ASCII) if in_ascii else tree


def _heading(table: Outline) -> str:
    facts = [table.detail, f"via {table.via}" if table.via else ""]
    return f"{table.key}  {', '.join(filter(None, facts))}".rstrip()


def _leaves(flow: Flow, table: Outline) -> Iterator[str]:
    for stream in flow.topics:
        if stream.publisher == table.key:
            yield f"{stream.topic} → {', '.join(stream.receivers) or 'nobody here'}"
    if table.subscribes:
        yield f"← {' '.join(table.subscribes)}"
    if table.recording:
        yield from _recording(table.recording)


def _recording(preview: Preview) -> Iterator[str]:
    header = f"header on line {preview.header_line}" if preview.header_line else "no header"
    yield f"{header}, data from line {preview.data_line}, separator {preview.separator!r}"
    for signal in preview.signals:
        heading = f" ({quoted(signal.heading)})" if signal.heading and signal.heading != signal.name else ""
        yield f"{signal.name} ← column {signal.column}{heading}: {', '.join(map(_reading, signal.first_values))}"


def _reading(value: Reading) -> str:
    if value is None:
        return "missing"
    return quoted(value) if isinstance(value, str) else str(value).lower()


def as_mermaid(flow: Flow) -> str:
    ids = {table.key: f"n{number}" for number, table in enumerate(flow.tables)}
    routes = {table.key: table.via for table in flow.tables if table.via}
    lines = [f'{ids[table.key]}["{_label(table.key)}"]' for table in flow.tables]
    lines += [f"{ids[controller]} --> {ids[dispatcher]}" for controller, dispatcher in routes.items()]
    edges = defaultdict[tuple[str, str], list[str]](list)
    for stream in flow.topics:
        for receiver in stream.receivers:
            edges[routes.get(stream.publisher, stream.publisher), receiver].append(_label(stream.topic))
    lines += [f'{ids[sender]} -->|"{"<br>".join(topics)}"| {ids[to]}' for (sender, to), topics in edges.items()]
    return "\n    ".join(["flowchart LR", *lines])


def _label(text: str) -> str:
    """Whatever Mermaid could take for its own syntax, or for HTML, becomes an entity."""
    return re.sub(r"[^\w. -]", lambda match: f"#{ord(match[0])};", text)
