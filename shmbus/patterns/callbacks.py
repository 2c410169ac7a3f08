"""Calling users' functions as `on` handlers are called."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..bus.calling import Handler, Owed
from ..bus.handlers import Handlers
from ..bus.participant import Participant
from ..errors import WrongType
from ..runtime import log


def as_handler(participant: Participant, role: str, given: object, method: str, label: str) -> Callable[[Owed], Any]:
    """`given`, or its `method`: awaited if it is a coroutine's, and with what it raises logged."""
    if isinstance(given, type):
        raise WrongType(f"the {role} is the class {given.__name__}; give an instance of it")
    function = getattr(given, method, given)
    if not callable(function):
        raise WrongType(f"the {role} must be a function or an object with the method {method}(), not {given!r:.300}")
    return partial(participant.shared(Handlers).caller.call, Handler(function, label))


def decoded(label: str, decode: Callable[[], Any]) -> list[Any]:
    """A list of the value, or an empty one if it can never be had. A shortage of memory will pass, so it is raised."""
    try:
        return [decode()]
    except MemoryError:
        raise
    except Exception as error:
        log.error("what came for %r cannot be read: %s", label, error)
        return []
