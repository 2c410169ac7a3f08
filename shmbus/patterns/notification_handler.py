"""NotificationHandler: keeps what was raised, for a task to look at in its own time."""

import time
from collections.abc import Callable
from functools import partial

from .. import checks
from ..bus.bus import Bus, participant_of
from ..bus.participant import Participant
from ..errors import Duplicate
from ..payloads.args import Args, from_bytes
from ..runtime import log
from ..shm import mailbox, named, reclaim
from ..shm.entries import NamedObject
from .handle import NamedHandle
from .locked_mailbox import KIND, PATIENCE, LockedMailbox, is_visiting, provide_section, visit
from .shared_object import SharedObject

LINK = "Handler"  # listed under a notification, by the handler's name

_TURN = 0.01

Deliver = Callable[[bytes, int], None]


class NotificationHandler(NamedHandle):
    """Keeps what notifications raise, with or without a process, until `is_raised` or `wait` takes it.

    `args` holds the arguments last taken, and `count` the number of raises that they stand for. With `queue=0` the
    latest raise replaces the earlier ones. With `queue=n` the first n are kept in order, and later ones add to the
    `count` of the last. An existing handler keeps its queue.
    """

    _inner: "Collector"

    def __init__(self, bus: Bus, name: str, queue: int = 0) -> None:
        participant, name = participant_of(bus), checks.name("name", name)
        queue = checks.whole_number("queue", queue, 0, mailbox.MAX_QUEUE)
        is_new = named.look_up(participant.registry, name, KIND) is None
        sizes = [named.file_size(mailbox.words_for(queue))] * is_new
        self._bus, self._inner = bus, participant.set_up(partial(Collector, participant, name, queue), reserve=sizes)
        self.args = Args()
        self.count = 0

    def is_raised(self) -> bool:
        """If it was raised, move the arguments to `args` and clear the flag.

        While a stopped raiser is inside its critical section this is False, after one wait of a second.
        """
        return self._inner.look(self.__keep)

    def wait(self, timeout: float | None = None) -> bool:
        """`is_raised`, but wait for it. False on timeout."""
        timeout = checks.seconds("timeout", timeout)
        return self._inner.wait(self.__keep, timeout) if timeout else self._inner.look(self.__keep)

    def delete(self) -> None:
        """Remove the handler from every notification, and end it for every process."""
        self._inner.delete()

    def __keep(self, body: bytes, count: int) -> None:
        self.args, self.count = from_bytes(body), count


def collector_of(handler: NotificationHandler) -> "Collector":
    return handler._inner  # noqa: SLF001


class Collector(SharedObject):
    """Made inside a change."""

    def __init__(self, participant: Participant, name: str, queue: int) -> None:
        registry = participant.registry
        shared = named.find(registry, name, KIND) or named.create(
            registry, name, KIND, words=mailbox.words_for(queue), bell=True, settings={"queue": queue}
        )
        if queue not in (0, shared.setting("queue")):
            raise Duplicate(
                f"{KIND} {name!r} exists with queue={shared.setting('queue')}, not {queue}; "
                "open it with no queue given, and delete() it to change that"
            )
        super().__init__(participant, shared)
        self._locked = LockedMailbox(participant, shared, provide_section(participant, shared))

    def look(self, deliver: Deliver) -> bool:
        self.check_open()
        if not self._locked.box.is_flagged:
            return False
        was_stuck = self._locked.is_still_stuck()
        took = self._take(deliver, 0 if was_stuck else PATIENCE)
        if took is None and not was_stuck:
            log.warning("%s; what was raised has to wait until it goes on or ends", self._locked.give_up())
        return bool(took)

    def wait(self, deliver: Deliver, timeout: float) -> bool:
        deadline = time.monotonic() + timeout
        while True:
            self.check_open()
            left = max(0, deadline - time.monotonic())
            if self._locked.box.is_flagged and self._take(deliver, min(left, _TURN)):
                return True
            if not left or is_visiting():
                return False
            self._locked.box.sleep(left)

    def close(self) -> None:
        super().close()
        self._locked.section.close()

    def delete_entries(self) -> None:
        self.check_open()
        registry = self.participant.registry
        links = [each for each in registry.tables.all(NamedObject) if each.kind == LINK and each.name == self.name]
        reclaim.release(registry, links)
        super().delete_entries()

    def _take(self, deliver: Deliver, timeout: float) -> bool | None:
        """None if the critical section stayed taken."""
        if is_visiting():  # by the code that this call has interrupted, so it is left for the next look
            return False
        box, took = self._locked.box, list[bool]()
        visit(partial(self._locked.section.run_inside, lambda: took.append(box.take(deliver)), timeout))
        if took == [True] and box.is_flagged:
            box.wake()
        return took[0] if took else None
