"""A topology: a file's tables, checked one by one and against each other."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from msgspec import Meta, Struct

from .. import checks
from ..bus.bus import MAX_PAYLOAD_LIMIT
from ..errors import InvalidArgument
from ..links.times import Seconds
from ..links.values import Mistake, at, convert, dotted, in_file
from ..shm import access, names
from .document import read_document
from .kinds import KINDS, make_table
from .table import AnyTable, Policy

VERSION = 1
MAX_TABLES = 200


class Settings(Struct, frozen=True):
    """The keys above the first table."""

    version: int = VERSION
    bus: str | None = None
    max_payload: Annotated[int, Meta(ge=1, le=MAX_PAYLOAD_LIMIT)] | None = None
    unix_group: str | int | None = None
    drain_timeout: Seconds = Seconds(10)


class Original(NamedTuple):
    """The file as a run began with it, and the keys of the tables that the run goes without."""

    document: dict[str, Any]
    left_out: list[str]


class Topology:
    """The tables of a file. Making one checks only their form; `check` does the rest.

    `bus` overrides the file's. `without` names tables, as for `find`, that are neither checked further nor run.
    """

    def __init__(self, file: str, bus: str | None = None, *, without: Iterable[str] = ()) -> None:
        self.file, self.path = file, Path(file).absolute()
        bus = None if bus is None else names.bus_name(bus)
        self.tables: list[AnyTable] = []
        with in_file(file):
            document = read_document(self.path)
            _check_version(document.get("version", VERSION))
            self.settings = convert(Settings, document, beside=KINDS)
            with at("bus"):
                self.bus = bus or names.bus_name(self.settings.bus)
            for kind in filter(KINDS.__contains__, document):
                self._add_tables(kind, document[kind])
            if not 0 < len(self.tables) <= MAX_TABLES:
                raise Mistake(f"it has {len(self.tables)} tables such as [consumer.log], and needs 1 to {MAX_TABLES}")
            self.original = Original(document, [self.find(name).key for name in without])
            self._leave_out(self.original.left_out)

    def find(self, name: str) -> AnyTable:
        """By its key, as in "consumer.log", or by its name if no other table has that."""
        found = [table for table in self.tables if name in (table.key, f"{table.kind}.{table.name}")]
        found = found or [table for table in self.tables if name == table.name]
        if len(found) > 1:
            keys = " and ".join(table.key for table in found)
            raise InvalidArgument(f"{name!r} is the name of {keys}; give one of those")
        if not found:
            spellings = [table.key if "." in name else table.name for table in self.tables]
            raise InvalidArgument(checks.no_such("table", name, list(dict.fromkeys(spellings))))
        return found[0]

    def check(self) -> None:
        """Find every mistake that shows without starting anything, or running any of the user's code."""
        with in_file(self.file):
            with at("unix_group"):
                access.group_id(self.settings.unix_group)
            for table in self.tables:
                with at(table.kind, table.name):
                    _check_policy(table.policy)
                    table.check(self.tables)
            self._check_files()
            self._check_durables()

    def _add_tables(self, kind: str, named: object) -> None:
        if not isinstance(named, dict) or not named or not all(isinstance(each, dict) for each in named.values()):
            raise Mistake(f"each has a name and a table of its own, as in [{kind}.main]", (kind,))
        for name, written in named.items():
            with at(kind, name):
                checks.name("its name", name)
                self.tables.append(make_table(str(self.path), self.bus, kind, name, written))

    def _leave_out(self, keys: list[str]) -> None:
        self.tables = [table for table in self.tables if table.key not in keys]
        if not self.tables:
            raise InvalidArgument("no table is left to run")
        for table in self.tables:
            if table.via and (dispatcher := dotted("dispatcher", table.via)) in keys:
                raise InvalidArgument(f"{table.key} publishes via {dispatcher}; leave out both, or neither")

    def _check_files(self) -> None:
        uses = {_real_path(table, file): "an input" for table in self.tables for file in table.files_read}
        uses[os.path.realpath(self.path)] = "the topology itself"
        for table in self.tables:
            for key, file in table.files_written.items():
                path = _real_path(table, file)
                if path in uses and (os.path.isfile(path) or not os.path.exists(path)):
                    raise Mistake(f"{file!r} is also {uses[path]}; use another file", (table.kind, table.name, key))
                uses[path] = f"written by {table.key}"

    def _check_durables(self) -> None:
        holders: dict[str, AnyTable] = {}
        for table in self.tables:
            if table.durable and (other := holders.setdefault(table.durable, table)) is not table:
                raise Mistake(f"{other.key} has this name too; use another", (table.kind, table.name, "durable"))


def _real_path(table: AnyTable, file: str) -> str:
    try:
        return os.path.realpath(table.folder / file)
    except UnicodeError:
        raise Mistake(f"this locale cannot name the file {file!r}; use a UTF-8 one", (table.kind, table.name)) from None


def _check_version(version: object) -> None:
    """Before any other key, since a later version may have keys that are unknown here."""
    if type(version) is int and version > VERSION:
        raise Mistake(f"the file is of version {version}, and this shmbus reads {VERSION}; upgrade it", ("version",))
    if type(version) is not int or version != VERSION:
        raise Mistake(f"expected {VERSION}, not {version!r:.100}", ("version",))


def _check_policy(policy: Policy) -> None:
    from ..control.running.realtime import RealTime

    RealTime(policy.cpu, policy.rt_priority, False)
    for name, value in policy.env.items():
        if not name or "=" in name or "\0" in f"{name}{value}":
            raise Mistake("an environment cannot hold this", ("env", name))
