"""A table as CSV."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..reading import RecordedOccurrence
from .columns import FIXED, Columns, as_text

# Where a spreadsheet would see a formula: at the start, or where one that splits lines differently begins a cell.
_FORMULA = re.compile(r"^(?=[\s\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]|[\t\r])|(?<=[;\t\r\n])(?=\"?[-=+@])")


def write(path: Path, columns: Columns, occurrences: Iterable[RecordedOccurrence]) -> None:
    places = {column.name: place for place, column in enumerate(columns.all, len(FIXED))}
    with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_defused, [*FIXED, *places]))
        for each in occurrences:
            row: list[Any] = [each.time, _defused(each.topic), each.missed, *[None] * len(places)]
            for column, value in columns.cells(each.data):
                if type(value) is bool and column.kind in ("int", "uint", "float"):
                    value = int(value)
                row[places[column.name]] = value if isinstance(value, int | float) else _defused(as_text(value))
            writer.writerow(row)


def _defused(text: str) -> str:
    return _FORMULA.sub("'", text)
