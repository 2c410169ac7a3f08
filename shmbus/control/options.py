"""The limits on a controller's own options."""

import os
from typing import Any

from .. import checks
from ..bus.topics import check_topic
from ..errors import InvalidArgument, WrongType
from ..shm.access import user_name

MAX_SENSITIVITY = 1_000_000

_MAX_NAME = 200  # leaves room in a topic for what follows it
_MAX_SECONDS = 1e6


def check_name(name: object) -> str:
    text = check_topic(name)
    check_topic(f"{text}.system")
    if len(text.encode()) > _MAX_NAME:
        raise InvalidArgument(f"a controller's name has at most {_MAX_NAME} bytes, not {len(text.encode())}")
    return text


def check_acknowledgement(by: object, count: object) -> tuple[str, int | None]:
    return (
        user_name(os.getuid()) if by is None else checks.name("by", by),
        None if count is None else checks.whole_number("count", count, 1, 2**63 - 1),
    )


def check_period(period: Any) -> float:
    return _duration("period", period)


def check_watchdog(watchdog: Any) -> float | None:
    return check_interval("watchdog", watchdog)


def check_interval(option: str, value: Any) -> float | None:
    if value is not None and not _duration(option, value):
        raise InvalidArgument(f"{option} must be more than 0 seconds; for no {option}, leave it out")
    return None if value is None else float(value)


def _duration(option: str, value: Any) -> float:
    problem = f"{option} must be a number of seconds from 0 to {_MAX_SECONDS:.0f}, not {value!r}"
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise WrongType(problem)
    if not 0 <= float(value) <= _MAX_SECONDS:
        raise InvalidArgument(problem)
    return float(value)
