"""Finding the separator and the row of column names."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from itertools import islice

from .cells import is_unit, trim
from .headerless import table_without_header
from .names import fold, is_undecoded, spellings
from .options import Options
from .records import Head, Record, split_head
from .rivals import choose
from .source import Source
from .table import ROWS_COMPARED, Table

HEAD_LINES = 1000
HEAD_CHARACTERS = 2 << 20

_LINES_KEPT_ABOVE = 100
_SEPARATORS = ("\t", ";", ",", "|", " ")
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^"\r\n])"?[,;\t]*\s*', re.IGNORECASE)


def find_table(source: Source, signals: Sequence[str], options: Options) -> Table:
    """The table whose header names the signals; failing that, the likeliest table, for the error to list."""
    head = _read_head(source, options)
    lines = head.lines
    separators: Sequence[str] = _SEPARATORS
    if declared := head.first_line == 1 and _DECLARED_SEPARATOR.fullmatch(lines[0]):
        separators, lines[0] = declared[1] + "".join(_SEPARATORS).replace(declared[1], ""), "\n"
    if options.separator:
        separators = options.separator
    elif not declared:
        # A separator that never occurs still stands for a file of one column.
        separators = [mark for mark in separators if mark == "\t" or any(mark in line for line in lines)]

    if options.columns is not None and not options.header_line:
        return table_without_header(source, head, separators, options)

    wanted = set(map(fold, signals)) - set(map(fold, options.names.values()))
    divided: dict[str, list[int]] = {}
    named: list[Table] = []
    unnamed: list[Table] = []
    for separator in separators:
        if separator == " " and any(table.is_plausible() for table in named + unnamed):
            continue
        records = split_head(head, separator)
        if options.header_line:
            by_shape = next((at for at, row in enumerate(records) if row.line == options.header_line), None)
            by_name = by_shape if by_shape is not None and names_all(records[by_shape], wanted) else None
        else:
            candidates = _rows_naming(records, wanted)
            best = choose(records, candidates, signals) if candidates else []
            by_name = next(iter(best), None)
            # With a wrong separator every cell is text, which is slow to weigh.
            is_found = any(len(table.header.filled) > 1 and table.is_plausible() for table in named)
            by_shape = None if is_found else _header_by_shape(records)
            divided[separator] = [records[at].line for at in best]
        for at, tables in ((by_name, named), (by_shape, unnamed)):
            if at is not None:
                below = [row for row in records[at + 1 :] if options.admits(row.text)]
                table = Table(separator, records[:at], records[at], below)
                if separator != " " or options.separator or table.is_plausible():
                    tables.append(table)

    # A title that happens to be a signal's name is no header when a wider table follows.
    if any(table.is_plausible() and table.separator != " " for table in unnamed) and not options.header_line:
        named = [table for table in named if not _is_title(table, unnamed)]
    if not named and not unnamed:
        raise source.refusal(
            options.header_line,
            f"no row of column names found in the first {HEAD_LINES} lines; "
            "set `header_line` to its line, or name the columns with `columns` if there is none",
        )
    table = max(named or unnamed, key=_merit)
    if named and len(rivals := divided.get(table.separator, [])) > 1:
        raise source.refusal(
            rivals[0],
            f"lines {' and '.join(map(str, rivals[:5]))} could each be the header, and put the signals in different "
            "columns; set `header_line` to the right one",
        )
    return table


def _merit(table: Table) -> tuple[bool, bool, float, int]:
    wide = table.header.width > 1 and table.fit() > 0
    has_data = any(row.has_data for row in table.below[:ROWS_COMPARED])
    return table.is_plausible(), wide or has_data, table.fit(), -table.header.line


def _is_title(table: Table, others: Sequence[Table]) -> bool:
    """Whether its header is a lone word: neither that of a plausible table, nor indented below one's."""
    header = table.header
    return len(header.filled) == 1 and not any(
        other.is_plausible()
        and (
            other.header is header
            or (header.indent and other.separator == table.separator and other.header.line < header.line)
        )
        for other in others
    )


def _read_head(source: Source, options: Options) -> Head:
    """Where an option says that the table starts, the head may start, however far down that is."""
    start = options.header_line or (options.columns is not None and options.data_line) or 1
    passed_over = max(0, start - 1 - _LINES_KEPT_ABOVE)
    head: list[str] = []
    characters = 0
    with closing(source.lines()) as lines:
        for number, line in enumerate(islice(lines, options.last_line), 1):
            if number > passed_over:
                head.append(line)
                characters += len(line) if number >= start else 0
            if len(head) == HEAD_LINES or characters > HEAD_CHARACTERS:
                break
    if passed_over and passed_over + len(head) < start:
        raise source.refusal(None, f"it ends before line {start}; check `header_line` and `data_line`")
    if not any(trim(line) for line in head):
        raise source.refusal(None, "it is empty; export it again, with a row of column names and the data below")
    return Head(head, passed_over + 1)


def names_all(record: Record, wanted: set[str]) -> bool:
    """Whether the row holds every one of the folded names."""
    whole = "\1".join(record.cells)
    if not is_undecoded(whole) and not all(map(fold(whole).__contains__, wanted)):  # Far quicker, on a wide row.
        return False
    return bool(wanted) and wanted <= {spelling for cell in record.filled for spelling in spellings(cell)}


def _rows_naming(records: Sequence[Record], wanted: set[str]) -> list[int]:
    """The rows that name every signal, down to the data of the first that could be a header."""
    found: list[int] = []
    data_rows, has_header = 0, False
    for at, record in enumerate(records if wanted else ()):
        if names_all(record, wanted):
            found.append(at)
            has_header |= not record.has_data and len(record.filled) > 1
        elif found and record.starts_with_data and record.width > record.indent + 1:
            data_rows += 1
            if has_header or data_rows > ROWS_COMPARED:
                break
    return found


def _header_by_shape(records: Sequence[Record]) -> int | None:
    """The row of words, above the data, that looks most like names."""
    if not records:
        return None
    data = [record for record in records[-ROWS_COMPARED:] if record.has_data]
    data = [record for record in data if record.starts_with_data] or data
    usual = Counter(len(record.filled) for record in data or records).most_common(1)[0][0]
    wide = (at for at, record in enumerate(records) if 2 * len(record.filled) > usual or len(record.filled) > 1)
    words: list[int] = []
    labelled_data_follows = None
    for at in wide:
        record = records[at]
        if not record.has_data:
            words.append(at)
        elif words and record.starts_with_data:
            return _most_like_names(records, words, usual)
        elif words and labelled_data_follows is None and len(record.filled) >= usual:
            labelled_data_follows = list(words)
    if labelled_data_follows:
        return _most_like_names(records, labelled_data_follows, usual)
    return words[0] if words and not data else None


def _most_like_names(records: Sequence[Record], candidates: Sequence[int], usual: int) -> int:
    def likeness(at: int) -> tuple[bool, int, int]:
        record = records[at]
        names = {cell for cell in record.filled if not is_unit(cell)}
        starts_scope_channels = record.cell(0) == record.cell(2) == "Name"
        return starts_scope_channels, min(len(names), usual), at

    return max(candidates, key=likeness)
