"""What every table of a topology has, and what each kind of table may add. docs/topologies.md describes each key."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Generic, Literal, TypeVar

from msgspec import Meta, Struct

from ..bus.bus import Bus
from ..checks import no_such
from ..links.times import Seconds, show_seconds
from ..links.values import Limit, Mistake, convert, dotted, keys_of
from ..shm.entries import MAX_BUFFER, MAX_DEPTH
from .ledger import Ledger
from .liaison import Liaison

if TYPE_CHECKING:  # Only a controller's worker should take the time to import it.
    from ..control.recording.survey import Preview

K = TypeVar("K", bound=Struct)

Restart = Literal["never", "on-failure", "always"]
# In the order of starting: whoever receives is ready before whoever could send to it, and a dispatcher may have a
# backlog to send. A device both feeds the producers and obeys them, so it runs from before them until after them.
Role = Literal["consumer", "process", "dispatcher", "device", "producer"]
Ready = Literal["started", "joined", "subscribed"]
Depth = Annotated[int, Meta(ge=1, le=MAX_DEPTH)]
Buffer = Annotated[int, Meta(ge=1, le=MAX_BUFFER)]


class Policy(Struct, frozen=True):
    """The keys that any table may have."""

    restart: Restart = "never"
    max_restarts: Limit = Limit(10)
    required: bool = True
    stop_timeout: Seconds = Seconds(5)
    cpu: int | list[int] | None = None
    rt_priority: int | None = None
    env: dict[str, str | int | float] = {}


class Table(Generic[K]):
    """One table. A kind sets `shape` and `role`, writes `work`, and overrides whatever else applies to it.

    The launcher makes one to check and supervise it, and each worker makes the same again to call `work`.
    """

    shape: type[K]
    role: ClassVar[Role]
    usual_policy: ClassVar[dict[str, Any]] = {}
    reloaded_keys: ClassVar[tuple[str, ...]] = ()

    def __init__(self, file: str, bus: str, kind: str, name: str, written: dict[str, Any]) -> None:
        self.file, self.bus, self.kind, self.name, self.written = file, bus, kind, name, written
        self.key, self.folder = dotted(kind, name), Path(file).parent
        self.keys = convert(self.shape, written, beside=keys_of(Policy))
        self.policy = convert(Policy, self.usual_policy | written, beside=keys_of(self.shape))
        self.loaded: Any = None  # what `check` has read from other files, for the ledger to keep
        self.preview: Preview | None = None  # how `check` has found that its recording will be read

    # Before a run

    def check(self, tables: Sequence["Table[Any]"]) -> None:
        """Raise InvalidArgument for whatever shows without starting anything, or running any of the user's code."""

    def check_via(self, tables: Sequence["Table[Any]"]) -> None:
        dispatchers = [table.name for table in tables if table.role == "dispatcher"]
        if self.via is not None and self.via not in dispatchers:
            advice = "Each dispatcher needs a table, as in [dispatcher.main]. Without `via`, it publishes directly."
            raise Mistake(f"{no_such('dispatcher', self.via, dispatchers)}\n{advice}", ("via",))

    @property
    def warnings(self) -> list[str]:
        """What is allowed, and probably not meant. Each begins with its key."""
        return []

    @property
    def files_read(self) -> list[str]:
        return []

    @property
    def files_written(self) -> dict[str, str]:
        """By the key that names each."""
        return {}

    @property
    def detail(self) -> str:
        """What it does, in a few words."""
        return ""

    @property
    def topics(self) -> Mapping[str, Mapping[str, str]]:
        """What it publishes, once checked: each line of the drawing, with its topics and their severities."""
        return {}

    @property
    def has_unseen_topics(self) -> bool:
        """Whether it may publish on topics that the file does not show."""
        return False

    @property
    def via(self) -> str | None:
        return None

    @property
    def patterns(self) -> tuple[str, ...]:
        """What it subscribes to, as far as the file shows."""
        return ()

    @property
    def min_severity(self) -> str | None:
        return None

    @property
    def durable(self) -> str | None:
        return None

    # In the launcher

    @property
    def ready(self) -> Ready | None:
        """For a program of the user's, which reports nothing and ends as it likes: how to tell that it is ready."""
        return None

    @property
    def is_flat_out(self) -> bool:
        return False

    @property
    def stop_timeout(self) -> float:
        return self.policy.stop_timeout

    @property
    def hang_limit(self) -> str:
        return f"beyond its stop_timeout of {show_seconds(self.stop_timeout)}"

    def summarise(self, ledger: Ledger, has_gaps: bool) -> list[str]:
        """What all its workers did. With `has_gaps`, what was published for it may have gone by uncounted."""
        return ["an unknown number missed while it was down"] if has_gaps and self.patterns else []

    def problem(self, ledger: Ledger) -> str | None:
        """What fails the run, though it has ended no worker."""
        return None

    # In a worker

    def work(self, liaison: Liaison) -> None:
        """Set up, call `liaison.on_stop` and `liaison.ready`, and go on until told to stop."""
        raise NotImplementedError

    def open_bus(self, **options: Any) -> Bus:
        return Bus(self.bus, participant=self.name, **options)

    def scheduled(self) -> AbstractContextManager[None]:
        """Apply `cpu` and `rt_priority`."""
        if self.policy.cpu is None and self.policy.rt_priority is None:
            return nullcontext()
        from ..control.running.realtime import RealTime

        return RealTime(self.policy.cpu, self.policy.rt_priority, False).applied(0)


AnyTable = Table[Any]
