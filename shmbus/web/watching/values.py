"""Any payload as a short text, and as numbers to trend. The work is bounded, however large the payload."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from ...errors import BadPayload
from ...native._core import Occurrence
from ...payloads.args import Args
from ...text import byte_size, printable

Path = tuple[str | int, ...]

LONGEST_ARRAY = 16
MOST_FIELDS = 200

_DEEPEST = 6
_MOST_PARTS = 1000
_LONGEST_TEXT = 300
_LARGEST_NUMBER = 1e300  # beyond it a chart's own arithmetic overflows


class Unreadable:
    def __repr__(self) -> str:
        return "(it cannot be decoded)"


def data_of(occurrence: Occurrence[Any]) -> Any:
    try:
        return occurrence.data
    except (BadPayload, RecursionError):
        return Unreadable()


def describe(data: Any, *, exactly: bool = False) -> str:
    text = ""
    for piece in _pieces(data, "" if exactly else ".6g"):
        if len(text := text + piece) > _LONGEST_TEXT:
            return printable(text[:_LONGEST_TEXT]) + "…"
    return printable(text)


def _pieces(data: Any, precision: str) -> Iterator[str]:
    if isinstance(data, np.ndarray) and (data.ndim > 1 or data.size > LONGEST_ARRAY or data.dtype.kind not in "biuf"):
        yield f"{' × '.join(map(str, data.shape))} array of {data.dtype}"  # noqa: RUF001
    elif isinstance(data := _plain(data), dict):
        yield "{"
        for number, (key, value) in enumerate(data.items()):
            yield f"{', ' * bool(number)}{str(key)[:_LONGEST_TEXT]}: "
            yield from _pieces(value, precision)
        yield "}"
    elif isinstance(data, list | tuple):
        yield "["
        for number, value in enumerate(data):
            yield ", " * bool(number)
            yield from _pieces(value, precision)
        yield "]"
    elif isinstance(data, bytes | bytearray | memoryview):
        yield repr(bytes(data)) if len(data) <= 32 else byte_size(len(data))
    elif isinstance(data, str):
        yield f'"{data[:_LONGEST_TEXT]}"'
    elif isinstance(data, bool):
        yield str(data).lower()
    else:
        yield format(data, precision) if isinstance(data, float) and abs(data) < 1e5 else str(data)[:_LONGEST_TEXT]


def _plain(data: Any) -> Any:
    if isinstance(data, Args):
        return [value for _, value in data.items()]
    is_short = isinstance(data, np.ndarray | np.generic) and data.ndim <= 1 and data.size <= LONGEST_ARRAY
    return data.tolist() if is_short else data


def parts_of(data: Any) -> Iterator[tuple[Path, Any]]:
    """The data itself and what it holds, outermost first. A short array of numbers is not taken apart."""
    found: list[tuple[Path, Any]] = [((), data)]
    for path, part in found:
        yield path, part
        if len(path) < _DEEPEST and numbers_in(part) is None:
            part = _plain(part) if isinstance(part, Args) else part
            inner = part.items() if isinstance(part, dict) else enumerate(part) if isinstance(part, list) else ()
            found += [((*path, key), value) for key, value in islice(inner, _MOST_PARTS - len(found)) if _is_key(key)]


def _is_key(key: object) -> bool:
    """Whether it comes back from a browser as it went."""
    return (type(key) is str and len(key) <= 100) or (type(key) is int and abs(key) < 2**53)


def fields_of(data: Any) -> dict[Path, Sequence[float]]:
    found = ((path, numbers) for path, part in parts_of(data) if (numbers := numbers_in(part)))
    return dict(islice(found, MOST_FIELDS))


def numbers_at(data: Any, path: Path) -> Sequence[float] | None:
    try:
        for key in path:
            holder: Any = data if isinstance(data, dict | list) else _plain(data) if isinstance(data, Args) else {}
            data = holder[key]
    except (LookupError, TypeError):
        return None
    return numbers_in(data)


def numbers_in(data: Any) -> Sequence[float] | None:
    """Those of a number or a short array, with NaN for each that cannot be drawn."""
    if isinstance(data, float | int) or isinstance(data := _plain(data), float | int):
        return (_drawable(data),)
    is_short = isinstance(data, list | tuple) and 0 < len(data) <= LONGEST_ARRAY
    if is_short and all(each is None or isinstance(each, float | int) for each in data):
        return [math.nan if each is None else _drawable(each) for each in data]
    return None


def _drawable(number: float) -> float:
    return float(number) if -_LARGEST_NUMBER < number < _LARGEST_NUMBER else math.nan
