"""Taking from a subscription in batches."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from ..bus.bus import Bus
from ..bus.subscription import Subscription
from ..native._core import Occurrence

_MOST = 1024
_MOST_BYTES = 64 << 20
_SLICE = 0.05  # how long an idle reader takes to notice that it is to stop


def batch_size(bus: Bus) -> int:
    """A sender refills its ring while a batch is taken, so the ring's own size does not bound the batch's."""
    return max(1, min(_MOST, _MOST_BYTES // bus.max_payload))


def batches(
    subscription: Subscription[Any], size: int, is_stopping: Callable[[], bool], count: int | None = None
) -> Iterator[list[Occurrence[Any]]]:
    """Up to `count` occurrences; or until told to stop, and then what had been published. Empty ones while idle."""
    wanted, stopped_at = 1 << 63 if count is None else count, 0
    while wanted:
        stopped_at = stopped_at or (time.monotonic_ns() if is_stopping() else 0)
        batch = subscription.receive_many(min(wanted, size), 0 if stopped_at else _SLICE)
        wanted -= len(batch)
        if stopped_at and (not batch or batch[-1].monotonic_ns > stopped_at):
            wanted = 0
        yield batch
        del batch  # or it would stay beside the next
