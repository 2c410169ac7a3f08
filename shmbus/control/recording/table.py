"""The head of a file, split into rows around its header."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from .records import Record

ROWS_COMPARED = 50


@dataclass
class Table:
    """As one separator splits it. With no header in the file, `header` holds the names that `columns` gives."""

    separator: str
    above: list[Record]
    header: Record
    below: list[Record]
    has_header: bool = True

    @property
    def width(self) -> int:
        return self.header.width if self.has_header else len(self.header.cells)

    def fit(self) -> float:
        """The share of rows that are as wide as the header, or lack only empty cells at the end."""
        rows = [row for row in self.below[:ROWS_COMPARED] if row.has_data] or self.below[:ROWS_COMPARED]
        least = min(2, self.header.width) if self.separator != " " else self.header.width
        fitting = sum(least <= len(row.cells) and row.width <= len(self.header.cells) for row in rows)
        return fitting / len(rows) if rows else 1.0

    def is_plausible(self) -> bool:
        if self.separator == " ":  # Any sentence splits at spaces, so ask for more.
            return self.header.width > 1 and self.fit() > 0.8 and any(row.has_data for row in self.below)
        return self.header.width > 1 and self.fit() > 0.5


def usual_width(rows: Sequence[Record]) -> int:
    """How many cells most of the first data rows fill."""
    data = [row for row in rows[:ROWS_COMPARED] if row.has_data]
    widths = Counter(row.width for row in [row for row in data if row.starts_with_data] or data)
    return max(widths, key=lambda width: (widths[width], width), default=0)
