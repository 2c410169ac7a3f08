"""Takers: whoever has taken a durable occurrence. Only they can say that it is handled, by going on or by finishing.

A thread or task is referred to weakly: it may itself refer to the subscription, which could then never be dropped.
"""

import sys
import threading
from typing import Any, Literal
from weakref import WeakKeyDictionary, ref

from ..native import _core
from ..runtime.signals import is_in_signal_handler

Fate = Literal["working", "finished", "failed"]


class Taker:
    """A plain one is acknowledged by whoever made it."""

    def fate(self) -> Fate:
        return "working"


class HandlerCall(Taker):
    """A call of the handlers for one occurrence. If any is async, it ends with their tasks."""

    def __init__(self, inbox: _core.Inbox) -> None:
        self._inbox = ref(inbox)  # which refers to this where the collector cannot see it
        self.subscription_id = self._handlers = self._returned = 0
        self.thread: int | None = None  # until the handlers have returned
        self.futures: list[Any] = []  # from then on
        self.tasks: list[Any] = []  # those that have begun; another thread's future learns late of its task's end

    def begin(self, subscription_id: int, handlers: int) -> None:
        self.subscription_id, self._handlers, self.thread = subscription_id, handlers, threading.get_ident()

    def begin_in_task(self, subscription_id: int, task: Any) -> None:
        self.subscription_id, self._handlers, self.tasks = subscription_id, 1, [task]

    def end_task(self) -> None:
        """As a task's last step. Its callbacks come only after all the others that are ready, and so might a crash."""
        self._returned += 1
        if self._returned == self._handlers and (inbox := self._inbox()):
            inbox.acknowledge(self)

    def fate(self) -> Fate:
        fates = set(map(_fate_of_future, self.tasks if len(self.tasks) == self._handlers else self.futures))
        return "working" if not fates or "working" in fates else "failed" if "failed" in fates else "finished"

    def is_own(self) -> bool:
        """Whether the caller is its handler: not a task that this has started, nor a signal handler."""
        if is_in_signal_handler():
            return False
        if running := [task for task in self.tasks if not task.done()]:
            return current_task() in running
        return self.thread == threading.get_ident()


class _ThreadTaker(Taker):
    """It ends with a local of its thread's, since `is_alive` is wrong after an interrupted `join`."""

    def __init__(self) -> None:
        self._life = ref(vars(_here).setdefault("life", set()))

    def fate(self) -> Fate:
        """A thread does not show how it ended."""
        return "finished" if self._life() is None else "working"


class _TaskTaker(Taker):
    def __init__(self, task: Any) -> None:
        self._task = ref(task)
        self._last_fate: Fate = "failed"  # if it is collected before it has ended
        task.add_done_callback(self._note_end)

    def fate(self) -> Fate:
        return self._last_fate if (task := self._task()) is None else _fate_of_future(task)

    def _note_end(self, task: Any) -> None:
        self._last_fate = _fate_of_future(task)


_SIGNAL_HANDLERS = Taker()

_here = threading.local()
_known: WeakKeyDictionary[Any, Taker] = WeakKeyDictionary()


def current_taker() -> Taker:
    """That of the running task if there is one, and else this thread's. Signal handlers have one between them."""
    if task := current_task():
        return _known.get(task) or _known.setdefault(task, _TaskTaker(task))
    return _SIGNAL_HANDLERS if is_in_signal_handler(only_installed=True) else _this_thread()


def own_takers() -> tuple[Taker, ...]:
    """Those whom the caller can speak for. A signal handler cannot for the code that it has interrupted."""
    if is_in_signal_handler():
        return (_SIGNAL_HANDLERS,)
    own = current_taker(), _this_thread()
    return (*own, _SIGNAL_HANDLERS) if threading.current_thread() is threading.main_thread() else own


def running_loop() -> Any:
    find = getattr(sys.modules.get("asyncio"), "_get_running_loop", None)  # absent while it is being imported
    return find() if find else None


def current_task() -> Any:
    loop = running_loop()
    return loop and sys.modules["asyncio"].current_task(loop)


def _this_thread() -> Taker:
    taker: Taker | None = getattr(_here, "taker", None)
    if taker is None:
        taker = _here.taker = _ThreadTaker()
    return taker


def _fate_of_future(future: Any) -> Fate:
    if not future.done():
        return "working"
    # Not `exception()`, which would keep asyncio from logging one that nobody has looked at.
    return "failed" if future.cancelled() or getattr(future, "_exception", None) is not None else "finished"
