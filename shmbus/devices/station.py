"""What a device keeps from one connection to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from .counts import Counts
from .findings import Findings
from .link import Link
from .points import Plan
from .topics import Topics

T = TypeVar("T")

Watch = Callable[[str, float | None], object]

LINK = ("link", "")


@dataclass(frozen=True)
class Station:
    plan: Plan
    link: Link
    topics: Topics
    findings: Findings
    counts: Counts
    watch: Watch
    is_stopping: Callable[[], bool]
    is_held_safe: Callable[[], bool]

    def call(self, what: str, function: Callable[..., T], *arguments: Any) -> T:
        return watched(self.watch, what, self.link.longest_call, function, *arguments)


def watched(watch: Watch, what: str, seconds: float, function: Callable[..., T], *arguments: Any) -> T:
    """For any call that could hang."""
    watch(what, seconds)
    try:
        return function(*arguments)
    finally:
        watch(what, None)
