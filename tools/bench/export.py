"""Whether exporting takes more memory for a longer recording."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import shmbus

from .harness import Comparison, Figures, Target, new_bus_name

_COUNTS = 100_000, 1_000_000
_FORMATS = "csv", "parquet"
_COMMAND = [sys.executable, "-m", "shmbus"]
# A child begins with its parent's peak, so a small process stands between.
_PEAK = "import os, sys; print(os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)[2].ru_maxrss)"


def _record(path: Path, count: int) -> None:
    with new_bus_name() as name, shmbus.Bus(name) as bus:
        options = ["--count", str(count), "--overflow", "block", "--bus", name]
        with subprocess.Popen([*_COMMAND, "record", path, *options], stderr=subprocess.DEVNULL):
            publisher = bus.publisher("data")
            publisher.wait_for_subscribers()
            for number in range(count):
                publisher.publish({"n": number, "x": number / 7, "ok": True, "lot": os.urandom(4).hex()})


def _peaks(count: int) -> Figures:
    peaks = Figures()
    with tempfile.TemporaryDirectory() as folder:
        _record(path := Path(folder, "run.mcap"), count)
        for kind in _FORMATS:
            command = [sys.executable, "-S", "-c", _PEAK, *_COMMAND, "export", str(path), f"{folder}/run.{kind}"]
            ended = subprocess.run(command, capture_output=True, text=True, check=True)
            if ended.stderr != f"shmbus: {count:,} exported\n":
                raise AssertionError(ended.stderr)
            peaks[kind] = int(ended.stdout) / 1024
    return peaks


def comparisons() -> list[Comparison]:
    few, many = _COUNTS
    return [
        Comparison(
            "export-rss",
            "An export's peak memory, by occurrences",
            "MB",
            {f"{count:,}": partial(_peaks, count) for count in _COUNTS},
            [Target(f"{many:,}, {kind}", "<=", 1.2, f"{few:,}, {kind}") for kind in _FORMATS],
            max_rounds=1,
        )
    ]
