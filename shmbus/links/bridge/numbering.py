"""A far publisher's numbers. A loss can show both as a gap and in a report, in either order, and is counted once."""

_MOST_KEPT = 1024


class Numbering:
    __slots__ = ("_gaps", "_reported", "last", "last_arrived")

    def __init__(self) -> None:
        self.last: int | None = None  # that has arrived, or been counted as lost
        self.last_arrived = -1
        self._reported: tuple[int, ...] = ()  # beyond `last`
        self._gaps: tuple[range, ...] = ()

    def arrive(self, seq: int, sent_before: int) -> int:
        """How many, up to the one that was sent before this, are newly found to be lost."""
        last, self.last, self.last_arrived = self.last, seq, seq
        reported = self._reported
        if reported:
            self._reported = tuple(each for each in reported if each > seq)
        if last is None or sent_before <= last:
            return 0
        gap = range(last + 1, sent_before + 1)
        self._gaps = (*self._gaps[-_MOST_KEPT:], gap)
        return sent_before - last - sum(each in gap for each in reported)

    def report(self, seq: int) -> bool:
        """Whether this loss is news. An earlier number may yet arrive, as its sender may still be trying it."""
        if seq in self._reported or any(seq in gap for gap in self._gaps):
            return False
        if self.last is not None and seq == self.last + 1:
            self.last = seq
        elif self.last is None or seq > self.last:
            if len(self._reported) >= _MOST_KEPT:
                self.last, self._reported = seq, ()
            else:
                self._reported += (seq,)
        return True
