"""The link to an OPC UA server."""

import asyncio
import logging
import time
from collections.abc import Coroutine, Generator, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from asyncua import ua

from ...errors import LimitReached
from ...runtime import log
from ...shm import files
from .. import pauses
from ..kinds import Kind, Misfit, Value
from ..link import Interrupted, Lost, MustYield, Reading, Refused, in_words, longest_connect
from ..points import Plan
from .credentials import from_environment
from .loop import Loop
from .session import Session
from .variants import WRITABLE, value_of

T = TypeVar("T")

_LOOKS_IN_A_PERIOD = 4
_DESCRIPTORS = 4
_GOODBYE = 0.25  # seconds; a server that takes longer ends the session by itself, later


class OpcUaLink:
    def __init__(self, plan: Plan) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # it would log each failed try, and whole requests
        self._plan, self._credentials = plan, from_environment()
        if self._credentials.user and not self._credentials.certificates:
            log.warning("device %r sends its password to a server that it cannot verify; set $OPCUA_CERT", plan.name)
        self._kinds = {point.name: point.kind for point in plan.written}
        self.kinds: Mapping[str, Kind] = self._kinds
        self.longest_call = longest_connect(plan.timeout)
        self._first_uris: dict[int, str] = {}
        self._loop: Loop | None = None

    def connect(self, must_yield: MustYield) -> None:
        self._must_yield = must_yield
        self._read_ids: dict[str, ua.NodeId] = {}
        self._write_ids: dict[str, tuple[ua.NodeId, ua.VariantType]] = {}
        self._unfound: dict[tuple[str, str], Refused] = {}
        self._session = Session(self._plan.target, self._plan.timeout, self._first_uris)
        try:
            files.check_descriptors(_DESCRIPTORS)  # a loop that fails half made complains when it is collected
            self._loop = Loop()
        except (LimitReached, OSError) as error:
            raise Lost(str(error)) from None
        _result(self._start(self._open()))

    def read(self) -> Iterator[Reading | None]:
        if self._unfound and time.monotonic() > self._search_at:  # a server may add its nodes after it starts
            yield from self._giving_way(self._find_nodes())
        if not self._read_ids:  # nothing else might show that the server has gone
            yield from self._giving_way(self._session.read([ua.NodeId(ua.ObjectIds.Server_ServerStatus_State)]))
        names = list(self._read_ids)
        while names:
            some = names[: self._session.most_in_a_read]
            results = yield from self._giving_way(self._session.read([self._read_ids[name] for name in some]))
            if results is None:
                yield None
            else:
                del names[: len(some)]
                yield from self._readings(dict(zip(some, results, strict=True)))
        yield from (Reading([name], trouble=why) for (use, name), why in list(self._unfound.items()) if use == "read")

    def write(self, name: str, value: Value) -> None:
        if name not in self._write_ids:
            raise Refused(str(self._unfound.get(("write", name), "its node has not been found")))
        node_id, variant_type = self._write_ids[name]
        try:
            value = WRITABLE[variant_type].fit(value)  # the type may have been learnt only just now
        except Misfit as misfit:
            raise Refused(str(misfit)) from None
        future = self._start(self._session.write(node_id, value, variant_type))
        if not self._wait(future):
            future.cancel()
            raise Interrupted
        _result(future)

    def close(self) -> None:
        if self._loop:
            with suppress(Exception):
                self._loop.start(self._say_goodbye()).result(2 * _GOODBYE)
            loop, self._loop = self._loop, None
            loop.close(_GOODBYE)

    async def _open(self) -> None:
        await self._session.open(self._credentials)
        await self._find_nodes()

    async def _say_goodbye(self) -> None:
        try:
            await asyncio.wait_for(self._session.close(), _GOODBYE)
        finally:
            self._session.abort()

    async def _find_nodes(self) -> None:
        session = self._session
        await session.read_namespaces()
        for use, points, found in (
            ("read", self._plan.reads, self._read_ids),
            ("write", self._plan.written, self._write_ids),
        ):
            for point in (point for point in points if point.name not in found):
                try:
                    node_id = session.node_id(point.place)
                    if use == "read":
                        self._read_ids[point.name] = node_id
                    else:
                        variant_type = await session.type_of(node_id)
                        self._kinds[point.name] = WRITABLE[variant_type]
                        self._write_ids[point.name] = node_id, variant_type
                    self._unfound.pop((use, point.name), None)
                except Refused as refusal:
                    self._unfound[use, point.name] = Refused(f"{point.place.text}: {refusal}")
        self._search_at = time.monotonic() + pauses.LONGEST

    def _readings(self, results: dict[str, ua.DataValue]) -> Iterator[Reading]:
        values, refused = {}, []
        for name, result in results.items():
            try:
                values[name] = value_of(result)
            except Refused as refusal:
                refused.append(Reading([name], trouble=Refused(f"{self._read_ids[name].to_string()}: {refusal}")))
        yield Reading(list(values), list(values.values()))
        yield from refused

    def _start(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        if self._loop is None:
            work.close()
            raise Lost("it is closed")
        return self._loop.start(asyncio.wait_for(work, self.longest_call - 1))

    def _wait(self, future: Future[Any]) -> bool:
        """False if something more urgent has come up first."""
        patience = self._plan.period
        while not wait([future], patience).done:
            if self._must_yield():
                return False
            patience = self._plan.period / _LOOKS_IN_A_PERIOD
        return True

    def _giving_way(self, work: Coroutine[Any, Any, T]) -> Generator[None, None, T]:
        """A session takes several requests at once, so a write need not wait for this one."""
        future = self._start(work)
        while not self._wait(future):
            yield None
        return _result(future)


def _result(future: Future[T]) -> T:
    try:
        return future.result()
    except Refused:
        raise
    except TimeoutError:
        raise Lost("the server does not answer") from None
    except ua.UaStatusCodeError as error:
        raise Lost(f"the server says {ua.StatusCode(error.code).name}") from None
    except Exception as error:
        raise Lost(in_words(error)) from None
