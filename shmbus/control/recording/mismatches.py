"""Refusing a table whose rows do not belong under its header. Each refusal names the option that settles it."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

from .cells import Kind, is_datum, is_mostly_units
from .names import fold, is_axis_name, is_remark_name
from .records import Record
from .source import Source, quoted
from .table import ROWS_COMPARED, Table, usual_width

_SOLID = 0.8
_MOST_LAYERS = 8
_COLUMNS_COMPARED = 50


def refuse_false_header(source: Source, table: Table, signals: Mapping[str, int], numeric: Collection[str]) -> None:
    """A signal's name may also stand in a row of data, or in export details above the data or beside it."""
    header = table.header
    for signal, index in signals.items():
        if header.kind(index) is not Kind.TEXT:
            continue
        if _is_in_data(table, index, is_numeric=signal in numeric):
            problem = "stands in a row that looks like data, so it may not be the name of its column"
        elif (other := _fuller_header(table)) is not None:
            problem = f"stands here, but line {other.line} looks more like the header and does not name it"
        else:
            continue
        raise source.refusal(
            header.line,
            f"{quoted(signal)} {problem}; say which column it is with {_example(signal)}, "
            f"or set `header_line` to {header.line} if this is the header",
        )


def _example(signal: str) -> str:
    return f"`columns` = {{ {quoted(signal)} = N }}, counted from 1"


def _is_in_data(table: Table, index: int, *, is_numeric: bool) -> bool:
    header, rows = table.header, [row for row in table.below[:ROWS_COMPARED] if row.has_data]
    if not header.has_data or not rows:
        return header.has_data and not table.below

    def is_solid(column: int, *kinds: Kind) -> bool:
        return sum(row.kind(column) in kinds for row in rows) >= _SOLID * len(rows)

    def names_values(column: int) -> bool:
        kinds = Counter(row.kind(column) for row in rows)
        readings = kinds[Kind.VALUE] + kinds[Kind.TIME] + kinds[Kind.MARKER]
        holds_readings = readings > kinds[Kind.BLANK] and readings + kinds[Kind.BLANK] >= _SOLID * len(rows)
        return header.kind(column) is Kind.TEXT and holds_readings

    columns = range(min(header.width, _COLUMNS_COMPARED))
    numbers = [column for column in columns if is_datum(header.kind(column)) and fold(header.cell(column)) != "no"]
    if not any(is_datum(rows[0].kind(column)) for column in numbers) or names_values(0):
        return False
    before = table.above[-1] if table.above and table.above[-1].last_line + 1 == header.line else None
    if before and before.kind(index) is Kind.TEXT and names_values(index):
        before = None  # It is a detail, with a word where the data has numbers.
    if before and before.width == header.width and all(is_datum(before.kind(column)) for column in numbers):
        return True
    # An empty column sets a block of details apart from the data beside it.
    gaps = [column for column in columns if not header.cell(column) and is_solid(column, Kind.BLANK)]
    if header.kind(0) is Kind.TEXT and any(index < gap < numbers[-1] for gap in gaps):
        return True
    if names_values(index) or any(map(names_values, columns)):
        return False
    recurs = any(row.cell(index) == header.cell(index) for row in rows)
    return is_numeric or recurs or header.starts_with_data or not is_solid(index, Kind.TEXT)


def _fuller_header(table: Table) -> Record | None:
    header, width = table.header, usual_width(table.below)
    if is_axis_name(header.cell(0)):
        return None
    for row in table.below[:ROWS_COMPARED]:
        if row.starts_with_data:
            break
        if row.is_like_names and len(row.filled) == row.width == width:
            signs = [is_axis_name(row.cell(0)), header.has_data, header.width > width]
            if header.width < width or sum(signs) > 1:
                return row
    return None


