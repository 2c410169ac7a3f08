"""Telling data rows from the rest: repeated headers, other tables, comments, totals and end marks."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile

from ...errors import InvalidArgument
from .captions import Captions, starts_with_axis, starts_with_word, warn_skipped
from .cells import Kind, is_datum, kind_of
from .header import names_all
from .names import fold, is_axis_name
from .options import Options
from .ragged import RaggedRows
from .records import Record, split_body
from .source import Source
from .table import Table

_TOTAL = re.compile(r"((grand|sub) ?)?totals?:?|(sum|summe|gesamt|average|mittelwert):?", re.IGNORECASE)
_END_MARK = re.compile(r"EOF|```\w*|\*\*\*.*\*\*\*")
_DIGITS = frozenset("0123456789")
_ROWS_SAMPLED = 100


def _signature(record: Record) -> tuple[str, ...]:
    return tuple(map(fold, record.cells[: record.width]))


class Body:
    """The part of a file below its header."""

    def __init__(self, source: Source, table: Table, signals: Sequence[str], options: Options) -> None:
        self._source = source
        self._options = options
        self._table = table
        self._header = header = table.header
        self._wanted = {fold(signal) for signal in signals}
        self._first_name = fold(header.cell(0))
        self._is_labview = self._first_name == "xvalue"
        self.trusts_short_rows = options.columns is not None

        same_header = _signature(header)

        def is_no_repeat(row: Record) -> bool:
            return fold(row.cell(0)) != self._first_name or row.width != header.width or _signature(row) != same_header

        block = list(takewhile(is_no_repeat, table.below[:_ROWS_SAMPLED]))
        self._has_axis = starts_with_axis(table, block)
        first_kinds = Counter(row.kind(0) for row in block)
        self._starts_with_text = not self._has_axis and first_kinds[Kind.TEXT] > first_kinds[Kind.VALUE]
        values = first_kinds[Kind.VALUE] + first_kinds[Kind.TIME]
        self._starts_with_values = self._has_axis or values > 2 * first_kinds[Kind.TEXT]
        self._labels = Counter(row.cell(0) for row in block)

        if (data_line := options.data_line) is None:
            self.captions = Captions(source, table, block, has_axis=self._has_axis).find()
        elif data_line > header.last_line or not table.has_header:
            self.captions = [row for row in table.below if row.line < data_line]
        else:
            raise source.refusal(header.line, f"`data_line` is {data_line}; it must be below this header")
        self.first_line = data_line or [header, *self.captions][-1].last_line + 1
        captions = [row for row in self.captions if not (data_line and row.has_data and row.width == table.width)]
        self._repeats = {_signature(row) for row in (*table.above, *captions) if not row.starts_with_data}
        self._repeats.add(same_header)
        self._repeat_starts = {signature[0] for signature in self._repeats}
        self._ragged = RaggedRows(source, table, self.first_line)

    def rows(self, lines: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
        """Each data row with its line number, with a cell for every column."""
        table, width = self._table, len(self._header.cells)
        numbered_header = self._header.starts_with_data
        rows = split_body(self._source, self._admitted(lines), table.separator, self.first_line, table.width)
        last_blank, heading = 0, None
        for line, cells in rows:
            if not cells or cells[0][:1] not in _DIGITS or numbered_header:
                row = Record(line, line, cells)
                if row.is_blank:
                    last_blank = line
                    continue
                if self._is_repeat(row):
                    heading = None
                    continue
                if heading is None and self._may_head_table(row, after_blank=last_blank == line - 1):
                    heading = row
                if not self._is_data(row):
                    continue
            if heading:
                if Record(line, line, cells).width == heading.width and line != heading.line:
                    raise self._other_table(heading)
                heading = heading if line == heading.line else None
            if len(cells) < width:
                if self._ragged.hides_gap(cells):
                    self._check_short_row(line, cells, rows)
                cells += [""] * (width - len(cells))
            elif len(cells) > width:
                self._ragged.check_surplus(Record(line, line, cells))
            yield line, cells

    def _admitted(self, lines: Iterator[str]) -> Iterator[str]:
        options = self._options
        if options.last_line:
            lines = islice(lines, options.last_line)
        if options.data_pattern is not None:  # A blank line in its place keeps the lines' numbers.
            lines = (line if options.admits(line) else "\n" for line in lines)
        return lines

    def _check_short_row(self, line: int, cells: list[str], rest: Iterator[tuple[int, list[str]]]) -> None:
        problem = f"the row has only {len(cells)} cells, and spaces do not show which is missing"
        # A last row is short because the file was cut.
        if not self.trusts_short_rows and any(Record(at, at, later).has_data for at, later in rest):
            advice = "export with another separator, or set `columns` to count cells from the left"
            raise self._source.refusal(line, f"{problem}; {advice}")
        self._source.warn_once("short row", line, f"{problem}; counting from the left")

    def _is_repeat(self, row: Record) -> bool:
        if fold(row.cell(0)) not in self._repeat_starts or (row.starts_with_data and not self._header.starts_with_data):
            return False
        return _signature(row) in self._repeats and (self._table.width > 1 or fold(row.cell(0)) == self._first_name)

    def _may_head_table(self, row: Record, *, after_blank: bool) -> bool:
        """Whether the row would be another table's header, if rows of its width follow."""
        if not self._starts_with_values or row.kind(0) is not Kind.TEXT or row.cell(0).startswith("#"):
            return False
        if fold(row.cell(0)) == self._first_name:
            return not row.has_data and len(row.filled) > 1
        return not self._is_labview and (after_blank or is_axis_name(row.cell(0))) and row.is_like_names

    def _other_table(self, header: Record) -> InvalidArgument:
        return self._source.refusal(
            header.line,
            f"another header starts here, with other columns; set `last_line` to {header.line - 1} to stop above it, "
            f"`header_line` to {header.line} to read its table, or `data_pattern` to pass over such rows",
        )

    def _is_data(self, row: Record) -> bool:
        label = row.first
        kind = kind_of(label)
        if is_datum(kind):
            return True
        if self._table.width > 1 and not row.has_data and self._is_other_header(row):
            raise self._other_table(row)
        if kind is not Kind.TEXT:
            return True
        if _END_MARK.fullmatch(label) and len(row.filled) == 1:
            return False
        if label.startswith("#") and self._is_comment(row):
            return False
        is_total = _TOTAL.fullmatch(label) and row.has_data and self._labels[label] <= 1
        if is_total or (self._has_axis and starts_with_word(row)):
            if not self._is_labview:  # It describes each segment in a block of such rows.
                warn_skipped(self._source, row)
            return False
        return True

    def _is_comment(self, row: Record) -> bool:
        if self._starts_with_text:
            return len(row.cells) < self._table.width
        # Spreadsheets in other languages have errors of their own, such as #VALEUR!.
        return bool(row.cell(0)) and not re.fullmatch(r"#\S+[!?]", row.cell(0))

    def _is_other_header(self, row: Record) -> bool:
        known = set(map(fold, self._header.filled))
        return len(known.intersection(map(fold, row.filled))) > 1 and (not self._wanted or names_all(row, self._wanted))
