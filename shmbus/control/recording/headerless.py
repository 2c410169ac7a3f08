"""Finding the data in a file whose columns the user has named, so that it needs no header."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from .cells import Kind, is_datum, kind_of
from .options import Options
from .records import Head, Record, split_head
from .source import Source, quoted
from .table import ROWS_COMPARED, Table

_ONE_NUMBER = re.compile(r"\s*[-+]?\d+(,\d+)?\s*")
_CELLS_COMPARED = 20


def table_without_header(source: Source, head: Head, separators: Sequence[str], options: Options) -> Table:
    first_line = options.data_line or 1
    lines = [line if at >= first_line and options.admits(line) else "\n" for at, line in enumerate(*head)]
    separator = options.separator or _separator(source, Head(lines, head.first_line), separators, options)
    records = split_head(head, separator)
    rows = [row for row in records if row.line >= first_line and options.admits(row.text)]
    if not rows:
        raise source.refusal(None, "there are no data rows near its start; check `data_line` and `data_pattern`")
    typical = _typical(rows)
    count = Counter(len(row.cells) for row in typical).most_common(1)[0][0]
    if not options.data_line:
        rows = _from_first_data(source, rows, typical, count)

    last = max(options.names)
    if last >= (most := max(len(row.cells) for row in rows)):
        raise source.refusal(
            rows[0].line,
            f"`columns` puts {quoted(options.names[last])} in column {last + 1}, but the rows end at column {most}; "
            "correct it, or set `separator`",
        )
    width = max(count, last + 1) if isinstance(options.columns, Mapping) else len(options.columns or ())
    start = rows[0].line
    header = Record(start - 1, start - 1, [options.names.get(index, "") for index in range(width)])
    return Table(separator, [row for row in records if row.line < start], header, rows, has_header=False)


def _typical(rows: Sequence[Record]) -> Sequence[Record]:
    """The last rows of the head, which are the least likely to be titles."""
    return [row for row in rows[-ROWS_COMPARED:] if row.has_data] or rows[-ROWS_COMPARED:]


def _separator(source: Source, head: Head, separators: Sequence[str], options: Options) -> str:
    splitting = {}
    for separator in separators:
        rows = _typical(split_head(head, separator))
        if 2 * sum(len(row.cells) > 1 for row in rows) > len(rows):
            splitting[separator] = rows
    commas = splitting.get(",", ())
    if commas and max(options.names) == 0 and all(_ONE_NUMBER.fullmatch(row.text) for row in commas):
        if options.decimal is None:
            problem = f"{quoted(commas[0].text.strip())} may be one number or two; set `decimal` or `separator`"
            raise source.refusal(commas[0].line, problem)
        return "\t" if options.decimal == "," else ","
    has_other = "|" in splitting or (" " in splitting and _holds_only_data(splitting[" "]))
    if commas and (
        len(splitting) > 1 if options.decimal == "," else has_other and not _holds_only_data(commas)
    ):  # The commas are decimal marks.
        del splitting[","]
    return next(iter(splitting), "\t")


def _holds_only_data(rows: Sequence[Record]) -> bool:
    only_data = sum(Kind.TEXT not in map(kind_of, row.cells[:_CELLS_COMPARED]) for row in rows)
    return 2 * only_data > len(rows)


def _from_first_data(source: Source, rows: list[Record], typical: Sequence[Record], count: int) -> list[Record]:
    starts_with_values = 2 * sum(is_datum(row.kind(0)) for row in typical) > len(typical)
    for at, row in enumerate(rows):
        has_readings = row.has_data or all(kind_of(cell) is Kind.MARKER for cell in row.filled)
        if not has_readings or (starts_with_values and row.kind(0) is Kind.TEXT):
            continue
        if len(row.cells) >= count:
            return rows[at:]
        if row.starts_with_data:
            problem = f"this row has {len(row.cells)} cells and most have {count}, so it may be data or a title"
            raise source.refusal(row.line, f"{problem}; set `data_line` to the first line of data")
    raise source.refusal(rows[0].line, "no numbers or times show where the data starts; set `data_line` or `separator`")
