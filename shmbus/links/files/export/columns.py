"""From payloads to cells, and what kind of column holds each field's."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Literal

from ....errors import InvalidArgument
from ....payloads.args import Args
from ....payloads.arrays import is_numpy
from ....payloads.json_lines import jsonable

Kind = Literal["bool", "int", "uint", "float", "bytes", "array", "text"]

FIXED = ("time", "topic", "missed")
MAX_COLUMNS = 16384  # a spreadsheet's limit

_DEEPEST = 16
_EXACT_AS_FLOAT = 2**53


def cells_of(data: Any) -> dict[str, Any]:
    """A field within a field has a dotted name. One whose name is taken gets `data.` before it."""
    cells: dict[str, Any] = {}
    for name, value in _fields(data, "", 0) if isinstance(data, dict) else [("value", data)]:
        while name in FIXED or name in cells or not name:
            name = f"data.{name}"
        if isinstance(value, Args):
            value = [each for _, each in value.items()]
        cells[name] = value.item() if is_numpy(value) and not value.ndim and value.dtype.kind in "biufU" else value
    return cells


def _fields(data: dict[Any, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    for key, value in data.items():
        name = prefix + as_text(key)
        if isinstance(value, dict) and value and depth < _DEEPEST:
            yield from _fields(value, f"{name}.", depth + 1)
        else:
            yield name, value


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, date):
        return value.isoformat()
    try:
        plain = jsonable(value)
        return plain if isinstance(plain, str) else json.dumps(plain, ensure_ascii=False)
    except RecursionError:
        return "(nested too deeply to show)"


@dataclass
class Column:
    kinds: set[Kind] = field(default_factory=set)
    least: int = 0  # of its whole numbers
    greatest: int = 0
    arrays: set[tuple[str, int]] = field(default_factory=set)  # their dtypes and dimensions

    def note(self, value: Any) -> None:
        if type(value) is int:
            self.kinds.add("int")
            self.least, self.greatest = min(self.least, value), max(self.greatest, value)
        elif form := _form_of_array(value):
            self.kinds.add("array")
            self.arrays.add(form)
        elif value is not None:
            self.kinds.add(_KINDS.get(type(value), "text"))

    @property
    def kind(self) -> Kind:
        """Text, if nothing else holds them all exactly."""
        if self.kinds - {"bool"} == {"int"}:
            return "int" if self.greatest < 2**63 else "uint" if self.least >= 0 else "text"
        if self.kinds != {"bool"} and self.kinds <= {"bool", "int", "float"}:
            return "float" if max(-self.least, self.greatest) <= _EXACT_AS_FLOAT else "text"
        is_uniform = len(self.kinds) == 1 and len({dimensions for _, dimensions in self.arrays}) <= 1
        return next(iter(self.kinds)) if is_uniform else "text"

    @property
    def hides_numbers(self) -> bool:
        return self.kind == "text" and bool(self.kinds & {"int", "float"})


_KINDS: dict[type, Kind] = {bool: "bool", float: "float", bytes: "bytes"}


def _form_of_array(value: Any) -> tuple[str, int] | None:
    if is_numpy(value):
        return (value.dtype.name, value.ndim) if value.dtype.char in "?bBhHiIlLqQefd" and value.ndim else None
    if type(value) is list and all(type(each) is float or _is_modest(each) for each in value):
        return "float64" if float in map(type, value) else "int64", 1
    return None


def _is_modest(value: Any) -> bool:
    return type(value) is int and abs(value) <= _EXACT_AS_FLOAT


class Columns(dict[str, Column]):
    def note(self, data: Any) -> None:
        for name, value in cells_of(data).items():
            if name not in self and (data is not None or not self):
                if len(self) + len(FIXED) >= MAX_COLUMNS:
                    raise InvalidArgument(f"the table would have over {MAX_COLUMNS:,} columns; export fewer topics")
                self[name] = Column()
            if value is not None:
                self[name].note(value)
