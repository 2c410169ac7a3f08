"""Running the directions of a bridge, and ending them together."""

import asyncio
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

from ... import checks
from ...bus.bus import Bus, participant_of
from ...bus.subscription import Subscription, inbox_of
from ...bus.takers import Taker
from ...errors import Duplicate, NoResponder
from ...runtime import log
from ...runtime.threads import start_thread
from ...shm import entries, objects
from ..credentials import Credentials
from ..republisher import Republisher
from ..tables import BridgeTable
from ..tally import Tally
from . import wire
from .direction import Direction
from .incoming import Incoming
from .outgoing import Outgoing
from .succession import name_taken

_READY_SLICE = 0.01
_RECEIVER = "Bridge"  # the kind of the object that holds a receiver's name


def bridge(bus: Bus, table: BridgeTable, name: str, ready: Callable[[], None], stopping: threading.Event) -> Tally:
    """Carry occurrences until `stopping` is set. Raises NoResponder if the table's connect timeout runs out."""
    credentials, ending = Credentials(), threading.Event()
    own_name = checks.name("a bridge's name", wire.BRIDGED + name)
    origin, directions = participant_of(bus).registry.instance, list[Direction]()
    with ExitStack() as stack:
        if table.incoming:  # as a participant of its own, so that its overruns are marked as bridged too
            door, tally = stack.enter_context(Bus(bus.name, participant=own_name)), Tally("received")
            if table.jetstream:
                _claim(door, name)
            republisher = stack.enter_context(closing(Republisher(door, tally, ending)))
            directions.append(Incoming(door, republisher, table, name, origin, tally, ending))
        if table.outgoing:  # second, so that a refused receiver leaves no durable subscription
            directions.insert(0, stack.enter_context(_outgoing(bus, table, name, origin, ending)))
        _run_together(directions, credentials, ready, stopping, ending)
    total = Tally("sent", "received")
    for direction in directions:
        total.update(direction.tally)
    return total


def _claim(door: Bus, name: str) -> None:
    """Hold a receiver's name until `door` closes or its process ends. The server cannot: two may ask it at once."""
    registry, claimed = participant_of(door).registry, f"bridge.{name}"

    def claim() -> None:
        if objects.find_object(registry, claimed, _RECEIVER):
            raise name_taken(name)
        objects.create_object(registry, claimed, _RECEIVER, owner=registry.participant_id)

    participant_of(door).set_up(claim)


@contextmanager
def _outgoing(bus: Bus, table: BridgeTable, name: str, origin: str, ending: threading.Event) -> Iterator[Outgoing]:
    durable, registry = wire.BRIDGED + name if table.jetstream else None, participant_of(bus).registry
    resumed = any(each.durable == durable for each in registry.catch_up().all(entries.Subscription))
    try:
        subscription = bus.subscribe(
            *table.outgoing, depth=table.depth, buffer=table.buffer, overflow=table.overflow, durable=durable
        )
    except Duplicate:
        raise name_taken(name) from None
    inbox = inbox_of(subscription)
    inbox.taker = taker = Taker()  # its tasks come and go with the connection
    with subscription:
        outgoing = Outgoing(bus, subscription, table, name, origin, Tally("sent"), ending)
        try:
            yield outgoing
        except NoResponder:
            if not resumed and not outgoing.has_connected:  # a mistyped URL should leave nothing collecting
                subscription.delete()
            raise
        if not durable:
            _count_unsent(subscription, outgoing)
        elif outgoing.unconfirmed:
            log.warning("the server cannot be reached; what is unsent waits on the bus for the next run")
        else:
            inbox.acknowledge(taker)


def _count_unsent(subscription: Subscription[Any], outgoing: Outgoing) -> None:
    if outgoing.drained and not outgoing.unconfirmed:
        return
    waiting = subscription.receive_many(outgoing.table.depth, 0)
    left = len(outgoing.unconfirmed) + sum(
        item.missed or 1 for item in waiting if not item.source.startswith(wire.BRIDGED)
    )
    if left:
        outgoing.tally.problem("unsent", "the bridge stops while the server cannot be reached", left)


def _run_together(
    directions: list[Direction],
    credentials: Credentials,
    ready: Callable[[], None],
    stopping: threading.Event,
    ending: threading.Event,
) -> None:
    starting, failures = set(directions), list[BaseException]()

    def work(direction: Direction) -> None:
        try:
            asyncio.run(direction.run(credentials, lambda: starting.discard(direction)))
        except BaseException as error:
            failures.append(error)
        finally:
            ending.set()

    threads = [start_thread(f"shmbus bridge {each.label}", partial(work, each)) for each in directions]
    try:
        while starting and not stopping.is_set() and not ending.wait(_READY_SLICE):
            pass
        if not starting:
            ready()
        while not ending.is_set() and not stopping.wait(0.1):
            pass
    finally:
        ending.set()
        for thread in threads:
            thread.join()
    if failures:
        raise failures[0]
