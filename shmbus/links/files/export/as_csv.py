"""A table as CSV."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..reading import RecordedOccurrence
from .columns import FIXED, Columns, as_text, cells_of

# Where a spreadsheet would see a formula: at the start, or where one that splits lines differently begins a cell.
_FORMULA = re.compile(r"^(?=[\s\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]|[\t\r])|(?<=[;\t\r\n])(?=\"?[-=+@])")


def write(path: Path, columns: Columns, occurrences: Iterable[RecordedOccurrence]) -> None:
    places = {name: place for place, name in enumerate(columns, len(FIXED))}
    numeric = {name for name, column in columns.items() if column.kind in ("int", "uint", "float")}
    with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_defused, [*FIXED, *columns]))
        for each in occurrences:
            row: list[Any] = [each.time, _defused(each.topic), each.missed, *[None] * len(places)]
            for name, value in cells_of(each.data).items():
                if isinstance(value, int | float):
                    row[places[name]] = int(value) if type(value) is bool and name in numeric else value
                elif value is not None:
                    row[places[name]] = _defused(as_text(value))
            writer.writerow(row)


def _defused(text: str) -> str:
    return _FORMULA.sub("'", text)
