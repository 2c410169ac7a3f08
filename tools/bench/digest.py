"""A whole run in the few tables that the docs show: shmbus beside its peers, and each target."""

from collections.abc import Iterator, Mapping, Sequence

from .harness import Outcome, Target
from .report import number

_PEERS = ("kickmsg", "iceoryx2", "pyzmq", "Pipe", "faster-fifo", "Queue")
# A row's words, its comparison, and the figures in it: ours first.
_BESIDE_PEERS = (
    ("Stream, 64 bytes", "stream", "shmbus", *_PEERS),
    ("Stream, a dict", "fields", "shmbus, dict", "kickmsg, msgpack"),
    ("Stream, a typed record", "fields", "shmbus, type=", "kickmsg, msgspec"),
    ("Stream, 4 KiB", "4k", "shmbus", *_PEERS[:3]),
    ("Stream, 1 MiB", "1m", "shmbus", *_PEERS[:3]),
    ("Stream, arrays of 6 floats", "pose", "shmbus", "kickmsg"),
    ("Round trip, awake", "spin", "shmbus", "kickmsg", "iceoryx2"),
    ("Round trip, both asleep", "sleep", "shmbus", "kickmsg", *_PEERS[2:]),
    ("Latency, spinning, p50", "latency", "shmbus, spin, p50", "kickmsg, p50", "iceoryx2, p50"),
    ("Latency, spinning, p99", "latency", "shmbus, spin, p99", "kickmsg, p99", "iceoryx2, p99"),
    ("Latency, asleep, p50", "latency", "shmbus, p50", "kickmsg, asleep, p50", "pyzmq, p50", "Pipe, p50"),
    ("Latency, asleep, p99", "latency", "shmbus, p99", "kickmsg, asleep, p99", "pyzmq, p99", "Pipe, p99"),
    ("A pooled frame's arrival", "frame", "shmbus, pooled, arrival", "kickmsg, arrival", "iceoryx2, arrival"),
    ("An unpooled frame's arrival", "frame", "shmbus, unpooled, arrival", "kickmsg, arrival", "iceoryx2, arrival"),
)
_HEADINGS = {  # by the first comparison under each
    "stream": "Speed",
    "fanout": "Scale and footprint",
    "sysevent": "Patterns and the controller",
    "record": "Links, devices and the page",
}


def digest(outcomes: Sequence[Outcome]) -> str:
    by_key = {outcome.comparison.key: outcome for outcome in outcomes}
    return "\n".join([*_beside_peers(by_key), *(line for outcome in outcomes for line in _targets(outcome))]) + "\n"


def _beside_peers(by_key: Mapping[str, Outcome]) -> Iterator[str]:
    yield from ("### Beside the peers", "", _row("", "shmbus", *_PEERS), "|---|" + "--:|" * (len(_PEERS) + 1))
    for words, key, *names in _BESIDE_PEERS:
        medians = by_key[key].medians()
        figures = {name.partition(",")[0]: number(medians[name]) for name in names}
        yield _row(f"{words}, {by_key[key].comparison.unit}", *(figures.get(each, "") for each in ("shmbus", *_PEERS)))


def _targets(outcome: Outcome) -> Iterator[str]:
    comparison, medians = outcome.comparison, outcome.medians()
    if heading := _HEADINGS.get(comparison.key):
        yield from ("", f"### {heading}", "", _row("", "", "Figure", "Ratio", "Target"), "|---|---|--:|---|---|")
    shown: Sequence[Target | str] = comparison.targets or [*medians] * (comparison.key != "latency")
    for place, each in enumerate(shown):
        name = each if isinstance(each, str) else each.subject
        verdict = ("", "") if isinstance(each, str) else _verdict(outcome, each)
        yield _row("" if place else comparison.title, name, f"{number(medians[name])} {comparison.unit}", *verdict)


def _verdict(outcome: Outcome, target: Target) -> tuple[str, str]:
    ratio = f"{outcome.measured(target):.2f}× {target.baseline}" if target.baseline else ""  # noqa: RUF001
    bound = f"{'≥' if target.sense == '>=' else '≤'} {target.bound:g}"
    return ratio, bound if outcome.is_met(target) else f"{bound}, **missed**"


def _row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"
