"""How often each column was sampled, in a file whose channels have times of their own."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import groupby, pairwise
from statistics import median

from .cells import number
from .names import fold
from .records import Record
from .table import Table

# A step measured from time stamps has jitter; a declared one has none.
_MEASURED_STEP_TOLERANCE = 0.1
_DECLARED_STEP_TOLERANCE = 1e-6


def clock_of(clocks: Sequence[int], index: int) -> int | None:
    """The time column that a column follows."""
    before = bisect_right(clocks, index)
    return clocks[before - 1] if before else None


class Rates:
    def __init__(
        self, table: Table, clocks: Sequence[int], captions: Sequence[Record], sample: Sequence[Record]
    ) -> None:
        self._clocks = clocks
        self._sample = sample
        self._declared = _declared_steps(table, clocks, captions)
        self._measured: dict[int, float | None] = {}

    def step(self, index: int) -> float | None:
        """The time between two samples of the column, if it has its own."""
        if index in self._declared:
            return self._declared[index]
        if (clock := clock_of(self._clocks, index)) is None:
            return None
        if clock not in self._measured:
            times = [time for row in self._sample if (time := _time(row.cell(clock))) is not None]
            steps = [later - earlier for earlier, later in pairwise(times)]
            self._measured[clock] = median(steps) if steps else None
        return self._measured[clock]

    def agree(self, one: int, other: int) -> bool:
        mine, theirs = self.step(one), self.step(other)
        are_declared = one in self._declared and other in self._declared
        tolerance = _DECLARED_STEP_TOLERANCE if are_declared else _MEASURED_STEP_TOLERANCE
        return mine is None or theirs is None or math.isclose(mine, theirs, rel_tol=tolerance)

    def may_move(self, index: int) -> bool:
        """Whether a channel up to this column ends before one to its right, whose cells would take its place."""
        steps = {clock: step for clock in self._clocks if (step := self.step(clock + 1))}
        fastest = math.inf
        for clock in reversed(steps):
            if clock <= index and steps[clock] > fastest * (1 + _MEASURED_STEP_TOLERANCE):
                return True
            fastest = min(fastest, steps[clock])
        return False


def _declared_steps(table: Table, clocks: Sequence[int], captions: Sequence[Record]) -> dict[int, float]:
    for row in (*captions, *reversed(table.above)):
        if any(map(_labels_step, row.filled[:2])):
            cells = [row.cell(index) for index in range(row.width)]
            if table.separator == "," and len(cells) > table.width:
                cells = _with_decimal_commas(cells)
            labels = [index for index, cell in enumerate(cells) if _labels_step(cell)]
            # A row whose cells have moved says nothing about the columns below it.
            if len(cells) > table.width or (clocks and len(labels) > 1 and labels != clocks):
                return {}
            return {index: step for index, cell in enumerate(cells) if (step := _time(cell))}
    return {}


def _labels_step(cell: str) -> bool:
    return fold(cell).startswith(("sampletime", "deltax"))


def _with_decimal_commas(cells: Sequence[str]) -> list[str]:
    """Joins each pair of whole numbers between two labels."""
    runs = [(is_digits, list(run)) for is_digits, run in groupby(cells, str.isdecimal)]
    return [cell for is_digits, run in runs for cell in ([",".join(run)] if is_digits and len(run) == 2 else run)]


def _time(text: str) -> float | None:
    """Times are written without thousands marks, so either mark is the decimal one."""
    text = text.replace(",", ".")
    value = number(text, ".") if len(text) < 40 else None
    return None if value is None else float(value)
