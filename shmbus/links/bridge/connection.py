"""One connection to a server. It does not reconnect: whoever knows what was confirmed makes a new one."""

import asyncio
import json
import re
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from nats.aio.client import Client
from nats.errors import NoRespondersError
from nats.protocol.parser import AWAITING_MSG_PAYLOAD, Parser

from .patience import Patience

Listener = Callable[[int, bytes, bytes, bytes, bytes], None]  # subscription, subject, reply, payload, headers

MAX_PAYLOAD_TRUSTED_SECONDS: float = 10

_PING_SECONDS = 5
_NEVER = 10**9  # seconds, for nats-py's own timers, which know nothing of slow links
_NO_SUCH = (10014, 10059)  # consumer, stream
_DENIAL = re.compile(rb'-ERR\s+.Permissions Violation for (Publish|Subscription) to "((?:[^"\\]|\\.)*)"', re.IGNORECASE)
_ESCAPE = re.compile(r"\\(?:u(\w{4})|U(\w{8})|(.))")


class LinkDown(Exception):
    """This connection is of no more use."""


class Refused(LinkDown):
    """JetStream's answer was an error."""

    def __init__(self, call: str, error: dict[str, Any]) -> None:
        super().__init__(f"JetStream refused {call}: {error.get('description')}")
        self.code = error.get("err_code")


class _WatchedParser(Parser):
    """Counts any part of a message as progress. Pings do not count, as a leaf node answers them with its link down."""

    def __init__(self, client: Client, patience: Patience) -> None:
        super().__init__(client)
        self._patience = patience

    async def parse(self, data: bytes = b"") -> None:
        is_progress = self.state == AWAITING_MSG_PAYLOAD or b"MSG " in data
        await super().parse(data)
        if is_progress:
            self._patience.note_progress()


