"""Remote commands as they travel, by request and reply. Add fields with defaults; anything else is a new version."""

from msgspec import Struct

from ...errors import Closed, Duplicate, Error, InvalidArgument, LimitReached, NotFound, RemoteError, Timeout

VERSION = 1
VERBS = ("start", "stop", "reset", "pause", "step", "resume", "reload")

_ERRORS: tuple[type[Error], ...] = (InvalidArgument, NotFound, Timeout, Duplicate, LimitReached, Closed)


class Command(Struct):
    version: int
    verb: str  # one of VERBS, or "login", "logout", "force" or "ack"
    participant: int
    session: int
    deadline: float  # on the shared monotonic clock; it is not carried out after that
    event: str = ""
    mode: str = ""
    by: str = ""
    count: int | None = None


class Outcome(Struct):
    state: str
    paused: bool
    cycle: int
    error: str = ""
    message: str = ""
    notes: tuple[str, ...] = ()  # what a reload has left as it was
    is_outdated: bool = False  # an acknowledgement was for another activation


def topic_of(controller: str) -> str:
    return f"shmbus.control.{controller}"


def name_of_error(error: Exception) -> str:
    return next((kind for kind in _ERRORS if isinstance(error, kind)), RemoteError).__name__


def error_named(name: str) -> type[Error]:
    return next((kind for kind in _ERRORS if kind.__name__ == name), RemoteError)
