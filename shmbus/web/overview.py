"""A snapshot, as the page's views want it."""

import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from ..bus.alarms import as_payloads
from ..bus.inspection import Snapshot, SubscriptionInfo
from ..bus.inspection.model import condition_of
from ..bus.topics import SEVERITIES
from ..text import printable
from .watching.traffic import Traffic, is_plumbing
from .watching.values import describe

MOST_ROWS = 300

_MOST_NAMED = 6


def summary(found: Snapshot) -> dict[str, Any]:
    alarms = as_payloads(found.alarms)
    blind = {(each.name, event): None for each in found.controllers for event in each.blind}
    states = dict.fromkeys(found.alarms, "down") | {each.name: condition_of(each) for each in found.controllers}
    return {
        "time": time.time(),
        "alarm_count": len(alarms),
        "unacknowledged": sum(each["state"] != "acknowledged" for each in alarms),
        "alarms": [_alarm(each, blind, states) for each in sorted(alarms, key=_place)[:MOST_ROWS]],
        "blind": [f"{name}.{event}" for name, event in blind][:MOST_ROWS],
        "controllers": [{"name": name, "state": state} for name, state in sorted(states.items())],
        "finding_count": len(found.findings),
    }


def _place(alarm: dict[str, Any]) -> tuple[Any, ...]:
    """By nothing that changes as an alarm chatters, so that the rows stay under an operator's finger."""
    is_seen, name = alarm["state"] == "acknowledged", (alarm["controller"], alarm["event"])
    return -SEVERITIES.index(alarm["severity"]), is_seen, not alarm["first"], name


def _alarm(alarm: dict[str, Any], blind: dict[tuple[str, str], None], states: dict[str, str]) -> dict[str, Any]:
    return alarm | {
        "value": "" if alarm["value"] is None else describe(alarm["value"]),
        "context": printable(alarm["context"] or ""),
        "blind": (alarm["controller"], alarm["event"]) in blind,
        "frozen": states[alarm["controller"]] != "run",
        "is_reachable": states[alarm["controller"]] not in ("down", "dead"),
    }


def topics(found: Snapshot, traffic: Traffic, wanted: str) -> dict[str, Any]:
    """Those whose names hold `wanted`."""
    listed = {each.name: each for each in found.topics}
    names = sorted(
        name for name in {*listed, *traffic.topics()} if wanted.lower() in name.lower() and not is_plumbing(name)
    )
    rows = []
    for name in names[:MOST_ROWS]:
        publishers = listed[name].publishers if name in listed else ()
        row = {"name": name, "rate": listed[name].rate if publishers else 0, "has_publisher": bool(publishers)}
        rows.append(row | traffic.latest(name))
    return {"topics": rows, "topic_count": len(names)}


def plant(found: Snapshot) -> dict[str, Any]:
    by_receiver = defaultdict[tuple[int, str], list[SubscriptionInfo]](list)
    for each in found.subscriptions:
        if each.patterns and not each.watches:
            by_receiver[each.participant_id, each.durable or ""].append(each)
    via = {each.id: each.via for each in found.participants}
    senders = {
        topic.name: {(each.participant, via.get(each.participant_id)) for each in topic.publishers}
        for topic in found.topics
    }
    dispatchers = [
        {
            "id": each.id,
            "to": f"dispatcher {each.name}",
            "from": [{"name": queue.sender, "via": None, "topics": "all that it publishes"} for queue in each.queues],
            "state": each.state,
            "backlog": each.backlog,
            "fullness": each.fullness,
            "missed": each.missed,
        }
        for each in found.dispatchers
    ]
    receivers = [_receiver(group, senders) for group in list(by_receiver.values())[:MOST_ROWS]]
    return {
        "findings": [printable(each) for each in found.findings[:MOST_ROWS]],
        "links": dispatchers + receivers,
        "participants": found.participants,
    }


def _receiver(group: Sequence[SubscriptionInfo], senders: dict[str, set[tuple[str, str | None]]]) -> dict[str, Any]:
    by_sender, first = defaultdict[tuple[str, str | None], list[str]](list), group[0]
    for topic in sorted({topic for each in group for topic in each.topics if not is_plumbing(topic)}):
        for sender in senders.get(topic, ()):
            by_sender[sender].append(topic)
    return {
        "id": first.id,
        "to": f"{first.durable} (durable)" if first.durable else first.participant,
        "from": [
            {"name": name, "via": via, "topics": _some_of(by_sender[name, via])}
            for name, via in sorted(by_sender, key=str)
        ],
        "patterns": _some_of([pattern for each in group for pattern in each.patterns]),
        "state": first.state,
        "backlog": sum(each.fill for each in group),
        "fullness": max(each.fullness for each in group),
        "missed": sum(each.missed for each in group),
    }


def _some_of(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
