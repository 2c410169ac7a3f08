"""The settings of a recorder and a replay: a topology's table, or a command's options. No extra is needed here."""

import math
import os
import re
import time
from pathlib import Path
from typing import ClassVar, Literal

from msgspec import Struct

from ... import checks
from ...bus.options import Options, check_options
from ...errors import InvalidArgument
from .. import extras
from ..tables import BUFFER, DEPTH, Role
from ..times import Seconds

Encoding = Literal["msgpack", "json"]

_USUAL_WINDOW = 10.0
_SHORTEST_FILE, _SMALLEST_FILE = 0.01, 1000
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30}


class RecorderTable(Struct, frozen=True, forbid_unknown_fields=True):
    """[recorder.NAME]. A consumer: ready before the producers start and stopped after them, it records what waits.

    `{time}` in `file` stands for when it starts, which gives each run and each restart a file of its own.
    """

    role: ClassVar[Role] = "consumer"

    file: str
    topics: tuple[str, ...] = ("**",)
    encoding: Encoding = "msgpack"
    overwrite: bool = False
    count: int | None = None
    depth: int = DEPTH
    buffer: int = BUFFER
    overflow: Literal["overrun", "block"] = "overrun"
    trigger: tuple[str, ...] = ()
    before: Seconds | None = None
    after: Seconds | None = None
    split_time: Seconds | None = None
    split_size: int | str | None = None
    keep: int | None = None

    @property
    def is_series(self) -> bool:
        return bool(self.trigger) or any(each is not None for each in (self.split_time, self.split_size, self.keep))

    @property
    def window(self) -> tuple[float, float]:
        before, after = (_USUAL_WINDOW if each is None else each for each in (self.before, self.after))
        return before, after

    @property
    def split_bytes(self) -> int | None:
        if self.split_size is None:
            return None
        match = re.fullmatch(r"\s*(\d{1,18}(?:\.\d+)?)\s*(?:([kmg]i?)b?|b)?\s*", str(self.split_size).lower(), re.ASCII)
        if not match or (size := int(float(match[1]) * _UNITS[match[2] or ""])) < _SMALLEST_FILE:
            raise InvalidArgument(
                f'split_size must be 1 kB or more, such as "100MB" or "2GiB", not {self.split_size!r}'
            )
        return size

    def path(self, folder: Path) -> Path:
        """That of a series still has `{time}` in it."""
        stamp = "{time}" if self.is_series else time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        return file_in(folder, self.file.replace("{time}", stamp))

    def options(self) -> Options:
        patterns = *self.topics, *(self.trigger if self.topics else ())
        return check_options(*patterns, depth=self.depth, buffer=self.buffer, overflow=self.overflow, wait="sleep")

    def check(self, folder: Path) -> None:
        extras.require("mcap")
        self.options()
        if self.count is not None:
            checks.whole_number("count", self.count, 0, 1 << 62)
        path = self.path(folder)
        self._check_series(path)
        if os.path.isdir(path):
            raise InvalidArgument(f"{path} is a folder; name a file, such as run.mcap")
        if not os.path.isdir(path.parent):
            raise InvalidArgument(f"there is no folder {path.parent} to record in; make it first")
        if self.is_series and not os.access(path.parent, os.W_OK | os.X_OK):  # or it would show only at the trigger
            raise InvalidArgument(f"this user cannot write in the folder {path.parent}")
        if os.path.lexists(path) and not (self.overwrite or self.is_series):
            raise already_exists(path)

    def _check_series(self, path: Path) -> None:
        if not self.trigger and (self.before, self.after) != (None, None):
            raise InvalidArgument("before and after have no effect without a trigger; give that too")
        if self.trigger and self.count is not None:
            raise InvalidArgument("with a trigger, count would end it whether or not that has come; leave one out")
        if math.inf in self.window:
            raise InvalidArgument("before and after must be finite")
        if self.split_time is not None and self.split_time < _SHORTEST_FILE:
            raise InvalidArgument(f"split_time must be 10ms or more, not {self.split_time:g} s")
        if self.keep is not None:
            checks.whole_number("keep", self.keep, 1, 1_000_000)
        if (self.split_bytes or self.is_series) and "{time}" not in path.name:
            raise InvalidArgument(
                f"with trigger, split_time, split_size or keep, the file's name needs {{time}} in it, as in "
                f"'{path.stem}-{{time}}.mcap'"
            )
        if self.is_series and len(os.fsencode(path.name.replace("{time}", "0" * 20))) > 255:
            raise InvalidArgument("with its time, the file's name would be over 255 bytes")


class ReplayTable(Struct, frozen=True, forbid_unknown_fields=True):
    """[replay.NAME]. A producer: started once the consumers are ready and stopped first, it ends with its file."""

    role: ClassVar[Role] = "producer"

    file: str
    topics: tuple[str, ...] = ("**",)
    speed: float = 1.0

    def check(self, folder: Path) -> None:
        extras.require("mcap")
        check_options(*self.topics)
        if not self.speed >= 0:
            raise InvalidArgument(f"speed must be 0 (flat out) or a factor above it, not {self.speed!r}")
        if not os.path.isfile(path := file_in(folder, self.file)):
            raise InvalidArgument(f"there is no file {path} to replay")


def already_exists(path: Path) -> InvalidArgument:
    return InvalidArgument(
        f"{path} exists already. Choose another name, put {{time}} in the name, "
        "or ask to replace it (--overwrite, or overwrite = true)"
    )


def file_in(folder: Path, file: str) -> Path:
    if not file or "\0" in file:
        raise InvalidArgument(f"file must name a file, not {file!r}")
    return folder / file
