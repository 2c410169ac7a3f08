"""Which column each signal is, and whether one row holds them all at the same instant."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise

from ...errors import InvalidArgument
from .names import (
    CODE_PAGES,
    fold,
    is_undecoded,
    listed,
    nearest,
    pages_spelling,
    readable,
    spellings,
)
from .rates import Rates
from .source import Source, quoted
from .table import Table


class Columns:
    """The header, matched against the signals."""

    def __init__(self, source: Source, table: Table, signals: Sequence[str], given: Mapping[int, str]) -> None:
        self._source = source
        self._table = table
        self._header = header = table.header
        if given and (last := max(given)) >= len(header.cells):
            problem = f"`columns` puts {quoted(given[last])} in column {last + 1}, beyond this header"
            raise source.refusal(header.line, f"{problem}; correct it, or leave out `header_line`")
        written = [header.cell(index) for index in range(max(header.width, max(given, default=0) + 1))]
        # Scopes put a time column, always under the same name, before each channel.
        clocks = [index for index, cell in enumerate(written) if cell and cell == written[0]]
        alternates = len(clocks) > 1 and all(later - earlier > 1 for earlier, later in pairwise(clocks))
        self.clocks = clocks if alternates else []

        taken = set(map(fold, given.values()))
        self._cells = [given.get(index, "" if taken & spellings(cell) else cell) for index, cell in enumerate(written)]
        self._unnamed = set(self.clocks) - set(given)
        self._places = defaultdict[str, list[int]](list)
        for index, cell in enumerate(self._cells):
            for spelling in spellings(cell) if cell else ():
                self._places[spelling].append(index)

        self.code_pages: Sequence[str] = CODE_PAGES if source.may_be_code_page else ()
        self.signals = {signal: self._find(signal) for signal in signals}
        for signal, index in self.signals.items():
            if is_undecoded(self._cells[index]):
                self.code_pages = pages_spelling(self._cells[index], signal, self.code_pages)

    def names(self) -> dict[int, str]:
        """The name of every column that has one, but for a scope's time columns."""
        return {
            index: readable(cell.removeprefix("# ") if index == 0 else cell, self.code_pages)
            for index, cell in enumerate(self._cells)
            if cell and index not in self._unnamed
        }

    def heading(self, index: int) -> str | None:
        return readable(self._header.cell(index), self.code_pages) if self._table.has_header else None

    def select(self, rates: Rates, *, all_columns: bool) -> dict[str, int]:
        """The columns to read, by key. Refuses signals of different rates, and leaves out other such columns."""
        names = self.names()
        paced = next((index for index in self.signals.values() or names if rates.step(index) is not None), None)

        def in_step(index: int) -> bool:
            return paced is None or rates.agree(index, paced)

        if not all(map(in_step, self.signals.values())):
            steps = {signal: rates.step(index) for signal, index in self.signals.items()}
            each = ", ".join(f"{quoted(signal)} every {step:g}" for signal, step in steps.items() if step is not None)
            raise self._source.refusal(
                self._header.line,
                f"the signals were sampled at different rates ({each}), so a row is not one instant; "
                "use one controller for each rate, or export them at one rate",
            )
        selected = dict(self.signals)
        if all_columns:
            uses = Counter(names.values())
            left_out = dict.fromkeys(name for index, name in names.items() if uses[name] > 1 or not in_step(index))
            if left_out:
                problem = f"leaving out {listed(list(left_out))}: named twice, or at another rate"
                self._source.warn_once("left out", self._header.line, problem)
            for index, name in names.items():
                if name not in left_out:
                    selected.setdefault(name, index)
        return selected

    def _find(self, signal: str) -> int:
        matches = self._places.get(fold(signal), [])
        if len(matches) > 1:
            matches = [index for index in matches if readable(self._cells[index]) == signal] or matches
        if not matches:
            raise self._unknown(signal)
        if len(matches) > 1:
            places = " and ".join(str(index + 1) for index in matches[:20])
            advice = "give each its own name, or choose one with `columns`"
            raise self._source.refusal(
                self._header.line, f"the signal {quoted(signal)} matches columns {places}; {advice}"
            )
        return matches[0]

    def _unknown(self, signal: str) -> InvalidArgument:
        names = list(self.names().values())
        closest = nearest(signal, names)
        advice = "Correct the signal, or set `header_line`, `separator` or `columns` if these are not the column names"
        if not self._table.has_header:
            advice = "Add the signal to `columns`, or set `header_line` to use a header's names too"
        if any(map(is_undecoded, self._cells)):
            advice += ", or `encoding` if they are garbled"
        return self._source.refusal(
            self._header.line,
            f"no column is named {quoted(signal)}"
            + (f" (did you mean {quoted(closest)}?)" if closest else "")
            + f". The columns are {listed(names)}. {advice}",
        )
