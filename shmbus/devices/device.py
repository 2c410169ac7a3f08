"""Device: connects, polls, connects again for ever, and leaves the outputs safe."""

import pkgutil
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from ..bus.bus import Bus, participant_of
from ..errors import Error, InvalidArgument
from ..runtime import log
from ..runtime.scribe import Scribe
from . import pauses
from .connection import Connection
from .counts import Counts
from .driver import DriverLink
from .findings import Findings, Listing
from .link import Link, Lost, longest_connect
from .points import Plan
from .station import LINK, Station, Watch, watched
from .topics import Topics

_LONGEST_LOAD = 60.0


class Device:
    """`resolve` turns "module:Class" into the class.

    `watch(what, seconds)` is called before each call that could hang, and `watch(what, None)` after it. If `seconds`
    pass between the two, the call has hung, and only replacing the process will help.
    """

    def __init__(
        self,
        bus: Bus,
        name: str,
        plan: Plan,
        *,
        resolve: Callable[[str], Any] = pkgutil.resolve_name,
        watch: Watch = lambda what, seconds: None,
    ) -> None:
        if name != plan.name:
            raise InvalidArgument(f"this plan is for device {plan.name!r}, not {name!r}")
        plan.check_installed()
        self._bus, self._plan, self._resolve, self._watch = bus, plan, resolve, watch
        self.counts = Counts()
        self._is_stopping = self._is_held_safe = False
        self._wake_ups: SimpleQueue[None] = SimpleQueue()
        self._connection: Connection | None = None
        self._on_ready: Callable[[], object] | None = None

    def run(self, on_ready: Callable[[], object] = lambda: None) -> None:
        """Work until `stop`. `on_ready` is called after the first try to connect and poll, however that went."""
        self._on_ready = on_ready
        with ExitStack() as closing:
            scribe = Scribe()
            scribe.start()
            closing.callback(scribe.close)
            station = self._set_up(closing)
            scribe.standing_by(partial(self._work, station))  # a stuck terminal must not hold up a safe value

    def stop(self) -> None:
        """Have `run` write the safe values, and return. Any thread or signal handler may call it."""
        self._is_stopping = True
        self._wake_ups.put(None)

    def hold_safe(self) -> None:
        """Go on polling, but give no more commands to points that have a safe value. Safe in a signal handler."""
        self._is_held_safe = True
        self._wake_ups.put(None)

    def _set_up(self, closing: ExitStack) -> Station:
        plan, listing = self._plan, Listing(participant_of(self._bus))
        closing.callback(listing.close)
        findings = Findings(plan.name, listing.enter(plan.name).show)
        link = watched(self._watch, "loading", max(_LONGEST_LOAD, longest_connect(plan.timeout)), self._make_link)
        topics = Topics(self._bus, plan, closing)
        wishes = lambda: self._is_stopping, lambda: self._is_held_safe
        return Station(plan, link, topics, findings, self.counts, self._watch, *wishes)

    def _make_link(self) -> Link:
        if self._plan.protocol == "modbus":
            from .modbus.link import ModbusLink

            return ModbusLink(self._plan)
        if self._plan.protocol == "opcua":
            from .opcua.link import OpcUaLink

            return OpcUaLink(self._plan)
        return DriverLink(self._plan, self._resolve)

    def _work(self, station: Station) -> bool:
        try:
            self._keep_connected(station)
        finally:
            self._make_safe(station)
            with suppress(Error):
                station.topics.show_connected(False)
        return True

    def _keep_connected(self, station: Station) -> None:
        waits = pauses.Pauses()
        while not self._is_stopping:
            connection = Connection(station)
            try:
                self._connect(connection)
                self._keep_polling(connection)
            except Lost as loss:
                self._disconnect(station)
                self._tell_of_loss(station, loss, was_up=connection.up_since is not None)
                self._be_ready()
                has_lasted = connection.up_since is not None and time.monotonic() - connection.up_since > pauses.LONGEST
                if has_lasted or connection.writing.has_commanded:  # what it left on must not wait out a long pause
                    waits = pauses.Pauses()
                self._sleep(waits.take())

    def _keep_polling(self, connection: Connection) -> None:
        due = time.monotonic()
        while not self._is_stopping:
            connection.poll()
            self._be_ready()
            now = time.monotonic()
            due = max(due + self._plan.period, now)  # polls that were missed are not made up for
            self._sleep(due - now)

    def _tell_of_loss(self, station: Station, loss: Lost, *, was_up: bool) -> None:
        if was_up or LINK not in station.findings.standing:
            self.counts.outages += 1
        station.findings.keep_only(LINK)
        text = f"has no link to {self._plan.detail}, and keeps trying: {loss}"
        station.findings.report(LINK, text, loss.__cause__)
        station.topics.show_connected(False)

    def _make_safe(self, station: Station) -> None:
        """Over the connection that there is, and failing that over one new one."""
        unsafe = tuple(write.point.name for write in self._plan.writes if write.safe is not None)
        self.counts.unsafe, why = unsafe, "the device did not take them"
        for is_new in (False, True):
            connection = Connection(station) if is_new else self._connection
            try:
                if connection and (self.counts.unsafe or not is_new):
                    if is_new:
                        self._connect(connection)
                    connection.writing.make_safe()
                    self.counts.unsafe = tuple(filter(self.counts.unsafe.__contains__, connection.writing.unsafe()))
            except Exception as error:
                why = str(error)
            finally:
                self._disconnect(station)
        if self.counts.unsafe:
            names = ", ".join(self.counts.unsafe)
            log.error("device %r ends without having written the safe values of %s: %s", self._plan.name, names, why)

    def _connect(self, connection: Connection) -> None:
        self._connection = connection
        connection.open()

    def _disconnect(self, station: Station) -> None:
        if self._connection:
            self._connection = None
            station.call("closing", station.link.close)

    def _be_ready(self) -> None:
        on_ready, self._on_ready = self._on_ready, None
        if on_ready:
            on_ready()

    def _sleep(self, seconds: float) -> None:
        if seconds > 0 and not self._is_stopping:
            with suppress(Empty):
                self._wake_ups.get(timeout=seconds)
