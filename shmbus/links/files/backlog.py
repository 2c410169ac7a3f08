"""Backlog: what has been published, and is still waiting for a dispatcher."""

from ...bus.bus import Bus, participant_of
from ...shm import segments
from ...shm.entries import Queue


class Backlog:
    """That of the moment when it is made."""

    def __init__(self, bus: Bus) -> None:
        self._registry, self._ends = participant_of(bus).registry, dict[Queue, int]()
        for queue in self._registry.catch_up().all(Queue):
            if (counters := segments.ring_counters(self._registry, queue)) and counters.fill:
                self._ends[queue] = counters.accounted + counters.fill

    def is_dispatched(self) -> bool:
        for queue, end in list(self._ends.items()):
            counters = segments.ring_counters(self._registry, queue)
            if not counters or not counters.fill or counters.accounted >= end:
                del self._ends[queue]
        return not self._ends
