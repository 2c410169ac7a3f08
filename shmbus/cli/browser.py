"""Opening the demo's page, where there is a desktop."""

import os
import time
import webbrowser
from contextlib import suppress

import psutil

from ..bus.inspection import snapshot
from ..errors import Error
from ..runtime.threads import start_thread
from ..web.keys import TOKEN_VARIABLE, new_token, token_or

_POLL = 0.2


def open_when_served(bus_name: str) -> None:
    """Call before the launcher starts, which hands the token on."""
    if os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        token = os.environ[TOKEN_VARIABLE] = token_or(new_token())
        start_thread(
            "shmbus-browser",
            lambda: webbrowser.open(f"http://127.0.0.1:{_await_port(bus_name)}/?token={token}#trends"),
            runs_users_code=True,
        )


def _await_port(bus_name: str) -> int:
    while True:
        time.sleep(_POLL)
        with suppress(Error, psutil.Error):
            tables = snapshot(bus_name, details=False).tables
            for table in tables if all(each.state == "running" for each in tables) else ():
                for each in psutil.Process(table.pid).net_connections() if table.key.startswith("web.") else ():
                    if each.status == psutil.CONN_LISTEN:
                        return each.laddr.port
