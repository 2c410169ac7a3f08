"""Deciding whether 1.234 or 1,234 is a little over one or over a thousand."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing
from itertools import islice

from ...errors import InvalidArgument
from .body import Body
from .cells import proven_mark, trim
from .names import fold
from .records import SAMPLE_ROWS
from .source import Source, quoted
from .table import Table

CELLS_SEARCHED = 200_000

# In cells that each follow a newline, those that have the mark and do not plainly read both ways.
_MAY_PROVE = {
    mark: re.compile(rf"\n(?!-?[1-9][0-9]{{0,2}}[.,][0-9]{{3}}\n)([^\n{mark}]*+\{mark}[^\n]*)") for mark in ".,"
}
_GROUPS_TWICE = {mark: re.compile(rf"\{mark}\d{{3}}[{mark} '\u2019]") for mark in ".,"}


class DecimalMarks:
    """The evidence in a file, gathered only once a number is met that reads both ways."""

    def __init__(self, source: Source, table: Table, body: Body, selected: Iterable[int]) -> None:
        self._selected = set(selected)
        self._source = source
        self._body = body
        self._separator = table.separator
        self._width = len(table.header.cells)
        self._declared = {row.cell(1) for row in table.above if fold(row.cell(0)) == "decimalseparator"} & {".", ","}
        self._proven: defaultdict[int, set[str]] = defaultdict(set)
        self._has_whole_numbers: set[int] = set()
        self._proven_anywhere: set[str] = set()
        self._searched = False

    def observe(self, rows: Sequence[Sequence[str]]) -> None:
        """Notes what the selected columns show."""
        for index in self._selected:
            texts = {trim(cells[index]) for cells in rows}
            if any(text.lstrip("-").isdecimal() for text in texts):
                self._has_whole_numbers.add(index)
            _add_marks(self._proven[index], [text.replace("\n", "?") for text in texts])

    def prove(self, index: int, mark: str) -> str | None:
        """Notes a number that has this mark. Returns it, unless the column has both."""
        self._proven[index].add(mark)
        return mark if len(self._proven[index]) == 1 else None

    def settle(self, index: int, text: str, line: int) -> str | None:
        """The mark of the column in which `text` reads both ways, or None if nothing says."""
        written = "." if "." in text else ","
        if written == "." and self._separator == "," and "," not in self._proven[index]:
            return "."
        if not self._proven[index] and not self._searched:
            self._search()
        if own := self._proven[index]:
            return next(iter(own)) if len(own) == 1 else None
        # Beside whole numbers, as in 998 and 1.013, the mark may well group thousands.
        looks_decimal = (written == ",") == (self._separator == ";") and index not in self._has_whole_numbers
        if others := self._proven_anywhere.union(*self._proven.values()) or self._declared:
            agreed = next(iter(others)) if len(others) == 1 else None
            return None if looks_decimal and agreed != written else agreed
        if looks_decimal:
            self._source.warn_once(
                "decimal",
                line,
                f"taking the {written!r} in {quoted(text)} as the decimal mark; set `decimal` to be sure",
            )
            return written
        return None

    def _search(self) -> None:
        self._searched = True
        with closing(self._source.lines()) as lines:
            try:
                for _, cells in islice(self._body.rows(lines), max(SAMPLE_ROWS, CELLS_SEARCHED // self._width)):
                    self.observe([cells])
                    _add_marks(self._proven_anywhere, cells)
            except InvalidArgument:  # The reader reports it on reaching that row.
                return


def _add_marks(proven: set[str], cells: Sequence[str]) -> None:
    """Adds each decimal mark that one of the cells can only be read with."""
    joined = "\n".join(["", *cells, ""])
    for mark in ".,":
        # A point that groups thousands, as in 1.234.567, proves the comma.
        other = "," if mark == "." else "."
        if mark in joined and not (mark in proven and (other in proven or not _GROUPS_TWICE[mark].search(joined))):
            proven.update(filter(None, map(proven_mark, map(trim, set(_MAY_PROVE[mark].findall(joined))))))
