"""A Chromium that is installed on this machine, for the page's tests, benchmark and screenshot."""

import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from playwright.sync_api import Browser, sync_playwright

PATH = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
ABSENCE = "there is no Chromium: install Debian's `chromium`, or name one in $CHROMIUM"

_ONLY_LOOPBACK = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium() -> Iterator[Browser]:
    if PATH is None:
        raise SystemExit(ABSENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=PATH, args=["--disable-gpu", *_ONLY_LOOPBACK])
        with closing(browser):
            yield browser


@contextmanager
def unattended(address: str) -> Iterator[str]:
    """One tab with no debugger attached, which would keep its responses. Gives the address to attach one at."""
    if PATH is None:
        raise SystemExit(ABSENCE)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        options = ["--headless", "--disable-gpu", "--no-first-run", "--window-size=1280,1600", *_ONLY_LOOPBACK]
        options += [f"--user-data-dir={folder}", "--remote-debugging-port=0", *["--no-sandbox"] * (os.geteuid() == 0)]
        with open(log := f"{folder}/log", "w") as file, subprocess.Popen([PATH, *options, address], stderr=file) as run:
            try:
                while not (found := re.search(r"ws://\S+\n", Path(log).read_text())) and run.poll() is None:
                    time.sleep(0.1)
                assert found, "Chromium did not start"
                yield found[0].strip()
            finally:
                run.terminate()
