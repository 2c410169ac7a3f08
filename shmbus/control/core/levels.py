"""Level: the state of one event, which follows its condition, its latch and any force."""

from collections.abc import Container
from typing import Any, Literal, NamedTuple, TypeAlias

from .conditions import Condition
from .context import Wording
from .definitions import EventDefinition
from .readings import MissingReading, Signals

Force: TypeAlias = Literal["set", "reset", "auto_reset"]
FORCES: tuple[Force, ...] = ("set", "reset", "auto_reset")


class Lasting(NamedTuple):
    """What of a level has to outlast its process."""

    raised: bool = False
    acknowledged: bool = False
    forced: bool = False
    holds: bool = False
    is_high: bool = False
    active: bool = False
    is_answered: bool = False


class Level:
    __slots__ = (
        "acknowledged",
        "active",
        "band",
        "blind_to",
        "condition",
        "definition",
        "force",
        "handle",
        "is_answered",
        "is_removed",
        "is_waiting",
        "raised",
        "signal",
        "was_active",
        "wording",
    )

    def __init__(self, definition: EventDefinition) -> None:
        self.handle: Any = None  # for whoever shows it to users
        self.is_removed = False
        self.band: list[Any] = [None] * 3  # [signal, low, high]: a reading strictly between the two changes nothing
        self.start_afresh(definition)

    def start_afresh(self, definition: EventDefinition) -> None:
        self.definition, self.signal = definition, definition.signal
        self.condition, self.wording = Condition(definition), Wording(definition.context)
        self.force: Force | None = None
        self.forget()

    def retune(self, definition: EventDefinition) -> None:
        """Take a definition with the same condition."""
        self.definition, self.wording = definition, Wording(definition.context)
        self._drop_band()
        self.condition.tune(definition)

    def forget(self) -> None:
        """A force stays."""
        self.condition.forget()
        self.raised = False  # by its condition or its latch, whatever the force
        self._drop_band()
        self.active = self.acknowledged = False
        self.was_active = False  # before a restart, with no cycle since
        self.is_answered = False  # the responses to its rising have been chosen
        self.blind_to: str | None = None  # the signal whose reading is missing
        self.is_waiting = False  # for the first value of that signal, which is not yet overdue

    def set_force(self, mode: Force) -> None:
        self.force = None if mode == "reset" else mode
        self._drop_band()

    def acknowledge(self) -> None:
        self.acknowledged = self.raised
        self._drop_band()

    def update(self, signals: Signals, awaited: Container[str]) -> None:
        """Take one cycle's signals. It is for the machine to make it `active`."""
        definition, condition, self.is_waiting = self.definition, self.condition, False
        try:
            holds, self.blind_to, band = condition.update(signals), None, condition.steady_band()
        except MissingReading as reading:
            self.blind_to, band = reading.args[0], None
            self._drop_band()
            self.is_waiting = self.blind_to in awaited
            if definition.on_missing == "hold" or self.is_waiting:
                return
            holds = definition.on_missing == "trip"
            condition.assume(holds)
        self.raised = holds or (self.raised and definition.latch and not self.acknowledged)
        self.acknowledged &= self.raised
        self.band[:] = (self.signal, *band) if band and self.force != "auto_reset" else (None, None, None)

    @property
    def lacks(self) -> str | None:
        """The signal that it is blind to, once that is worth telling."""
        return None if self.is_waiting else self.blind_to

    @property
    def is_known_false(self) -> bool:
        """After a scan: it is not merely blind, or still debouncing."""
        if self.blind_to is None:
            return not self.condition.is_met
        return self.definition.on_missing == "clear" and not self.is_waiting

    @property
    def is_shown(self) -> bool:
        return self.active or self.was_active

    @property
    def lasting(self) -> Lasting:
        holds, is_high = self.condition.holds, self.condition.is_high
        shown = self.is_shown, self.is_shown and self.is_answered
        return Lasting(self.raised, self.acknowledged, self.force == "set", holds, holds and is_high, *shown)

    def restore(self, lasting: Lasting) -> None:
        """It turns active in the next cycle, unless that clears it."""
        self.was_active, self.is_answered = lasting.active, lasting.is_answered
        self.raised, self.acknowledged = lasting.raised, lasting.acknowledged
        self._drop_band()
        self.force = "set" if lasting.forced else None
        self.condition.restore(lasting.holds, lasting.is_high)

    def _drop_band(self) -> None:
        self.band[1] = None
