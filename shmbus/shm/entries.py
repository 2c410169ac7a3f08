"""What the registry holds. These are part of the stored format: add fields at the end, with defaults."""

from collections.abc import Hashable
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta, Struct

from ..native import _core

MAX_BUFFER = 1 << 30
MAX_DEPTH = 1 << 24

Overflow = Literal["overrun", "block", "drop_oldest"]
_Level = Annotated[int, Meta(ge=0, le=3)]
_Depth = Annotated[int, Meta(ge=1, le=MAX_DEPTH)]
_Bytes = Annotated[int, Meta(ge=1, le=MAX_BUFFER)]

# The names of rings with retained values. The second is the one kind of ring with no sender that waits its turn.
RETAINED, REGAINED = "retained state", "regained state"


class Entry(Struct, frozen=True, array_like=True, tag=True, gc=False):
    """Ids come from one counter and are never reused. 0 stands for nobody."""

    id: int

    file_kind: ClassVar[str | None] = None  # the kind of file that comes and goes with the entry
    routes: ClassVar[bool] = True  # whether it can change where an occurrence goes

    def parents(self) -> tuple[int, ...]:
        """The entries under which it is listed."""
        return ()

    def key(self) -> Hashable:
        """What it is found by, if anything."""
        return None


class Settings(Entry, frozen=True):
    max_payload: _Bytes
    topic_totals: bytes = b""  # see topic_totals.py

    def key(self) -> Hashable:
        return "settings"


class Participant(Entry, frozen=True):
    slot: Annotated[int, Meta(ge=0, lt=_core.MAX_PARTICIPANTS)]
    name: str
    pid: int
    pid_namespace: int
    via: str | None


class Death(Entry, frozen=True):
    """A participant that ended without closing; the last few are kept for inspection."""

    name: str
    pid: int
    noticed: float

    routes = False


class Publisher(Entry, frozen=True):
    owner: int
    topic: str
    severity: _Level
    retain: bool
    counter: Annotated[int, Meta(ge=0, lt=_core.MAX_PUBLISHERS)]
    direct: bool
    target: int = 0  # the one subscription that it writes to, whatever the patterns say

    routes = False

    def parents(self) -> tuple[int, ...]:
        return (self.owner,)

    def key(self) -> Hashable:
        return ("counter", self.counter)


class Retained(Entry, frozen=True):
    topic: str
    owner: int
    publisher: int
    volatile: bool  # the value ends with its publisher

    file_kind = "retained"
    routes = False

    def parents(self) -> tuple[int, ...]:
        return (self.owner, self.publisher)

    def key(self) -> Hashable:
        return ("retained", self.topic)


class Pool(Entry, frozen=True):
    """A publisher's slots. It outlasts its publisher for as long as some ring refers to it."""

    owner: int
    publisher: int  # 0 once that has gone
    topic: str
    slots: Annotated[int, Meta(ge=1, le=_core.MAX_SLOTS)]
    queue: int  # and its dispatcher: both 0 on the direct route
    dispatcher: int

    file_kind = "pool"

    def parents(self) -> tuple[int, ...]:
        return (self.publisher,)


class Bell(Entry, frozen=True):
    owner: int

    file_kind = "bell"
    routes = False

    def parents(self) -> tuple[int, ...]:
        return (self.owner,)


class Totals(Struct, frozen=True, array_like=True):
    """What a reader's rings had counted when they were removed."""

    received: int = 0
    missed: int = 0
    high_water: int = 0


class Subscription(Entry, frozen=True):
    owner: int  # 0 while a durable subscription's consumer is down
    owner_name: str
    bell: int
    patterns: tuple[str, ...]
    min_severity: _Level
    depth: _Depth
    buffer: _Bytes
    overflow: Overflow
    durable: str | None = None
    serves: str | None = None
    skip: dict[str, int] | None = None  # by topic, the stamp of the retained value that it began with
    past: Totals = Totals()
    # By topic, that value's publisher and seq, and the stamp before which it stands for nothing.
    covered: dict[str, tuple[int, int, int]] | None = None
    # While it is resuming with wider patterns: those, and the min_severity, whose retained values it has had.
    welcomed: tuple[tuple[str, ...], int] | None = None
    once_had: tuple[str, ...] = ()  # patterns that it gave up, and that its backlog may still be on
    ringless: bool = False  # its handle was dropped long ago, so it is only listed
    samples: bool = False  # it wants only the newest, so what it passes over is no loss
    watches: bool = False  # it only looks on: nobody waits for it, or counts it as a subscriber

    def parents(self) -> tuple[int, ...]:
        return (self.owner,)

    def key(self) -> Hashable:
        return ("durable", self.durable) if self.durable else ("serves", self.serves) if self.serves else None


class Dispatcher(Entry, frozen=True):
    """A dispatcher's name, which its rings and its bell belong to. `owner` is whoever runs it now."""

    name: str
    owner: int
    past: Totals = Totals()

    file_kind = "bell"

    def parents(self) -> tuple[int, ...]:
        return (self.owner,)

    def key(self) -> Hashable:
        return ("dispatcher", self.name)


class Ring(Entry, frozen=True):
    """From a participant or a dispatcher to a subscription. With sender 0, what its reader put aside."""

    sender: int
    sender_name: str
    reader: int
    capacity: _Bytes

    file_kind = "ring"

    def parents(self) -> tuple[int, ...]:
        return (self.sender, self.reader)

    def key(self) -> Hashable:
        return ("ring", self.sender, self.reader)

    @property
    def holds_copies(self) -> bool:
        """Of occurrences that another ring has counted already."""
        return self.sender == 0 and self.sender_name not in (RETAINED, REGAINED)


class Queue(Ring, frozen=True):
    """The ring from a participant to its dispatcher."""

    depth: _Depth
    buffer: _Bytes


class Feed(Entry, frozen=True):
    """A topic that a queue may hold. It outlasts its publishers, as their occurrences do.

    The empty topic stands for those that are no longer listed.
    """

    queue: int
    topic: str
    severity: _Level

    def parents(self) -> tuple[int, ...]:
        return (self.queue,)

    def key(self) -> Hashable:
        return ("feed", self.queue, self.topic, self.severity)


class NamedObject(Entry, frozen=True):
    """Something that is found by name. It lasts as long as the bus, or as its owner if it has one."""

    name: str
    kind: str
    owner: int = 0
    parent: int = 0  # an object that it ends with
    settings: dict[str, Any] | None = None

    file_kind = "object"
    routes = False

    def parents(self) -> tuple[int, ...]:
        return (self.owner, self.parent)

    def key(self) -> Hashable:
        return ("object", self.parent, self.name)


AnyEntry = (
    Settings
    | Participant
    | Death
    | Publisher
    | Retained
    | Pool
    | Bell
    | Subscription
    | Dispatcher
    | Ring
    | Queue
    | Feed
    | NamedObject
)
