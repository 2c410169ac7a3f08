"""A device's table once it has been checked."""

from dataclasses import dataclass
from typing import Any, Literal

from ..links.extras import require
from .kinds import Kind, Value

CONNECTED = "connected"

ProtocolName = Literal["modbus", "opcua", "driver"]


@dataclass(frozen=True, slots=True)
class Point:
    """`place` says where it is in the device, in its protocol's own terms."""

    name: str
    place: Any
    kind: Kind
    scale: float | None = None

    @property
    def unit(self) -> object:
        """Which of those that share the link has it."""
        return getattr(self.place, "unit", None)


@dataclass(frozen=True, slots=True)
class Write:
    point: Point
    topic: str
    safe: Value | None
    max_age: float


@dataclass(frozen=True, slots=True)
class Caution:
    """Something that is allowed, and probably not meant."""

    keys: tuple[str, ...]
    text: str


@dataclass(frozen=True, slots=True)
class Plan:
    """`target` is what its protocol connects to, and `detail` says the same to a person."""

    name: str
    protocol: ProtocolName
    target: Any
    detail: str
    period: float
    timeout: float
    reads: tuple[Point, ...]
    writes: tuple[Write, ...]
    heartbeats: tuple[Point, ...]
    warnings: tuple[Caution, ...]

    @property
    def publishes(self) -> tuple[str, ...]:
        """A driver with no `read` keys names its own values, so for it the last of these is a pattern."""
        names = [point.name for point in self.reads] or (["**"] if self.protocol == "driver" else [])
        return tuple(f"{self.name}.{name}" for name in (CONNECTED, *names))

    @property
    def subscribes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(write.topic for write in self.writes))

    @property
    def written(self) -> tuple[Point, ...]:
        return (*(write.point for write in self.writes), *self.heartbeats)

    def check_installed(self) -> None:
        """Raises InvalidArgument, with the command to run, if the protocol's library is missing."""
        if self.protocol != "driver":
            require(self.protocol)
        if self.protocol == "modbus" and self.target.is_serial:
            require("serial")
