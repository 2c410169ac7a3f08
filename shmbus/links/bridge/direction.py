"""What both directions share: connecting, and connecting again."""

import asyncio
import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import nats.errors

from ... import checks
from ...errors import Error, InvalidArgument, NoResponder
from ...runtime import log
from .. import addresses
from ..credentials import Credentials
from ..republisher import Stopped
from ..tables import BridgeTable
from ..tally import Tally
from . import wire
from .connection import Connection, LinkDown, describe
from .patience import Patience

MAX_REMEMBERED = 1 << 16  # publishers, in any one table
SLICE = 0.1

_LONGEST_PAUSE = 1.0


class Direction(ABC):
    """Each has a thread and a connection of its own, so that a wait in one never holds up the other."""

    label: str

    def __init__(self, table: BridgeTable, name: str, origin: str, tally: Tally, stopping: threading.Event) -> None:
        self.table, self.name, self.origin, self.tally, self.stopping = table, name, origin, tally, stopping
        self.subjects = wire.Subjects(table.prefix, table.stream)
        self.has_connected = False
        self._patience = Patience(stopping)

    @abstractmethod
    async def set_up(self, connection: Connection) -> None: ...

    @abstractmethod
    async def carry(self, connection: Connection) -> None:
        """Returns once told to stop."""

    async def run(self, credentials: Credentials, ready: Callable[[], None]) -> None:
        urls, pause = addresses.server_urls(self.table.url), 0.0
        deadline = time.monotonic() + checks.seconds("connect_timeout", self.table.connect_timeout)
        persistent = math.isinf(deadline)

        async def session(connection: Connection) -> None:
            nonlocal pause
            try:
                options = credentials.connect_options()
            except InvalidArgument as error:  # it was sound at the start, and may be half replaced
                raise LinkDown(str(error)) from None
            await connection.open(urls, f"shmbus {self.name} {self.label}", options)
            await self.set_up(connection)
            await connection.settle()
            if pause and (self.has_connected or persistent):
                log.info("connected to %s (%s)", self.table.url, self.label)
            self.has_connected, started = True, time.monotonic()
            ready()
            try:
                await self.carry(connection)
            finally:
                pause *= time.monotonic() - started < _LONGEST_PAUSE

        while problem := await self._attempt(session):
            problem = f"cannot use the NATS server at {self.table.url}: {problem}"
            if self.has_connected or persistent:
                self.tally.problem("failed_connections", f"{problem}. Trying again")
                ready()
            elif time.monotonic() >= deadline:
                raise NoResponder(f"{problem}. Check the URL and the server, or allow a longer connect timeout")
            pause = min(pause * 2 + 0.05, _LONGEST_PAUSE)
            if self.stopping.is_set():
                return
            self.stopping.wait(pause)  # and then one more try, even if it is only to drain

    async def _attempt(self, session: Callable[[Connection], Any]) -> str | None:
        """Why the connection failed, or None once the work is done."""
        connection = Connection(
            self.table.domain,
            self._patience,
            lambda message: self.tally.problem("refused", f"the server says: {message}"),
        )
        task = asyncio.ensure_future(session(connection))
        try:
            await asyncio.wait([task, connection.ended], return_when=asyncio.FIRST_COMPLETED)
            if connection.ended.done():
                raise connection.ended.result()
            task.result()
        except Stopped:
            pass
        except Error:
            raise
        except (LinkDown, nats.errors.Error, OSError) as error:
            return describe(error)
        finally:
            task.cancel()
            await connection.discard()
            await asyncio.gather(task, return_exceptions=True)
        return None


def remember(table: dict[Any, Any], key: Any, value: Any) -> None:
    """Add to a table, which forgets its older half when it is full."""
    if len(table) >= MAX_REMEMBERED:
        for old in list(table)[: MAX_REMEMBERED // 2]:
            del table[old]
    table[key] = value
