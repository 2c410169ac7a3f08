"""What in a snapshot deserves a look: who died, who is slow, what was lost, and who is getting nothing."""

import time
from collections.abc import Iterator

from ... import checks
from ...shm.topology_status import STOPPED_FROM_OUTSIDE, TableInfo
from ...text import counted
from ..topics import RESERVED, matcher
from .model import Snapshot, SubscriptionInfo

NEARLY_FULL = 0.8
_MOST_NAMED = 20
_FEW_DESCRIPTORS = 4
_TOPICS_COMPARED = 200  # looking for a near spelling is slow


def diagnose(found: Snapshot) -> Iterator[str]:
    """The gravest first."""
    yield from found.damage
    if found.participants and all(each.state == "dead" for each in found.participants):
        yield f"every participant is dead; the next to open the bus clears up, as does `shmbus clean --bus {found.bus}`"
    else:
        yield from _about_participants(found)
    yield from (_about_table(table) for table in found.tables if _is_down(table))
    yield from _about_controllers(found)
    for table in found.tables:
        if table.state == "restarting" or (table.restarts and not _is_down(table)):
            yield _about_table(table)
    yield from (f"device {each.name!r} {problem}" for each in found.devices for problem in each.problems)
    yield from _about_dispatchers(found)
    for subscription in found.subscriptions:
        yield from _about_backlog(subscription)
    for death in reversed(found.deaths):
        yield f"{death.name!r} (pid {death.pid}) died without closing; noticed {_when(death.time)}"
    for subscription in found.subscriptions:
        expects = not subscription.watches and any(
            not pattern.startswith(RESERVED) for pattern in subscription.patterns
        )
        if subscription.state == "alive" and expects and not (subscription.topics or subscription.fill):
            yield f"{_called(subscription)} is getting nothing: {_why_nothing(subscription, found)}"


def _when(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(seconds))


def _is_down(table: TableInfo) -> bool:
    return table.state == "failed" or (table.state == "ended" and table.last_ending == STOPPED_FROM_OUTSIDE)


def _about_table(table: TableInfo) -> str:
    restarts = counted(table.restarts, "restart")
    news = {
        "failed": f"has failed for good{f', after {restarts}' if table.restarts else ''}",
        "ended": f"has ended{f', after {restarts}' if table.restarts else ''}",
        "restarting": f"is being restarted{f', after {restarts}' if table.restarts else ''}",
    }.get(table.state, f"has had {restarts}")
    last_words = f": {table.last_words}" if table.last_words else ""
    return f"{table.key} {news}; at {_when(table.last_ending_time or 0)} it {table.last_ending}{last_words}"


def _about_participants(found: Snapshot) -> Iterator[str]:
    for each in found.participants:
        if each.state == "dead":
            yield f"{each.name!r} (pid {each.pid}) has died without closing"
        elif each.state == "stalled":
            yield f"{each.name!r} (pid {each.pid}) has been silent for {each.silent_seconds:.0f} s: is it stopped?"
        if each.free_descriptors is not None and each.free_descriptors < _FEW_DESCRIPTORS:
            left = counted(each.free_descriptors, "descriptor")
            yield f"{each.name!r} (pid {each.pid}) has {left} left, and may miss new peers; see `ulimit -n`"


def _about_controllers(found: Snapshot) -> Iterator[str]:
    for name in sorted(found.alarms.keys() - {each.name for each in found.controllers}):
        yield f"controller {name!r} has gone, and left {counted(len(found.alarms[name]), 'alarm')} on its list"
    for each in found.controllers:
        if each.state == "exception":
            yield f"controller {each.name!r} has been stopped by a fault, and waits for a reset"
        if each.blind and each.participant_state != "dead":
            names = ", ".join(each.blind[:_MOST_NAMED]) + (", ..." if len(each.blind) > _MOST_NAMED else "")
            count = counted(len(each.blind), "blind event")
            yield f"controller {each.name!r} has {count}, with a reading missing: {names}"
        if each.forced and each.participant_state != "dead":
            yield f"controller {each.name!r} has {counted(len(each.forced), 'forced event')}: {', '.join(each.forced)}"


def _about_dispatchers(found: Snapshot) -> Iterator[str]:
    for each in found.dispatchers:
        if each.state in ("down", "dead") and each.queues:
            yield f"dispatcher {each.name!r} is not running (backlog {each.backlog:,}); `shmbus dispatch` runs one"
        for queue in each.queues:
            if queue.missed:
                yield f"{queue.sender!r} lost {queue.missed:,} because its queue to dispatcher {each.name!r} was full"
            elif queue.fullness >= NEARLY_FULL:
                yield f"the queue from {queue.sender!r} to dispatcher {each.name!r} is {queue.fullness:.0%} full"


def _about_backlog(subscription: SubscriptionInfo) -> Iterator[str]:
    facts = []
    if subscription.state == "down":
        facts.append(f"has no consumer, and holds {subscription.fill:,}")
    elif subscription.fullness >= NEARLY_FULL and subscription.state != "dead":
        holds_up = ", so its senders wait" if subscription.overflow == "block" else ""
        facts.append(f"is slow ({subscription.fullness:.0%} full{holds_up})")
    if subscription.missed:
        facts.append(f"has missed {subscription.missed:,}")
    if facts:
        yield f"{_called(subscription)} {' and '.join(facts)}"


def _called(subscription: SubscriptionInfo) -> str:
    if subscription.durable:
        return f"durable {subscription.durable!r}"
    return f"{subscription.participant!r} on {' '.join(subscription.patterns) or subscription.serves}"


def _why_nothing(subscription: SubscriptionInfo, found: Snapshot) -> str:
    published = [topic.name for topic in found.topics if topic.publishers]
    if too_mild := next(filter(matcher(subscription.patterns), published), None):
        return f"{too_mild!r} is published below its min_severity of {subscription.min_severity!r}"
    for pattern in subscription.patterns:
        wider = pattern if pattern.endswith("**") else f"{pattern.removesuffix('.*')}.**"
        if deeper := next(filter(matcher((wider,)), published), None):
            return f"{deeper!r} has more parts; did you mean {wider!r}?"
    return f"no publisher matches{checks.suggestion(subscription.patterns[0], published[:_TOPICS_COMPARED])}"
