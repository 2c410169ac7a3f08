"""BlackBox: keeps the last seconds in memory, and writes them out when a trigger comes."""

from collections import deque

from ...bus.topics import matcher
from ...runtime import log
from ...text import byte_size
from ..tally import Tally
from ..times import show_seconds
from .messages import Message, State, apply
from .series import Series
from .shelf import Shelf
from .tables import RecorderTable

MAX_MEMORY = 256 << 20

_OVERHEAD = 400  # of a message, in memory


class BlackBox:
    """It goes on remembering while it writes, so a trigger just after a file has ended has all of its `before`."""

    def __init__(self, shelf: Shelf, table: RecorderTable, tally: Tally) -> None:
        self._shelf, self._table, self._tally, self._is_trigger = shelf, table, tally, matcher(table.trigger)
        self._before, self._after = (round(seconds * 1e9) for seconds in table.window)
        self._recent: deque[Message] = deque()
        self._state: State = {}  # as it was before those
        self._memory = 0
        self._crowded_out = -1  # the log time of the last that was dropped for want of memory
        self._series: Series | None = None
        self._until = 0

    def add(self, messages: list[Message], read_through: int) -> None:
        run: list[Message] = []
        for each in messages:
            if self._series and each.log_time > self._until:
                self._series.add(run, self._until)
                self.finish()
                run = []
            self._remember(each)
            if self._series:
                run.append(each)
            if each.is_news and self._is_trigger(each.topic):
                self._until = each.log_time + self._after
                self._series = self._series or self._begin(each)
        if self._series:
            self._series.add(run, read_through)
            if read_through > self._until:
                self.finish()

    def finish(self) -> None:
        series, self._series = self._series, None
        if series:
            series.finish()
            log.info("%s is complete", series.path)

    def _remember(self, message: Message) -> None:
        recent = self._recent
        recent.append(message)
        self._memory += len(message.data) + _OVERHEAD
        while len(recent) > 1 and (self._memory > MAX_MEMORY or recent[0].log_time < message.log_time - self._before):
            apply(self._state, oldest := recent.popleft())
            self._memory -= len(oldest.data) + _OVERHEAD
            if oldest.log_time >= message.log_time - self._before:
                self._crowded_out = oldest.log_time

    def _begin(self, trigger: Message) -> Series:
        start = trigger.log_time - self._before
        if is_cut := self._crowded_out >= start:
            start = self._crowded_out
        self._series = series = Series(
            self._shelf, self._table, self._tally, dict(self._state), start, trigger.log_time
        )
        log.info("%s has triggered %s", trigger.topic, series.path)
        if is_cut:
            self._tally["cut_short"] += 1
            had, wanted = (show_seconds(each / 1e9) for each in (trigger.log_time - start, self._before))
            problem = "`before` is cut short: the %s of memory held %s of the %s. Record fewer topics"
            log.warning(problem, byte_size(MAX_MEMORY), had, wanted)
        series.add(list(self._recent), start)
        return series
