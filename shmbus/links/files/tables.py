"""The settings of a recorder and a replay: a topology's table, or a command's options. No extra is needed here."""

import os
import time
from pathlib import Path
from typing import ClassVar, Literal

from msgspec import Struct

from ... import checks
from ...bus.options import Options, check_options
from ...errors import InvalidArgument
from .. import extras
from ..tables import BUFFER, DEPTH, Role

Encoding = Literal["msgpack", "json"]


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

    def path(self, folder: Path) -> Path:
        return file_in(folder, self.file.replace("{time}", time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())))

    def options(self) -> Options:
        return check_options(*self.topics, depth=self.depth, buffer=self.buffer, overflow=self.overflow, wait="sleep")

    def check(self, folder: Path) -> None:
        extras.require("mcap")
        self.options()
        if self.count is not None:
            checks.whole_number("count", self.count, 0, 1 << 62)
        path = self.path(folder)
        if os.path.isdir(path):
            raise InvalidArgument(f"{path} is a folder; name a file, such as run.mcap")
        if not os.path.isdir(path.parent):
            raise InvalidArgument(f"there is no folder {path.parent} to record in; make it first")
        if os.path.lexists(path) and not self.overwrite:
            raise already_exists(path)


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
