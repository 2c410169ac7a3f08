"""EventBoard: what all of one bus's event managers and event handles share."""

import time
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

from ..bus.lines import Line
from ..bus.participant import Participant
from ..bus.topics import SEVERITIES
from ..errors import Closed, Duplicate, LimitReached
from ..runtime.guard import guarded, under_guard
from ..shm import named, objects
from ..shm.entries import NamedObject
from .callbacks import as_handler
from .event_delivery import Callback, Listener, topic_of
from .event_id import EventClass, EventId, class_name

_KIND = "Event"


class Channel:
    """One event as this bus sees it. Only a bus that posts it, or has created it, has a publisher, and so rings."""

    def __init__(self, participant: Participant, event_id: EventId, provider: int, shared: named.Named) -> None:
        self.id, self.provider, self.shared = event_id, provider, shared
        self.label = f"event {shared.entry.name}"
        self.topic = topic_of(event_id, provider, shared.entry.id)
        level = class_name(event_id.event_class).lower()
        self.severity = SEVERITIES.index(level) if level in SEVERITIES else 0
        self.line = Line(participant, self.topic, self.severity, waits=False)
        self._participant, self._number = participant, int(event_id)

    def check_exists(self) -> None:
        if self.shared.deleted:
            raise Closed(f"{self.label} was deleted; create or open it again")

    def message(self, data: Any, param_id: int = 0, version: int = 0) -> dict[str, Any]:
        return {"id": self._number, "provider": self.provider, "param_id": param_id, "version": version, "data": data}

    def callback_count(self) -> int:
        registry = self._participant.registry
        return sum(registry.alive(each.owner) for each in registry.catch_up().under(NamedObject, self.shared.entry.id))


class EventBoard:
    """Its tables change only under the guard."""

    def __init__(self, participant: Participant) -> None:
        self._participant = participant
        self._channels: dict[tuple[EventId, int], Channel] = {}
        self._listeners: dict[Hashable, Listener] = {}

    def listeners(self) -> list[Listener]:
        return list(self._listeners.values())

    def find(self, event_id: EventId, provider: int) -> Channel | None:
        """It takes no lock."""
        channel = self._channels.get((event_id, provider))
        return channel if channel and not channel.shared.deleted else guarded(self._look_up, event_id, provider)

    def _look_up(self, event_id: EventId, provider: int) -> Channel | None:
        self.forget_deleted()
        if (event_id, provider) not in self._channels:
            shared = named.look_up(self._participant.registry, event_name(event_id, provider), _KIND)
            if shared is None:
                return None
            self._channels[event_id, provider] = Channel(self._participant, event_id, provider, shared)
        return self._channels[event_id, provider]

    def find_or_create(self, event_id: EventId, provider: int, max_callbacks: int | None) -> tuple[Channel, bool]:
        """The event, and whether it is new."""
        if channel := self.find(event_id, provider):
            return channel, False
        return self._participant.set_up(partial(self._create, event_id, provider, max_callbacks))

    def _create(self, event_id: EventId, provider: int, max_callbacks: int | None) -> tuple[Channel, bool]:
        registry, name = self._participant.registry, event_name(event_id, provider)
        if is_new := named.find(registry, name, _KIND) is None:
            settings = {"id": int(event_id), "provider": provider, "max_callbacks": max_callbacks}
            named.create(registry, name, _KIND, settings=settings)
        channel = self._look_up(event_id, provider)
        assert channel
        return channel, is_new

    @under_guard
    def forget_deleted(self) -> None:
        for key in [key for key, channel in self._channels.items() if channel.shared.deleted]:
            channel = self._channels.pop(key)
            channel.line.retire(f"{channel.label} was deleted; create or open it again")

    def register(
        self,
        holder: object,
        given: object,
        user: Any,
        *,
        key: Hashable,
        label: str,
        patterns: tuple[str, ...],
        classes: int = EventClass.ALL,
        channel: Channel | None = None,
    ) -> None:
        call = as_handler(self._participant, "callback", given, "event_callback", label)
        callback = Callback(given, user, call, holder, None, 0)
        try:
            while True:  # again if another has changed the callbacks meanwhile
                fresh = Listener(self._participant, label, patterns, classes)
                listener = guarded(self._listeners.setdefault, key, fresh)
                before = listener.callbacks
                if any(each.is_same(given, user) for each in before):
                    raise Duplicate(
                        f"{given!r:.300} is already registered for {label} with user={user!r:.300}; "
                        "unregister it first, or give another user"
                    )
                listener.start()
                if self._participant.set_up(partial(self._add, key, listener, before, callback, channel)):
                    return
        except BaseException:
            self._remove([each for listener in self.listeners() for each in listener.callbacks if each.call is call])
            raise

    def _add(
        self, key: Hashable, listener: Listener, before: list[Callback], callback: Callback, channel: Channel | None
    ) -> bool:
        if self._listeners.get(key) is not listener or listener.callbacks is not before:
            return False
        entry = self._count_in(channel) if channel else None
        listener.callbacks = [*before, callback._replace(entry=entry, since_ns=time.monotonic_ns())]
        return True

    def _count_in(self, channel: Channel) -> NamedObject:
        participant, limit = self._participant, channel.shared.setting("max_callbacks")
        channel.check_exists()
        if limit is not None and channel.callback_count() >= limit:
            raise LimitReached(
                f"{channel.label} already has {limit} callbacks over all processes, which is its max_callbacks; "
                "unregister one first"
            )
        name, parent = f"callback {participant.registry.new_id()}", channel.shared.entry.id
        return objects.create_object(participant.registry, name, "Callback", owner=participant.id, parent=parent)

    def unregister(self, chosen: Callable[[Hashable, Callback], bool]) -> bool:
        """Remove the callbacks for which `chosen(listener's key, callback)` holds. False if there was none."""
        ending = [
            each for key, listener in list(self._listeners.items()) for each in listener.callbacks if chosen(key, each)
        ]
        if ending:
            self._remove(ending)
        return bool(ending)

    def _remove(self, ending: list[Callback]) -> None:
        guarded(self._drop_callbacks, ending)
        self._participant.parts.settle()

    def _drop_callbacks(self, ending: list[Callback]) -> None:
        for key, listener in list(self._listeners.items()):
            listener.callbacks = [kept for kept in listener.callbacks if all(kept is not gone for gone in ending)]
            if not listener.callbacks:
                self._listeners.pop(key).stop()
        self._participant.parts.release(*(callback.entry for callback in ending if callback.entry))


def event_name(event_id: EventId, provider: int) -> str:
    return f"{class_name(event_id.event_class)} {event_id.code} of provider 0x{provider:X}"
