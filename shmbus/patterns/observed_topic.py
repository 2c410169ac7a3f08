"""ObservedTopic: the working part of a Subject.

A change is published and told to the observers in one turn. If observers in two threads each assign to the other's
subject, one of those assignments is put off until the other has been told.
"""

import time
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from types import BuiltinMethodType, MethodType
from typing import Any, NamedTuple

from ..bus.bus import Bus, participant_of
from ..bus.calling import Forwarder, Owed
from ..bus.emitter import Emitter
from ..bus.handlers import Handlers
from ..bus.member import Member
from ..bus.options import Options
from ..errors import LimitReached
from ..native import _core
from ..payloads import codec
from ..runtime import log
from ..runtime.guard import guarded
from ..runtime.turns import InOrder
from ..shm import segments
from ..shm.entries import Ring
from .callbacks import as_handler, decoded
from .shared_object import SharedObject, open_named


class Change(NamedTuple):
    stamp: int
    publisher_id: int
    seq: int
    payload: bytes = b""
    raw: bool = False

    @classmethod
    def of(cls, each: _core.Occurrence[Any]) -> "Change":
        return cls(each.monotonic_ns, each.publisher_id, each.seq, _core.payload_of(each), _core.is_raw(each))

    def value(self) -> Any:
        return self.payload if self.raw else codec.decode(self.payload)

    def follows(self, other: "Change | None") -> bool:
        """A dispatcher may have raised a stamp, so one publisher's changes go by their numbers."""
        if other is None:
            return True
        return self.seq > other.seq if self.publisher_id == other.publisher_id else self.stamp > other.stamp


@dataclass
class _Attachment:
    observer: object
    update: Callable[[Owed], object]
    pull: bool
    has_begun: bool = False
    seen: Change | None = None


