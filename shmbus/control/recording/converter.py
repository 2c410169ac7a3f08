"""Turning the cells of one column into readings."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import TypeAlias

from .cells import BOOLEANS, Kind, is_fault_word, is_no_reading, kind_of, number, trim
from .decimal_mark import DecimalMarks
from .names import decodings, fold, is_undecoded, readable, tidy
from .records import Record
from .source import Source, quoted

Reading: TypeAlias = float | int | bool | str | None

_MOST_FAULT_WORDS = 2
_DRESSED_NUMBER = re.compile(r"[-+$\u20ac ]*\d|.{0,12}\d[.,]\d")


class Converter:
    """One column. Trouble in it refuses the file only if it is `required`; otherwise it is a warning."""

    def __init__(
        self,
        source: Source,
        marks: DecimalMarks,
        name: str,
        index: int,
        sample: Sequence[Record],
        *,
        required: bool,
        numeric: bool,
        texts: Collection[str],
        decimal: str | None,
        code_pages: Sequence[str],
    ) -> None:
        self._source = source
        self._marks = marks
        self._name = name
        self._index = index
        self._required = required
        self._mark = decimal
        self._mark_is_given = decimal is not None
        self._code_pages = code_pages
        self._texts = {tidy(text): text for text in texts}
        folds = Counter(map(fold, self._texts))
        self._folded_texts = {fold(text): text for text in texts if folds[fold(text)] == 1}

        kinds = Counter(row.kind(index) for row in sample)
        words = kinds[Kind.TEXT] + kinds[Kind.TIME]
        self._is_text = not numeric and words > kinds[Kind.VALUE]
        self._has_values = not self._is_text and kinds[Kind.VALUE] > 0
        self._only_values = numeric or (self._has_values and not required)
        self._tries_numbers = not (self._is_text or self._texts)
        if numeric and not kinds[Kind.VALUE]:
            self._refuse_dressed_numbers(sample)
        if numeric and kinds[Kind.TEXT]:
            self._warn_of_words(sample, has_numbers=kinds[Kind.VALUE] > 0)

    def convert(self, cell: str, line: int) -> Reading:
        if self._tries_numbers and "_" not in cell:  # Python would read 1_0 as ten.
            mark = self._mark
            try:
                if mark == ".":
                    if "." in cell:
                        return float(cell)
                elif mark == "," and "," in cell:
                    return float(cell.replace(",", "."))
                if len(cell) < 100:
                    return int(cell)
            except ValueError:
                pass
        return self._convert_unusual(trim(cell), line)

    def _convert_unusual(self, text: str, line: int) -> Reading:
        if not text:
            return None
        if self._texts and (expected := self._expected_text(text)) is not None:
            return expected
        if not self._is_text:
            if (truth := BOOLEANS.get(text.lower())) is not None:
                return truth
            with_point, with_comma = number(text, "."), number(text, ",")
            if with_point is not None or with_comma is not None:
                return self._choose(text, line, with_point, with_comma)
        if self._only_values or is_no_reading(text) or (self._has_values and is_fault_word(text)):
            return None
        if text.isascii():
            return text
        return self._decode(text, line) if is_undecoded(text) else tidy(text)

    def _choose(self, text: str, line: int, with_point: float | None, with_comma: float | None) -> float | None:
        if with_point == with_comma:
            return with_point
        if with_point is None or with_comma is None:
            mark = "," if with_point is None else "."
            if mark != self._mark:
                if self._mark_is_given:
                    self._trouble(line, f"{quoted(text)} is no number with `decimal` = {self._mark!r}; correct either")
                    return None
                self._mark = self._marks.prove(self._index, mark)
            return with_comma if with_point is None else with_point
        self._mark = self._mark or self._marks.settle(self._index, text, line)
        if self._mark is None:
            self._trouble(
                line,
                f"{quoted(text)} is {with_point} with a decimal point and {with_comma} with a decimal comma, "
                'and the file does not say which; set `decimal` to "." or ","',
            )
            return None
        return with_point if self._mark == "." else with_comma

    def _expected_text(self, text: str) -> str | None:
        for reading in self._readings(text).values() if is_undecoded(text) else (tidy(text),):
            expected = self._texts.get(reading, self._folded_texts.get(fold(reading)))
            if expected is not None:
                return expected
        return None

    def _readings(self, text: str) -> dict[str, str]:
        return {page: reading for page, reading in decodings(text).items() if page in self._code_pages}

    def _decode(self, text: str, line: int) -> str:
        readings = self._readings(text)
        likeliest = readable(text, self._code_pages)
        if len(set(readings.values())) != 1:
            problem = (
                f"{quoted(text)} is not {self._source.encoding}, and may be {quoted(likeliest)}; "
                'set `encoding` to the code page of the file, such as "cp1252"'
            )
            # It equals none of the expected texts in any code page, so the events are the same in all.
            self._trouble(line, problem, harmless=bool(self._texts and readings))
        return likeliest

    def _trouble(self, line: int, problem: str, *, harmless: bool = False) -> None:
        problem = f"in column {quoted(self._name)}, {problem}"
        if self._required and not harmless:
            raise self._source.refusal(line, problem)
        self._source.warn_once(f"column {self._index}", line, problem)

    def _refuse_dressed_numbers(self, sample: Sequence[Record]) -> None:
        """A column of cells such as '20.5 V' would otherwise run to its end with every reading missing."""
        for row in sample:
            text = row.cell(self._index)
            if _DRESSED_NUMBER.match(text) and kind_of(text) is not Kind.MARKER:
                self._trouble(
                    row.line,
                    f"{quoted(text)} is compared with a number but is none; export plain numbers, or set `separator`",
                )

    def _warn_of_words(self, sample: Sequence[Record], *, has_numbers: bool) -> None:
        """A sensor fails in a word or two. Many different words suggest the wrong column."""
        rows = [row for row in sample if row.kind(self._index) is Kind.TEXT]
        if not has_numbers or len({row.cell(self._index) for row in rows}) > _MOST_FAULT_WORDS:
            found = "several different words" if has_numbers else "only text"
            problem = f"{quoted(self._name)} is compared with a number, but its first rows have {found}"
            self._source.warn_once(f"words {self._index}", rows[0].line, f"{problem}; check that this is its column")
