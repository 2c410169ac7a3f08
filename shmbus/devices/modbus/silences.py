"""How long to wait for each request, so that those which get no answer cost the others little. No I/O, no clock.

One that has twice had no answer is retried briefly, when its turn comes, and the line then rests from such retries.
Those of units that answer other requests take their turns apart from those of units that answer none.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field

from ..pauses import Pauses

_BRIEF = 0.05
_REST_AFTER_RETRY = 4  # times as long as it took


@dataclass(eq=False)
class _Silence:
    unit: int
    pauses: Pauses = field(default_factory=Pauses)
    count: int = 0
    waited: float = 0.0  # in all, by tries that were interrupted
    tried_at: float = 0.0
    retry_at: float = 0.0
    is_units: bool = True  # its unit has answered nothing since


@dataclass
class _Turns:
    rest_until: float = 0.0
    waiting: set[_Silence] = field(default_factory=set)
    passed_over: set[_Silence] = field(default_factory=set)


class Silences:
    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._requests: dict[Hashable, _Silence] = {}
        self._just_silent: set[int] = set()
        self._unit_tried_at: dict[int, float] = {}
        self._turns = {True: _Turns(), False: _Turns()}

    def patience(self, key: Hashable, unit: int, last_delay: float, now: float) -> float | None:
        """None if it is not this request's turn to be tried again. `last_delay` is of its own last reply."""
        silence = self._requests.get(key)
        if silence and silence.count > 1 and not self._has_its_turn(silence, now):
            return None
        brief = min(self._timeout, max(_BRIEF, 2 * last_delay))
        if (silence and silence.count) or unit in self._just_silent:
            return brief
        return max(brief, self._timeout - silence.waited) if silence else self._timeout

    def answered(self, key: Hashable, unit: int) -> None:
        self._just_silent.discard(unit)
        if not self._requests:
            return
        own = self._requests.pop(key, None)
        for other in self._requests.values():
            if other.unit == unit:
                if own and own.count and other.is_units:  # the unit is back, so none of its requests need wait
                    other.count = min(other.count, 1)
                other.is_units = False

    def interrupted(self, key: Hashable, unit: int, waited: float) -> None:
        """Else one that is always interrupted would never be found silent."""
        self._requests.setdefault(key, _Silence(unit)).waited += waited

    def unanswered(self, key: Hashable, unit: int, asked_at: float, now: float) -> None:
        silence = self._requests.setdefault(key, _Silence(unit))
        silence.count += 1
        silence.tried_at = self._unit_tried_at[unit] = now
        silence.retry_at = now + silence.pauses.take()
        if silence.count > 1:
            self._turns[silence.is_units].rest_until = now + _REST_AFTER_RETRY * (now - asked_at)
        else:
            self._just_silent.add(unit)
        silence.is_units = True

    def _has_its_turn(self, silence: _Silence, now: float) -> bool:
        """The unit that has waited longest goes first; unless its request is no longer being asked for."""
        turns = self._turns[silence.is_units]
        if now < silence.retry_at:
            return False
        turns.waiting.add(silence)
        if now < turns.rest_until:
            return False
        first = min(turns.waiting, key=lambda each: (self._unit_tried_at[each.unit], each.tried_at))
        if first is not silence and silence not in turns.passed_over:
            turns.passed_over.add(silence)
            return False
        turns.waiting.clear()
        turns.passed_over.clear()
        return True
