"""Guard: which requests get as far as the page.

Another site in the same browser can send requests here, and by rebinding its own name to this address it could read
the answers. It cannot forge `Host` or `Origin`, so those are checked first, whatever the token.
"""

import hmac
import socket
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

ASSETS = "/assets/"  # then the token, which a script's relative imports thereby carry too

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_NO_TOKEN = "this needs the token: open the whole address that the server printed when it started"


class Guard:
    """`host` is the name that it was told to listen on, and `is_local` says that this is a loopback address."""

    def __init__(self, app: ASGIApp, token: str, host: str, *, is_local: bool) -> None:
        self._app, self._token, self._is_local = app, token.encode(), is_local
        machine = socket.gethostname().lower()
        self._names = {"localhost", host.lower(), *([] if is_local else [machine, f"{machine}.local"])}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        request = HTTPConnection(scope)
        request.state.has_token = self._has_token(request)
        refusal = self._refusal(request)
        answer = JSONResponse({"error": refusal}, 403) if refusal else self._app
        await answer(scope, receive, send_with_headers)

    def _refusal(self, request: HTTPConnection) -> str | None:
        headers, only_reads = request.headers, request.scope.get("method") in ("GET", "HEAD")
        if not self._is_own(host := headers.get("host", "")):
            return "the page is not served under this host name; use the address that the server printed"
        follows_link = only_reads and headers.get("sec-fetch-dest") == "document" and request.scope["path"] == "/"
        is_foreign = headers.get("sec-fetch-site", "none") not in ("none", "same-origin") and not follows_link
        if is_foreign or headers.get("origin") not in (None, f"http://{host}", f"https://{host}"):
            return "another site may not use this page"
        return None if request.state.has_token or (only_reads and self._is_local) else _NO_TOKEN

    def _is_own(self, host: str) -> bool:
        """Any port will do, since a tunnel may have another."""
        with suppress(ValueError):
            parts = urlsplit(f"//{host}")
            if parts.netloc == host and "@" not in host and parts.hostname and parts.port != 0:
                return parts.hostname in self._names or ip_address(parts.hostname).is_loopback or not self._is_local
        return False

    def _has_token(self, request: HTTPConnection) -> bool:
        given = (
            request.headers.get("authorization", "").removeprefix("Bearer "),
            request.query_params.get("token", ""),
            request.scope["path"].removeprefix(ASSETS).partition("/")[0],
        )
        return any(hmac.compare_digest(each.encode(errors="replace"), self._token) for each in given)
