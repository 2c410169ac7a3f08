"""Surveyor: one recent snapshot for all tabs, taken only when one asks."""

import threading
import time
from collections import deque
from dataclasses import replace

from ..bus.inspection import Snapshot, snapshot

_FRESH_FOR = 0.3
_REST_FOR_EACH_SECOND_TAKEN = 3  # so that a large bus does not keep a core busy
_RATES_OVER_NS = 3 * 10**9


class Surveyor:
    def __init__(self, bus_name: str) -> None:
        self._bus_name, self._lock = bus_name, threading.Lock()
        self._earlier: deque[Snapshot] = deque()
        self._latest: Snapshot | None = None
        self._fresh_until = 0.0
        self._expiries = self._expiries_seen = 0

    def current(self) -> Snapshot:
        with self._lock:
            began, expiries = time.monotonic(), self._expiries
            if self._latest is None or began >= self._fresh_until or expiries != self._expiries_seen:
                self._latest, self._expiries_seen = self._take(), expiries
                self._fresh_until = began + max(_FRESH_FOR, (time.monotonic() - began) * _REST_FOR_EACH_SECOND_TAKEN)
            return self._latest

    def expire(self) -> None:
        """Even one that is being taken just now."""
        self._expiries += 1

    def _take(self) -> Snapshot:
        while self._earlier and self._earlier[0].monotonic_ns < time.monotonic_ns() - _RATES_OVER_NS:
            self._earlier.popleft()
        found = snapshot(self._bus_name, since=self._earlier[0] if self._earlier else None)
        found = replace(found, topics=tuple(replace(each, retained=None) for each in found.topics))  # some are large
        self._earlier.append(found)
        return found
