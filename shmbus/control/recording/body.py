"""Telling data rows from the rest: repeated headers, other tables, comments, totals and end marks."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile, tee

from ...errors import InvalidArgument
from .captions import Captions, starts_with_axis, starts_with_word, warn_skipped
from .cells import Kind, is_datum, kind_of
from .header import names_all
from .names import fold, is_axis_name
from .options import Options
from .ragged import RaggedRows
from .records import Record, split_body
from .source import Source, quoted
from .table import Table

_TOTAL = re.compile(r"((grand|sub) ?)?totals?:?|(sum|summe|gesamt|average|mittelwert):?", re.IGNORECASE)
_STATISTIC = re.compile(r"(min(imum)?|max(imum)?|mean|median|avg|std\.? ?(dev)?|count)[.:]?", re.IGNORECASE)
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

        same_header = _signature(header)

        def is_no_repeat(row: Record) -> bool:
            return fold(row.cell(0)) != self._first_name or row.width != header.width or _signature(row) != same_header

        block = list(takewhile(is_no_repeat, table.below[:_ROWS_SAMPLED]))
        self._has_axis = starts_with_axis(table, block)
        first_kinds = Counter(row.kind(0) for row in block)
        self._starts_with_text = not self._has_axis and first_kinds[Kind.TEXT] > first_kinds[Kind.VALUE]
        values = first_kinds[Kind.VALUE] + first_kinds[Kind.TIME]
        self._starts_with_values = self._has_axis or values > 2 * first_kinds[Kind.TEXT]
        self._axis_kind = Kind.TIME if first_kinds[Kind.TIME] > first_kinds[Kind.VALUE] else Kind.VALUE
        self._has_values = any(row.has_data for row in block)
        self._labels = Counter(row.cell(0) for row in block)

        if (data_line := options.data_line) is None:
            self.captions = Captions(source, table, block, has_axis=self._has_axis).find()
        elif data_line > header.last_line or not table.has_header:
            self.captions = [row for row in table.below if row.line < data_line]
        else:
            raise source.refusal(header.line, f"`data_line` is {data_line}; it must be below this header")
        self.first_line = data_line or [header, *self.captions][-1].last_line + 1
        captions = [row for row in self.captions if not (data_line and row.has_data and row.width == table.width)]
        above = table.above
        if not (table.has_header or self._has_axis):  # No header shows that the rows above the data are none.
            labels = {row.cell(0) for row in block if row.has_data}
            above = [row for row in above if not row.has_data and row.cell(0) not in labels]
        self._repeats = {_signature(row) for row in (*above, *captions) if not row.starts_with_data}
        self._repeats.add(same_header)
        self._repeat_starts = {signature[0] for signature in self._repeats}
        self.ragged = RaggedRows(source, table, self.first_line)

    def rows(self, lines: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
        """Each data row with its line number, with a cell for every column."""
        width = len(self._header.cells)
        numbered_header = self._header.starts_with_data
        last_blank, heading = 0, None
        for line, cells in self._admitted(lines):
            if not cells or cells[0][:1] not in _DIGITS or numbered_header:
                row = Record(line, line, cells)
                if row.is_blank:
                    last_blank = line
                    continue
                if self._is_repeat(row):
                    heading = None
                    continue
                after_blank = last_blank == line - 1
                if heading is None and self._may_head_table(row, after_blank=after_blank):
                    heading = row
                if not self._is_data(row):
                    continue
                self._warn_if_unlike_data(row, after_blank=after_blank)
            if heading and line != heading.line:
                self._check_heading(heading, Record(line, line, cells))
                heading = None
            if len(cells) < width:
                self.ragged.check_short(line, cells)
                cells += [""] * (width - len(cells))
            elif len(cells) > width:
                self.ragged.check_surplus(Record(line, line, cells))
            yield line, cells

    def _admitted(self, lines: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
        """The rows that the options let through. `data_pattern` judges each by its first line."""
        options, table = self._options, self._table
        lines = islice(lines, self.first_line - 1, options.last_line)
        if options.data_pattern is None:
            return split_body(self._source, lines, table.separator, self.first_line, table.width)
        lines, copies = tee(lines)
        texts = enumerate(copies, self.first_line)
        rows = split_body(self._source, lines, table.separator, self.first_line, table.width)
        return (row for row in rows if options.admits(next(text for line, text in texts if line == row[0])))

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

    def _check_heading(self, heading: Record, below: Record) -> None:
        """It is only a note if it names no time, and this table's times and cells go on below it."""
        if below.width != heading.width:
            return
        names_time = is_axis_name(heading.cell(0)) or fold(heading.cell(0)) == self._first_name
        goes_on = self._has_axis and below.kind(0) is self._axis_kind and len(below.cells) >= self._table.width
        if names_time or not goes_on:
            raise self._other_table(heading)
        advice = f"set `last_line` to {heading.line - 1} if another table starts here"
        self._source.warn_once("note", heading.line, f"taking this row for a note; {advice}")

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
        if label.startswith("#") and self._is_comment(row):
            return False
        if kind is not Kind.TEXT:
            return True
        if _END_MARK.fullmatch(label) and len(row.filled) == 1:
            return False
        is_total = _TOTAL.fullmatch(label) and row.has_data and self._labels[label] <= 1
        if is_total or (self._has_axis and starts_with_word(row)):
            is_unnamed = self._has_axis and self._axis_kind is Kind.VALUE and not self._first_name
            advice = ". If it is, name the first column in `columns`" if is_unnamed else ""
            if not self._is_labview:  # It describes each segment in a block of such rows.
                warn_skipped(self._source, row, advice)
            return False
        return True

    def _warn_if_unlike_data(self, row: Record, *, after_blank: bool) -> None:
        """With no times to go by, a note or a summary cannot be told from a row with a label of its own."""
        if self._table.width == 1 or not starts_with_word(row) or self._labels[row.first] > 1:
            return
        is_note = after_blank and self._has_values and not row.has_data
        if self._starts_with_values or is_note or _STATISTIC.fullmatch(row.first):
            problem = f"taking the row that starts with {quoted(row.first)} for data"
            self._source.warn_once("unlike", row.line, f"{problem}; set `last_line` or `data_pattern` if it is not")

    def _is_comment(self, row: Record) -> bool:
        if kind_of(row.first) is not Kind.TEXT:  # Alone in its cell, the sign may also stand for a missing reading.
            if row.cell(0) not in ("#", "##") or self._table.width == 1:
                return False
            if self._table.separator == " ":
                return row.width != self._table.width or row.kind(1) is Kind.TEXT
            return not row.has_data and row.kind(1) is not Kind.MARKER
        if self._starts_with_text:
            return len(row.cells) < self._table.width
        # Spreadsheets in other languages have errors of their own, such as #VALEUR!.
        return bool(row.cell(0)) and not re.fullmatch(r"#\S+[!?]", row.cell(0))

    def _is_other_header(self, row: Record) -> bool:
        known = set(map(fold, self._header.filled))
        return len(known.intersection(map(fold, row.filled))) > 1 and (not self._wanted or names_all(row, self._wanted))
