"""A table as Parquet. Needs the `parquet` extra."""

import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from ..reading import RecordedOccurrence
from .columns import Column, Columns, Kind, as_text, cells_of

_MOST_ROWS, _MOST_CELLS, _MOST_BYTES = 16384, 1 << 18, 16 << 20  # in memory at once
_TYPES: dict[Kind, tuple[Any, Callable[[Any], object]]] = {
    "bool": (pa.bool_(), bool),
    "int": (pa.int64(), int),
    "uint": (pa.uint64(), int),
    "float": (pa.float64(), float),
    "bytes": (pa.binary(), bytes),
    "text": (pa.string(), as_text),
}

_Row = tuple[RecordedOccurrence, dict[str, Any]]


def write(path: Path, columns: Columns, occurrences: Iterable[RecordedOccurrence]) -> None:
    with parquet.ParquetWriter(path, _table([], columns).schema, compression="zstd") as writer:
        for rows in _groups(occurrences, max(1, min(_MOST_ROWS, _MOST_CELLS // (1 + len(columns))))):
            writer.write_table(_table(rows, columns))


def _groups(occurrences: Iterable[RecordedOccurrence], most: int) -> Iterator[list[_Row]]:
    rows, size = list[_Row](), 0
    for each in occurrences:
        rows.append((each, cells := cells_of(each.data)))
        size += sum(map(_size, cells.values()))
        if len(rows) >= most or size > _MOST_BYTES:
            yield rows
            rows.clear()
            size = 0
    if rows:
        yield rows


def _size(value: Any) -> int:
    if isinstance(value, list):
        return 32 * len(value) + sum(map(_size, value[:1])) * len(value)
    return len(value) if isinstance(value, str | bytes) else int(getattr(value, "nbytes", 0))


def _table(rows: list[_Row], columns: Columns) -> Any:
    fixed = {"time": pa.float64(), "topic": pa.string(), "missed": pa.int64()}
    return pa.table(
        {name: pa.array([getattr(each, name) for each, _ in rows], kind) for name, kind in fixed.items()}
        | {name: _column([cells.get(name) for _, cells in rows], column) for name, column in columns.items()}
    )


def _column(values: list[Any], column: Column) -> Any:
    if column.kind == "array":
        return _arrays(values, column)
    kind, convert = _TYPES[column.kind]
    return pa.array([None if value is None else convert(value) for value in values], kind)


def _arrays(values: list[Any], column: Column) -> Any:
    """As lists within lists, one level for each dimension."""
    dtype = np.result_type(*(name for name, _ in column.arrays))
    dtype, dimensions = np.dtype(np.float32) if dtype == np.float16 else dtype, next(iter(column.arrays))[1]
    arrays = [np.zeros([0] * dimensions, dtype) if each is None else np.asarray(each, dtype) for each in values]
    nested = pa.array(np.concatenate([np.zeros(0, dtype), *(each.ravel() for each in arrays)]))
    for axis in reversed(range(dimensions)):
        lists = np.array([math.prod(each.shape[:axis]) for each in arrays], np.int64)
        offsets = np.append(0, np.repeat(np.array([each.shape[axis] for each in arrays], np.int64), lists).cumsum())
        is_absent = None if axis else pa.array([each is None for each in values], pa.bool_())
        nested = pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), nested, mask=is_absent)
    return nested
