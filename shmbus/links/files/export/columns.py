"""From payloads to cells, and what kind of column holds each field's."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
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


_Path = tuple[tuple[str, bool], ...]  # each key as text, and whether it was that already


def _fields(data: Any, path: _Path = ()) -> Iterator[tuple[_Path, Any]]:
    if isinstance(data, dict) and (data or not path) and len(path) < _DEEPEST:
        for key, value in data.items():
            yield from _fields(value, (*path, (as_text(key), type(key) is str)))
        return
    if isinstance(data, Args):
        data = [each for _, each in data.items()]
    elif is_numpy(data) and not data.ndim and data.dtype.kind in "biufU":
        data = data.item()
    yield path or (("value", True),), data


def as_text(value: Any) -> str:
    try:
        plain = value.isoformat() if isinstance(value, date) else jsonable(value)
        text = plain if isinstance(plain, str) else json.dumps(plain, ensure_ascii=False)
    except RecursionError:
        return "(nested too deeply to show)"
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


@dataclass
class Column:
    """`kind` is for when all of its values have been noted."""

    name: str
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
            if form[0] in ("int64", "uint64") and is_numpy(value) and value.size:
                self.least, self.greatest = min(self.least, int(value.min())), max(self.greatest, int(value.max()))
        elif value is not None:
            self.kinds.add(_KINDS.get(type(value), "text"))

    @cached_property
    def kind(self) -> Kind:
        """Text, if nothing else holds them all exactly."""
        if self.kinds - {"bool"} == {"int"}:
            return "int" if self.greatest < 2**63 else "uint" if self.least >= 0 else "text"
        is_exact_as_float = max(-self.least, self.greatest) <= _EXACT_AS_FLOAT
        if self.kinds != {"bool"} and self.kinds <= {"bool", "int", "float"}:
            return "float" if is_exact_as_float else "text"
        is_uniform = len(self.kinds) == 1 and len({dimensions for _, dimensions in self.arrays}) <= 1
        is_uniform &= is_exact_as_float or len(self.arrays) == 1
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


class Columns:
    """A field within a field has a dotted name. One whose name is taken gets `data.` before it."""

    def __init__(self) -> None:
        self._by_path: dict[_Path, Column] = {}
        self._names = set(FIXED)
        self.all = self._by_path.values()

    def note(self, data: Any) -> None:
        for path, value in _fields(data) if data is not None or not self.all else ():
            (self._by_path.get(path) or self._add(path)).note(value)

    def cells(self, data: Any) -> Iterator[tuple[Column, Any]]:
        """Those that are not empty."""
        return ((self._by_path[path], value) for path, value in _fields(data) if value is not None)

    def _add(self, path: _Path) -> Column:
        if len(self._names) >= MAX_COLUMNS:
            raise InvalidArgument(f"the table would have over {MAX_COLUMNS:,} columns; export fewer topics")
        name = ".".join(key for key, _ in path)
        while name in self._names or not name:
            name = f"data.{name}"
        self._names.add(name)
        return self._by_path.setdefault(path, Column(name))
