"""All that a protocol has to do. Reconnecting, staleness and safe values are not its business."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from ..errors import Error
from .kinds import Kind, Value

MustYield = Callable[[], bool]


class Lost(Error):
    """The link is of no more use. It is closed, and connected again."""


class Refused(Error):
    """The device has answered, and will not have it."""


class Rejected(Refused):
    """And it has certainly changed nothing."""


class Silent(Error):
    """This got no answer, though other points may."""


class Interrupted(Error):
    """The wait for an answer was given up for something more urgent."""


class Reading(NamedTuple):
    """The values of some points, or why there are none."""

    names: Sequence[str]
    values: Sequence[Any] = ()
    trouble: Refused | Silent | None = None


class Link(Protocol):
    kinds: Mapping[str, Kind]  # of the points that are written; a device may tell them only once it is connected
    longest_call: float  # seconds, after which a call other than `connect` has hung

    def connect(self, must_yield: MustYield) -> None:
        """Raises Lost. Whenever an answer is overdue later on, ask `must_yield` a few times in each period."""

    def read(self) -> Iterator[Reading | None]:
        """One poll. `write` may be called between items, so yield after each request, and None to give way."""

    def write(self, name: str, value: Value) -> None:
        """Returns once the device has taken the value, which fits its kind. Raises any of the errors above."""

    def close(self) -> None:
        """Never raises, whatever state it is in. What is still unsent must not arrive later."""


def longest_connect(timeout: float) -> float:
    return 5 + 4 * timeout


def in_words(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return f"{type(error).__name__}: {error}" if str(error) else type(error).__name__
