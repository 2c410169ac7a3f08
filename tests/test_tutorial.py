"""Follows docs/tutorial.md, in an empty folder.

A `py` or `toml` block is the file that its first line names. In a `console` block, `$` begins a command and `^C` stops
the one that was left running; lines under neither are that one's too. The `sh` block, which installs, is not run.
"""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from support import PATIENCE, ROOT, sized, wait_until

BENCH = Path("scripts", "topologies", "motor-bench")
BLOCK = re.compile(r"^```(py|toml|console)\n(.*?)^```", re.DOTALL | re.MULTILINE)
VARYING = r"http://\S+|/\S+\.mcap|\d+(?:[.,:]\d+)*(?: (?:[nµm]?s|MiB)\b)?|cycles?|\s+"
TEMPERATURES = {"25.0", "80", "95", "95.0"}  # the numbers that do not vary


def pattern_of(line):
    parts = re.split(f"({VARYING})", line.strip())
    return "".join(
        f"(?:{VARYING})" if number % 2 and part not in TEMPERATURES else re.escape(part)
        for number, part in enumerate(parts)
    )


def shows(printed, lines):
    """In that order. Others may come between them, such as the warnings of a busy machine."""
    rest = map(str.strip, printed.splitlines())
    return all(any(re.fullmatch(pattern_of(line), each) for each in rest) for line in lines)


class Reader:
    """Somebody with two terminals. What the first has printed is in `screen`."""

    def __init__(self, home, bus_name, port):
        self.folder, self.screen, self.running = home / "rig", home / "screen", None
        self.bus_name, self.port = bus_name, port
        self.folder.mkdir()
        bench = Path(shutil.copytree(ROOT / BENCH, home / "clone" / BENCH), "bench.toml")
        bench.write_text(self.adapted(bench.read_text()))
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        environment = {**os.environ, "PATH": path, "SHMBUS_BUS": bus_name, "CLONE": str(home / "clone")}
        self.options = {"cwd": self.folder, "env": environment, "stderr": subprocess.STDOUT, "text": True}

    def adapted(self, text):
        """To a bus and ports of its own, and to a machine that may be too busy to keep a signal fresh."""
        text = re.sub(r"""(\bbus (?:= )?['"]?)(?:default|motor-bench)""", rf"\g<1>{self.bus_name}", text)
        text = re.sub(r'max_age = "\w+"', 'max_age = "2min"', text)
        return text.replace("5020", str(self.port)).replace("listen = 8080", "listen = 0")

    def save(self, block):
        file, is_continued = re.match(r"# ([\w.]+)(, continued)?\n", block).groups()
        with (self.folder / file).open("a" if is_continued else "x") as opened:
            opened.write(self.adapted(block))

    def follow(self, block):
        for step in filter(None, re.split(r"^(?=\$ |\^C)", block, flags=re.MULTILINE)):
            print(step, end="")
            command = re.match(r"\$ .*|\^C|", step)[0]
            lines = [line for line in self.adapted(step.removeprefix(command)).splitlines() if line not in ("", "...")]
            if command.endswith("# leave it running"):
                self.start(command[2:])
            elif command == "^C":
                self.interrupt()
            elif command:
                self.repeat_until_it_shows(command[2:], lines)
                continue
            for line in lines:  # one by one, as those of different processes come in any order
                self.wait_for(line)

    def start(self, command):
        self.interrupt()
        with self.screen.open("w") as screen:
            self.running = subprocess.Popen(["sh", "-c", f"exec {command}"], stdout=screen, **self.options)

    def interrupt(self):
        if self.running:
            self.running.send_signal(signal.SIGINT)
            self.running.wait(PATIENCE)
            self.running = None
            print(self.screen.read_text())

    def wait_for(self, line):
        wait_until(lambda: shows(self.screen.read_text(errors="replace"), [line]), repr(line))

    def repeat_until_it_shows(self, command, lines):
        """A person is slower than the rig, and a test is not."""

        def has_shown():
            result = subprocess.run(["sh", "-c", command], stdout=subprocess.PIPE, timeout=PATIENCE, **self.options)
            print(result.stdout)
            return result.returncode == 0 and shows(result.stdout, lines)

        wait_until(has_shown, f"`{command}` to print {lines}")


@pytest.fixture
def reader(name, tmp_path):
    with ExitStack() as stack:
        # A suite that runs in the background ignores Ctrl-C, and so would all that it starts.
        stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
        # Bound, so that the port is given to nobody else; but not listening, so that the simulator can.
        reserved = stack.enter_context(socket.socket())
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        reader = Reader(tmp_path, name, reserved.getsockname()[1])
        stack.callback(reader.interrupt)
        yield reader


@pytest.mark.crashes
@pytest.mark.timeout(280)
def test_each_step_shows_what_the_tutorial_says(reader):
    page = (ROOT / "docs" / "tutorial.md").read_text()
    before_the_bench = page[: page.index("Run the motor bench\n")]  # which is slow to start, and has tests of its own
    for kind, block in BLOCK.findall(sized(before_the_bench, page)):
        (reader.follow if kind == "console" else reader.save)(block)


@pytest.mark.parametrize(
    ("printed", "is_alike"),
    [
        ("23:59:59.999 drive.temperature  (sensor) 25.0", True),
        ("10:03:52.415 drive.temperature (sensor) 35.0", False),
        ("10:03:52.415 drive.temperature (drive) 25.0", False),
        ("", False),
    ],
)
def test_only_what_varies_is_ignored(printed, is_alike):
    assert shows(printed, ["10:03:52.415 drive.temperature (sensor) 25.0"]) == is_alike
