"""SIGTERM and SIGHUP, which would otherwise end the process with its outputs as they are."""

import os
import signal
import threading
from collections.abc import Callable

from ...runtime.stop_signals import die_of

_SIGNALS = signal.SIGTERM, signal.SIGHUP


class _Terminated(KeyboardInterrupt):
    """It ends even a call that is stuck, and is no fault."""


class Termination:
    """`end` asks the work to return, in case a bare `except` swallows the interrupt."""

    def __init__(self, is_wanted: Callable[[], bool], end: Callable[[], None]) -> None:
        self._is_wanted, self._end = is_wanted, end
        self._process = self._caught = 0

    def outliving(self, work: Callable[[], None]) -> None:
        """Let such a signal unwind `work`, and only then end the process. One that the program handles is its own."""
        if self._process or not _is_main_thread():
            return work()
        try:
            self._process = os.getpid()
            self.take_if_wanted()
            work()
        finally:
            self._process = 0
            for number in _SIGNALS:
                if signal.getsignal(number) == self._unwind:
                    signal.signal(number, signal.SIG_DFL)
            if self._caught:
                die_of(self._caught)

    def take_if_wanted(self) -> None:
        """Not before, since a call that keeps the GIL would then outlast the signal for nothing."""
        if self._process and _is_main_thread() and self._is_wanted():
            for number in _SIGNALS:
                if signal.getsignal(number) == signal.SIG_DFL:
                    signal.signal(number, self._unwind)

    def _unwind(self, number: int, _: object) -> None:
        if os.getpid() != self._process:  # a child that the work has forked
            die_of(number)
        if not self._caught:  # a second must not cut making safe short
            self._caught = number
            self._end()
            raise _Terminated


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
