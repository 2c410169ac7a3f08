"""Exporting: one pass to find the columns and one to write them, so memory does not grow with the file."""

import errno
import os
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from .... import checks
from ....bus.topics import check_pattern
from ....errors import InvalidArgument, NoSpace
from ....runtime import log
from ... import extras
from ...tally import QuietTally, Tally
from ..reading import read
from ..writer import DISK_FULL
from .columns import Columns

_TOPICS_COMPARED = 200


def export(path: Path, out: Path, patterns: Sequence[str], *, overwrite: bool) -> Tally:
    """`out` appears only once it is whole."""
    patterns, suffix = tuple(map(check_pattern, patterns)), out.suffix.lower()
    _check_target(path, out, overwrite)
    if suffix == ".parquet":
        extras.require("parquet")
        extras.require("parquet's arrays")
        from .as_parquet import write
    else:
        from .as_csv import write

    tally, columns, rows = Tally("exported", "missed"), Columns(), 0
    for each in read(path, patterns, tally):
        rows += 1
        tally["missed" if each.missed else "exported"] += each.missed or 1
        if not each.missed:
            columns.note(each.data)
    if patterns and not tally["exported"]:
        topics = {each.topic: None for each in islice(read(path, (), QuietTally()), 100_000)}
        log.warning("no topic matches%s", checks.suggestion(patterns[0], list(topics)[:_TOPICS_COMPARED]))
    if mixed := [column.name for column in columns.all if column.hides_numbers]:
        log.warning(
            "column %r has more than numbers, so it is read as text; export fewer topics to avoid that", mixed[0]
        )

    unfinished = out.with_name(f".{os.getpid()}-export{suffix}")
    try:
        as_before = islice(read(path, patterns, QuietTally()), rows)  # a recorder may still be adding to it
        write(unfinished, columns, as_before)
        unfinished.replace(out)
    except OSError as error:
        if error.errno in DISK_FULL:
            raise NoSpace(f"the disk is full, so {out} is not written") from None
        raise OSError(error.errno, os.strerror(error.errno or errno.EIO), str(out)) from None
    finally:
        unfinished.unlink(missing_ok=True)
    return tally


def _check_target(path: Path, out: Path, overwrite: bool) -> None:
    if out.suffix.lower() not in (".csv", ".parquet"):
        raise InvalidArgument(f"OUT must end in .csv or .parquet, not {str(out)!r}")
    if not out.parent.is_dir():
        raise InvalidArgument(f"there is no folder {out.parent} to export to; make it first")
    if out.exists() and (not out.is_file() or out.samefile(path)):
        raise InvalidArgument(f"{out} is a folder, a device or the recording itself; choose another name")
    if os.path.lexists(out) and not overwrite:
        raise InvalidArgument(f"{out} exists already. Choose another name, or ask to replace it with --overwrite")
