"""A subscription's options, checked."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from .. import checks
from ..errors import InvalidArgument
from ..payloads import codec
from ..shm.entries import MAX_BUFFER, MAX_DEPTH, Overflow
from .topics import check_pattern, severity_level

Wait = Literal["sleep", "adaptive", "spin"]
WAIT_MODES: tuple[Wait, ...] = ("sleep", "adaptive", "spin")  # in the order of enum wait_mode
OVERFLOWS: tuple[Overflow, ...] = ("overrun", "block", "drop_oldest")
DEFAULT_DEPTH = 4096
DEFAULT_BUFFER = 1 << 20


class Options(NamedTuple):
    patterns: tuple[str, ...] = ()
    depth: int = DEFAULT_DEPTH
    buffer: int = DEFAULT_BUFFER
    overflow: Overflow = "overrun"
    wait_mode: int = WAIT_MODES.index("adaptive")
    durable: str | None = None
    min_severity: int = 0
    decode: Callable[[bytes], Any] = codec.decode
    serves: str | None = None
    copy: bool = True
    samples: bool = False
    watches: bool = False


def check_options(
    *patterns: object,
    depth: object = DEFAULT_DEPTH,
    buffer: object = DEFAULT_BUFFER,
    overflow: object = "overrun",
    wait: object = "adaptive",
    durable: object = None,
    min_severity: object = None,
    type: object = None,
    copy: object = True,
) -> Options:
    if not patterns:
        raise InvalidArgument("give at least one pattern, such as 'oven.*', or '**' for everything")
    if durable is not None and overflow == "drop_oldest":
        raise InvalidArgument("a durable subscription keeps what it has not handled, so it cannot use 'drop_oldest'")
    return Options(
        tuple(dict.fromkeys(map(check_pattern, patterns))),
        checks.whole_number("depth", depth, 1, MAX_DEPTH),
        checks.whole_number("buffer", buffer, 1, MAX_BUFFER),
        checks.one_of("overflow", overflow, OVERFLOWS),
        WAIT_MODES.index(checks.one_of("wait", wait, WAIT_MODES)),
        None if durable is None else checks.name("durable", durable),
        0 if min_severity is None else severity_level(min_severity, "min_severity"),
        codec.decoder_for(type),
        copy=checks.flag("copy", copy),
    )
