"""Event and Response: what users hold of a controller's definitions."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Generic, TypeVar

from .. import checks
from .core.definitions import Context
from .core.levels import FORCES, Force, Level
from .core.machine import Responder
from .options import check_acknowledgement
from .running.engine import Engine

S = TypeVar("S")
H = TypeVar("H")


class Event:
    """A level, true while its condition holds. Made by `Controller.event`."""

    __slots__ = ("_engine", "_level")

    def __init__(self, engine: Engine, level: Level) -> None:
        self._engine, self._level = engine, level

    @property
    def name(self) -> str:
        """Its name within its controller."""
        return self._level.definition.name

    @property
    def topic(self) -> str:
        """Where its occurrences go."""
        return f"{self._engine.name}.{self.name}"

    @property
    def active(self) -> bool:
        """As of the last cycle. False whenever the controller is not running."""
        return self._level.active

    @property
    def forced(self) -> bool:
        """Whether a force holds it, or will in the next cycle."""
        return self._level.force is not None

    @property
    def context(self) -> Context:
        """Assign False or True to switch it, which keeps the wording; or assign a format string or function."""
        wording = self._level.wording
        return wording.is_on and (wording.words or True)

    @context.setter
    def context(self, context: Context) -> None:
        self._level.wording.change(context)

    def force(self, mode: Force) -> None:
        """From the next cycle: "set" holds it active, "reset" lifts that, "auto_reset" makes it so for one cycle."""
        self._engine.force(self._level, checks.one_of("mode", mode, FORCES))

    def acknowledge(self, *, by: str | None = None, count: int | None = None) -> bool:
        """Let a latched event go, in the first cycle in which its condition is gone, and acknowledge its alarm.

        Only this activation counts. Given the alarm's `count`, it does nothing and returns False if that has moved on.
        """
        return self._engine.acknowledge(self._level, *check_acknowledgement(by, count))

    def __repr__(self) -> str:
        return f"<Event {self.name!r}{' active' if self.active else ''}{' forced' if self.forced else ''}>"


class Response:
    """An action that runs inside the cycle when one of its events is active. Made by `Controller.response`."""

    __slots__ = ("_engine", "_responder")

    def __init__(self, engine: Engine, responder: Responder) -> None:
        self._engine, self._responder = engine, responder

    @property
    def name(self) -> str:
        """Its name within its controller."""
        return self._responder.definition.name

    @property
    def topic(self) -> str:
        """Where its runs are reported."""
        return f"{self._engine.name}.{self.name}"

    @property
    def events(self) -> tuple[Event, ...]:
        """The events that it answers."""
        return tuple(event_for(self._engine, level) for level in self._responder.levels)

    def __repr__(self) -> str:
        return f"<Response {self.name!r} on {', '.join(map(repr, self._responder.definition.on))}>"


def event_for(engine: Engine, level: Level) -> Event:
    handle: Event = level.handle or Event(engine, level)
    level.handle = handle
    return handle


def response_for(engine: Engine, responder: Responder) -> Response:
    handle: Response = responder.handle or Response(engine, responder)
    responder.handle = handle
    return handle


class Handles(Generic[S, H]):
    """The handles for one of the machine's dictionaries, kept until that is replaced: a cycle may look in them."""

    def __init__(self, handle_for: Callable[[S], H]) -> None:
        self._handle_for = handle_for
        self._made: tuple[dict[str, S], Mapping[str, H]] = {}, {}

    def of(self, states: dict[str, S]) -> Mapping[str, H]:
        made = self._made
        if made[0] is not states:
            handles = {name: self._handle_for(state) for name, state in states.items()}
            made = self._made = states, MappingProxyType(handles)
        return made[1]
