"""The rows between the header and the data, which describe the columns: units, types, addresses and ranges."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import dropwhile, islice, pairwise

from .cells import Kind, is_annotated_number, is_datum, is_unit
from .names import fold, is_axis_name
from .records import Record
from .source import Source, quoted
from .table import Table

_DASHES = re.compile("[-=\u2013\u2014]+")
_MOST_WORDS_WEIGHED = 200
_MOST_ROWS_ABOVE_UNITS = 5


def starts_with_axis(table: Table, block: Sequence[Record]) -> bool:
    """Whether the first column is a time or a count, so that a word there labels something other than data."""
    name = fold(table.header.cell(0))
    if name == "xvalue":
        return True
    if table.width < 2:
        return False
    kinds = list(dropwhile(lambda kind: not is_datum(kind), (row.kind(0) for row in block)))
    counts = Counter(kinds)
    data_rows = counts[Kind.VALUE] + counts[Kind.TIME]
    may_hold_names = name in ("name", "sample")
    if is_axis_name(name) and not may_hold_names and data_rows > 1 and all(map(is_datum, kinds[:data_rows])):
        return True  # however long a summary follows
    if counts[Kind.TIME] > counts[Kind.VALUE]:
        return counts[Kind.TIME] >= counts[Kind.TEXT]
    if name == "name":  # Outside a scope's export, such a column holds names, even if some are numbers.
        return fold(table.header.cell(2)) == name or any(fold(row.cell(0)).startswith("sampletime") for row in block)
    return (is_axis_name(name) or not (name or table.has_header)) and counts[Kind.VALUE] > counts[Kind.TEXT]


def starts_with_word(row: Record) -> bool:
    return _is_word(row, 0)


def warn_skipped(source: Source, row: Record, advice: str = "") -> None:
    problem = f"skipping the row that starts with {quoted(row.filled[0])}, and any like it: not data"
    source.warn_once("skipped", row.line, problem + advice)


def _is_word(row: Record, index: int) -> bool:
    return row.kind(index) is Kind.TEXT and not is_annotated_number(row.cell(index))


class Captions:
    """Weighs the first rows below the header against the data that follows them."""

    def __init__(self, source: Source, table: Table, block: Sequence[Record], *, has_axis: bool) -> None:
        self._source = source
        self._header = table.header
        self._block = block
        self._has_axis = has_axis
        stamped = list(dropwhile(lambda row: not is_datum(row.kind(0)), block))
        self._is_wide = table.width > 1
        self._is_stamped = self._is_wide and bool(stamped) and all(row.cell(0) for row in stamped)
        self._data = stamped if self._is_stamped else list(dropwhile(lambda row: not row.has_data, block))

    def find(self) -> list[Record]:
        captions: list[Record] = []
        unstamped: list[Record] = []
        for row in self._block:
            # Below a row of numbers, a labelled row with no units is as likely a note among the data.
            is_note = any(each.has_data for each in unstamped) and row.cell(0) and not any(map(is_unit, row.filled))
            if not is_note and self._is_caption(row):
                captions += [*unstamped, row]
                unstamped = []
            elif self._lacks_stamp(row):
                unstamped.append(row)
            else:
                break
        if unstamped:
            captions += self._captions_among(unstamped, self._block[len(captions) + len(unstamped)])
        self._refuse_late_units(captions)
        return captions

    def _lacks_stamp(self, row: Record) -> bool:
        return self._is_stamped and not row.cell(0)

    def _captions_among(self, unstamped: list[Record], following: Record) -> list[Record]:
        """Rows with no time, straight above the data, may hold ranges or channel numbers as well as readings."""
        stamps = [int(cell) for row in self._data if (cell := row.cell(0)).isdecimal() and len(cell) < 20]
        counts_up = len(stamps) > 1 and all(later == earlier + 1 for earlier, later in pairwise(stamps))
        if not (self._has_axis or counts_up):
            return []
        first = unstamped[0]
        after_gap = following is self._data[0] and following.line > unstamped[-1].last_line + 1
        if after_gap and any(row.line == self._data[0].last_line + 1 for row in self._data[1:2]):
            warn_skipped(self._source, first)
            return unstamped
        self._source.warn_once(
            "caption",
            first.line,
            "this row has no time, so it may describe the columns or be data; taking it for data. "
            f"To be sure, set `data_line` to {self._data[0].line} or {first.line}",
        )
        return []

    def _refuse_late_units(self, captions: Sequence[Record]) -> None:
        rest = self._block[len(captions) :]
        for row in rest[1 : _MOST_ROWS_ABOVE_UNITS + 1]:
            is_units = not row.has_data and len(row.filled) > 1 and all(map(is_unit, row.filled))
            if is_units and len(self._words_above_values(row)) > 1 and all(row.cells != c.cells for c in captions):
                raise self._source.refusal(
                    rest[0].line,
                    f"this row looks like data, but units follow on line {row.line}; "
                    "set `data_line` to the first line of data",
                )

    def _is_caption(self, row: Record) -> bool:
        if self._has_axis and starts_with_word(row):
            if row.has_data and fold(self._header.cell(0)) != "name":
                warn_skipped(self._source, row)
            return True
        if self._describes_channels(row):
            return True
        words = self._words_above_values(row)
        if row.has_data:
            return bool(words) and self._words_outweigh_numbers(row, words)
        dashes = all(map(_DASHES.fullmatch, row.filled))
        if not dashes and not words:
            return False
        # With no time to go by, this could also be a first row in which every reading failed.
        if not self._has_axis and (dashes or not any(map(is_unit, row.filled))):
            self._warn_taken_for_unit(row, row.filled[0])
        return True

    def _words_outweigh_numbers(self, row: Record, words: Sequence[int]) -> bool:
        # A number above an empty column is a setting, such as the time between samples.
        beside_data = (index for index in range(row.width) if any(each.cell(index) for each in self._data_below(row)))
        numbers = len(list(islice((index for index in beside_data if is_datum(row.kind(index))), len(words) + 1)))
        units = sum(is_unit(row.cell(index)) for index in words)
        if is_datum(row.kind(0)):
            outweighs = units > numbers and not self._has_axis
        else:
            outweighs = units >= numbers or (words[0] == 0 and len(words) > numbers)
        if outweighs and (numbers or not units):
            self._warn_taken_for_unit(row, row.cell(words[0]))
        return outweighs

    def _describes_channels(self, row: Record) -> bool:
        """Whether the row has one word in all the time columns of a scope, wherever they stand."""
        clocks = [index for index in range(self._header.width) if self._header.cell(index) == "Name"]
        same = len(clocks) > 1 and len({row.cell(index) for index in clocks}) == 1
        return same and row.kind(clocks[0]) is Kind.TEXT and self._block[-1].kind(clocks[0]) is not Kind.TEXT

    def _data_below(self, row: Record) -> list[Record]:
        return [other for other in self._data if other.line > row.line]

    def _words_above_values(self, row: Record) -> list[int]:
        """The columns of values in which the row has a word that occurs only there."""
        below = [other for other in self._block if other.line > row.line]
        # Further captions must not outvote the data. In a single column, only a unit tells them from it.
        data = self._data_below(row) if self._is_wide or is_unit(self._block[0].first) else below
        found = []
        for index in islice((index for index in range(row.width) if _is_word(row, index)), _MOST_WORDS_WEIGHED):
            if any(other.cell(index) == row.cell(index) for other in (data if self._lacks_stamp(row) else below)):
                continue
            kinds = Counter(other.kind(index) for other in data)
            values = kinds[Kind.VALUE] + kinds[Kind.TIME]
            if values > kinds[Kind.TEXT] or (values == kinds[Kind.TEXT] > 0 and self._lacks_stamp(row)):
                found.append(index)
        return found

    def _warn_taken_for_unit(self, row: Record, word: str) -> None:
        self._source.warn_once(
            "caption", row.line, f"taking {quoted(word)} for a unit; set `data_line` if this row is data"
        )
