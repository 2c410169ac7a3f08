"""A recording as a controller's input."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from string import Formatter
from typing import Any

from ....control.core.context import OWN_FIELDS
from ....control.recording import Missing, ReadAhead, Recording, Row
from ....control.recording.options import Options
from ....control.recording.survey import Preview, Survey
from ....links.values import Mistake, at
from ...ledger import Ledger
from ...table import Table
from .definitions import Definitions
from .keys import READER_KEYS, Keys

_REPORT_EVERY = 0.2


def needs_of(keys: Keys, definitions: Definitions) -> dict[str, Any]:
    """What a recording has to give, as the arguments of `Recording`."""
    signals, numeric, texts = list(keys.source.signals), [], dict[str, list[str]]()
    derived = [*definitions.loaded["derived"], *definitions.signals]  # what comes from elsewhere
    for event in definitions.events.values():
        if isinstance(context := event.get("context"), str):
            signals += [name for _, name, _, _ in Formatter().parse(context) if name and name not in OWN_FIELDS]
        if (signal := event.get("signal")) is None or signal in derived:
            continue
        signals.append(signal)
        if isinstance(equals := event.get("equals"), str):
            texts.setdefault(signal, []).append(equals)
        elif "when" not in event:
            numeric.append(signal)
    signals += [signal for where, signal in definitions.signals_read() if where[0] == "output"]
    defined = (*definitions.events.values(), *definitions.responses.values())
    has_functions = any(callable(value) for each in defined for value in each.values())
    return {
        "signals": [signal for signal in dict.fromkeys(signals) if signal not in derived],
        "numeric": [signal for signal in numeric if signal not in texts],
        "texts": texts,
        "all_columns": bool(keys.logic or keys.write_outputs or has_functions),
    }


def preview_recording(table: Table[Keys], needs: dict[str, Any]) -> Preview:
    """Makes every check that opening it does."""
    with _opening(table) as (path, options):
        return Survey(path, Options(**options), **needs).preview


def open_recording(table: Table[Keys], needs: dict[str, Any]) -> Recording:
    with _opening(table) as (path, options):
        return Recording(path, **needs, **options)


@contextmanager
def _opening(table: Table[Keys]) -> Iterator[tuple[Path, dict[str, Any]]]:
    source = table.keys.source
    try:
        with at("input"):
            yield table.folder / str(source.file), {key: getattr(source, key) for key in READER_KEYS}
    except Mistake as mistake:
        hint = "\nIf `logic` makes a signal, list it in the controller's `derived`." if table.keys.logic else ""
        raise Mistake(mistake.problem + hint, mistake.keys) from None


class _Reader:
    def __init__(self, table: Table[Keys], needs: dict[str, Any], position: int) -> None:
        # The launcher has shown what opening the file warns of.
        log = logging.getLogger("shmbus.recording")
        log.disabled = True
        try:
            recording = open_recording(table, needs)
        finally:
            log.disabled = False
        for _ in range(position):
            recording.read()
        self.needs, self.position = needs, position
        self.rows: Recording | ReadAhead = recording if table.is_flat_out else ReadAhead(recording)


class Playback:
    """Gives each row once, even if a reload makes it open the file again for other columns."""

    def __init__(self, table: Table[Keys], definitions: Definitions, ledger: Ledger) -> None:
        self._table, self._ledger = table, ledger
        self._readers = [_Reader(table, needs_of(table.keys, definitions), 0)]
        self._position = 0
        self._report_at = 0.0

    def read(self) -> Row | None:
        reader = self._readers[-1]
        while reader.position < self._position:  # the cycles that went by while it was being opened
            reader.rows.read()
            reader.position += 1
        row = reader.rows.read()
        self._position = reader.position = reader.position + 1
        if (now := time.monotonic()) > self._report_at:
            self._report_at = now + _REPORT_EVERY
            self._ledger.progress = reader.rows.progress
        return row

    def provide_for(self, definitions: Definitions) -> None:
        """Call off the cycle. The old signals stay, since the old events go on until the new are loaded."""
        old, needs = self._readers[-1].needs, needs_of(self._table.keys, definitions)
        needs["signals"] = list(dict.fromkeys(old["signals"] + needs["signals"]))
        needs["all_columns"] |= old["all_columns"]
        if needs != old:
            self._readers.append(_Reader(self._table, needs, self._position))
            while len(self._readers) > 2:  # the cycle may still be in the last but one
                self._readers.pop(0).rows.close()

    def missing(self) -> dict[str, Missing]:
        return self._readers[-1].rows.missing

    def close(self) -> None:
        for reader in self._readers:
            reader.rows.close()
