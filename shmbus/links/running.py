"""Running a link from its table. Each link's extra is imported only then."""

import threading
from collections.abc import Callable
from pathlib import Path

from ..bus.bus import Bus
from ..runtime import log
from .files.tables import RecorderTable, ReplayTable, file_in
from .tables import BridgeTable, MetricsTable


def run_link(
    table: RecorderTable | ReplayTable | BridgeTable | MetricsTable,
    bus: Bus,
    folder: Path,
    name: str,
    ready: Callable[[], None],
    stopping: threading.Event,
    progress: Callable[[float, int], None] | None = None,
) -> None:
    """Call `ready()` once it is set up, and work until `stopping` is set. It reports through the log."""
    if isinstance(table, RecorderTable):
        from .files.recorder import record

        log.info("%s", record(bus, table, table.path(folder), ready, stopping).summary())
    elif isinstance(table, ReplayTable):
        from .files.replay import replay

        log.info("%s", replay(bus, table, file_in(folder, table.file), ready, stopping, progress).summary())
    elif isinstance(table, BridgeTable):
        from .bridge.running import bridge

        log.info("%s", bridge(bus, table, name, ready, stopping).summary())
    else:
        from .metrics import serve

        def listening(url: str) -> None:
            log.info("listening on %s", url)
            ready()

        serve(bus.name, table.listen, listening, stopping)
