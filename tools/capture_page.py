"""Trips the motor bench from its page, and saves the README's screenshot."""

import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import Page

from .chromium import chromium

ROOT = Path(__file__).parents[1]


def copy_of_bench(folder: Path) -> Path:
    """On ports that are free."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    file = Path(shutil.copytree(ROOT / "scripts" / "topologies" / "motor-bench", folder / "bench"), "bench.toml")
    file.write_text(file.read_text().replace("5020", str(port)).replace("listen = 8080", "listen = 0"))
    return file


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        command = [sys.executable, "-m", "shmbus", "run", str(copy_of_bench(Path(folder)))]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as launcher:
            try:
                address = next(found for line in launcher.stdout or () for found in re.findall(r"http://\S+", line))
                _trip_and_capture(browser.new_page(viewport={"width": 1200, "height": 730}), address)
            finally:
                launcher.terminate()
                launcher.communicate()


def _trip_and_capture(page: Page, address: str) -> None:
    page.goto(f"{address}#trends")
    page.get_by_role("button", name="Zoom in").click()
    page.get_by_role("button", name="Remove bench.enable").click()
    for wait, topic, value in (9, "panel.setpoint", "2400"), (8, "simulation.heat", "30"):
        time.sleep(wait)
        page.get_by_label(topic, exact=True).fill(value)
        page.keyboard.press("Enter")
    page.get_by_text("1 alarm").wait_for()
    time.sleep(6)
    page.get_by_label(topic, exact=True).blur()
    page.screenshot(path=ROOT / "docs" / "page.png")


if __name__ == "__main__":
    main()
