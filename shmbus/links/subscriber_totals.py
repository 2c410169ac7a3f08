"""Subscriptions' counts under labels that outlast a restart, which their ids do not."""

import threading
from collections import Counter

from ..bus.inspection import Snapshot

Subscriber = tuple[str, str]  # a participant's name, and patterns

_MAX_DEPARTED = 1024


class SubscriberTotals:
    """Adds up what it sees from one snapshot to the next, so that no sum falls when a subscription ends."""

    def __init__(self) -> None:
        self._lock = threading.Lock()  # each scrape has a thread
        self._newest = 0
        self._seen: dict[tuple[str, int], int] = {}  # by the bus's instance and the subscription's id
        self._missed = Counter[Subscriber]()

    def missed(self, found: Snapshot) -> dict[Subscriber, int]:
        with self._lock:
            if found.monotonic_ns > self._newest:
                self._newest = found.monotonic_ns
                self._add(found)
            return dict(self._missed)

    def _add(self, found: Snapshot) -> None:
        before, self._seen, present = self._seen, {}, set[Subscriber]()
        for each in found.subscriptions:
            key, subscriber = (found.instance, each.id), (each.participant, " ".join(each.patterns))
            counted = before.get(key, 0)
            self._seen[key] = max(counted, each.missed)
            self._missed[subscriber] = self._missed.pop(subscriber, 0) + self._seen[key] - counted
            present.add(subscriber)
        for subscriber in [each for each in self._missed if each not in present][:-_MAX_DEPARTED]:
            del self._missed[subscriber]
