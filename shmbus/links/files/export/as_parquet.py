"""A table as Parquet. Needs the `parquet` extra."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from ..reading import RecordedOccurrence
from .columns import Column, Columns, Kind, as_text

# In memory at once. Groups should be long, since the writer keeps an index of each column of each.
_MOST_ROWS, _MOST_CELLS, _MOST_BYTES = 16384, 1 << 18, 16 << 20
_FIXED = {"time": pa.float64(), "topic": pa.string(), "missed": pa.int64()}
_TYPES: dict[Kind, tuple[Any, Callable[[Any], object]]] = {
    "bool": (pa.bool_(), bool),
    "int": (pa.int64(), int),
    "uint": (pa.uint64(), int),
    "float": (pa.float64(), float),
    "bytes": (pa.binary(), bytes),
    "text": (pa.string(), as_text),
}


def write(path: Path, columns: Columns, occurrences: Iterable[RecordedOccurrence]) -> None:
    group, options = _Group(columns), {"compression": "zstd", "store_schema": False, "write_statistics": list(_FIXED)}
    with open(path, "wb") as file, parquet.ParquetWriter(file, group.table().schema, **options) as writer:
        for each in occurrences:
            group.add(each)
            if group.is_full:
                writer.write_table(group.table())
                group = _Group(columns)
        writer.write_table(group.table())


class _Group:
    """Some rows. With many topics most cells are empty, so it holds only the others."""

    def __init__(self, columns: Columns) -> None:
        self._columns, self._rows, self._cells, self._bytes = columns, 0, 0, 0
        self._fixed: dict[str, list[Any]] = {name: [] for name in _FIXED}
        self._filled = defaultdict[str, dict[int, Any]](dict)

    @property
    def is_full(self) -> bool:
        return self._rows >= _MOST_ROWS or self._cells >= _MOST_CELLS or self._bytes >= _MOST_BYTES

    def add(self, occurrence: RecordedOccurrence) -> None:
        for name, values in self._fixed.items():
            values.append(getattr(occurrence, name))
        for column, value in self._columns.cells(occurrence.data):
            self._filled[column.name][self._rows] = value = as_text(value) if column.kind == "text" else value
            self._cells, self._bytes = self._cells + 1, self._bytes + _size(value)
        self._rows += 1

    def table(self) -> Any:
        fixed = {name: pa.array(self._fixed[name], kind) for name, kind in _FIXED.items()}
        return pa.table(fixed | {column.name: self._column(column) for column in self._columns.all})

    def _column(self, column: Column) -> Any:
        """As a dictionary, an empty cell takes two bytes. The file does not show that it was one."""
        filled, places = self._filled.pop(column.name, {}), np.full(self._rows, -1, np.int16)
        places[list(filled)] = np.arange(len(filled))
        indices = pa.array(places, mask=places < 0)
        if column.kind == "array":
            return _arrays(list(filled.values()), column).take(indices)
        kind, convert = _TYPES[column.kind]
        values = pa.array(list(map(convert, filled.values())), kind)
        return (
            pa.DictionaryArray.from_arrays(indices, values) if column.kind in ("int", "float") else values.take(indices)
        )


def _size(value: Any) -> int:
    if isinstance(value, list):
        return 32 * len(value)
    return len(value) if isinstance(value, str | bytes) else int(getattr(value, "nbytes", 0))


def _arrays(values: list[Any], column: Column) -> Any:
    """As lists within lists, one level for each dimension."""
    dtype = np.result_type(*(name for name, _ in column.arrays))
    dtype, dimensions = np.dtype(np.float32) if dtype == np.float16 else dtype, next(iter(column.arrays))[1]
    arrays = [np.asarray(each, dtype) for each in values]
    nested = pa.array(np.concatenate([np.zeros(0, dtype), *(each.ravel() for each in arrays)]))
    for axis in reversed(range(dimensions)):
        lists = np.array([math.prod(each.shape[:axis]) for each in arrays], np.int64)
        offsets = np.append(0, np.repeat(np.array([each.shape[axis] for each in arrays], np.int64), lists).cumsum())
        nested = pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), nested)
    return nested
