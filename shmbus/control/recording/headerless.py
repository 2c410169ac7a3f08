"""Finding the data in a file whose columns the user has named, so that it needs no header."""

from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import mean, median

from .cells import Kind, kind_of, number
from .first_row import from_first_data
from .options import Options
from .records import Head, Record, split_head
from .source import Source, quoted
from .table import ROWS_COMPARED, Table

_CELLS_COMPARED = 20


def table_without_header(source: Source, head: Head, separators: Sequence[str], options: Options) -> Table:
    separator = options.separator or _separator(source, head, separators, options)
    records = split_head(head, separator)
    rows = _admitted(records, options)
    if not rows:
        raise source.refusal(None, "there are no data rows near its start; check `data_line` and `data_pattern`")
    typical = _typical(rows)
    count = Counter(len(row.cells) for row in typical).most_common(1)[0][0]
    if not options.data_line:
        rows = from_first_data(source, rows, typical, count, options.names)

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


def _admitted(records: Sequence[Record], options: Options) -> list[Record]:
    return [row for row in records if row.line >= (options.data_line or 1) and options.admits(row.text)]


def _typical(rows: Sequence[Record]) -> Sequence[Record]:
    """The last rows of the head, which are the least likely to be titles."""
    return [row for row in rows[-ROWS_COMPARED:] if row.has_data] or rows[-ROWS_COMPARED:]


def _separator(source: Source, head: Head, separators: Sequence[str], options: Options) -> str:
    splitting = {}
    for separator in separators:
        rows = _typical(_admitted(split_head(head, separator), options))
        if 2 * sum(len(row.cells) > 1 for row in rows) > len(rows):
            splitting[separator] = rows
    commas = splitting.get(",", ())
    if commas and max(options.names) == 0 and all(number(row.text.strip(), ",") is not None for row in commas):
        if options.decimal is None:
            problem = f"{quoted(commas[0].text.strip())} may be one number or two; set `decimal` or `separator`"
            raise source.refusal(commas[0].line, problem)
        return "\t" if options.decimal == "," else ","
    words = {separator: _share_of_words(rows) for separator, rows in splitting.items()}
    if commas and (
        len(splitting) > 1
        if options.decimal == ","
        else words.get("|", 2) <= words[","] or words.get(" ", 2) < words[","]
    ):  # The commas are decimal marks.
        del splitting[","]
    return next(iter(splitting), "\t")


def _share_of_words(rows: Sequence[Record]) -> float:
    """In the usual row. A wrong separator leaves cells that are neither numbers nor times."""
    return median(mean(map(_is_word, row.cells[:_CELLS_COMPARED])) for row in rows)


def _is_word(cell: str) -> bool:
    kind = kind_of(cell)
    # A time is known by its start, so further cells may cling to it. Only a fraction of a second belongs there.
    return kind is Kind.TEXT or (kind is Kind.TIME and "," in cell and not cell.partition(",")[2].isdecimal())
