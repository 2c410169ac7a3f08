"""What one cell says, taken alone: a number, a truth value, a time, a missing reading, or text."""

import re
import unicodedata
from collections.abc import Sequence
from enum import Enum, auto

BOOLEANS = {
    **dict.fromkeys(("true", "on", "yes", "wahr", "ein", "vrai", "verdadero", "vero"), True),
    **dict.fromkeys(("false", "off", "no", "falsch", "aus", "faux", "falso"), False),
}

_PADDING = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\0\x1a\u200b\ufeff"
_NO_READING = re.compile(
    r"[-+]?nan(\(\w*\))?|n/a|n\.a\.|[-?*#\u2013\u2014]+|\+{3,}|-?1[.,]#(ind|qnan|snan)\d*"
    r"|#(n/a|nv|div/0!|(value|wert|ref|bezug|num|zahl|null)!|name\?)",
    re.IGNORECASE,
)
# In a column of text these are ordinary words.
_FAULT_WORD = re.compile(r"na|null|none|err(or)?\W*\d*|fault|fail(ed)?|bad|invalid|open|ovf|over\w*|under\w*", re.I)
_TIME = re.compile(
    r"\[?((mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[.,]? +){1,2}\d"
    r"|\[?(\d+:\d\d|\d{1,4}([-/.])\d\d?\4\d|\d\d?\.?[ -][^\W\d]{3,9}\.?[ -]\d\d|\d{8}[T_ ]\d{4}|\d{4}-\d\d$)",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.?[\u00b0%\udcb0].{0,2}|\w{1,4}/\w{1,3}\^?\S?|-+|units?|text|bool|rpm|ppm|psi|sec|min|deg ?[CF]?"
    r"|[mkhM\u00b5u]?(s|m|g|l|V|A|W|Wh|N|Nm|Pa|Hz|bar)|[hKCF]"
    r"|(?i:(milli|micro|kilo)?(volt|amp|ampere|watt|ohm|second|meter|metre|newton|degree)s?|deg ?[cf]|celsius|percent)"
)
_HEXADECIMAL = re.compile(r"(?:0x|16#)([0-9a-f]{1,16})", re.IGNORECASE)
_INFINITY = re.compile(r"([-+]?)(inf|infinity|\u221e)", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,30}(?:[.,][0-9]{1,30})?")
_ANNOTATED_NUMBER = re.compile(r"([^\W\d]+\.? |[~<>] ?)-?\d[\d.,]*|-?\d[\d.,]* ?[*?]")
_MOST_DIGITS = 400


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    plain = rf"(\d+\{mark}?\d*|\{mark}\d+)([eE][-+]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+(\{mark}\d*)?"
    return re.compile(rf"[-+]?({plain}|{grouped})", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_GROUPING = {".": str.maketrans("", "", ", '\u2019"), ",": str.maketrans(",", ".", ". '\u2019")}


class Kind(Enum):
    BLANK = auto()
    MARKER = auto()
    VALUE = auto()
    TIME = auto()
    TEXT = auto()


def trim(cell: str) -> str:
    return cell.strip(_PADDING)


def number(text: str, mark: str) -> int | float | None:
    """The number that trimmed text spells if `mark` is the decimal mark, or None."""
    if not text or len(text) > _MOST_DIGITS:
        return None
    if not text.isascii():
        text = _ascii_digits(text)
    if text[0] == "(" and text[-1] == ")":
        text = "-" + text[1:-1]
    elif text[-1] == "-":
        text = "-" + text[:-1]
    if text[0] in "+-":  # A fixed-width field keeps its sign at the left edge.
        text = text[0] + text[1:].lstrip(" ")
    if _NUMBER[mark].fullmatch(text):
        digits = text.translate(_GROUPING[mark])
        return int(digits) if digits.lstrip("+-").isdigit() else float(digits)
    if match := _HEXADECIMAL.fullmatch(text):
        return int(match[1], 16)
    if match := _INFINITY.fullmatch(text):
        return float(match[1] + "inf")
    return None


def _ascii_digits(text: str) -> str:
    if "\u00b2" in text or "\u00b3" in text:  # NFKC would turn a power into one more digit.
        return text
    # 0xA0 is the no-break space in every single-byte Windows code page.
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-").replace("\udca0", " ")


def proven_mark(text: str) -> str | None:
    """The decimal mark, if the text is a number with only one of the two."""
    if "." not in text and "," not in text:
        return None
    marks = [mark for mark in ".," if number(text, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def is_no_reading(text: str) -> bool:
    return _NO_READING.fullmatch(text) is not None


def is_fault_word(text: str) -> bool:
    return _FAULT_WORD.fullmatch(text) is not None


def is_unit(text: str) -> bool:
    return _UNIT.fullmatch(text) is not None


def is_mostly_units(cells: Sequence[str]) -> bool:
    return 2 * sum(map(is_unit, cells)) > len(cells)


def is_annotated_number(text: str) -> bool:
    return _ANNOTATED_NUMBER.fullmatch(text) is not None


def kind_of(cell: str) -> Kind:
    if _PLAIN_NUMBER.fullmatch(cell):
        return Kind.VALUE
    text = trim(cell)
    if not text:
        return Kind.BLANK
    if text.isdecimal() or number(text, ".") is not None or number(text, ",") is not None or text.lower() in BOOLEANS:
        return Kind.VALUE
    if is_no_reading(text) or is_fault_word(text):
        return Kind.MARKER
    return Kind.TIME if _TIME.match(text) else Kind.TEXT


def is_datum(kind: Kind) -> bool:
    """Whether such a cell belongs in a data row and not in a header."""
    return kind is Kind.VALUE or kind is Kind.TIME
