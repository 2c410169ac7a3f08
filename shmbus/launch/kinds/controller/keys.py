"""The keys of a controller's table."""

from typing import Annotated, Any

from msgspec import Meta, Struct

from ....bus.options import DEFAULT_BUFFER, DEFAULT_DEPTH
from ....control.options import MAX_SENSITIVITY
from ....links.times import Seconds
from ...table import Buffer, Depth

READER_KEYS = ("encoding", "separator", "decimal", "header_line", "data_line", "last_line", "data_pattern", "columns")


class Input(Struct, frozen=True):
    file: str | None = None
    call: str | None = None
    signals: tuple[str, ...] = ()
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    data_line: int | None = None
    last_line: int | None = None
    data_pattern: str | None = None
    columns: list[str] | dict[str, int] | None = None


class Keys(Struct, frozen=True):
    input: Input | None = None
    via: str | None = None
    period: Seconds = Seconds(0.01)
    signal: dict[str, Any] = {}
    output: dict[str, Any] = {}
    event: dict[str, Any] = {}
    response: dict[str, Any] = {}
    xml: str | None = None
    logic: str | None = None
    derived: tuple[str, ...] = ()
    write_outputs: str | None = None
    on_fault: str | None = None
    on_stop: str | None = None
    on_system: dict[str, Any] = {}
    end_on_fault: bool | None = None
    watchdog: Seconds | None = None
    sensitivity: Annotated[int, Meta(ge=1, le=MAX_SENSITIVITY)] = 1
    cycle_events: bool = False
    lock_memory: bool = False
    queue_depth: Depth = DEFAULT_DEPTH
    queue_buffer: Buffer = DEFAULT_BUFFER

    @property
    def source(self) -> Input:
        return self.input or Input()
