"""What to write to one point now. There is no I/O and no clock here, and nothing outlasts a connection.

                  safe is accepted
    needs safe  ------------------->  the newest command, while it is fresh and fits; else safe
        ^                                |
        +--------------------------------+
          a write is refused or gets no answer; the end

So a point that cannot be made safe is never given a command.
"""

import math
from typing import Any, NamedTuple

from . import pauses
from .kinds import Kind, Misfit, Value
from .points import Write


class Order(NamedTuple):
    """`value` is as the device takes it. A command may well have the safe value."""

    value: Value
    is_command: bool
    is_safe: bool


class Output:
    def __init__(self, write: Write) -> None:
        self.name, self.topic, self._write = write.point.name, write.topic, write
        self.point, self.is_setting = write.point, write.max_age == math.inf
        self.needs_safe = self.has_safe = write.safe is not None
        self.misfit: str | None = None  # what is wrong with the newest command
        self.failure: str | None = None  # why writing fails
        self._command: Any = None
        self._published = -math.inf
        self._counts_from = math.inf
        self._held: Value | None = None  # what the device is known to have
        self._put_off: tuple[Value | None, float] = None, -math.inf  # a setting that was refused, and until when
        self._has_tried_safe = self._is_following = self._was_silent = self._was_command_refused = False

    def open(self, now: float) -> None:
        """The device is there, so commands that are published from now on count."""
        self._counts_from = now

    def end(self) -> None:
        self.needs_safe = self.has_safe
        self._counts_from, self._held, self._has_tried_safe = math.inf, None, False

    def offer(self, command: Any, published: float) -> None:
        if published >= self._published:
            self._command, self._published = command, published

    def order(self, kind: Kind, now: float) -> Order | None:
        """What the device should have now, if anything."""
        write, safe, command = self._write, None, None
        if write.safe is not None:
            try:
                safe = kind.fit(write.safe, write.point.scale)
            except Misfit as misfit:
                self.failure, self.needs_safe = f"its safe value does not fit: {misfit}", True
                return None
        if self._published > self._counts_from:
            try:
                command, self.misfit = kind.fit(self._command, write.point.scale), None
            except Misfit as misfit:
                self.misfit = str(misfit)
        is_put_off = command == self._put_off[0] and now < self._put_off[1]
        if command is not None and self._is_fresh(now) and not (self.needs_safe or is_put_off):
            return Order(command, is_command=True, is_safe=command == safe)
        return None if safe is None else Order(safe, is_command=False, is_safe=True)

    def is_urgent(self, kind: Kind, now: float) -> bool:
        """Whether it has to go to its safe value, and that has not been tried yet."""
        order = None if self._has_tried_safe else self.order(kind, now)
        return order is not None and order.is_safe

    def is_stale(self, kind: Kind, now: float) -> bool:
        """Unless the device has taken a command, and there is a good one still."""
        order = self.order(kind, now)
        return not (self._is_following and order and order.is_command)

    def begin(self, order: Order) -> bool:
        """False if it need not be sent: a setting that never goes stale is written only when it changes."""
        self._has_tried_safe = order.is_safe
        return not self.is_setting or order.value != self._held

    def accepted(self, order: Order, now: float) -> None:
        if self._was_silent and not order.is_command:
            self._counts_from = max(self._counts_from, now)
        if order.is_command or not self._was_command_refused:
            self.failure, self._was_command_refused = None, False
        self._held, self._is_following = order.value, order.is_command
        self.needs_safe = self._was_silent = False

    def refused(self, order: Order, why: str, now: float, *, is_certain: bool = False) -> None:
        """Unless that `is_certain`, it may have been carried out all the same, as after "still at work"."""
        self._held = self._held if is_certain else None
        if order.is_command and self.is_setting:
            self._put_off = order.value, now + pauses.LONGEST
        self.failure, self._was_command_refused = why, order.is_command
        self.needs_safe, self._is_following = self.has_safe, False

    def unanswered(self, why: str, now: float) -> None:
        """For this point it is an outage, and nothing that is published in one is written afterwards."""
        self.failure, self._was_command_refused, self._was_silent = why, False, True
        self.needs_safe, self._is_following = self.has_safe, False
        self._counts_from, self._held = max(self._counts_from, now), None

    def doubt(self) -> None:
        """The device may no longer have what it was given."""
        self._held = None

    def _is_fresh(self, now: float) -> bool:
        return now - self._published <= self._write.max_age
