"""[recorder.NAME], [replay.NAME], [bridge.NAME] and [metrics.NAME]. Their keys are shared with the commands."""

import threading
from collections.abc import Sequence
from typing import TypeVar

from ...links import tables as link_keys
from ...links.files import tables as file_keys
from ...links.running import run_link
from ...runtime import log
from ...runtime.threads import start_thread
from ..liaison import Liaison
from ..table import AnyTable, Table

L = TypeVar("L", file_keys.RecorderTable, file_keys.ReplayTable, link_keys.BridgeTable, link_keys.MetricsTable)


def until_stopped(liaison: Liaison) -> threading.Event:
    """Shows the log, and gives the event that a stop sets."""
    log.show()
    stopping = threading.Event()
    # Setting it takes a lock that the interrupted thread may hold.
    liaison.on_stop(lambda: start_thread("shmbus-stop", stopping.set))
    return stopping


class _LinkTable(Table[L]):
    def check(self, tables: Sequence[AnyTable]) -> None:
        self.keys.check(self.folder)

    def work(self, liaison: Liaison) -> None:
        stopping = until_stopped(liaison)

        def show_progress(share: float, _: int) -> None:
            liaison.ledger.progress = share

        with self.scheduled(), self.open_bus() as bus:
            run_link(self.keys, bus, self.folder, self.name, liaison.ready, stopping, show_progress)


class RecorderTable(_LinkTable[file_keys.RecorderTable]):
    shape = file_keys.RecorderTable
    role = shape.role

    @property
    def detail(self) -> str:
        return f"writes {self.keys.file}" + (f" around {', '.join(self.keys.trigger)}" if self.keys.trigger else "")

    @property
    def files_written(self) -> dict[str, str]:
        return {"file": self.keys.file}

    @property
    def patterns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.keys.topics + self.keys.trigger))


class ReplayTable(_LinkTable[file_keys.ReplayTable]):
    shape = file_keys.ReplayTable
    role = shape.role

    @property
    def detail(self) -> str:
        return f"reads {self.keys.file}"

    @property
    def files_read(self) -> list[str]:
        return [self.keys.file]

    @property
    def has_unseen_topics(self) -> bool:
        return True

    @property
    def is_flat_out(self) -> bool:
        return not self.keys.speed


class BridgeTable(_LinkTable[link_keys.BridgeTable]):
    """It has no `detail`, since its URL may hold a password."""

    shape = link_keys.BridgeTable
    role = shape.role

    @property
    def has_unseen_topics(self) -> bool:
        return bool(self.keys.incoming)

    @property
    def patterns(self) -> tuple[str, ...]:
        return self.keys.outgoing


class MetricsTable(_LinkTable[link_keys.MetricsTable]):
    shape = link_keys.MetricsTable
    role = shape.role

    @property
    def detail(self) -> str:
        return f"listens on {self.keys.listen}"
