"""[device.NAME]"""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar

from ...devices import keys as device_keys
from ...devices.counts import Counts
from ...devices.points import Plan
from ...links.values import Mistake, at, dotted
from ...runtime import log
from ..functions import check_function, load_function
from ..ledger import Ledger
from ..liaison import Liaison
from ..table import AnyTable, Table

_POLLS, _VALUES, _WRITES, _OUTAGES, _UNSAFE = range(5)
_NOT_SAFE = "its safe values could not all be written at the end"


class Keys(device_keys.Keys, frozen=True, kw_only=True):
    via: str | None = None


class DeviceTable(Table[Keys]):
    shape = Keys
    role = "device"
    # Each start begins with the safe values, so nothing speaks against restarting it.
    usual_policy: ClassVar[dict[str, Any]] = {"restart": "on-failure"}

    @cached_property
    def _plan(self) -> Plan:
        return device_keys.plan(self.name, self.keys)

    @property
    def serial_port(self) -> str | None:
        is_serial = self._plan.protocol == "modbus" and self._plan.target.is_serial
        return os.path.realpath(self._plan.target.path) if is_serial else None

    @property
    def detail(self) -> str:
        return f"polls {self._plan.detail}"

    @property
    def topics(self) -> Mapping[str, Mapping[str, str]]:
        return {topic: {topic: "info"} for topic in self._plan.publishes if "*" not in topic}

    @property
    def has_unseen_topics(self) -> bool:
        return any("*" in topic for topic in self._plan.publishes)

    @property
    def via(self) -> str | None:
        return self.keys.via

    @property
    def patterns(self) -> tuple[str, ...]:
        return self._plan.subscribes

    @property
    def warnings(self) -> list[str]:
        return [f"{dotted(self.kind, self.name, *each.keys)}: {each.text}" for each in self._plan.warnings]

    @property
    def hang_limit(self) -> str:
        return "far beyond its timeout"

    def check(self, tables: Sequence[AnyTable]) -> None:
        plan = self._plan
        self.check_via(tables)
        for other in tables[: tables.index(self)] if self.serial_port else ():
            if isinstance(other, DeviceTable) and other.serial_port == self.serial_port:
                raise Mistake(f"{other.key} has this line too; one table can have all of its units", ("modbus",))
        with at(plan.protocol):
            check_function(self, plan.target) if plan.protocol == "driver" else plan.check_installed()

    def summarise(self, ledger: Ledger, has_gaps: bool) -> list[str]:
        counts = Counts(ledger.count(_POLLS), ledger.count(_VALUES), ledger.count(_WRITES), ledger.count(_OUTAGES))
        return [counts.summary(), *["not made safe"] * ledger.count(_UNSAFE)]

    def problem(self, ledger: Ledger) -> str | None:
        """A device that this run never reached is as it was before."""
        return _NOT_SAFE if ledger.count(_UNSAFE) and (ledger.count(_WRITES) or ledger.count(_POLLS)) else None

    def work(self, liaison: Liaison) -> None:
        from ...devices.device import Device

        log.show()
        notes = _Notes(liaison.ledger)
        with self.scheduled(), self.open_bus(via=self.via) as bus:
            device = Device(bus, self.name, self._plan, resolve=partial(load_function, self), watch=notes.watch)
            notes.counts = device.counts
            liaison.on_early_signal = device.hold_safe
            liaison.on_stop(device.stop)
            liaison.ledger.set_count(_UNSAFE, any(write.safe is not None for write in self._plan.writes))
            try:
                device.run(liaison.ready)
            finally:
                if device.counts.writes or device.counts.unsafe:  # else it never got as far as trying
                    liaison.ledger.set_count(_UNSAFE, bool(device.counts.unsafe))
                notes.keep_counts()


class _Notes:
    """One worker's deadlines and counts, on top of those of the workers before it."""

    def __init__(self, ledger: Ledger) -> None:
        self.counts, self._ledger = Counts(), ledger
        self._before = [ledger.count(number) for number in range(_UNSAFE)]
        self._places: list[int | None] = []

    def watch(self, what: str, seconds: float | None) -> None:
        if seconds is None:
            self._ledger.drop_deadline(self._places.pop())
        else:
            self.keep_counts()
            self._places.append(self._ledger.take_deadline(f"while {what}"))
            self._ledger.set_deadline(self._places[-1], seconds)

    def keep_counts(self) -> None:
        for number, count in enumerate(
            (self.counts.polls, self.counts.values, self.counts.writes, self.counts.outages)
        ):
            self._ledger.set_count(number, self._before[number] + count)