class ObservedTopic(SharedObject):
    def __init__(self, subject: object, bus: Bus, topic: str, max_observers: int | None) -> None:
        participant = participant_of(bus)
        super().__init__(participant, open_named(participant, topic, "Subject"))
        self._subject, self._bus, self._max_observers = subject, bus, max_observers
        self._attachments: dict[Hashable, _Attachment] = {}
        self._emitter = Emitter(participant, topic, retain=True)
        self._listener = Member(Options((topic,), overflow="drop_oldest"), Forwarder(self._receive, topic))
        self._assigned: tuple[Change, ...] = ()  # the latest first; it counts only if the emitter got that far
        self._untold: deque[Change] = deque()
        self._changes = InOrder()
        self._is_in_observer = False

    def current(self) -> Change | None:
        self.check_open()
        if own := next(filter(self._was_published, self._assigned), None):
            return own
        occurrence = self._bus.read(self.name)
        return Change.of(occurrence) if occurrence else None

    def assign(self, value: Any) -> None:
        self.check_open()
        payload, raw = codec.encode(value, self.name, self.participant.max_payload)
        self._claim()
        before = self._emitter.seq
        try:
            self._in_turn(partial(self._publish, payload, raw))
        except (LimitReached, MemoryError) as error:
            if self._emitter.seq == before:
                raise
            log.warning("some observers of %r learn of this change only with the next: %s", self.name, error)

    def attach(self, observer: object, pull: bool) -> bool:
        self.check_open()
        if observer is None:
            return False
        attachment = _Attachment(
            observer, as_handler(self.participant, "observer", observer, "update", self.name), pull
        )
        key = _identity(observer)
        try:
            if not guarded(self._admit, key, attachment):
                return False
            if self._emitter.closed:  # before reading, so that no change falls between
                self.participant.shared(Handlers).add(self._listener.user, self._listener)
            self._in_turn(partial(self._begin, attachment))
            return True
        except BaseException:
            if self._attachments.get(key) is attachment and attachment.seen is None:
                del self._attachments[key]
            raise

    def detach(self, observer: object) -> bool:
        self.check_open()
        return self._attachments.pop(_identity(observer), None) is not None

    def close(self) -> None:
        super().close()
        self._attachments = {}
        self._stop_listening()
        self._emitter.close()

    def delete(self) -> None:
        self.check_open()
        self._claim()
        self._emitter.clear()
        super().delete()

    def _admit(self, key: Hashable, attachment: _Attachment) -> bool:
        has_room = len(self._attachments) != self._max_observers
        return has_room and self._attachments.setdefault(key, attachment) is attachment

    def _in_turn(self, work: Callable[[], None]) -> None:
        """Inside one of its own observers it is done at once, and what it changes is told after the present change."""
        if self._is_in_observer and self._changes.turn.is_mine:
            self._with_flag(False, work)
        else:
            self._changes.run(partial(self._do_and_tell, work))

    def _with_flag(self, is_in_observer: bool, work: Callable[[], object]) -> None:
        before = self._is_in_observer
        try:
            self._is_in_observer = is_in_observer
            work()
        finally:
            self._is_in_observer = before

    def _begin(self, attachment: _Attachment) -> None:
        current, attachment.has_begun = self.current(), True
        if current:
            self._update(attachment, current)

    def _update(self, attachment: _Attachment, change: Change) -> None:
        before, owed = attachment.seen, [self._subject] if attachment.pull else decoded(self.name, change.value)
        try:
            attachment.seen = change
            if owed:
                self._with_flag(True, partial(attachment.update, owed))
        finally:
            if owed:
                attachment.seen = before

    def _claim(self) -> None:
        if self._emitter.closed:
            self._emitter.start()
        if self._is_listening() and (waiting := self._count_waiting()) and (latest := self.current()):
            if waiting > 1:
                log.warning(
                    "the observers of %r skip %d changes, since it is now assigned here", self.name, waiting - 1
                )
            self._in_turn(partial(self._untold.append, latest))
        self._stop_listening()  # nobody else can change it now

    def _count_waiting(self) -> int:
        registry, entry = self.participant.registry, self._listener.entry
        rings = registry.catch_up().under(Ring, entry.id) if entry and self._attachments else []
        return sum(counters.fill for ring in rings if (counters := segments.ring_counters(registry, ring)))

    def _is_listening(self) -> bool:
        return bool(self._listener.entry) and not self._listener.has_left and not self.participant.closed

    def _stop_listening(self) -> None:
        if self._is_listening():
            self.participant.shared(Handlers).remove(self._listener.user, self._listener, clean=True)

    def _publish(self, payload: bytes, raw: bool) -> None:
        """It is noted first, since an interrupt may come just after it is published."""
        emitter = self._emitter
        if self._untold and not self._was_published(self._untold[-1]):
            self._untold.pop()
        change = Change(time.monotonic_ns(), emitter.id, emitter.seq + 1, payload, raw)
        self._assigned = (change, *filter(self._was_published, self._assigned))[:2]
        self._untold.append(change)
        emitter.publish_encoded(payload, raw)

    def _was_published(self, change: Change) -> bool:
        return change.publisher_id != self._emitter.id or change.seq <= self._emitter.seq

    def _receive(self, occurrence: _core.Occurrence[Any]) -> None:
        if not self.shared.deleted:
            self._in_turn(partial(self._untold.append, Change.of(occurrence)))

    def _do_and_tell(self, work: Callable[[], None]) -> None:
        work()
        while self._untold:
            change = self._untold[0]  # until all have had it, whatever interrupts that
            for key, each in list(self._attachments.items()) if self._was_published(change) else ():
                if each.has_begun and change.follows(each.seen) and self._attachments.get(key) is each:
                    self._update(each, change)
            del self._untold[0]


def _identity(observer: object) -> Hashable:
    """Observers that are merely equal are two, but a bound method is made anew at each mention."""
    return observer if isinstance(observer, MethodType | BuiltinMethodType) else id(observer)
