"""Reading a topology file into plain tables, however an editor has saved it."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InvalidArgument

MAX_SIZE = 4 << 20
MAX_KEY_PARTS = 32
MAX_PARTS_IN_ALL = 250_000
MAX_NESTING = 100

_MOST_BITS = 4096  # Python refuses to print a number of some thousands of digits
# A byte that is not UTF-8, or the escape with which ISO-2022-JP shifts to Japanese.
_NOT_UTF8 = re.compile("[\udc80-\udcff]|\x1b[$(]")
# No closing quote is required, so that each character is looked at once however the file is damaged.
_KEY_PART = re.compile(r"""[\w-]++|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?""")
_TOKEN = re.compile(
    r"(?P<comment>#.*)"
    r'|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'{3}(?:[^']|'(?!''))*+'{0,5}"
    rf"|(?:{_KEY_PART.pattern})(?P<dotted>(?:[ \t]*+\.[ \t]*+(?:{_KEY_PART.pattern})){{1,{MAX_KEY_PARTS}}}+)?"
)
_HINTS = {
    "[“”„‘’]": 'use plain quotes (")',  # noqa: RUF001
    "[\xa0\u200b\u3000]": "it has a space that is not a plain one, so type it again",
    r'"[^"]*\\': "write a backslash twice, or put the text in single quotes",
    r"=\s*(True|False|TRUE|FALSE)\b": "true and false are in lower case",
    r"=\s*-?\d+,\d+\s*(#|$)": "a number has a decimal point, not a comma",
    r"=\s*(?!true|false)[\d.]*[^\W\d]": 'text and times are in quotes, as in "10ms"',
}


def read_document(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    _check_encoding(text)
    _check_keys(text)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        raise InvalidArgument(f"it is not valid TOML: {error}{_culprit(text, str(error))}") from None
    _check_values(document)
    return document


def _check_encoding(text: str) -> None:
    """Before parsing, since half of a Japanese character may be a backslash. In a comment it does not matter."""
    if not _NOT_UTF8.search(text):
        return
    bare = _TOKEN.sub(lambda token: "" if token["comment"] else token[0], text)
    if found := _NOT_UTF8.search(bare):
        raise InvalidArgument(
            f"line {_line_at(bare, found.start())} is not UTF-8, but in a code page such as Windows-1252 or Shift-JIS "
            '("ANSI" in Notepad); save the file as UTF-8'
        )


def _check_keys(text: str) -> None:
    """Before parsing, whose time and memory grow with the square of a key's parts."""
    in_all = 0
    for token in _TOKEN.finditer(text):
        if token["dotted"] and (parts := len(_KEY_PART.findall(token[0]))) > 2:  # 1.5 has two
            in_all += parts
            if parts > MAX_KEY_PARTS:
                line = _line_at(text, token.start())
                raise InvalidArgument(f"line {line} has a dotted key of over {MAX_KEY_PARTS} parts, which is the limit")
            if in_all > MAX_PARTS_IN_ALL:
                raise InvalidArgument(
                    f"its dotted keys have over {MAX_PARTS_IN_ALL:,} parts in all, which is the limit"
                )


def _check_values(value: object, depth: int = 0) -> None:
    if depth > MAX_NESTING:
        raise _too_deep()
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            _check_values(each, depth + 1)
    elif isinstance(value, int) and value.bit_length() > _MOST_BITS:
        raise InvalidArgument(f"it has a number of over {_MOST_BITS} bits, which is the limit")


def _too_deep() -> InvalidArgument:
    return InvalidArgument(f"it is nested too deeply to be a topology; the limit is {MAX_NESTING} levels")


def _line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _read_text(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_SIZE + 1)
    except FileNotFoundError:
        raise InvalidArgument("there is no such file; `shmbus init` writes a topology to start from") from None
    except OSError as error:
        raise InvalidArgument(f"it cannot be read: {error.strerror}") from None
    if len(content) > MAX_SIZE:
        raise InvalidArgument(f"it is larger than a topology may be, which is {MAX_SIZE:,} bytes")
    encoding = json.detect_encoding(content)  # by its byte-order mark, or where its zero bytes are
    try:
        text = content.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "strict")
    except UnicodeError:
        raise InvalidArgument("it is not text; save it as UTF-8") from None
    return re.sub("\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def _culprit(text: str, error: str) -> str:
    if not (place := re.search(r"at line (\d+)", error)):
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip(" \t")[:200]
    hint = next((f"; {hint}" for sign, hint in _HINTS.items() if re.search(sign, line)), "")
    return f"{hint}\n    {line}"
