"""The settings of the bridge and the metrics: a topology's table, or a command's options. No extra is needed here.

Each has `check(folder)`, which raises InvalidArgument and starts nothing. Paths are relative to `folder`.
"""

import re
from pathlib import Path
from typing import ClassVar, Literal

from msgspec import Struct, field

from .. import checks
from ..bus.options import check_options
from ..bus.topics import RESERVED, check_pattern, check_topic
from ..errors import InvalidArgument
from . import addresses, credentials, extras
from .times import Seconds

Role = Literal["producer", "consumer"]

DEPTH = 65536
BUFFER = 8 << 20


class BridgeTable(Struct, frozen=True, forbid_unknown_fields=True):
    """[bridge.NAME]. A consumer, though it publishes too: it never ends by itself, and when stopped sends what waits.

    It is ready once it has tried the server. With a `connect_timeout` it has to get through in that many seconds.
    """

    role: ClassVar[Role] = "consumer"

    url: str
    outgoing: tuple[str, ...] = field(default=(), name="out")
    incoming: tuple[str, ...] = field(default=(), name="in")
    prefix: str = ""
    jetstream: bool = False
    stream: str = "shmbus"
    domain: str = ""
    connect_timeout: Seconds | None = None
    depth: int = DEPTH
    buffer: int = BUFFER
    overflow: Literal["overrun", "block"] = "overrun"

    def check(self, folder: Path) -> None:
        extras.require("nats")
        addresses.server_urls(self.url)
        if not self.outgoing and not self.incoming:
            raise InvalidArgument("nothing would cross: give at least one pattern for out or in, such as 'oven.**'")
        for pattern in map(check_pattern, self.outgoing + self.incoming):
            if pattern.startswith(RESERVED):
                raise InvalidArgument(f"pattern {pattern!r} is under {RESERVED!r}, and the bus's own topics stay local")
        if self.prefix and not re.fullmatch(r"[A-Za-z0-9][\w.-]*", check_topic(self.prefix, reserved=True), re.ASCII):
            raise InvalidArgument(f"prefix must be letters, digits, '_', '-' and dots, not {self.prefix!r}")
        for option, value in ("stream", self.stream), ("domain", self.domain or "none"):
            if not re.fullmatch(r"[\w-]{1,64}", value, re.ASCII):
                raise InvalidArgument(f"{option} must be 1 to 64 letters, digits, '_' or '-', not {value!r}")
        if not self.jetstream and (self.domain or self.stream != "shmbus"):
            raise InvalidArgument("a stream or a domain has no effect without JetStream; turn on jetstream too")
        if self.jetstream and not self.prefix and any(each[0] == "*" for each in self.outgoing + self.incoming):
            raise InvalidArgument(
                "a JetStream stream cannot take subjects that start with a wildcard. Start each pattern with a name, "
                "as in 'oven.**', or give both ends the same prefix, as in --prefix plant"
            )
        checks.seconds("connect_timeout", self.connect_timeout)
        check_options("**", depth=self.depth, buffer=self.buffer)
        credentials.Credentials()


class MetricsTable(Struct, frozen=True, forbid_unknown_fields=True):
    """[metrics.NAME]. A consumer with nothing to drain: it serves HTTP until it is stopped."""

    role: ClassVar[Role] = "consumer"

    listen: str | int

    def check(self, folder: Path) -> None:
        extras.require("metrics")
        addresses.listening_address(self.listen)
