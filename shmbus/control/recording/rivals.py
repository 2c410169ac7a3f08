"""Choosing the header when several rows name the signals."""

from collections.abc import Sequence

from .cells import is_mostly_units, is_unit
from .names import fold, is_axis_name, is_remark_name, readable, spellings
from .records import Record
from .table import ROWS_COMPARED, usual_width

_MOST_RIVALS = 20


def choose(records: Sequence[Record], candidates: Sequence[int], signals: Sequence[str]) -> list[int]:
    """The header among the rows that name every signal; or several, if the evidence is divided."""
    chosen = candidates[0]
    for at in candidates[1:]:
        if _supersedes(records[at], records[chosen], records[at + 1 : at + 1 + ROWS_COMPARED]):
            chosen = at
    # Export details may name the signals too, but rows with values stand between those and the header.
    words = [not _has_values(row) for row in records[: candidates[-1] + 1]]
    rivals = [at for at in candidates if all(words[min(at, chosen) : max(at, chosen) + 1])]
    places = {at: _places(records[at], signals) for at in rivals} if len(rivals) > 1 else {}
    if len(set(places.values())) < 2:
        return [chosen]
    if len(rivals) > _MOST_RIVALS:
        return rivals

    above, lowest = records[rivals[-2]], records[rivals[-1]]
    if lowest.line - above.last_line > rivals[-1] - rivals[-2] and not is_mostly_units(lowest.filled):
        return rivals[-1:]  # a blank line sets export details apart, but hardly a header from its units

    width = usual_width(records[rivals[-1] + 1 :])
    rivals = [at for at in rivals if not any(_lists(records[at], records[later]) for later in rivals if later > at)]
    # The last columns may be empty, so the longest row is not too wide if it also stands nearest the data.
    rivals = [at for at in rivals if _fits(records[at], width) or at == chosen == rivals[-1]] or rivals
    evidence = {at: _evidence(records[at], signals, width) for at in rivals}
    best = [at for at in rivals if not any(_outweighs(other, evidence[at]) for other in evidence.values())]
    earlier, last = records[best[0]], records[best[-1]]
    is_set_apart = last.line - earlier.last_line > best[-1] - best[0] and len({evidence[at] for at in best}) == 1
    return best[-1:] if is_set_apart or len({places[at] for at in best}) == 1 else best


def _has_values(row: Record) -> bool:
    """In front of names, "No" is short for number, and no truth value."""
    return Record(0, 0, row.cells[1:]).has_data if fold(row.cell(0)) == "no" else row.has_data


def _supersedes(later: Record, earlier: Record, below: Sequence[Record]) -> bool:
    if _has_values(later) != _has_values(earlier):
        # Some names are numbers. Such a header still beats a detail that is too narrow for the data.
        is_header = not later.first[0].isdigit() and earlier.width < usual_width(below) <= later.width
        return _has_values(earlier) or is_header
    repeated = set(map(fold, later.filled)) == set(map(fold, earlier.filled))
    return not repeated and not _has_values(later) and len(later.filled) >= len(earlier.filled)


def _lists(row: Record, header: Record) -> bool:
    """Whether the row is a label and then some of the header's names, as in "Channels, flow, level"."""
    label, *listed = map(fold, row.filled)
    names = set(map(fold, header.filled))
    return label not in names and not is_axis_name(label) and names.issuperset(listed)


def _fits(row: Record, width: int) -> bool:
    return row.width >= width and all(map(is_remark_name, row.cells[width:]))


def _places(row: Record, signals: Sequence[str]) -> frozenset[tuple[str, int]]:
    wanted = set(map(fold, signals))
    return frozenset((name, index) for index in range(row.width) for name in spellings(row.cell(index)) & wanted)


def _evidence(row: Record, signals: Sequence[str], width: int) -> tuple[int, ...]:
    """Signs of a header: the user's very spelling, names that differ and are no units, and a time in front."""
    wanted = set(map(fold, signals))
    above_data = filter(None, map(row.cell, range(width or row.width)))
    names = {cell for cell in above_data if fold(cell) in wanted or not is_unit(cell)}
    return len(set(signals).intersection(map(readable, row.filled))), len(names), is_axis_name(row.cell(0))


def _outweighs(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return one != other and all(mine >= theirs for mine, theirs in zip(one, other, strict=True))
