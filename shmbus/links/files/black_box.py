"""BlackBox: keeps the last seconds in memory, and has them written out when a trigger comes."""

from collections import deque
from collections.abc import Callable

from ...bus.topics import matcher
from ...runtime import log
from ...text import byte_size
from ..tally import Tally
from ..times import show_seconds
from .backlog import Backlog
from .capture import Capture
from .messages import Message, State, apply
from .series import Series
from .shelf import Shelf
from .tables import RecorderTable

MAX_MEMORY = 256 << 20

_LATEST_TRIGGER_NS = 10 * 10**9  # it remembers this much longer, for a trigger that a dispatcher has held up


class BlackBox:
    """A window is of when things were published, however late they arrive.

    It goes on remembering while it writes, so a trigger just after a file has ended has all of its `before`.
    """

    def __init__(self, shelf: Shelf, table: RecorderTable, tally: Tally, backlog: Callable[[], Backlog]) -> None:
        self._shelf, self._table, self._tally, self._backlog = shelf, table, tally, backlog
        self._is_trigger = matcher(table.trigger)
        self._before, self._after = (round(seconds * 1e9) for seconds in table.window)
        self._recent: deque[Message] = deque()
        self._state: State = {}  # as it was before those
        self._memory = 0
        self._forgotten_through = -1
        self._is_crowded = False
        self._capture: Capture | None = None

    def add(self, messages: list[Message], read_through: int) -> None:
        for each in messages:
            self._remember(each := each._replace(data=bytes(memoryview(each.data))))  # the encoder's has spare room
            if self._capture:
                self._capture.take([each])
            if (each.is_news or each.missed) and self._is_trigger(each.topic):
                self._trigger(each)
        if self._capture and self._capture.work(read_through, MAX_MEMORY, is_idle=not messages):
            self.finish()

    def finish(self) -> None:
        capture, self._capture = self._capture, None
        if capture:
            capture.finish()

    def _remember(self, message: Message) -> None:
        recent, oldest_wanted = self._recent, message.log_time - self._before - _LATEST_TRIGGER_NS
        recent.append(message)
        self._memory += message.memory
        while len(recent) > 1 and (self._memory > MAX_MEMORY or recent[0].log_time < oldest_wanted):
            self._is_crowded = self._memory > MAX_MEMORY
            apply(self._state, oldest := recent.popleft())
            self._memory -= oldest.memory
            self._forgotten_through = max(self._forgotten_through, oldest.own_time)

    def _trigger(self, trigger: Message) -> None:
        start, until = trigger.own_time - self._before, trigger.own_time + self._after
        if self._capture and self._capture.start <= trigger.own_time <= self._capture.until:
            self._capture.extend(until, self._recent if trigger.own_time < trigger.log_time else ())
            return
        self.finish()
        if self._forgotten_through >= start:
            start = min(self._forgotten_through + 1, trigger.own_time)
            self._say_it_is_cut_short(trigger.own_time - start)
        state, in_order = dict(self._state), sorted(self._recent, key=lambda each: each.own_time)
        for each in in_order:
            if each.own_time < start:
                apply(state, each)
        self._shelf.spare_those_to_come()
        series = Series(self._shelf, self._table, self._tally, state)
        series.begin(start, named=trigger.own_time)
        self._capture = Capture(series, start, until, self._backlog)
        self._capture.take(in_order)
        log.info("%s has triggered %s", trigger.topic, series.path)

    def _say_it_is_cut_short(self, held: int) -> None:
        self._tally["cut_short"] += 1
        why = f"it remembers only {byte_size(MAX_MEMORY)}; record fewer topics"
        times = show_seconds(held / 1e9), show_seconds(self._before / 1e9)
        log.warning(
            "`before` is cut short, to %s of %s: %s", *times, why if self._is_crowded else "the trigger came late"
        )
