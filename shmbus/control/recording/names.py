"""Matching the user's spelling of a name or text with the file's, across case, spacing and code pages."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

from .cells import trim
from .source import quoted

CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "cp850", "cp866", "mac-roman"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_LATIN_LETTER = re.compile("[\u00c0-\u00ff]")
_SPACING = re.compile(r"[\s_\x00\u200b\ufeff]+")
_AXIS_NAME = re.compile(r"(t|time|timestamp|date|datetime|zeit|index|cycle|sample|elapsed|name|xvalue)(m?s|\W.*)?")
_REMARK_NAME = re.compile(r"(comment|remark|note|annotation|message|event|marker)s?|kommentar|bemerkung|")
_MOST_LISTED = 60


def fold(name: str) -> str:
    """The name without case, spacing, or the comment sign that some programs put before a header."""
    return _SPACING.sub("", unicodedata.normalize("NFKC", name).casefold()).removeprefix("#")


def is_axis_name(name: str) -> bool:
    return _AXIS_NAME.fullmatch(fold(name)) is not None


def is_remark_name(name: str) -> bool:
    return _REMARK_NAME.fullmatch(fold(name)) is not None


def tidy(text: str) -> str:
    return unicodedata.normalize("NFC", trim(text))


def is_undecoded(text: str) -> bool:
    return not text.isascii() and _UNDECODED.search(text) is not None


@lru_cache(maxsize=256)
def decodings(text: str) -> dict[str, str]:
    """What text that is not UTF-8 says in each code page that can hold it."""
    raw = text.encode("utf-8", "surrogateescape")
    readings = {}
    for page in CODE_PAGES:
        try:
            readings[page] = tidy(raw.decode(page))
        except UnicodeDecodeError:
            continue
    if _LATIN_LETTER.search(text):  # Valid UTF-8 beside stray bytes, as an edit in a second program leaves.
        readings["cp1252"] = tidy(_UNDECODED.sub(_as_cp1252, text))
    return readings


def _as_cp1252(byte: re.Match[str]) -> str:
    return byte[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def readable(text: str, pages: Sequence[str] = CODE_PAGES) -> str:
    """The text in the first of the code pages that fits."""
    if not is_undecoded(text):
        return tidy(text)
    readings = decodings(text)
    return next(readings[page] for page in (*pages, *CODE_PAGES) if page in readings)


def spellings(cell: str) -> set[str]:
    """Every folded name that the cell may stand for."""
    return set(map(fold, decodings(cell).values())) if is_undecoded(cell) else {fold(cell)}


def pages_spelling(cell: str, name: str, pages: Iterable[str]) -> list[str]:
    """The code pages in which the cell is that name."""
    readings = decodings(cell)
    return [page for page in pages if page in readings and fold(readings[page]) == fold(name)]


def nearest(name: str, columns: Sequence[str]) -> str | None:
    by_fold = {fold(column): column for column in columns}
    wanted = fold(name)
    longer = [folded for folded in by_fold if folded.startswith(wanted)]
    matches = difflib.get_close_matches(wanted, by_fold, n=1) or longer
    return by_fold[matches[0]] if matches else None


def listed(names: Sequence[str]) -> str:
    rest = len(names) - _MOST_LISTED
    return ", ".join(map(quoted, names[:_MOST_LISTED])) + (f" and {rest} more" if rest > 0 else "")
