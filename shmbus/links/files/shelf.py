"""Shelf: the names of a recorder's files, and removing the oldest."""

import fcntl
import os
import re
from collections import deque
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from ...errors import Error
from ...runtime import log
from ...text import printable
from ..tally import QuietTally, Tally
from .reader import Reader
from .writer import FileWriter

_MILLISECOND = timedelta(milliseconds=1)


class Shelf:
    """A file is its own only if both its name and what it says of itself agree, so an earlier run's count too."""

    def __init__(self, template: Path, about: dict[str, str], keep: int | None, tally: Tally) -> None:
        self._template, self._about, self._keep, self._tally = template, about, keep, tally
        about["series"] = printable(template.name)
        self._spared: list[Path] | None = None
        self._own = deque(self._earlier_files() if keep else (), None if keep else 0)
        self._last = datetime.fromtimestamp(0, UTC)

    def begin(self, time_ns: int) -> FileWriter:
        self._last = max(datetime.fromtimestamp(time_ns / 1e9, UTC), self._last + _MILLISECOND)
        while os.path.lexists(path := self._path()):
            self._last += _MILLISECOND
        writer = FileWriter(path, self._about, self._tally)
        self._tally["files"] += 1
        self._own = deque((each for each in [*self._own, path] if os.path.exists(each)), self._own.maxlen)
        if self._spared is not None:
            self._spared.append(path)
        while self._keep and len(self._own) > max(self._keep, len(self._spared or ())):
            self._remove(self._own.popleft())
        return writer

    def spare_those_to_come(self) -> None:
        """Until this is called again: the later files of one trip must not push out its first."""
        self._spared = []

    def _path(self) -> Path:
        stamp = f"{self._last:%Y%m%dT%H%M%S}.{self._last.microsecond // 1000:03}Z"
        return self._template.with_name(self._template.name.replace("{time}", stamp))

    def _earlier_files(self) -> list[Path]:
        shape = r"\d{8}T\d{6}\.\d{3}Z".join(map(re.escape, self._template.name.split("{time}")))
        named = (path for path in self._template.parent.iterdir() if re.fullmatch(shape, path.name))
        return sorted(filter(self._is_own, named))

    def _is_own(self, path: Path) -> bool:
        with suppress(Error, OSError):
            if path.is_file() and not path.is_symlink():
                with open(path, "rb") as file:
                    return _identity(Reader(file, path, QuietTally()).about) == _identity(self._about)
        return False

    def _remove(self, path: Path) -> None:
        try:
            with open(path, "rb") as file:
                _refuse_if_in_use(file.fileno())
                path.unlink()
        except BlockingIOError:
            log.warning("%s is beyond `keep`, but another recorder is writing it", path)
        except OSError as error:
            log.warning("%s is beyond `keep`, but cannot be removed: %s", path, error.strerror)


def _refuse_if_in_use(file: int) -> None:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:  # not every network file system has locks
        pass


def _identity(about: dict[str, str]) -> tuple[object, ...]:
    return about.get("bus"), about.get("series"), *(set(about.get(key, "").split()) for key in ("topics", "trigger"))
