"""Rows with more or fewer cells than the header, in which the cells may have moved."""

from .cells import Kind, kind_of, proven_mark, trim
from .names import is_remark_name
from .records import Record
from .source import Source
from .table import ROWS_COMPARED, Table


class RaggedRows:
    def __init__(self, source: Source, table: Table, first_line: int) -> None:
        self._source = source
        self._table = table
        self._separator = table.separator
        self._rows = [row for row in table.below if row.line >= first_line][:ROWS_COMPARED]
        self._first_row = self._rows[0] if self._rows else table.header
        self._always_filled = self._count_always_filled() if table.separator == " " else 0
        self.short_rows_move = False  # whether the channels' rates show that a short row has moved a signal

    def check_surplus(self, row: Record) -> None:
        """Cells beyond the header may mean that every cell has moved, so only a trailing remark is let through."""
        named = self._table.width
        if row.width <= named:
            return
        is_remark = all(row.kind(index) in (Kind.TEXT, Kind.BLANK) for index in range(named, row.width))
        if row.kind(named - 1) is Kind.TEXT and self._first_row.kind(named - 1) is not Kind.VALUE and is_remark:
            if self._first_row.width <= named or self._separator == ",":
                row.cells[named - 1] = self._separator.join(row.cells[named - 1 : row.width])
                return
        elif is_remark and (
            self._separator not in ", " or any(proven_mark(trim(cell)) == "." for cell in row.cells[:named])
        ):
            return
        if self._table.has_header:
            expected = f"the header on line {self._table.header.line} names {named}; name every column"
            options = "`separator`, `header_line` or `columns`"
        else:
            expected = f"the table has {named} columns; list every one in `columns`"
            options = "`separator` or `data_pattern`"
        raise self._source.refusal(
            row.line,
            f"the row has {row.width} cells but {expected}, quote cells that hold {self._separator!r}, "
            f"or set {options}",
        )

    def check_short(self, line: int, cells: list[str]) -> None:
        """Spaces cannot show an empty cell, so in a short row nothing says which is missing."""
        last = len(cells) - 1
        if not 0 < last < self._always_filled:
            return
        # Only the remark is left out, unless it has moved into a column of numbers.
        if last + 1 == self._always_filled and (
            kind_of(cells[last]) is not Kind.TEXT or self._first_row.kind(last) is Kind.TEXT
        ):
            return
        problem = f"the row has only {len(cells)} cells, and spaces do not show which is missing"
        if self.short_rows_move:
            advice = "export with another separator, or set `columns` to count cells from the left"
            raise self._source.refusal(line, f"{problem}; {advice}")
        advice = "export with another separator if it is not the last"
        self._source.warn_once("short row", line, f"{problem}; counting from the left, but {advice}")

    def _count_always_filled(self) -> int:
        """The columns up to the remarks at the end, which a row may well go without."""
        count = min(self._table.width, max((len(row.cells) for row in self._rows), default=0))
        while count and self._holds_remarks(count - 1):
            count -= 1
        return count

    def _holds_remarks(self, index: int) -> bool:
        kinds = {row.kind(index) for row in self._rows}
        return is_remark_name(self._table.header.cell(index)) or kinds <= {Kind.TEXT, Kind.BLANK}
