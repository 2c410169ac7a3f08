"""Emitter: the working part of a publisher. `publish` itself is C, in native/binding/publish.c."""

import math
import os
import time
from functools import partial
from typing import Any, NoReturn

from ..errors import Closed, Duplicate, LimitReached
from ..native import _core
from ..payloads import codec
from ..runtime import log
from ..runtime.guard import under_guard
from ..shm import entries, files, reclaim, segments
from ..shm.entries import Entry, Pool, Retained, Subscription
from ..shm.registry import LOCK_PATIENCE
from . import outbox, wiring
from .participant import Participant
from .parts import Part


class Emitter(_core.Emitter, Part):
    """It counts as closed until `start` has succeeded. Beyond what `Bus.publisher` offers:

    `waits=False` never waits, even for a `block` subscription. `patient` waits without limit for its queue and
    for every live subscription. A `volatile` retained value ends with its publisher. With a `target` it writes
    straight to that one subscription. `direct` passes by the dispatcher. A `source` replaces the participant's name.
    """

    kept_when_dropped = 64  # so that a one-line publish still shows in the inspector

    def __init__(
        self,
        participant: Participant,
        topic: str,
        severity: int = 0,
        *,
        retain: bool = False,
        type: type | None = None,
        block_timeout: float = math.inf,
        waits: bool = True,
        patient: bool = False,
        volatile: bool = False,
        target: int = 0,
        direct: bool = False,
        source: str | None = None,
    ) -> None:
        self.participant, self.topic, self.severity, self.id = participant, topic, severity, 0
        self.max_payload = participant.max_payload + (segments.ENVELOPE if target else 0)
        self._retain, self._type, self._volatile, self._target = retain, type, volatile, target
        self._waits, self._patient, self._block_timeout = waits, patient, math.inf if patient else block_timeout
        self._source = participant.name if source is None else source
        self._queue = None if target or direct else participant.queue
        self._entry: entries.Publisher | None = None
        self._retained: Retained | None = None
        self._store: _core.File | None = None
        self._encode_declared = codec.encoder_for(type)
        self.has_ended = False

    def start(
        self, *, patience: float = LOCK_PATIENCE, deadline: float = math.inf, succeeding: "Emitter | None" = None
    ) -> None:
        """Harmless to repeat. It takes over the retained topic from the emitter that it is `succeeding`."""
        participant = self.participant
        participant.check_open()
        if self._entry is None:
            sender = self._queue.dispatcher() if self._queue else participant.entry
            offer = self.topic, self.severity, self._target
            wires = wiring.TopicWiring(participant.registry, sender, *offer) if sender else None
            work, sizes = partial(self._enter, wires, succeeding), wires.file_sizes() if wires else []
            participant.set_up(work, reserve=sizes, patience=patience, deadline=deadline)
        if self.closed:
            raise Closed(self.closed)
        self.reroute()

    def start_or_close(self, succeeding: "Emitter | None" = None) -> None:
        try:
            self.start(succeeding=succeeding)
        except BaseException:
            self.close()
            raise

    def _enter(self, wires: wiring.TopicWiring | None, succeeding: "Emitter | None") -> None:
        if self._entry or self.has_ended:
            return
        participant, registry, queue = self.participant, self.participant.registry, self._queue
        if queue:
            queue.trim_feeds()
        own_id = registry.new_id()
        counter = _free_counter(participant, own_id)
        entry = entries.Publisher(
            own_id, participant.id, self.topic, self.severity, self._retain, counter, queue is None, self._target
        )
        retained = self._claim_retained(own_id, succeeding) if self._retain else None
        store = segments.map_retained(registry, retained) if retained else None
        feeds = queue.missing_feed(self.topic, self.severity) if queue else []
        pool, pool_writer = self.make_pool(own_id)
        registry.reset_counter(counter)
        registry.commit([entry, *filter(None, [retained, pool]), *feeds, *(wires.make_rings() if wires else ())])
        self._entry, self._retained, self.id = entry, retained, own_id
        participant.parts.adopt(self)
        if queue:
            queue.add_publisher(self.topic, self.severity)
        else:
            participant.follow_routes()
        self.open(
            registry.header,
            counter,
            own_id,
            names=(self.topic + self._source).encode(),
            topic_size=len(self.topic.encode()),
            severity=self.severity,
            max_payload=self.max_payload,
            declared=self._type,
            encode_declared=self._encode_declared,
            follows_routes=queue is None,
            waits=self._waits and queue is None,
            patient=self._patient,
            block_timeout=self._block_timeout,
            store=store,
            pool=pool_writer,
        )

    def make_pool(self, own_id: int) -> tuple[Pool | None, _core.PoolWriter | None]:
        """Inside a change."""
        return None, None

    def _claim_retained(self, own_id: int, succeeding: "Emitter | None") -> Retained:
        participant, registry = self.participant, self.participant.registry
        found = reclaim.find_after_reaping(registry, Retained, ("retained", self.topic))
        if found and found.owner and not (succeeding and found.publisher == succeeding.id):
            raise Duplicate(
                f"retained topic {self.topic!r} already has a publisher, in {participant.describe(found.owner)}; "
                "it can have only one at a time, so reuse or close that one"
            )
        entry = Retained(found.id if found else registry.new_id(), self.topic, participant.id, own_id, self._volatile)
        segments.ensure(registry, entry, _core.RETAINED_SIZE, segments.create_retained)
        return entry

    def take_back_retained(self) -> None:
        """From an emitter that was to succeed this one."""
        if self._retained:
            self.participant.set_up(self._list_retained)

    def _list_retained(self) -> None:
        if self._retained and self._retained.id in self.participant.registry.tables.entries:
            self.participant.registry.commit([self._retained])

    def close(self) -> None:
        self.participant.parts.close(f"the publisher of {self.topic!r} is closed", self)

    def end(self, reason: str, inherited: bool) -> list[Entry]:
        if self.has_ended:
            return []
        self.has_ended = True
        self.shut(reason, inherited)
        self.store_file, self._store = -1, None
        if self._entry and self._queue and not inherited:
            self._queue.remove_publisher(self.topic, self.severity)
        return [self._entry] if self._entry else []

    def count_subscribers(self) -> int:
        if self.closed:
            raise Closed(self.closed)
        registry = self.participant.registry
        settled = registry.settled_id
        listed = [entry for entry in registry.catch_up().all(Subscription) if entry.id <= settled and not entry.watches]
        return sum(bool(entry.durable) or registry.alive(entry.owner) for entry in filter(self._is_wanted_by, listed))

    def _is_wanted_by(self, subscription: Subscription) -> bool:
        return wiring.wants(subscription, self.topic, self.severity, self._target)

    # The C calls the rest.

    def encode_apart(self, data: Any) -> codec.Encoded:
        return codec.encode_apart(data, self.topic, self._type)

    def refuse_size(self, size: int) -> NoReturn:
        codec.refuse_size(size, self.topic, self.max_payload, "Give its publisher a pool, split the data")

    def reroute(self) -> None:
        if self._queue:
            self.set_route(self._queue.route, 0)
        else:
            writers = self.participant.outbox.refresh()
            self.set_route(writers.route(self._is_wanted_by), writers.generation)

    def wait_for_room(self, writer: _core.Writer, need: outbox.Need, since: float) -> bool:
        """False if this publish must not wait for that ring."""
        if isinstance(writer, outbox.RingWriter):
            handled = writer.progress()[1]
            waited = math.inf if writer.stuck_at == handled else time.monotonic() - since
            if self.participant.waits_for_this_thread(writer.subscription, waited):
                if writer.stuck_at != handled:
                    writer.stuck_at = handled
                    log.warning(
                        "subscriber %s is full, and is read by the very thread that publishes to it, which cannot wait "
                        "for itself. It will miss occurrences; give it more depth, or publish from another thread",
                        outbox.describe(writer.subscription),
                    )
                return False
        outbox.wait_for_room(self.participant.registry, writer, need, since, self._block_timeout)
        return True

    @under_guard
    def open_store(self) -> None:
        if self._retained and not self._store and not self.closed:
            try:
                self._store = segments.opened(self.participant.registry, self._retained, _core.RETAINED_SIZE)
            except FileNotFoundError:  # deleted under the live bus: nobody can read it, but traffic goes on
                self._store = _core.File(os.devnull, os.O_WRONLY)
            self.store_file = self._store.fileno()

    def store_failed(self, code: int, size: int) -> NoReturn:
        raise files.explain(OSError(code, os.strerror(code)), size)


_core.adopt_methods(Emitter, _core.Emitter)


def _free_counter(participant: Participant, publisher_id: int) -> int:
    """Neighbouring publishers get counters far apart, so that their processes share no cache line."""
    tables, limit = participant.registry.tables, _core.MAX_PUBLISHERS
    if tables.count(entries.Publisher) < limit:
        for candidate in range(publisher_id, publisher_id + limit):
            counter = candidate * 17 % limit
            if not tables.find(entries.Publisher, ("counter", counter)):
                return counter
    raise LimitReached(
        f"bus {participant.registry.bus!r} already has {limit} publishers, which is the limit; "
        "reuse publishers, and close those that are done"
    )
