"""The reader that gives a controller one data row a cycle."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

from ...errors import Closed, InvalidArgument, WrongType
from .converter import Reading
from .options import Options
from .survey import Survey

Row: TypeAlias = dict[str, Reading]


@dataclass(frozen=True)
class Missing:
    """How many readings of a signal were missing, and the line of the first."""

    count: int
    first_line: int


class Recording:
    """A table in a text file, read as a stream. Opening it checks the header and the first rows.

    `signals` locate the header and are the keys of each row. `numeric` names those compared with numbers, in
    which any text is a missing reading. `texts` gives the texts that a signal is compared with: a cell that spells
    one, in any case or code page, arrives as exactly that. `all_columns` adds the other columns under their own names.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        signals: Iterable[str] = (),
        *,
        numeric: Iterable[str] = (),
        texts: Mapping[str, Iterable[str]] | None = None,
        all_columns: bool = False,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        header_line: int | None = None,
        data_line: int | None = None,
        last_line: int | None = None,
        data_pattern: str | None = None,
        columns: Sequence[str] | Mapping[str, int] | None = None,
    ) -> None:
        options = Options(encoding, separator, decimal, header_line, data_line, last_line, data_pattern, columns)
        numeric = _strings("numeric", numeric)
        expected = {signal: _strings("texts", values) for signal, values in (texts or {}).items()}
        signals = list(dict.fromkeys([*_strings("signals", signals), *numeric, *expected]))

        survey = Survey(path, options, signals, numeric=numeric, texts=expected, all_columns=all_columns)
        self._source = source = survey.source
        self._converters = survey.converters
        self._is_past_channels = survey.is_past_channels if survey.channel_cells else None
        self._signals = frozenset(signals)
        self._missing: dict[str, list[int]] = {}
        self._lines = source.lines(count=True)
        self._rows = survey.body.rows(self._lines)
        self._failure: InvalidArgument | None = None
        self._ended = self._closed = False
        self.path = source.path
        self.columns = survey.names

    def read(self) -> Row | None:
        """The next data row, or None at the end. A missing reading is None."""
        if self._closed:
            raise Closed(f"recording {self.path!r} is closed; open it again to read it")
        if self._failure:
            raise self._failure
        try:
            for line, cells in self._rows:
                if self._is_past_channels and self._is_past_channels(cells):
                    continue
                row = {}
                for name, index, convert in self._converters:
                    row[name] = reading = convert(cells[index], line)
                    if reading is None and name in self._signals:
                        self._missing.setdefault(name, [0, line])[0] += 1
                return row
        except InvalidArgument as error:
            self._failure = error
            raise
        self._ended = True
        return None

    @property
    def missing(self) -> dict[str, Missing]:
        """The signals that have had missing readings so far."""
        return {name: Missing(*tally) for name, tally in self._missing.copy().items()}

    @property
    def progress(self) -> float:
        """The fraction of the file read, from 0 to 1."""
        return 1.0 if self._ended else min(1.0, self._source.characters_read / self._source.estimated_characters)

    def close(self) -> None:
        self._closed = True
        self._lines.close()

    def __iter__(self) -> Iterator[Row]:
        return iter(self.read, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _strings(argument: str, values: Iterable[str]) -> list[str]:
    if not isinstance(values, str) and isinstance(values, Iterable):
        strings = list(values)
        if all(isinstance(value, str) for value in strings):
            return strings
    raise WrongType(f"`{argument}` holds {values!r}; give a list of strings")
