"""A controller's table, as the launcher sees it."""

from collections.abc import Mapping, Sequence
from functools import partial

from ....control import options
from ....control.system_events import FAULTS, PER_CYCLE, SystemEvent
from ....links.times import show_seconds
from ....links.values import Mistake, at, dotted
from ....text import counted
from ...functions import check_function
from ...ledger import Ledger
from ...liaison import Liaison
from ...table import AnyTable, Table
from . import counts
from .cycling import run_controller
from .definitions import read_definitions
from .hooks import Hooks
from .keys import READER_KEYS, Keys
from .playback import needs_of, preview_recording

_LEAST_TIME_TO_STOP = 1.0  # behind a stuck cycle, `on_stop` is called only after half of this


class ControllerTable(Table[Keys]):
    shape = Keys
    role = "producer"
    reloaded_keys = ("event", "response", "signal", "output", "xml", "derived")

    _defined_topics: Mapping[str, str] = {}
    _signal_topics: tuple[str, ...] = ()
    _doubts: tuple[tuple[tuple[str, ...], str], ...] = ()

    @property
    def detail(self) -> str:
        pace = "flat out" if self.is_flat_out else f"every {show_seconds(self.keys.period)}"
        return (
            f"reads {self.keys.source.file or self.keys.source.call or counted(len(self.keys.signal), 'signal')} {pace}"
        )

    @property
    def files_read(self) -> list[str]:
        return [self.keys.source.file] if self.keys.source.file else []

    @property
    def topics(self) -> Mapping[str, Mapping[str, str]]:
        events = [event for event in SystemEvent if self.keys.cycle_events or event not in PER_CYCLE]
        system = {f"{self.name}.system.{event.name}": "exception" if event in FAULTS else "info" for event in events}
        defined = {topic: {topic: severity} for topic, severity in self._defined_topics.items()}
        return defined | {f"{self.name}.system.*": system}

    @property
    def patterns(self) -> tuple[str, ...]:
        return self._signal_topics

    @property
    def warnings(self) -> list[str]:
        return [f"{dotted(self.kind, self.name, *keys)}: {doubt}" for keys, doubt in self._doubts]

    @property
    def via(self) -> str | None:
        return self.keys.via

    @property
    def is_flat_out(self) -> bool:
        return not self.keys.period

    @property
    def stop_timeout(self) -> float:
        return max(self.policy.stop_timeout, _LEAST_TIME_TO_STOP if self.keys.on_stop or self.keys.output else 0)

    def check(self, tables: Sequence[AnyTable]) -> None:
        keys, resolve = self.keys, partial(check_function, self)
        options.check_name(self.name)
        with at("period"):
            options.check_period(float(keys.period))
        with at("watchdog"):
            options.check_watchdog(keys.watchdog)
        self.check_via(tables)
        self._check_input()
        Hooks(keys, resolve)
        definitions = read_definitions(self, keys, resolve)
        self.loaded, self._defined_topics = definitions.loaded, definitions.topics()
        self._signal_topics, self._doubts = definitions.signal_topics(), tuple(definitions.doubts())
        if keys.source.file is not None:
            self.preview = preview_recording(self, needs_of(keys, definitions))

    def summarise(self, ledger: Ledger, has_gaps: bool) -> list[str]:
        return counts.summarise(ledger)

    def work(self, liaison: Liaison) -> None:
        run_controller(self, liaison)

    def _check_input(self) -> None:
        if (source := self.keys.input) is None:
            if not (self.keys.signal or self.keys.logic or self.keys.output):
                advice = 'give { file = "machine.csv" } or { call = "oven:read" }, or read the bus with `signal` keys'
                raise Mistake(f"this key is needed: {advice}", ("input",))
            if self.is_flat_out:
                raise Mistake("with no `input` there is nothing to run through flat out; give a period", ("period",))
            return
        if (source.file is None) == (source.call is None):
            raise Mistake('give either { file = "machine.csv" } or { call = "oven:read" }', ("input",))
        for key in ("signals", *READER_KEYS):
            if source.call is not None and getattr(source, key) not in (None, ()):
                raise Mistake("this goes with `file`, not with `call`", ("input", key))
