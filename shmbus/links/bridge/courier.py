"""Getting each message to the server, or else a report of its loss, so that none holds up the rest.

A server says so when it denies a subject. A hub behind a leaf node does not: it drops the message, or the whole link,
and that looks like an outage, in which nothing may be given up. So a message that fails twice is put on trial. It is
sent between two witnesses, which are reports of no loss, and is given up when it has failed twice more though the
stream was storing. Its like are then barred for a while, since a trial takes time and may break the link again.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...native._core import Occurrence
from ...runtime import log
from ..tables import BridgeTable
from ..tally import Tally
from . import wire
from .connection import Connection, LinkDown
from .direction import remember
from .post import Failure, Message, Post
from .stream import ensure_stream, too_old

TRIAL_PAUSE = 0.25  # lets a server that has just come back finish telling its peers what it listens to
SUBJECT_BAR_SECONDS = 60
SIZE_BAR_SECONDS = 600

_WINDOW = 1 << 19  # bytes sent before waiting to hear that they have arrived
_FAILURES_BEFORE_TRIAL = 2
_TRIALS = 2
_RECORD_OVERHEAD = 600  # a stream counts the subject and its own framing towards max_bytes


@dataclass(slots=True)
class _Doubt:
    failures: int = 0
    failed_trials: int = 0
    may_break_link: bool = False
    goes_alone: bool = False


class _Bar(NamedTuple):
    least_size: int
    until: float
    reason: str


class Courier:
    """Outlasts connections. A report has an empty subject here, since which it is depends on the stream."""

    def __init__(
        self, table: BridgeTable, origin: str, tally: Tally, in_place_of: Callable[[Occurrence[Any]], list[Message]]
    ) -> None:
        self.unconfirmed: list[Message] = []
        self._table, self._tally, self._in_place_of = table, tally, in_place_of
        self._subjects = wire.Subjects(table.prefix, table.stream)
        self._report_subject = self._subjects.overrun.encode()
        self._witness = wire.header_block(origin, {"Content-Type": wire.JSON}) + b"\r\n", wire.NO_LOSS
        self._limit = (0, "")
        self._stream_limits: list[tuple[int, str]] = []
        self._doubts: dict[int, _Doubt] = {}  # by a message's id()
        self._bars: dict[bytes, _Bar] = {}
        self._largest_taken = 0  # since the link may last have broken

    async def set_up(self, connection: Connection) -> None:
        self._connection = connection
        self._post = Post(connection, self._look_at_server if self._table.jetstream else None)
        await self._look_at_server()
        await self._post.open()

    async def send_some(self) -> None:
        window = await self._next_window()
        if not window:
            return
        doubt, witnesses = self._doubts.get(id(window[0])), []
        on_trial = bool(doubt and doubt.failures >= _FAILURES_BEFORE_TRIAL)
        if on_trial:
            await asyncio.sleep(TRIAL_PAUSE)
            witnesses = await self._call_witness(window[0][3])
        try:
            addressed = [each if each[0] else (self._report_subject, *each[1:]) for each in window]
            await self._post.send(addressed + witnesses)
        finally:
            failures = self._post.failures()
            is_witnessed = bool(witnesses) and failures.pop(len(window), None) is None
            self._settle(window, failures, on_trial, is_witnessed)
        if later := next((each for each in failures.values() if each.kind == "later"), None):
            raise LinkDown(f"it refused a message; {later.reason}")
        if any(each.kind != "never" for each in failures.values()):
            await self._look_at_server()

    async def _look_at_server(self) -> None:
        """Raises LinkDown unless the stream is there, with these subjects."""
        limits = []
        if self._table.jetstream:
            stream = await ensure_stream(self._connection, self._table.stream, self._subjects, self._table.outgoing)
            self._report_subject = stream.report_subject.encode()
            if not stream.now and not self._limit[1]:
                log.warning("no bridge can receive from %s: %s", self._table.url, too_old(self._connection))
            if (most := stream.config.get("max_msg_size", 0)) > 0:
                limits.append((most, f"the stream's max_msg_size of {most:,}"))
            if (most := stream.config.get("max_bytes", 0)) > 0:  # a larger one would push out all, and then itself
                limits.append(
                    (max(most - _RECORD_OVERHEAD, most // 2), f"what fits the stream's max_bytes of {most:,}")
                )
        self._stream_limits = limits
        self._choose_limit()

    def _choose_limit(self) -> None:
        most = self._connection.max_payload
        self._limit = min([(most, f"the server's max_payload of {most:,}"), *self._stream_limits])

    async def _call_witness(self, item: Occurrence[Any]) -> list[Message]:
        """The witness to send behind a trial. There is none if reports are refused, and the stream's word has to do."""
        if not self._table.jetstream:
            return []
        witness = (self._report_subject, *self._witness, item)
        await self._post.send([witness])
        failure = self._post.failures().get(0)
        if not failure:
            return [witness]
        if failure.kind in ("later", "no answer"):
            raise LinkDown(f"its stream does not store even a report on {self._report_subject.decode()!r}")
        await self._look_at_server()
        return []

    async def _next_window(self) -> list[Message]:
        """From the front of `unconfirmed`, where what cannot be sent gives way to its report.

        Nothing announces a raised limit, so it is looked up again before it costs a message.
        """
        waiting, count, size, has_asked_stream = self.unconfirmed, 0, 0, False
        while count < len(waiting) and size <= _WINDOW:
            message = waiting[count]
            total = len(message[1]) + len(message[2])
            if total > self._limit[0]:
                if total > self._connection.max_payload:
                    await self._connection.renew_max_payload()
                    self._choose_limit()
                if self._limit[0] < total <= self._connection.max_payload and not has_asked_stream:
                    await self._look_at_server()
                    has_asked_stream = True
            if (total > self._limit[0] or self._bars) and (objection := self._objection(message, total)):
                waiting[count : count + 1] = self._give_up(message, *objection)
                continue
            if self._doubts and count and not self._may_follow(waiting[0], message):
                break
            count, size = count + 1, size + total
        return waiting[:count]

    def _objection(self, message: Message, size: int) -> tuple[str, str] | None:
        if size > self._limit[0]:
            return "too_large", f"with its headers it is over {self._limit[1]}"
        subject = message[0] or self._report_subject
        bar = self._bars.get(subject)
        if not bar or size < bar.least_size:
            return None
        if time.monotonic() < bar.until:
            return "refused", bar.reason
        del self._bars[subject]
        self._doubts[id(message)] = _Doubt(_FAILURES_BEFORE_TRIAL, _TRIALS - 1, goes_alone=True)
        return None

    def _may_follow(self, first: Message, message: Message) -> bool:
        """Those in doubt go apart from the rest; and one by one, if they may be what broke the link."""
        doubts = [(self._doubts.get(id(each)), _size(each)) for each in (first, message)]
        if not any(doubt for doubt, _ in doubts):
            return True
        return all(
            doubt and not doubt.goes_alone and not (doubt.may_break_link and size > self._largest_taken)
            for doubt, size in doubts
        )

    def _settle(self, window: list[Message], failures: dict[int, Failure], on_trial: bool, is_witnessed: bool) -> None:
        taken = [each for place, each in enumerate(window) if place not in failures] if failures else window
        self._tally["sent"] += sum([bool(each[0]) for each in taken])
        if self._doubts:
            for message in taken:
                self._doubts.pop(id(message), None)
                self._largest_taken = max(self._largest_taken, _size(message))
        kept: list[Message] = []
        last_taken = len(window) - 1
        while last_taken in failures:
            last_taken -= 1
        for place, failure in sorted(failures.items()):
            is_overtaken = failure.kind == "later" and place < last_taken  # to send it again would change the order
            message, is_lost = window[place], failure.kind == "never" or is_overtaken
            if failure.kind in ("no stream", "no answer"):
                doubt = self._doubts.setdefault(id(message), _Doubt())
                doubt.failures += 1
                doubt.may_break_link = failure.kind == "no answer" and place > last_taken and not is_witnessed
                if doubt.may_break_link:
                    self._largest_taken = 0
                if on_trial and (is_witnessed or len(window) == 1):
                    doubt.failed_trials += 1
                elif on_trial:
                    doubt.goes_alone = True
                if is_lost := doubt.failed_trials >= _TRIALS:
                    self._bar(message, failure, by_size=doubt.may_break_link)
            kept += self._give_up(message, "refused", failure.reason) if is_lost else [message]
        self.unconfirmed[: len(window)] = kept

    def _bar(self, message: Message, failure: Failure, *, by_size: bool) -> None:
        until = time.monotonic() + (SIZE_BAR_SECONDS if by_size else SUBJECT_BAR_SECONDS)
        bar = _Bar(_size(message) if by_size else 0, until, failure.reason)
        remember(self._bars, message[0] or self._report_subject, bar)

    def _give_up(self, message: Message, kind: str, reason: str) -> list[Message]:
        """What to send in its place."""
        subject, _, payload, item = message
        self._doubts.pop(id(message), None)
        if not subject:
            report = f"a report on {self._report_subject.decode()!r}"
            self._tally.problem("unreported", f"the far side is not told of a loss, since {report} is lost: {reason}")
            return []
        self._tally.problem(kind, f"a message of {len(payload):,} bytes on {subject.decode()!r} is lost: {reason}")
        return self._in_place_of(item)


def _size(message: Message) -> int:
    return len(message[1]) + len(message[2])
