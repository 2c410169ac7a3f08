"""The options that settle what a file leaves open. Each is a key of a topology's `input` table."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from ...errors import InvalidArgument
from .names import fold
from .source import MAX_LINE, quoted


@dataclass(frozen=True)
class Options:
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    data_line: int | None = None
    last_line: int | None = None
    data_pattern: str | None = None
    columns: Sequence[str] | Mapping[str, int] | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "a".encode(self.encoding).decode(self.encoding, "replace")
            except (LookupError, TypeError, ValueError):
                raise InvalidArgument(
                    f'`encoding` is {self.encoding!r}, which is no text encoding; use one such as "utf-8" or "cp1252"'
                ) from None
        if self.separator is not None and not _can_separate(self.separator):
            raise InvalidArgument(f'`separator` is {self.separator!r}; use one character, such as ",", ";" or "\\t"')
        if self.decimal not in (None, ".", ","):
            raise InvalidArgument(f'`decimal` is {self.decimal!r}; use "." or ","')
        self._check_lines()
        self._check_pattern()
        if self.columns is not None:
            _check_columns(self.columns)

    @cached_property
    def names(self) -> dict[int, str]:
        """What `columns` calls each column, by its index."""
        if isinstance(self.columns, Mapping):
            return {place - 1: name for name, place in self.columns.items()}
        return {index: name for index, name in enumerate(self.columns or ()) if name}

    def admits(self, line: str) -> bool:
        """Whether `data_pattern` lets the line be data."""
        return self.data_pattern is None or re.match(self.data_pattern, line.rstrip("\r\n")) is not None

    def _check_lines(self) -> None:
        lines = {"header_line": self.header_line, "data_line": self.data_line, "last_line": self.last_line}
        for key, line in lines.items():
            if line is not None and (type(line) is not int or not 1 <= line < 2**63):
                advice = ". For a file with no header, give `columns` instead" if key == "header_line" else ""
                raise InvalidArgument(f"`{key}` is {line!r}; use a line number, counted from 1{advice}")
        if self.last_line and self.last_line < max(self.data_line or 1, (self.header_line or 0) + 1):
            raise InvalidArgument(f"`last_line` is {self.last_line}, which is above the data")

    def _check_pattern(self) -> None:
        try:
            self.admits("")
        except (re.error, TypeError, OverflowError, RecursionError) as error:
            raise InvalidArgument(
                f"`data_pattern` is {self.data_pattern!r:.100}, which is no regular expression ({error})"
            ) from None


def _can_separate(separator: object) -> bool:
    return isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n\0'


def _check_columns(columns: object) -> None:
    is_listing = isinstance(columns, Sequence | Mapping) and all(isinstance(name, str) for name in columns)
    names = [name for name in columns if name] if is_listing and isinstance(columns, Sequence | Mapping) else []
    if isinstance(columns, str) or not names or not all(map(fold, names)):
        raise InvalidArgument(
            f'`columns` is {columns!r:.100}; list the names in order, as in ["time", "speed"], '
            "or give each its column, as in { speed = 2 }"
        )
    uses = Counter(map(fold, names))
    if twice := next((name for name in names if uses[fold(name)] > 1), None):
        raise InvalidArgument(f"`columns` has {quoted(twice)} twice; give each column its own name")
    if isinstance(columns, Mapping):
        for name, place in columns.items():
            if type(place) is not int or not 1 <= place <= MAX_LINE:
                raise InvalidArgument(f"`columns` puts {quoted(name)} at {place!r:.100}; count columns from 1")
        if len(set(columns.values())) < len(columns):
            raise InvalidArgument("`columns` gives one column two names; keep one")
