"""Conditions: whether an event's signals say that it holds, after hysteresis and debounce."""

import math
from decimal import Decimal
from numbers import Number
from typing import Any

from .definitions import EventDefinition
from .readings import MissingReading, PresentReadings, Signals, is_missing

Band = tuple[float, float]


class Condition:
    def __init__(self, definition: EventDefinition) -> None:
        self.tune(definition)
        self.forget()

    def tune(self, definition: EventDefinition) -> None:
        self._definition = definition
        self._needs_number = definition.equals is None or isinstance(definition.equals, Number)
        self._signal, self._has_threshold = definition.signal or "", definition.has_threshold
        self._above = math.inf if definition.above is None else definition.above
        self._below = -math.inf if definition.below is None else definition.below
        self._back_from_above = _add(self._above, -definition.hysteresis)
        self._back_from_below = _add(self._below, definition.hysteresis)

    def forget(self) -> None:
        self.holds = False
        self._streak = 0
        self.is_high = False

    @property
    def side(self) -> bool | None:
        """While it holds: whether by being too high."""
        return self.is_high if self.holds else None

    @property
    def is_met(self) -> bool:
        """By the last reading, before debouncing."""
        return self._streak > 0

    def restore(self, holds: bool, is_high: bool) -> None:
        self.holds, self.is_high, self._streak = holds, is_high, self._definition.debounce if holds else 0

    def assume(self, is_met: bool) -> None:
        """For want of a reading. One that then turns out to meet it needs no debouncing, or it would drop out."""
        if is_met:
            self._streak = self._definition.debounce
        else:
            self.forget()

    def update(self, signals: Signals) -> bool:
        """Take one cycle's signals. Raises MissingReading, having changed nothing, if one that it needs is missing."""
        if self._is_met(signals):
            self._streak += 1
            self.holds = self.holds or self._streak >= self._definition.debounce
        else:
            self._streak, self.holds = 0, False
        return self.holds

    def steady_band(self) -> Band | None:
        """Readings strictly inside it would change nothing, so they need no `update`."""
        if not self._has_threshold or (self._streak and not self.holds):
            return None
        if not self.holds:
            return self._below, self._above
        return (self._back_from_above, math.inf) if self.is_high else (-math.inf, self._back_from_below)

    def _is_met(self, signals: Signals) -> bool:
        definition = self._definition
        if definition.call_when is not None:
            return bool(definition.call_when(PresentReadings(signals)))
        value = signals.get(self._signal)
        if is_missing(value):
            raise MissingReading(self._signal)
        if self._needs_number and isinstance(value, str | bytes):  # a fault marker, such as "#N/A"
            raise MissingReading(self._signal)
        if definition.equals is not None:
            return bool(value == definition.equals)
        return self._is_outside(value) if self._has_threshold else bool(value != 0)

    def _is_outside(self, value: Any) -> bool:
        if self.holds and (value > self._back_from_above if self.is_high else value < self._back_from_below):
            return True
        self.is_high = bool(value > self._above)
        return self.is_high or bool(value < self._below)


def _add(threshold: float, step: float) -> float:
    """In decimal, as the user wrote them: 0.2 is back from 0.3 by 0.1, which floats would deny."""
    if not step or (isinstance(threshold, int) and isinstance(step, int)):
        return threshold + step
    return float(Decimal(repr(threshold)) + Decimal(repr(step)))
