"""Which of this process's threads waits for which, so that a circle is noticed and one in it gives way."""

import threading
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

T = TypeVar("T")


class _Wait(NamedTuple):
    for_whom: Callable[[], Iterable[int | None]]
    can_give_way: bool


_waits: dict[int, _Wait] = {}  # by the thread that waits


def waiting_for(for_whom: Callable[[], Iterable[int | None]], wait: Callable[[], T], *, can_give_way: bool) -> T:
    """Call `wait`. If it `can_give_way`, it has to keep asking `has_to_give_way`."""
    me = threading.get_ident()
    outer = _waits.get(me)  # a signal handler may have interrupted one
    try:
        _waits[me] = _Wait(for_whom, can_give_way)
        return wait()
    finally:
        if outer:
            _waits[me] = outer
        else:
            _waits.pop(me, None)


def has_to_give_way() -> bool:
    """Whether this thread waits for itself, perhaps through others. Of several in a circle, exactly one gives way."""
    me = threading.get_ident()
    reached, unvisited = {me}, [me]
    while unvisited:
        thread = unvisited.pop()
        wait = _waits.get(thread)
        if wait is None or (wait.can_give_way and thread > me):
            continue
        others = set(filter(None, wait.for_whom()))
        if me in others:
            return True
        unvisited += others - reached
        reached |= others
    return False
