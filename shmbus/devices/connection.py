"""One connection to a device, from its first safe values to its last."""

import time
from collections.abc import Sequence
from typing import Any

from ..errors import Error
from .contact import Contact
from .kinds import Misfit, scaled
from .link import Lost, Reading, Silent, longest_connect
from .station import LINK, Station, watched
from .writing import Writing

_MOST_NAMED = 4
_NO_MORE = Reading(())


class Connection:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._contact = Contact(station.plan.timeout, time.monotonic())
        self.writing = Writing(station, self._contact, self._answered)
        self._scales = {point.name: point.scale for point in station.plan.reads if point.scale is not None}
        self._reads = {point.name: point for point in station.plan.reads}
        self._has_answered = False
        self.up_since: float | None = None

    def open(self) -> None:
        station = self._station
        limit = longest_connect(station.plan.timeout)
        watched(station.watch, "connecting", limit, station.link.connect, self._must_yield)

    def poll(self) -> None:
        """Writes, and then reads. Raises Lost."""
        station = self._station
        self._contact.begin_poll()
        self.writing.write_all()
        readings = station.link.read()
        while not station.is_stopping():
            reading = station.call("reading", next, readings, _NO_MORE)
            if reading is _NO_MORE:
                self._end_poll()
                return
            if reading:
                self._take(reading)
                self.writing.keep_up()
            else:
                self.writing.write_urgent()

    def _end_poll(self) -> None:
        if why := self._contact.why_lost(time.monotonic()):
            raise Lost(why)
        if not self._contact.is_in_doubt:
            self._station.counts.polls += 1
            if not self._station.plan.reads:  # it may have had nothing to ask
                self._open_outputs()
            if self._has_answered:
                self._show_up()

    def _must_yield(self) -> bool:
        is_told_to_stop = self._station.is_stopping() and not self.writing.is_ending
        return is_told_to_stop or self.writing.most_urgent() is not None

    def _answered(self) -> None:
        self._open_outputs()
        for key, text in self._contact.answered(time.monotonic()).items():
            if not self.writing.is_ending:
                self._station.findings.report(key, text)

    def _open_outputs(self) -> None:
        """Only an answer shows that there is a connection: a serial port always opens, and so may a proxy's."""
        if not self._has_answered:
            self._has_answered = True
            self.writing.open(time.monotonic())

    def _show_up(self) -> None:
        station = self._station
        station.topics.show_connected(True)
        if self.up_since is None:
            self.up_since = time.monotonic()
            station.findings.mend(LINK, f"is connected to {station.plan.detail}")

    def _take(self, reading: Reading) -> None:
        names, values, trouble = reading
        if names and (point := self._reads.get(names[0])):
            self.writing.note_silence(point) if isinstance(trouble, Silent) else self.writing.note_answer(point)
        if isinstance(trouble, Silent):
            self._contact.unanswered(("read", names[0]), f"cannot read {_listed(names)}", str(trouble))
            return
        self._answered()
        self._show_up()
        if trouble:
            self._refuse(names, trouble)
        else:
            self._publish(names, values)

    def _publish(self, names: Sequence[str], values: Sequence[Any]) -> None:
        station, failures = self._station, dict[str, Error]()
        if self._scales:
            values = [self._scaled(*pair, failures) for pair in zip(names, values, strict=True)]
        for name, error in failures.items():
            self._report([name], error)
        for name, error in station.topics.publish(names, values).items():
            self._refuse([name], failures.setdefault(name, error))
        station.counts.values += len(names)
        if station.findings.standing:
            for name in names:
                if name not in failures:
                    station.findings.mend(("read", name), f"reads {name} again")

    def _scaled(self, name: str, value: Any, failures: dict[str, Error]) -> Any:
        try:
            return scaled(value, self._scales.get(name))
        except Misfit as misfit:
            failures[name] = misfit
            return None

    def _refuse(self, names: Sequence[str], why: Error) -> None:
        if self._station.topics.publish(names, [None] * len(names)):
            # The name is to blame. There may be no end of such, so they share a finding.
            self._station.findings.report(("name", ""), f"cannot publish {_listed(names)}: {why}")
        else:
            self._report(names, why)

    def _report(self, names: Sequence[str], why: Error) -> None:
        self._station.findings.report(("read", names[0]), f"cannot read {_listed(names)}: {why}")


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
