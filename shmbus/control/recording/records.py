"""Lines split into cells."""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from .cells import Kind, is_datum, is_mostly_units, kind_of, trim
from .source import Source

if TYPE_CHECKING:
    from _csv import Reader

SAMPLE_ROWS = 200

_MOST_LINES_IN_A_NAME = 5


class Head(NamedTuple):
    """The lines in which a table is looked for."""

    lines: list[str]
    first_line: int


@dataclass
class Record:
    """One row near the start of the file. Its cells are classified only if someone asks."""

    line: int
    last_line: int
    cells: list[str]
    text: str = ""  # its first line as written, kept only in the head of the file

    def cell(self, index: int) -> str:
        return trim(self.cells[index]) if index < len(self.cells) else ""

    @cached_property
    def filled(self) -> list[str]:
        return [text for text in map(trim, self.cells) if text]

    @cached_property
    def width(self) -> int:
        """The number of cells, up to the last that is not blank."""
        return next((index + 1 for index in reversed(range(len(self.cells))) if self.cell(index)), 0)

    @property
    def first(self) -> str:
        """The first cell that is not blank."""
        return next(filter(None, map(trim, self.cells)), "")

    @property
    def is_blank(self) -> bool:
        return not self.first

    @cached_property
    def indent(self) -> int:
        """The number of blank cells that it starts with."""
        return next((index for index, cell in enumerate(self.cells) if trim(cell)), 0)

    @cached_property
    def has_data(self) -> bool:
        return any(map(is_datum, map(kind_of, self.cells)))

    @property
    def starts_with_data(self) -> bool:
        return is_datum(kind_of(self.first))

    @cached_property
    def is_like_names(self) -> bool:
        """Whether it is several words, most of which differ and are no units."""
        if self.has_data or kind_of(self.first) is not Kind.TEXT:
            return False
        return 2 * len(set(self.filled)) > max(2, len(self.filled)) and not is_mostly_units(self.filled)

    def kind(self, index: int) -> Kind:
        return kind_of(self.cell(index))


def _reader(lines: Iterable[str], separator: str) -> "Reader":
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def split_head(head: Head, separator: str) -> list[Record]:
    """The rows that are not blank. A quote that a title leaves open does not swallow the table."""
    lines, first_line = head
    records = []
    start = 0
    while start < len(lines):
        reader = _reader(lines[start : start + _MOST_LINES_IN_A_NAME + 1], separator)
        try:
            cells, length = next(reader), reader.line_num
            if length > 1 and sum(line.count('"') for line in lines[start : start + length]) % 2:
                cells, length = next(_reader([lines[start]], separator)), 1
        except csv.Error:  # The wrong separator can make one huge cell of a line.
            cells, length = [], 1
        if separator == " " and cells[:1] == ["#"]:
            del cells[0]
        if any(map(trim, cells)):
            records.append(Record(first_line + start, first_line + start + length - 1, cells, lines[start]))
        start += length
    return records


def split_body(
    source: Source, lines: Iterator[str], separator: str, first_line: int, width: int
) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line number. The lines start at `first_line`."""
    reader = _reader(lines, separator)
    line = first_line
    try:
        for cells in reader:
            following = first_line + reader.line_num
            if following - line > 1 and any(_holds_rows(cell, separator, width) for cell in cells):
                raise source.refusal(line, 'a quote (") opens here and swallows the rows below; close or remove it')
            yield line, cells
            line = following
    except csv.Error as error:
        raise source.refusal(line, f'the row cannot be split ({error}); look for a quote (") left open') from None


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    rows = (Record(0, 0, line.split(separator)) for line in cell.splitlines()[1:])
    return any(len(row.cells) >= width and row.has_data for row in rows)
