"""Running the page's server."""

import asyncio
import socket
import threading
from collections.abc import Callable
from contextlib import closing
from ipaddress import ip_address
from typing import Any

import uvicorn

from ..errors import Error, InvalidArgument
from ..links import addresses
from ..links.tally import Tally
from ..runtime.threads import start_thread
from .connection import HttpConnection
from .guard import Guard
from .keys import Keys
from .routes import make_app
from .watching.watcher import Watcher

_ENDING_PATIENCE = 1
_POLL = 0.2


def serve(
    bus_name: str,
    name: str,
    keys: Keys,
    token: str,
    ready: Callable[[str], None],
    stopping: threading.Event,
    port_before: int = 0,
) -> None:
    """Answer requests until `stopping` is set. `ready` is given the address. `name` is the participant's."""
    host, port = addresses.listening_address(keys.listen)
    with _listen(host, port or port_before) as listener, closing(Watcher(bus_name, name, keys)) as watcher:
        is_local = ip_address(listener.getsockname()[0]).is_loopback
        config = uvicorn.Config(
            Guard(make_app(watcher, keys, token), token, host, is_local=is_local),
            http=HttpConnection,
            ws="none",
            loop="asyncio",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,  # addresses hold the token
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=_ENDING_PATIENCE,
        )
        config.load()
        server = uvicorn.Server(config)
        watcher.start()
        needs_token = keys.control or keys.set or not is_local
        ready(_address(host, listener) + (f"?token={token}" if needs_token else ""))
        thread = start_thread("shmbus-web", lambda: asyncio.run(_answer(server, listener)))
        try:
            while not stopping.wait(_POLL):
                if not thread.is_alive():
                    raise Error("the page's server has failed")
        finally:
            server.should_exit = True
            thread.join()


async def _answer(server: uvicorn.Server, listener: socket.socket) -> None:
    """With no descriptors left, asyncio would log thousands of tracebacks for each try to accept."""

    def complain(_: object, context: dict[str, Any]) -> None:
        tally.problem("errors", f"{context['message']}: {context.get('exception')}")

    tally = Tally()
    asyncio.get_running_loop().set_exception_handler(complain)
    await server.serve([listener])


def _listen(host: str, port: int) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family)
    except UnicodeError:
        raise InvalidArgument(f"listen names {host!r}, which is not a host name") from None
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0]
        raise OSError(error.errno, f"cannot listen on port {port} of {host}: {reason}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _address(host: str, listener: socket.socket) -> str:
    bound, port = listener.getsockname()[:2]
    shown = socket.gethostname() if ip_address(bound).is_unspecified else f"[{host}]" if ":" in host else host
    return f"http://{shown}:{port}/"
