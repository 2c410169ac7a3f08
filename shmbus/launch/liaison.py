"""The launcher, as a worker sees it. Nothing here waits for the launcher, which may be slow or suspended."""

import os
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ..runtime.stop_signals import STOP_SIGNALS, die_of, handle_stop_signals
from .ledger import Ledger


class Revision(NamedTuple):
    """A table with the keys that a reload takes from the file, and a sentence for each edit that it does not take."""

    written: dict[str, Any]
    ignored: list[str]


class Liaison:
    """`memory` is a file that the table's next worker gets too, if the table reloads. `revise` reads the topology."""

    def __init__(self, reports: int, ledger: Ledger, memory: int, revise: Callable[[], Revision]) -> None:
        self.ledger, self.memory, self.revise = ledger, memory, revise
        self.is_stopping = False
        self._reports, self._process = reports, os.getpid()
        self._waits_its_turn = False
        self.on_early_signal: Callable[[], object] = tuple  # in a signal handler, while it waits its turn
        for file in (reports, ledger.file, memory):
            if file >= 0:
                os.set_inheritable(file, False)

    def take_signals(self, *, waits_its_turn: bool) -> None:
        """They are blocked until this is called. Until `on_stop`, a stop ends the process on the spot.

        One that `waits_its_turn` leaves others' signals to the launcher: they may have gone to every process at once,
        and it has yet to receive what the producers say last.
        """
        self._waits_its_turn = waits_its_turn
        handle_stop_signals(self._handler(die_of) if waits_its_turn else signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)

    def on_stop(self, stop: Callable[[], object] = tuple) -> None:
        """From now on a stop sets `is_stopping`, and calls `stop` in a signal handler."""
        handle_stop_signals(self._handler(lambda _: stop()))

    def ready(self) -> None:
        """The pipe takes only three short lines in all, so it is never full."""
        with suppress(BrokenPipeError):
            os.write(self._reports, b"ready 1\n")

    def _handler(self, stop: Callable[[int], object]) -> Callable[[int], None]:
        def handle(number: int) -> None:
            if os.getpid() != self._process:  # a child that the user's code has forked
                die_of(number)
            if not (was_asked := self.ledger.was_asked):
                self.ledger.note_signal()
            if was_asked or not self._waits_its_turn:
                self.is_stopping = True
                stop(number)
            else:
                self.on_early_signal()

        return handle
