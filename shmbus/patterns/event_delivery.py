"""How an event reaches its callbacks.

A post is published on shmbus.event.<class>.<provider>.<id>.<registry entry>; the last part keeps an event apart
from a deleted namesake. A listener is a subscription to such topics that also serves requests, and a send is one
request to each listener.
"""

import time
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..bus import wiring
from ..bus.calling import Forwarder, Owed
from ..bus.calls import Call
from ..bus.handlers import Handlers
from ..bus.member import Member
from ..bus.options import Options
from ..bus.participant import Participant
from ..bus.replies import Replier, data_of, is_overdue
from ..bus.requests import QueueFull, Requester
from ..errors import LimitReached, NoResponder, Timeout
from ..native import _core
from ..payloads import codec
from ..shm.entries import MAX_DEPTH, NamedObject, Subscription
from .callbacks import decoded
from .event_id import STANDARD_CLASSES, EventId, EventParam, class_name

_SENDS = "shmbus.send."
_VENDOR = "vendor"
_BUFFER = 1 << 18


def topic_of(event_id: EventId, provider: int, entry_id: int) -> str:
    group = class_name(event_id.event_class).lower() if event_id.event_class in STANDARD_CLASSES else _VENDOR
    return f"shmbus.event.{group}.{provider:x}.{int(event_id):08x}.{entry_id}"


def patterns_for(classes: int, provider: int | None) -> tuple[str, ...]:
    """A vendor's class may have any bit, so those are told apart on receipt."""
    groups = [class_name(each).lower() for each in STANDARD_CLASSES if each & classes]
    return tuple(
        f"shmbus.event.{group}.{'*' if provider is None else f'{provider:x}'}.**" for group in (*groups, _VENDOR)
    )


class Callback(NamedTuple):
    given: object
    user: Any
    call: Callable[[Owed], Any]
    holder: object  # the handle that it ends with
    entry: NamedObject | None  # what counts it, for the other processes
    since_ns: int

    def is_same(self, given: object, user: object) -> bool:
        return (self.given is given or self.given == given) and (self.user is user or (self.user == user) is True)


class Listener:
    """The callbacks that one bus has for one event, or for one mask."""

    def __init__(self, participant: Participant, label: str, patterns: tuple[str, ...], classes: int) -> None:
        self.callbacks: list[Callback] = []  # replaced, never changed in place
        self.address = _SENDS + uuid.uuid4().hex
        self._classes = classes
        self._replier, self._handlers = participant.shared(Replier), participant.shared(Handlers)
        # So deep that it fills by bytes: then no send that was accepted is replaced.
        options = Options(patterns, depth=MAX_DEPTH, buffer=_BUFFER, serves=self.address)
        self._member = Member(options, Forwarder(self._receive, label))
        self._latest, self._served = (0, 0), set[int]()  # an occurrence, and the callbacks that have had it

    def start(self) -> None:
        """Harmless to repeat."""
        self._handlers.add(self._member.user, self._member)

    def stop(self) -> None:
        """Under the guard."""
        self._handlers.forget(self._member.user, self._member)

    def _receive(self, occurrence: _core.Occurrence[Any]) -> None:
        if (identity := (occurrence.publisher_id, occurrence.seq)) != self._latest:
            self._latest, self._served = identity, set()
        if occurrence.topic != self.address:
            self.deliver(_core.payload_of(occurrence), occurrence.monotonic_ns, self._served)
        elif decoded(self._member.user.label, lambda: occurrence.data) and not is_overdue(occurrence):
            self._confirm_after(self.deliver(data_of(occurrence), occurrence.monotonic_ns, self._served), occurrence)

    def _confirm_after(self, unfinished: list[Any], request: _core.Occurrence[Any]) -> None:
        if unfinished:
            unfinished[0].add_done_callback(lambda _: self._confirm_after(unfinished[1:], request))
        else:
            self._replier.confirm(request)

    def deliver(self, message: bytes, posted_ns: int, served: set[int]) -> list[Any]:
        """Returns the futures of the callbacks that go on."""
        futures = []
        for callback in self.callbacks:
            identity, is_registered = id(callback), any(callback is other for other in self.callbacks)
            if callback.since_ns > posted_ns or identity in served or not is_registered:
                continue
            owed = decoded(self._member.user.label, partial(_param_for, callback, message))
            if owed and owed[0].id.event_class & self._classes:
                try:
                    futures.append(callback.call(owed))
                finally:
                    if not owed:
                        served |= {identity}
        return list(filter(None, futures))


def _param_for(callback: Callback, message: bytes) -> EventParam:
    """A copy for each, so that none sees what another did to it."""
    fields = codec.decode(message)
    given = fields["provider"], fields["param_id"], fields["version"], fields["data"]
    return EventParam(EventId.from_int(fields["id"]), *given, callback.user)


def send(
    participant: Participant, label: str, topic: str, severity: int, message: bytes, timeout: float, own: list[Listener]
) -> None:
    """Return when every listener to the topic has delivered the message, or has gone."""
    deadline = time.monotonic() + timeout
    handlers, requester = participant.shared(Handlers), participant.shared(Requester)
    listeners = {
        entry.serves: entry
        for entry in participant.registry.catch_up().all(Subscription)
        if entry.serves and entry.serves.startswith(_SENDS) and wiring.wants(entry, topic, severity)
    }
    # Unless another thread is running this bus's handlers, nobody but the sender can run its own callbacks.
    is_up_to_us = handlers.needs_this_thread() or not handlers.is_running()
    inline = [listener for listener in own if is_up_to_us and listeners.pop(listener.address, None) is not None]
    calls, sent, full = [Call(address, deadline) for address in listeners], [], []
    try:
        for call in calls:
            try:
                requester.send(call, message)
                sent.append(call)
            except NoResponder:
                continue
            except QueueFull:
                full.append(call.server)
        for listener in inline:
            listener.deliver(message, time.monotonic_ns(), set())
        late = sorted({participant.describe(call.server.owner) for call in sent if not requester.wait(call)})
    finally:
        for call in calls:
            requester.forget(call)
    advice = "it may be busy, stopped, itself inside a send, or not running its handlers with bus.run() or bus.start()"
    if late:
        raise Timeout(f"sent {label}, but after {timeout:g} s its callbacks had not run in {', '.join(late)}; {advice}")
    if full:
        raise LimitReached(
            f"sent {label}, but the queue to {participant.describe(full[0].owner)} is full, so it missed it; {advice}"
        )
    for call in sent:
        if call.error and not isinstance(call.error, NoResponder):
            raise call.error
