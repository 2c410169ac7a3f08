"""The writes of one connection. A point that has to go to its safe value comes before all else."""

import math
import time
from collections import Counter
from collections.abc import Callable
from itertools import count

from .contact import Contact
from .kinds import Misfit, Value
from .link import Interrupted, Refused, Rejected, Silent
from .outputs import Output
from .points import Point
from .station import Station

_LOOKS_IN_A_PERIOD = 4
_LONGEST_GAP = 0.1
_TOLD_AFTER = 1.0  # commands on different topics begin and end a little apart
_HEARTBEAT = ("heartbeat", "")


class Writing:
    def __init__(self, station: Station, contact: Contact, on_answer: Callable[[], None]) -> None:
        self._station, self._contact, self._on_answer = station, contact, on_answer
        self._outputs = [Output(write) for write in station.plan.writes]
        self._beats = {point.name: count(1) for point in station.plan.heartbeats}
        self._done: set[Output] = set()  # in this poll
        self._silences = Counter[object]()  # in a row, by unit
        self._looked_at = self._again_at = self._agreed_at = time.monotonic()
        self.is_ending = self.has_commanded = False

    def open(self, now: float) -> None:
        if not self.is_ending:
            for output in self._outputs:
                output.open(now)

    def write_all(self) -> None:
        """Settings go before what may start a motor. Those that are failing go last, so as to hold up no others."""
        began = time.monotonic()
        self._done.clear()
        self.write_urgent()
        for output in sorted(self._outputs, key=lambda each: (each.failure is not None, not each.is_setting)):
            if output not in self._done and not self._station.is_stopping():
                self._write(output)
                self.look_for_urgent()
        for point in self._station.plan.heartbeats:
            if not self._station.is_stopping() and self._may_beat():
                self._beat(point)
        ended = time.monotonic()
        self._again_at = ended + max(self._station.plan.period, _LONGEST_GAP, 2 * (ended - began))

    def keep_up(self) -> None:
        """Call between reads: a long poll must starve neither the commands nor the heartbeat."""
        self.write_all() if time.monotonic() > self._again_at else self.look_for_urgent()

    def write_urgent(self) -> None:
        while output := self.most_urgent():
            self._write(output)

    def look_for_urgent(self) -> None:
        """Cheap enough to call after every request."""
        if self._outputs and time.monotonic() - self._looked_at > self._station.plan.period / _LOOKS_IN_A_PERIOD:
            self.write_urgent()

    def most_urgent(self) -> Output | None:
        kinds, self._looked_at = self._station.link.kinds, time.monotonic()
        urgent = [each for each in self._outputs if self._fed(each).is_urgent(kinds[each.name], time.monotonic())]
        return min(urgent, key=lambda each: each.failure is not None, default=None)

    def make_safe(self) -> None:
        """The last writes. The safe values need nothing of the bus, which may be what has failed."""
        self.is_ending = True
        for output in self._outputs:
            if output.has_safe:
                output.end()
        self.write_urgent()
        for output in self._outputs:
            if output.needs_safe and output.failure is None:  # it gave way to the next
                self._write(output)
        for output in self._outputs:  # their sender's last word, which may be its own safe value
            if not output.has_safe and (newest := self._station.topics.newest(output.topic)):
                output.offer(*newest)
                self._write(output)

    def note_silence(self, point: Point) -> None:
        self._silences[point.unit] += 1

    def note_answer(self, point: Point) -> None:
        """A unit that has missed more than one request may have been without power, and have lost its settings."""
        if self._silences and self._silences.pop(point.unit, 0) > 1:
            for output in self._outputs:
                if output.point.unit == point.unit:
                    output.doubt()

    def unsafe(self) -> tuple[str, ...]:
        return tuple(output.name for output in self._outputs if output.needs_safe)

    def _fed(self, output: Output) -> Output:
        if output.has_safe and self._station.is_held_safe():
            output.open(math.inf)
        if not self.is_ending and (newest := self._station.topics.newest(output.topic)):
            output.offer(*newest)
        return output

    def _may_beat(self) -> bool:
        """If no point has a command, that is plain to see. One among others that holds the heartbeat up is not."""
        kinds, findings, now = self._station.link.kinds, self._station.findings, time.monotonic()
        stale = [each for each in self._outputs if self._fed(each).is_stale(kinds[each.name], time.monotonic())]
        if len(stale) in (0, len(self._outputs)) or any(each.failure or each.misfit for each in stale):
            self._agreed_at = now
            findings.mend(_HEARTBEAT, "no longer holds its heartbeat for one point alone")
        elif now - self._agreed_at > _TOLD_AFTER:
            why = f"{stale[0].name} has no fresh command on {stale[0].topic} since the link came up"
            findings.report(_HEARTBEAT, f"holds its heartbeat, as {why}")
        return not stale

    def _write(self, output: Output) -> None:
        self._done.add(output)
        order = self._fed(output).order(self._station.link.kinds[output.name], time.monotonic())
        if order:
            self.has_commanded |= not order.is_safe
            try:
                if output.begin(order):
                    self._send(output.point, order.value)
                output.accepted(order, time.monotonic())
            except Refused as refusal:
                output.refused(order, str(refusal), time.monotonic(), is_certain=isinstance(refusal, Rejected))
            except Silent as silence:
                output.unanswered(str(silence), time.monotonic())
                return
            except Interrupted:
                output.doubt()
                self._looked_at = 0.0
                return
        if not self.is_ending:
            self._show(output.name, output.failure)
            self._show_misfit(output)

    def _beat(self, point: Point) -> None:
        try:
            self._send(point, self._station.link.kinds[point.name].beat(next(self._beats[point.name])))
            self._show(point.name, None)
        except (Refused, Misfit) as refusal:
            self._show(point.name, str(refusal))
        except (Silent, Interrupted):
            self.write_urgent()

    def _send(self, point: Point, value: Value) -> None:
        station, name = self._station, point.name
        try:
            station.call(f"writing {name}", station.link.write, name, value)
        except Refused:
            self._on_answer()
            raise
        except Silent as silence:
            self.note_silence(point)
            self._contact.unanswered(("write", name), f"cannot write {name}", str(silence))
            raise
        station.counts.writes += 1
        self.note_answer(point)
        self._on_answer()

    def _show(self, name: str, failure: str | None) -> None:
        if failure:
            self._station.findings.report(("write", name), f"cannot write {name}: {failure}")
        else:
            self._station.findings.mend(("write", name), f"writes {name} again")

    def _show_misfit(self, output: Output) -> None:
        key, about = ("command", output.name), f"for {output.name}, on {output.topic},"
        if output.misfit:
            self._station.findings.report(key, f"has a command {about} that does not fit: {output.misfit}")
        else:
            self._station.findings.mend(key, f"has a command {about} that fits again")