def refuse_layers(source: Source, table: Table, first_line: int) -> None:
    """Some files mix rows of several kinds, each with its own header, and tell them apart by how they start."""
    rows = [row for row in table.below if row.line >= first_line and row.has_data]
    # A few rows with no time, above all the others, are captions or first readings.
    leading = next((at for at, row in enumerate(rows) if not row.indent), 0)
    rows = rows[leading:] if 2 * leading < len(rows) else rows
    near = [*table.above[-_MOST_LAYERS:], *[table.header] * table.has_header, *table.below[:_MOST_LAYERS]]
    headers = [row for row in near if row is table.header or (row.is_like_names and row.line < first_line)]
    if len(headers) < 2:
        return
    tags = {row.cell(0) for row in rows} & {header.cell(0) for header in headers if not header.starts_with_data}

    def start(row: Record) -> tuple[int, str]:
        return row.indent, row.cell(0) if row.cell(0) in tags else ""

    widths = Counter((start(row), row.width) for row in rows)
    starts = {each for each, _ in widths}
    layers = {start(header): header for header in headers if start(header) in starts}
    own = table.header if table.has_header else max(layers.values(), key=lambda row: row.line, default=None)
    if own is None or start(own) not in starts:
        return
    named = (own.width, own.width - is_remark_name(own.cell(own.width - 1)))
    for key, other in layers.items():
        names_groups = other.line < own.line and other.indent > own.indent
        # Under a row of captions, a reading with no time is indented too, but it is as wide as the rest.
        overflows = any(each == key and width > own.width for each, width in widths)
        has_own_width = other.width not in named and (overflows or (widths[key, other.width] and not names_groups))
        has_own_shape = key[1] or other.indent < own.indent or has_own_width
        if key != start(own) and has_own_shape and other.width > own.indent and not other.has_data:
            stranger = next(row for row in rows if start(row) == key)
            raise source.refusal(
                stranger.line,
                f"this row belongs to the header on line {other.line}, and others to that on line {own.line}; "
                f"choose rows by how they start, as `data_pattern` = '{_pattern(own, table.separator, tags)}' "
                f"does for line {own.line}",
            )


def _pattern(header: Record, separator: str, tags: Collection[str]) -> str:
    mark = "\\t" if separator == "\t" else re.escape(separator)
    quote = '"?' if header.text.startswith('"') else ""
    if header.cell(0) and header.cell(0) in tags:
        return f"{quote}{re.escape(header.cell(0)).encode('ascii', 'backslashreplace').decode()}{quote}{mark}"
    if header.text.startswith(separator * header.indent) and not quote:
        return f"{mark * header.indent}[^{mark}]"
    return f'[" ]*{mark}' * header.indent + f'[" ]*[^" {mark}]'


def check_spare_names(
    source: Source, table: Table, captions: Sequence[Record], signals: Mapping[str, int], *, all_columns: bool
) -> None:
    """With more names than any row has cells, either the last columns are empty or a name holds the separator."""
    header, first_line = table.header, [table.header, *captions][-1].last_line + 1
    rows = [row for row in table.below if row.line >= first_line]
    count = max((len(row.cells) for row in [row for row in rows if row.has_data] or rows), default=header.width)
    spare = [index for index in range(count, header.width) if not is_remark_name(header.cell(index))]
    if not spare or any(row.width == header.width and row.has_data for row in captions):
        return
    # The second column has only one name before it, so no name there can have been split.
    movable = [signal for signal, index in signals.items() if index > 1]
    problem = f"the header has {header.width} names but the rows have {count} cells"
    if movable and (table.separator == " " or _shows_split_name(table, header.width - count, signals)):
        raise source.refusal(
            header.line,
            f"{problem}, so a name holds {table.separator!r}; quote that name, "
            f"or say which column each signal is with {_example(movable[0])}",
        )
    if movable or all_columns:
        advice = f"if a name holds {table.separator!r}, quote it or set `columns`"
        source.warn_once("spare names", header.line, f"{problem}; taking the last columns to be empty, but {advice}")


def _shows_split_name(table: Table, spare: int, signals: Iterable[str]) -> bool:
    """A bracket left open, a unit on its own, or a space after just as many separators as are too many."""
    names = table.header.filled
    if any(name.count("(") > name.count(")") or name.count("[") > name.count("]") for name in names):
        return True
    spaced = table.header.text.count(table.separator + " ")
    units = sum(
        is_mostly_units([name]) for name in names[1:] if len(fold(name)) > 1 and fold(name) not in map(fold, signals)
    )
    return spare in (spaced, units) and spare < len(names) - 1