class Connection(Client):
    """nats-py's client, with short cuts that use its private parts.

    It gives each subscription a queue and a task, which loses the order between them and drops messages when one is
    full; `listen` has them handed over as they are read. It checks and encodes every header of every message;
    `write` takes messages that are encoded already. It puts a server's errors in lower case, which subjects
    are not; `on_denied` is given the subject as it was. Its timeouts are fixed; `patience` sets them here.
    """

    def __init__(self, domain: str, patience: Patience, complain: Callable[[str], None]) -> None:
        super().__init__()
        self.patience, self._ps = patience, _WatchedParser(self, patience)
        self._watch: asyncio.Future[None] | None = None
        self._api = f"$JS.{domain}.API" if domain else "$JS.API"
        self._complain = complain
        self._listeners: dict[int, Listener] = {}
        self.on_denied: Callable[[bytes], None] | None = None  # for each message that may not be published
        self._trouble: BaseException | None = None
        self.ended: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()

    async def open(self, urls: list[str], name: str, options: dict[str, Any]) -> None:
        async def on_error(error: Exception) -> None:
            self._trouble = error
            if "permissions violation" in str(error).lower():
                self._complain(describe(error))

        async def on_closed() -> None:
            self.end(LinkDown(describe(self.last_error or ConnectionResetError("the connection was closed"))))

        try:
            await self.connect(
                urls,
                name=name,
                error_cb=on_error,
                closed_cb=on_closed,
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                ping_interval=_NEVER,
                **options,
            )
        except Exception as error:
            raise LinkDown(describe(self._trouble or error)) from None
        if not self._server_info.get("headers"):
            version = ".".join(map(str, self.server_version))
            raise LinkDown(f"it is nats-server {version}, too old or set up without headers: bridges need 2.2 or later")
        self._opened_with, self._max_payload_read = (name, options), time.monotonic()
        self._watch = asyncio.ensure_future(self._keep_watch())

    async def renew_max_payload(self) -> None:
        """A server that is reloaded applies its new limit to every client, but tells only those that connect."""
        if time.monotonic() - self._max_payload_read < MAX_PAYLOAD_TRUSTED_SECONDS or not self.connected_url:
            return
        newcomer = Connection("", self.patience, self._complain)
        try:
            with suppress(LinkDown):
                await newcomer.open([self.connected_url.geturl()], *self._opened_with)
                if newcomer._server_info.get("server_id") == self._server_info.get("server_id"):
                    self._max_payload = newcomer.max_payload
        finally:
            await newcomer.discard()
        self._max_payload_read = time.monotonic()

    @property
    def server_version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", self._server_info.get("version", ""))[:3]))

    def end(self, reason: BaseException) -> None:
        if not self.ended.done():
            self.ended.set_result(reason)

    async def discard(self) -> None:
        if self._watch:
            self._watch.cancel()
        with suppress(Exception):
            await asyncio.wait_for(self.close(), 1)

    async def listen(self, subject: str, listener: Listener) -> int:
        """Whatever `listener` raises ends the connection."""
        number = self._sid + 1
        self._listeners[number] = listener
        await self.subscribe(subject)
        return number

    async def settle(self) -> None:
        """Wait until the server has all that was sent. One ping can overtake what nats-py still holds; two cannot."""
        await self.ping()
        await self.ping()

    async def ping(self) -> None:
        await self.patience.wait_for(self.flush(_NEVER))
        if not self.is_connected:  # nats-py's flush returns unanswered once its reader has ended
            raise LinkDown("the connection was closed")

    def write(self, commands: bytes) -> None:
        if self.ended.done() or self._transport is None:
            raise LinkDown("the connection was closed")
        self._transport.write(commands)

    async def jetstream_api(self, call: str, request: dict[str, Any] | None = None) -> dict[str, Any]:
        """The answer, empty if there is no such stream or consumer.

        Plain JSON, as nats-py's classes would drop from a stream's settings whatever they do not know.
        """
        try:
            body = json.dumps(request).encode() if request else b""
            reply = await self.patience.wait_for(self.request(f"{self._api}.{call}", body, _NEVER))
        except NoRespondersError:
            raise LinkDown(
                "it has no JetStream, or its link to the hub is down or denies $JS subjects; start it with "
                "--jetstream, or through a leaf node name the hub's --domain"
            ) from None
        try:
            answer = dict(json.loads(reply.data))
        except (ValueError, TypeError):
            raise LinkDown(f"something other than JetStream answered {call}") from None
        if "error" in answer and answer["error"].get("err_code") not in _NO_SUCH:
            raise Refused(call, answer["error"])
        return {} if "error" in answer else answer

    async def _keep_watch(self) -> None:
        try:
            while True:
                await asyncio.sleep(_PING_SECONDS)
                await self.ping()
        except Exception as error:
            self.end(error)

    async def _process_err(self, err_msg: str) -> None:
        denial = _DENIAL.match(bytes(self._ps.buf[:4096]))  # the parser still has the line
        if not denial:
            await super()._process_err(err_msg)
            return
        subject, is_publish = _unquote(denial[2].decode(errors="replace")), denial[1].lower() == b"publish"
        problem = f"its permissions deny {'publishing' if is_publish else 'subscribing'} to {subject!r}"
        if subject.startswith(("$JS.", "_INBOX.")):  # no answer will ever come
            self.end(LinkDown(f"{problem}; docs/links.md lists what a bridge needs"))
        elif is_publish and self.on_denied:
            self.on_denied(subject.encode())
        else:
            self._complain(problem)

    async def _process_msg(self, sid: int, subject: bytes, reply: bytes, data: bytes, headers: bytes) -> None:
        listener = self._listeners.get(sid)
        if listener is None:
            await super()._process_msg(sid, subject, reply, data, headers)
        elif not self.ended.done():
            try:
                listener(sid, subject, reply, data, headers or b"")
            except Exception as error:
                self.end(error)


def _unquote(text: str) -> str:
    """Undo the escapes of Go's %q."""
    return _ESCAPE.sub(lambda found: found[3] or chr(int(found[1] or found[2], 16)), text)


def describe(error: BaseException) -> str:
    if isinstance(error, LinkDown):
        return str(error)
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused"
    if isinstance(error, TimeoutError):
        return "it did not answer in time"
    text = str(error).removeprefix("nats: ").strip("'") or type(error).__name__
    if "authorization" in text.lower():
        return f"{text}; check $NATS_USER and $NATS_PASSWORD, $NATS_TOKEN or $NATS_CREDS"
    return text
