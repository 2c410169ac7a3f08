"""What has been published on each topic, by publishers that have departed too.

The change that drops a publisher has its last count, negated, just before its id. No entry has a negative id, so a
release that knows nothing of this passes over it; and the count moves with that one commit, whoever is killed when.
A snapshot has the sums as one string of bytes, which those who join need not decode.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from .entries import Entry, Publisher, Settings
from .tables import Tables

MAX_IDLE_TOPICS = 1024  # without a publisher, so that one-off topics use up nothing

_MAX_COUNT = 2**63 - 1
_decoder = msgspec.msgpack.Decoder(dict[str, int])


def ids_with_counts(dropped: Iterable[Entry], published: Callable[[int], int]) -> list[int]:
    """What the log is to hold. `published` reads a publisher's counter."""
    numbers = []
    for entry in dropped:
        if isinstance(entry, Publisher) and not entry.target and (count := published(entry.counter)):
            numbers.append(-min(count, _MAX_COUNT))
        numbers.append(entry.id)
    return numbers


def of_the_departed(tables: Tables) -> Counter[str]:
    """By topic, with the latest to lose a publisher last."""
    settings, totals = tables.find(Settings, "settings"), Counter[str]()
    if settings and settings.topic_totals:
        with suppress(msgspec.DecodeError):  # figures for inspection are no reason to give up a bus
            totals.update(_decoder.decode(settings.topic_totals))
    for topic, count in tables.last_counts.values():
        totals[topic] = min(totals.pop(topic, 0) + count, _MAX_COUNT)
    return totals


def settings_for_snapshot(tables: Tables) -> Settings | None:
    """With the last counts added in, if there are any. A topic is forgotten whole, and only while it is idle."""
    settings = tables.find(Settings, "settings")
    if not settings or not tables.last_counts:
        return None
    totals = of_the_departed(tables)
    if len(totals) > MAX_IDLE_TOPICS:
        in_use = {entry.topic for entry in tables.all(Publisher)}
        for topic in [topic for topic in totals if topic not in in_use][:-MAX_IDLE_TOPICS]:
            totals.pop(topic)
    return replace(settings, topic_totals=msgspec.msgpack.encode(totals))
