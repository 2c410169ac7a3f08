"""Notification: raised in one task, and looked at in another's own time."""

import time
from contextlib import suppress
from functools import partial
from typing import Self

from .. import checks
from ..bus.bus import Bus, participant_of
from ..bus.participant import Participant
from ..errors import BadPayload, Closed, Damaged, Error, InvalidArgument, NotFound, Timeout
from ..payloads.args import Args, check_args, to_bytes
from ..runtime.guard import guarded
from ..shm import named, objects, reclaim
from ..shm.entries import NamedObject
from ..shm.mailbox import Mailbox
from . import section
from .handle import NamedHandle
from .locked_mailbox import KIND, PATIENCE, LockedMailbox, provide_section, visit
from .notification_handler import LINK, NotificationHandler, collector_of
from .shared_object import SharedObject, open_named

_TURN = 0.01


class Notification(NamedHandle):
    """Raises its handlers. Their list belongs to the name: any process may add to it, and any may raise."""

    _inner: "Raiser"

    def __init__(self, bus: Bus, name: str) -> None:
        self._bus, self._inner = bus, Raiser(participant_of(bus), checks.name("name", name))

    def add_handler(self, handler_or_name: NotificationHandler | str) -> Self:
        """Add a handler that exists, unless it is there already."""
        self._inner.add(self._inner.name_of(handler_or_name))
        return self

    def remove_handler(self, handler_or_name: NotificationHandler | str) -> Self:
        """Remove a handler, if it is there. It keeps what was raised so far."""
        self._inner.remove(self._inner.name_of(handler_or_name))
        return self

    def clear_handlers(self) -> Self:
        """Remove every handler, whichever process added it."""
        self._inner.remove(None)
        return self

    def raise_(self, args: Args | None = None) -> None:
        """Give each handler its own copy of `args`, and set its flag.

        If a stopped process is inside one's critical section, the others are served, and then Timeout names it.
        """
        self._inner.raise_(args)


class Raiser(SharedObject):
    def __init__(self, participant: Participant, name: str) -> None:
        super().__init__(participant, open_named(participant, name, "Notification"))
        self._registry = participant.registry
        self._attached: dict[int, LockedMailbox] = {}  # by link; replaced, never changed in place
        self._mailboxes()

    def name_of(self, handler: NotificationHandler | str) -> str:
        self.check_open()
        if not isinstance(handler, NotificationHandler):
            return checks.name(f"a handler that is not a {KIND}", handler)
        collector = collector_of(handler)
        collector.check_open()
        if (theirs := collector.participant.registry.bus) != self._registry.bus:
            raise InvalidArgument(f"{collector.label} is on bus {theirs!r}, and {self.label} is not")
        return collector.name

    def add(self, name: str) -> None:
        self.participant.set_up(partial(self._link, name))
        self._mailboxes()

    def _link(self, name: str) -> None:
        self.check_open()
        registry, parent = self._registry, self.shared.entry.id
        if (handler := named.find(registry, name, KIND)) is None:
            raise NotFound(
                f"there is no handler {name!r} on bus {registry.bus!r}; "
                f"create it first, in any process, with NotificationHandler(bus, {name!r})"
            )
        provide_section(self.participant, handler)  # its maker may have been killed first
        if objects.find_object(registry, name, LINK, parent) is None:
            objects.create_object(registry, name, LINK, parent=parent)

    def remove(self, name: str | None) -> None:
        """With None, all."""
        self.participant.set_up(partial(self._unlink, name))

    def _unlink(self, name: str | None) -> None:
        self.check_open()
        reclaim.release(self._registry, [link for link in self._links() if name in (None, link.name)])

    def raise_(self, args: Args | None) -> None:
        self.check_open()
        body, limit = to_bytes(check_args(args)), self.participant.max_payload
        if len(body) > limit:
            raise BadPayload(
                f"cannot raise {self.label} with {len(body)} bytes of arguments: this bus's max_payload is {limit}. "
                "Pass less, or create the bus with a larger max_payload"
            )
        visit(partial(self._serve_all, body))

    def close(self) -> None:
        super().close()
        attached, self._attached = self._attached, {}
        for each in attached.values():
            each.section.close()

    def _serve_all(self, body: bytes) -> None:
        mailboxes, served = self._mailboxes(), list[Mailbox]()
        try:
            self._serve_each(mailboxes, body, served)
        except Error:
            raise
        except BaseException:  # an interrupt, after which all handlers have it or none
            for each in [each for each in mailboxes if served and each.box not in served]:
                self._serve(each, body, _TURN, served, [])
            raise

    def _serve_each(self, mailboxes: list[LockedMailbox], body: bytes, served: list[Mailbox]) -> None:
        errors: list[Error] = []
        pending = [each for each in mailboxes if not self._serve(each, body, 0, served, errors)]
        deadline = time.monotonic() + PATIENCE
        while pending:
            pending = [each for each in pending if not self._serve(each, body, _TURN, served, errors)]
            if pending and (time.monotonic() >= deadline or all(each.is_still_stuck() for each in pending)):
                raise Timeout(
                    f"{self.label} reached its other handlers, but {' and '.join(each.give_up() for each in pending)}"
                    "; it may be stopped or in a debugger. Continue or end it"
                )
        if errors:
            raise errors[0]

    def _serve(
        self, mailbox: LockedMailbox, body: bytes, timeout: float, served: list[Mailbox], errors: list[Error]
    ) -> bool:
        """Whether the handler is done with."""
        try:
            return mailbox.put(body, timeout, served)
        except Closed:
            self.check_open()  # else it has just been removed or deleted
        except Error as error:
            errors.append(error)
        return True

    def _links(self) -> list[NamedObject]:
        return self._registry.catch_up().under(NamedObject, self.shared.entry.id)

    def _mailboxes(self) -> list[LockedMailbox]:
        """It takes no lock, so a process that is stopped during set-up delays no raise."""
        if [link.id for link in self._links()] != list(self._attached):
            guarded(self._attach_all)
        return list(self._attached.values())

    def _attach_all(self) -> None:
        before = self._attached
        found = {link.id: before.get(link.id) or self._attach(link) for link in self._links()}
        self._attached = {link_id: mailbox for link_id, mailbox in found.items() if mailbox}
        for ended in before.keys() - self._attached.keys():
            before[ended].section.close()

    def _attach(self, link: NamedObject) -> LockedMailbox | None:
        """None if the handler is being deleted."""
        registry = self._registry
        with suppress(FileNotFoundError):
            handler = named.look_up(registry, link.name, KIND)
            if handler and (its_section := named.look_up(registry, link.name, section.KIND, parent=handler.entry.id)):
                return LockedMailbox(self.participant, handler, its_section)
        if link.id in registry.catch_up().entries:
            raise Damaged(f"{self.label} lists a handler {link.name!r} that does not exist; remove it")
        return None
