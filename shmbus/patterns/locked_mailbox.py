"""A notification handler's mailbox, behind its critical section."""

import threading
from collections.abc import Callable
from functools import partial

from ..bus.participant import Participant
from ..runtime.turns import InOrder
from ..shm import mailbox, named
from . import section

KIND = "NotificationHandler"
PATIENCE = 1.0


class _Here(threading.local):
    def __init__(self) -> None:
        self.visits = InOrder()


_here = _Here()


def visit(work: Callable[[], object]) -> None:
    """Do what enters mailboxes. From a signal handler or finalizer that has interrupted such work, it is put off."""
    _here.visits.run(work)


def is_visiting() -> bool:
    return _here.visits.turn.is_taken


def provide_section(participant: Participant, handler: named.Named) -> named.Named:
    """Inside a change."""
    return named.find_or_create(
        participant.registry, handler.entry.name, section.KIND, bell=True, parent=handler.entry.id
    )


class LockedMailbox:
    def __init__(self, participant: Participant, handler: named.Named, its_section: named.Named) -> None:
        self.name = handler.entry.name
        self.box = mailbox.Mailbox(participant.registry, handler)
        self.section = section.Section(participant, its_section)
        self._stuck_at: object = None

    def put(self, body: bytes, timeout: float, served: list[mailbox.Mailbox]) -> bool:
        if not self.section.run_inside(partial(self.box.put, body, served), timeout):
            return False
        self.box.wake()
        return True

    def give_up(self) -> str:
        """Remember a stuck holder, so that it is waited for only once."""
        self._stuck_at = self._state()
        return (
            f"{self.section.describe_holder()} has been inside the critical section of handler "
            f"{self.name!r} for over {PATIENCE:g} s"
        )

    def is_still_stuck(self) -> bool:
        return self._stuck_at is not None and self._stuck_at == self._state()

    def _state(self) -> object:
        return self.section.holder_word(), self.box.progress
