"""How occurrences look on NATS. docs/links.md describes it. Add headers; anything else is a new version."""

import re
from typing import Annotated, Any
from urllib.parse import quote

from msgspec import Meta, Struct

from ...bus.topics import OVERRUN, RESERVED
from ...errors import InvalidArgument
from ...native._core import MAX_POOL_SIZE, MAX_SLOTS, Occurrence, is_raw, pool_of, publisher_retains

VERSION = "1"
BRIDGED = "bridge:"  # starts the source of all that a bridge brings in, which no bridge sends out again

MSGPACK, BYTES, JSON = "application/msgpack", "application/octet-stream", "application/json"
NO_LOSS = b'{"missed":1,"topics":[]}'  # a report that concerns no topic, and so no receiver

# Of what a bridge sends, only these last headers differ from one message of a publisher to the next.
NUMBERS = re.compile(
    rb"Shmbus-Seq: (\d{1,20})\r\nShmbus-Time: (\d{1,20})\r\n(?:Shmbus-After: (\d{1,20})\r\n)?(Shmbus-State: true\r\n)?"
)

_SPECIAL = ("$", "_INBOX", "_R_", "_GR_")  # how the subjects start that servers and clients keep for themselves
_HELLO = f"{RESERVED}hello"
_ESCAPED = f"{RESERVED}escaped."


class Loss(Struct, omit_defaults=True):
    """The payload on the overrun subject. It names the occurrence, if it is one alone that could not be sent."""

    missed: Annotated[int, Meta(ge=1)]
    topics: Annotated[tuple[str, ...], Meta(max_length=1024)]
    publisher: int = 0
    seq: int = 0


class Subjects:
    """A topic is its own subject, after the prefix. No topic under `shmbus.` crosses, so those subjects are free."""

    def __init__(self, prefix: str, stream: str = "shmbus") -> None:
        self._prefix = f"{prefix}." if prefix else ""
        self.overrun = self._prefix + OVERRUN
        self.own_overrun = f"{self.overrun}.{stream}"  # for a stream that cannot have the other
        self.hello = f"{_HELLO}.{prefix}" if prefix else _HELLO

    def of(self, topic: str) -> str:
        return self._prefix + (_ESCAPED if topic.startswith(_SPECIAL) else "") + topic

    def topic(self, subject: str) -> str | None:
        """None if no topic has this subject."""
        topic = subject.removeprefix(self._prefix).removeprefix(_ESCAPED)
        return topic if self.of(topic) == subject and not topic.startswith(RESERVED) else None

    def is_reserved(self, subject: str) -> bool:
        """Whether it would be a topic under `shmbus.`, and is not one of the bridges' own."""
        return subject.startswith(self._prefix + RESERVED) and not subject.startswith(_HELLO)

    def patterns(self, patterns: tuple[str, ...]) -> list[str]:
        """The subjects of these topics, still with `**` for NATS's `>`."""
        escaped = [self._prefix + _ESCAPED + pattern for pattern in patterns if pattern.startswith("*")]
        return [*map(self.of, patterns), *escaped]


def to_nats(pattern: str) -> str:
    return pattern.replace("**", ">")


def from_nats(subject: str) -> str:
    return subject[:-1] + "**" if subject.split(".")[-1] == ">" else subject


def header_block(origin: str, fields: dict[str, object]) -> bytes:
    """It lacks the empty line at its end, so that more can follow."""
    fields = {"Shmbus-Version": VERSION, "Shmbus-Origin": origin, **fields}
    return "".join(["NATS/1.0\r\n", *(f"{name}: {value}\r\n" for name, value in fields.items())]).encode()


def constant_headers(origin: str, occurrence: Occurrence[Any]) -> bytes:
    fields: dict[str, object] = {
        "Content-Type": BYTES if is_raw(occurrence) else MSGPACK,
        "Shmbus-Source": quote(occurrence.source),
        "Shmbus-Publisher": occurrence.publisher_id,
    }
    if occurrence.severity != "info":
        fields["Shmbus-Severity"] = occurrence.severity
    if publisher_retains(occurrence):
        fields["Shmbus-Retain"] = "true"
    if pool := pool_of(occurrence):
        fields["Shmbus-Pool"] = "{} {}".format(*pool)
    return header_block(origin, fields)


def parse_pool(text: str, largest_message: int) -> tuple[int, int]:
    """The number and size of the slots to make here: no larger than what can arrive, with its arrays aligned."""
    if not (found := re.fullmatch(r"([1-9][0-9]{0,3}) ([1-9][0-9]{0,9})", text)):
        raise InvalidArgument(f"Shmbus-Pool must be a number of slots and their size, not {text!r:.100}")
    return min(int(found[1]), MAX_SLOTS), min(int(found[2]), 8 * largest_message, MAX_POOL_SIZE)


def parse_headers(block: bytes) -> dict[str, str]:
    """By name in lower case."""
    lines = (line.partition(":") for line in block.decode(errors="replace").split("\r\n")[1:])
    return {name.strip().lower(): value.strip() for name, _, value in lines}
