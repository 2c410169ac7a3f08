"""The supervisor of one table: it starts a worker, replaces it by the table's policy, and stops it."""

import math
import os
import signal
import time
from collections.abc import Callable

from ...errors import Error
from ...links.times import show_seconds
from ...shm.topology_status import STOPPED_FROM_OUTSIDE, TableInfo, TableState
from ...text import counted
from ..ledger import Ledger, Overdue
from ..table import AnyTable
from ..topology import Original
from .console import Console
from .ending import Ending
from .restarts import Restarts
from .worker import Assignment, Worker
from .writer import STDERR, STDOUT

# A stop signal for every process may reach a worker before the launcher, so what follows from one is put off this long.
_SIGNAL_SPREAD = 1.0
_UNSEEN_SIGNAL_SPREAD = 0.2  # a program of the user's may have had one without showing it
_SECOND_LOOK = 0.25  # at a deadline: if everything was frozen, the worker needs a moment to renew it
_LAST_CHANCE = 1.0  # for a hung worker to make safe from another thread


class Supervisor:
    """Nothing happens but in `tend`, and in the calls that say so. `close` it at the end."""

    def __init__(
        self,
        table: AnyTable,
        original: Original,
        label: str,
        number: int,
        console: Console,
        wake: Callable[[], None],
    ) -> None:
        self.table, self.label = table, label
        self.state: TableState = "starting"
        self.failure: str | None = None
        self.restarts = 0
        self.has_been_ready = False
        self.was_absent = False  # at some time when others may have published
        self.ending: Ending | None = None  # the last
        self.ledger = Ledger(os.memfd_create("ledger"))
        self.ledger.prepare(table.loaded)()
        memory = os.memfd_create("memory") if table.reloaded_keys else -1
        self._assignment = Assignment(table, self.ledger.file, memory, original if table.reloaded_keys else None)
        self._console, self._wake, self._policy = console, wake, Restarts(table.policy)
        self._prefixes = {file: console.prefix(file, label, number) for file in (STDOUT, STDERR)}
        self._worker: Worker | None = None
        self._unjudged: Ending | None = None
        self._stop_signal: int | None = None  # the launcher's own
        self._has_begun = self._is_stopping = self._was_asked = self._was_killed = False
        self._started_at = 0.0
        self._restart_at = self._kill_at = self._signalled_at = math.inf
        self._suspected: tuple[Overdue, float] | None = None
        self._hang: Overdue | None = None
        self._told_ending: str | None = None

    @property
    def has_ended(self) -> bool:
        """For good."""
        return self.state in ("ended", "failed")

    @property
    def is_active(self) -> bool:
        """Running, or about to be restarted."""
        return self._has_begun and not self.has_ended

    @property
    def has_gaps(self) -> bool:
        """Whether something may have gone by that neither reached the table nor was counted as missed."""
        return self.was_absent or bool(self.restarts and not self.table.durable)

    @property
    def info(self) -> TableInfo:
        ending = self.ending
        last_words = ending.last_words[-1] if ending and ending.may_have_said_why and ending.last_words else None
        told = (self._told_ending or str(ending), ending.time, last_words) if ending else (None, None, None)
        pid = self._worker.pid if self._worker else None
        return TableInfo(self.table.key, self.state, self.table.policy.required, self.restarts, pid, *told)

    def includes(self, pid: int) -> bool:
        return self._worker is not None and self._worker.includes(pid)

    def say(self, news: str) -> None:
        self._console.say(f"{self.table.key} {news}")

    def start(self) -> None:
        self._has_begun, self._was_asked, self._started_at = True, False, time.monotonic()
        self._restart_at = self._signalled_at = math.inf
        self._suspected = self._hang = None
        self.ledger.turn_page()
        try:
            self._worker = Worker(self._assignment, self._relay, self._wake)
        except (OSError, Error) as error:  # a shortage may be over by the next try
            self._unjudged = Ending(None, [str(error)])

    def note_ready(self) -> None:
        self.has_been_ready = True
        if self._worker:
            self.state = "running"

    def note_stop_signal(self, number: int) -> None:
        """The run is to end, though this table's turn may be yet to come."""
        self._stop_signal = number

    def stop(self) -> None:
        if not self._is_stopping:
            self._is_stopping = True
            self.allow_more_time()
            self.tend()

    def allow_more_time(self) -> None:
        """Count `stop_timeout` from now."""
        if not (self._hang and self._worker):
            self._kill_at = time.monotonic() + self.table.stop_timeout

    def kill(self) -> None:
        self._is_stopping = self._was_killed = True
        if self._worker:
            self.was_absent = True
            self._worker.kill()

    def tend(self) -> None:
        """Do whatever has become due."""
        now = time.monotonic()
        if worker := self._worker:
            status = worker.status
            # Only at its first start does the launcher look for a program of the user's on the bus.
            if worker.is_ready or (self.restarts and self.table.ready and self.has_been_ready):
                self.note_ready()
            if status is None:
                return self._tend_running(worker, now)
            self._worker, self._unjudged = None, Ending(status, worker.last_words, self._hang and self._hang.what)
        if ending := self._unjudged:
            if now >= ending.monotonic + self._time_to_judge(ending):
                self.ending, self._unjudged = ending, None
                self._judge(ending, now)
        elif self.state == "restarting" and self.ending:
            self._tend_waiting(self.ending, now)

    def close(self) -> None:
        for file in (self._assignment.ledger, self._assignment.memory):
            if file >= 0:
                os.close(file)

    def _may_restart(self) -> bool:
        """A reader that crashes as the run ends is still restarted, to work off what it had not, or to make safe."""
        is_reader = self.table.role in ("consumer", "dispatcher", "device")
        return not self._was_killed and (is_reader or not (self._is_stopping or self._stop_signal))

    def _tend_running(self, worker: Worker, now: float) -> None:
        if self._was_asked:
            pass
        elif self._is_stopping:
            if worker.is_ready or not (self.restarts and self._may_restart()):
                self._ask(worker, self._kill_at)
        elif hang := self._find_hang(now):
            self._hang = hang
            self.say(f"hung {hang.what}, {self.table.hang_limit}")
            self._ask(worker, now + _LAST_CHANCE)
        elif self.ledger.was_signalled and not self._stop_signal:
            self._signalled_at = min(self._signalled_at, now)
            if now >= self._signalled_at + _SIGNAL_SPREAD:  # it was meant for this table alone
                self._ask(worker, now + self.table.stop_timeout)
        if now >= self._kill_at and not self._was_killed:
            self._give_up_on(worker)

    def _ask(self, worker: Worker, kill_at: float) -> None:
        self._was_asked, self._kill_at = True, kill_at
        worker.stop()

    def _find_hang(self, now: float) -> Overdue | None:
        if not (overdue := self.ledger.overdue()):
            return None
        if not self._suspected or self._suspected[0] != overdue[0]:
            self._suspected = overdue[0], now
        return overdue[-1] if now >= self._suspected[1] + _SECOND_LOOK else None  # the latest says most

    def _give_up_on(self, worker: Worker) -> None:
        self._kill_at = math.inf
        if not self._hang:
            problem = f"did not stop within its stop_timeout of {show_seconds(self.table.stop_timeout)}"
            self.say(f"{problem}, so it is killed")
            if self._is_stopping and not self.table.ready:  # its work is left half done
                self.failure = f"{self.table.key} {problem}"
        if self._is_stopping:
            self.kill()
        else:
            worker.kill()

    def _time_to_judge(self, ending: Ending) -> float:
        is_harmless = not (ending.is_failure or self._policy.is_wanted(False))
        if self._stop_signal or self._was_asked or self._was_killed or is_harmless:
            return 0
        if ending.is_by_stop_signal or self.ledger.was_signalled:
            return _SIGNAL_SPREAD
        return _UNSEEN_SIGNAL_SPREAD if self.table.ready else 0

    def _has_obeyed(self, ending: Ending) -> bool:
        """Whether it has only ended with the run. A program of the user's may answer SIGTERM with any status."""
        if ending.hang or ending.status is None or not (self._is_stopping or self._stop_signal):
            return False
        if self._was_killed or not ending.is_failure:
            return True
        if self._was_asked:
            return bool(self.table.ready) or ending.status == -signal.SIGTERM
        if self._stop_signal == signal.SIGTERM and self.table.ready and ending.status > 0:
            return True
        return bool(self._stop_signal) and ending.is_by_stop_signal

    def _judge(self, ending: Ending, now: float) -> None:
        if not self._is_stopping:
            self._kill_at = math.inf
        if self._has_obeyed(ending):
            self.was_absent |= not self._was_asked
            self.state = "failed" if self.failure else "ended"
        elif not (self._policy.is_wanted(ending.is_failure) and self._may_restart()):
            self._end(ending, "")
        elif (pause := self._policy.pause_after(ending.is_failure, self._ran_for(ending))) is None:
            self._end(ending, f", after {counted(int(self.table.policy.max_restarts), 'restart')} in a row")
        else:
            self.state, self._restart_at = "restarting", now + pause
            self.say(f"{ending}; restarting it in {show_seconds(pause)}")

    def _ran_for(self, ending: Ending) -> float:
        """Hanging does not count as running steadily."""
        until = self._hang.deadline - self.table.stop_timeout if self._hang else ending.monotonic
        return until - self._started_at

    def _tend_waiting(self, ending: Ending, now: float) -> None:
        if not self._may_restart():
            self._end(ending, ", and the run ended before its restart")
        elif now >= self._restart_at:
            self.restarts += 1
            self.start()

    def _end(self, ending: Ending, circumstances: str) -> None:
        self.was_absent = True
        self.state = "failed" if ending.is_failure else "ended"
        if ending.is_failure:
            words = "".join(f"\n    {line[-500:]}" for line in ending.last_words)
            self.failure = f"{self.table.key} {ending}{circumstances}{f'. Its last words:{words}' if words else ''}"
            if not self.table.policy.required:
                self.say(f"{ending}{circumstances}; it is not required, so the run does not fail")
        elif self.ledger.was_signalled and not (self._is_stopping or self._stop_signal):
            self._told_ending = STOPPED_FROM_OUTSIDE
            self.say(f'{STOPPED_FROM_OUTSIDE}, and stays stopped; restart = "always" would bring it back')

    def _relay(self, file: int, line: str) -> None:
        self._console.relay(file, self._prefixes[file] + line)
