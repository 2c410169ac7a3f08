"""Sending a run of messages, and finding out what became of each."""

import asyncio
import json
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Literal, NamedTuple

from ...native._core import Occurrence
from .connection import Connection

Message = tuple[bytes, bytes, bytes, Occurrence[Any]]  # subject, headers, payload, and what it stands for

QUIET_SECONDS = 0.5  # without an answer, before asking whether the stream is still there
_LONGEST_QUIET = 5

_TOO_LARGE = (10054, 10097)  # for the stream, and its headers for any
_NO_RESPONDERS = b"NATS/1.0 503"
_STORE_FAILED = 10077
_LASTING_STORE_FAILURES = ("per subject", "large")  # unlike a full stream, which holds up all messages alike


class Failure(NamedTuple):
    """Only the server's own word makes it "never" or "later". An outage looks just like the other two."""

    kind: Literal["never", "later", "no stream", "no answer"]
    reason: str


_DENIED = Failure("never", "the server's permissions deny its subject")
_NO_STREAM = Failure("no stream", "it never reaches the stream, so a hub or a leaf node may be denying its subject")
_NO_ANSWER = Failure(
    "no answer", "it is never answered, so it may be over the max_payload of a hub or an account, or denied by a hub"
)


class Post:
    """For one connection. Without JetStream, the answer to a ping stands for all that went before it."""

    def __init__(self, connection: Connection, look_at_stream: Callable[[], Awaitable[None]] | None) -> None:
        self._connection, self._look_at_stream = connection, look_at_stream
        self._inbox = connection.new_inbox().encode()
        self._messages: Sequence[Message] = ()
        self._first = 0  # each reply subject is new, so that a late answer is not taken for another's
        self._answers: dict[int, bytes] = {}
        self._denied = Counter[bytes]()
        self._is_all_taken = False
        self._refusals = self._awaited = 0
        self._answered = asyncio.Event()

    async def open(self) -> None:
        self._connection.on_denied = self._on_denied
        if self._look_at_stream:
            await self._connection.listen(f"{self._inbox.decode()}.*", self._on_answer)

    async def send(self, messages: Sequence[Message]) -> None:
        """However this ends, `failures` then tells what is known."""
        self._first += len(self._messages)
        self._messages, self._answers, self._denied = messages, {}, Counter()
        self._is_all_taken, self._refusals, self._awaited = False, 0, len(messages)
        self._answered.clear()
        commands, inbox = [], self._inbox if self._look_at_stream else b""
        for number, (subject, headers, payload, _) in enumerate(messages, self._first):
            reply, size = b"%b.%d " % (inbox, number) if inbox else b"", len(headers)
            commands.append(
                b"HPUB %b %b%d %d\r\n%b%b\r\n" % (subject, reply, size, size + len(payload), headers, payload)
            )
        run = b"".join(commands)
        self._connection.write(run)
        with self._connection.patience.sending(len(run)):
            if self._look_at_stream:
                await self._wait_for_answers(self._look_at_stream)
            else:
                await self._connection.ping()
                self._is_all_taken = True

    def failures(self) -> dict[int, Failure]:
        """By place among the messages last sent."""
        if not self._refusals and (self._is_all_taken or not self._awaited):
            return {}
        found, denied = {}, self._denied.copy()
        for place, (subject, *_) in reversed(list(enumerate(self._messages))):  # permissions can change midway
            if (answer := self._answers.get(place)) is not None:
                if failure := _failure_in(answer):
                    found[place] = failure
            elif denied[subject]:
                denied[subject] -= 1
                found[place] = _DENIED
            elif not self._is_all_taken:
                found[place] = _NO_ANSWER
        return found

    async def _wait_for_answers(self, look_at_stream: Callable[[], Awaitable[None]]) -> None:
        """Until they have all come, or none comes even after the answer to a question that was sent behind them."""
        looked_at = None
        while not self._answered.is_set():
            awaited = self._awaited
            try:
                async with asyncio.timeout(QUIET_SECONDS):
                    await self._answered.wait()
            except TimeoutError:
                if self._awaited == looked_at:
                    return
                if self._awaited == awaited:
                    await _ask_until_answered(look_at_stream)
                    looked_at = awaited

    def _on_answer(self, _: int, subject: bytes, __: bytes, payload: bytes, headers: bytes) -> None:
        number = subject[len(self._inbox) + 1 :]
        place = int(number) - self._first if number.isdigit() else -1
        if not 0 <= place < len(self._messages) or place in self._answers:
            return
        if payload.startswith(b'{"stream"'):
            if place == len(self._messages) - 1 and b'"duplicate"' not in payload:
                self._answered.set()  # a stream stores in order
        elif headers.startswith(_NO_RESPONDERS) or payload.startswith(b'{"error"'):
            self._refusals += 1
        else:
            return  # from a plain subscriber that replies to whatever it gets
        self._answers[place] = payload
        self._count_one()

    def _on_denied(self, subject: bytes) -> None:
        self._denied[subject] += 1
        self._refusals += 1
        self._count_one()

    def _count_one(self) -> None:
        self._awaited -= 1
        if not self._awaited:
            self._answered.set()


async def _ask_until_answered(ask: Callable[[], Awaitable[None]]) -> None:
    """Behind a leaf node, a question may be waiting on a slow link or lost with a broken one. The next tells which."""
    questions, pause = list[asyncio.Future[None]](), QUIET_SECONDS
    try:
        while True:
            questions.append(asyncio.ensure_future(ask()))
            pause = min(2 * pause, _LONGEST_QUIET)
            answered, _ = await asyncio.wait(questions, timeout=pause, return_when=asyncio.FIRST_COMPLETED)
            if answered:
                return answered.pop().result()
    finally:
        for question in questions:
            question.cancel()
        await asyncio.gather(*questions, return_exceptions=True)


def _failure_in(answer: bytes) -> Failure | None:
    if not answer:
        return _NO_STREAM
    if not answer.startswith(b'{"error"'):
        return None
    try:
        error = json.loads(answer)["error"]
        code, description = error.get("err_code"), str(error.get("description"))
    except (ValueError, AttributeError):
        return _NO_ANSWER
    is_lasting = code == _STORE_FAILED and any(words in description for words in _LASTING_STORE_FAILURES)
    return Failure("never" if is_lasting or code in _TOO_LARGE else "later", f"JetStream says: {description}")
