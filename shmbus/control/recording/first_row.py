"""Where the data starts when no header shows it: at the first row like the rest. A doubt is reported."""

from collections import Counter
from collections.abc import Collection, Sequence

from .cells import Kind, is_datum
from .records import Record
from .source import Source
from .table import ROWS_COMPARED

_COLUMNS_COMPARED = 20
_ADVICE = "set `data_line` to the first line of data"


def from_first_data(
    source: Source, rows: list[Record], typical: Sequence[Record], count: int, named: Collection[int]
) -> list[Record]:
    """`typical` rows are surely data, and most have `count` cells. `named` holds the columns that are read."""
    usual = _usual_kinds(typical, {*range(min(count, _COLUMNS_COMPARED)), *sorted(named)[:_COLUMNS_COMPARED]})
    labels = Counter(row.cell(0) for row in rows if row.has_data)

    def misfits(row: Record) -> set[int]:
        odd = {index for index, kind in usual.items() if row.kind(index) not in (kind, Kind.BLANK, Kind.MARKER)}
        return odd | {0} if _heads_numbers(row) and not any(map(_heads_numbers, typical[1:])) else odd

    def has_own_label(row: Record) -> bool:
        is_label = row.kind(0) is Kind.TEXT and 2 * sum(bool(each.cell(0)) for each in typical) > len(typical)
        return is_label and labels[row.cell(0)] <= row.has_data

    doubt = None
    for at, row in enumerate(rows):
        if row.text.startswith("#") and (row.kind(0) is Kind.TEXT or row.text[1:2] == " "):
            continue
        odd = misfits(row)
        is_numbered = row.has_data and not (0 in odd and _heads_numbers(row) and len(odd) == row.width)
        may_be_data = is_numbered or (bool(labels) and not odd and not has_own_label(row))
        if may_be_data and 0 not in odd and len(row.cells) >= count:
            if has_own_label(row):
                later = (each for each in rows[at + 1 : -1][:ROWS_COMPARED] if each.is_like_names and misfits(each))
                if names := next(filter(has_own_label, later), None):
                    problem = f"this row may be data, or a detail above a header on line {names.line}"
                    raise source.refusal(row.line, f"{problem}; {_ADVICE}")
            if doubt or odd or has_own_label(row):
                choice = f"starting on line {row.line}" if doubt else "taking it for data"
                problem = f"this row may be data or a title; {choice}"
                source.warn_once("first row", (doubt or row).line, f"{problem}. To be sure, {_ADVICE}")
            return rows[at:]
        if is_numbered and row.starts_with_data and len(row.cells) < count:
            problem = f"this row has {len(row.cells)} cells and most have {count}, so it may be data or a title"
            raise source.refusal(row.line, f"{problem}; {_ADVICE}")
        if len(odd) > 1 and not is_numbered and 0 in usual:
            doubt = None  # A row of names: what stands above it is no data.
        elif len(row.cells) > min(named) and (row.has_data or 0 not in odd or count == 1):
            doubt = doubt or row
    raise source.refusal(rows[0].line, "no numbers or times show where the data starts; set `data_line` or `separator`")


def _heads_numbers(row: Record) -> bool:
    """Whether it starts with a name for a count that is also a truth value, or a missing reading."""
    return row.cell(0).lower() in ("no", "#")


def _usual_kinds(typical: Sequence[Record], columns: Collection[int]) -> dict[int, Kind]:
    """The columns that hold mostly numbers, or mostly times."""
    commonest = {index: Counter(row.kind(index) for row in typical).most_common(1)[0] for index in columns}
    return {index: kind for index, (kind, rows) in commonest.items() if is_datum(kind) and 2 * rows > len(typical)}
