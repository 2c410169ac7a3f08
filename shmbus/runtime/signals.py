"""The library's threads leave signals to the program's own, and undo that for as long as they run its code."""

import _signal  # type: ignore[import-not-found]
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType

_FAULTS = {signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL}
_HARMLESS = signal.valid_signals() - _FAULTS
_NUMBERS = tuple(map(int, _HARMLESS))

_here = threading.local()


def shun_signals() -> None:
    if not hasattr(_here, "users_mask"):
        _here.users_mask = signal.pthread_sigmask(signal.SIG_BLOCK, _HARMLESS)


@contextmanager
def as_the_user() -> Iterator[None]:
    if not hasattr(_here, "users_mask"):
        yield
        return
    ours = signal.pthread_sigmask(signal.SIG_SETMASK, _here.users_mask)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, ours)


def is_in_signal_handler(*, only_installed: bool = False) -> bool:
    """A handler is known by its being given the frame that it interrupts, which is also the one that calls it.

    Looking at a frame keeps its variables alive. `only_installed` spares all others, and overlooks a handler that has
    uninstalled itself.
    """
    if threading.current_thread() is not threading.main_thread():
        return False
    codes = {_code_of(each) for each in map(_signal.getsignal, _NUMBERS) if callable(each)} if only_installed else None
    frame: FrameType | None = sys._getframe(1)  # noqa: SLF001
    while frame and (caller := frame.f_back):
        if (codes is None or frame.f_code in codes) and _was_given(frame, caller):
            return True
        frame = caller
    return False


def _code_of(function: object) -> object:
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__code__", None)


def _was_given(frame: FrameType, caller: FrameType) -> bool:
    code = frame.f_code
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount + 1]  # and the `*arguments`, if any
    return any(
        value is caller or (type(value) is tuple and len(value) in (1, 2, 3) and value[-1] is caller)
        for value in map(frame.f_locals.get, names)
    )
