"""A controller's publishers: made and closed off the cycle, since that takes the registry's lock."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from ...bus.emitter import Emitter
from ...bus.lines import Line
from ...bus.participant import Participant
from ...bus.topics import Severity, check_topic, severity_level
from ...errors import BadPayload, Closed, LimitReached, NoSpace
from ...runtime import log
from ..core.readings import plain

_LONGEST_TEXT = 8000


class Kind(NamedTuple):
    severity: Severity
    retain: bool = False
    is_alarm: bool = False  # its value outlasts the process, and it takes no room in the dispatcher's queue


class Outlet:
    """A publisher that takes any value, and falls silent once closed."""

    def __init__(self, publisher: Emitter, kind: Kind) -> None:
        self.publisher, self.kind = publisher, kind
        self.topic, self.id = publisher.topic, publisher.id

    def send(self, data: dict[str, Any]) -> dict[str, Any]:
        """Returns the data as it went out: as shortened text, if it could not be published as it is."""
        try:
            self._publish(data)
        except BadPayload:
            return self._send_as_text(data)
        except Closed:
            pass
        return data

    def clear(self) -> None:
        with suppress(Closed):
            self.publisher.clear()

    def _publish(self, data: dict[str, Any]) -> None:
        if not isinstance(self.publisher, Line):
            self.publisher.publish(data)
            return
        try:
            self.publisher.send(data)
        except (LimitReached, NoSpace):  # it goes direct, and so has to map a new listener's ring
            self.publisher.put_off(data)

    def _send_as_text(self, data: dict[str, Any]) -> dict[str, Any]:
        room = min(_LONGEST_TEXT, self.publisher.max_payload // (4 * len(data)))
        data = {key: brief(value, room) for key, value in data.items()}
        try:
            self._publish(data)
        except (BadPayload, Closed) as error:
            log.error("%s", error)
        return data


def brief(value: Any, room: int) -> Any:
    value = plain(value)
    if isinstance(value, float | None) or (isinstance(value, int) and -(2**63) <= value < 2**64):
        return value
    return str(value).encode(errors="backslashreplace")[:room].decode(errors="ignore")


class Outlets:
    """A set of outlets, by the part of their topics that follows the controller's name."""

    def __init__(
        self, participant: Participant, controller: str, *, patient: bool, topic_of: Callable[[str], str] | None = None
    ) -> None:
        self._participant, self._controller, self._patient = participant, controller, patient
        self._topic = topic_of or self._own_topic
        self.max_payload = participant.registry.max_payload
        self._open: dict[str, Outlet] = {}

    def __getitem__(self, name: str) -> Outlet:
        return self._open[name]

    def all(self) -> dict[str, Outlet]:
        return dict(self._open)

    def add(self, name: str, kind: Kind) -> Outlet:
        return self._open.setdefault(name, self._make(self._topic(name), kind, None))

    def add_reserved(self, topic: str, kind: Kind) -> Outlet:
        """On a topic of the bus's own, and not under the controller's name."""
        return self._open.setdefault(topic, self._make(topic, kind, None))

    @contextmanager
    def adding(self, wanted: Mapping[str, Kind]) -> Iterator[None]:
        """Have these outlets. Those that they replace work until the block ends, and stay if it raises."""
        before = {name: self._open.get(name) for name in wanted}
        with ExitStack() as undo:
            for name, kind in wanted.items():
                old = before[name]
                if old is None or old.kind != kind:
                    undo.callback(self._restore, name, old)
                    self._open[name] = self._make(self._topic(name), kind, old)
            yield
            undo.pop_all()
        for name, old in before.items():
            if old and old is not self._open.get(name):
                old.publisher.close()

    def keep_only(self, names: Collection[str]) -> None:
        for name in self._open.keys() - names:
            self._open.pop(name).publisher.close()

    def close(self) -> None:
        """In one change to the registry, so that a stopped holder of its lock is waited for only once."""
        publishers = [outlet.publisher for outlet in list(self._open.values())]
        self._participant.parts.close(f"controller {self._controller!r} is closed", *publishers)
        self._open.clear()

    def _own_topic(self, name: str) -> str:
        return check_topic(f"{self._controller}.{name}")

    def _make(self, topic: str, kind: Kind, old: Outlet | None) -> Outlet:
        publisher = (Line if kind.is_alarm and not self._patient else Emitter)(
            self._participant,
            topic,
            severity_level(kind.severity),
            retain=kind.retain,
            volatile=not kind.is_alarm,
            direct=kind.is_alarm,
            waits=self._patient,
            patient=self._patient,
        )
        publisher.start_or_close(succeeding=old.publisher if old else None)  # a retained topic has one publisher
        return Outlet(publisher, kind)

    def _restore(self, name: str, old: Outlet | None) -> None:
        new = self._open.pop(name, None)
        if old:
            self._open[name] = old
            old.publisher.take_back_retained()
        if new and new is not old:
            new.publisher.close()
