"""The screen of `top`."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rich.live import Live
from rich.text import Text

from ..bus.inspection import Snapshot
from ..text import counted, printable
from . import views
from .tables import Output, cropped

_FEWEST_FINDINGS = 3  # that get a line, however full the screen


class Dashboard:
    """The latest snapshot, and each topic's recent rates."""

    def __init__(self, first: Snapshot) -> None:
        self._rates: dict[str, deque[float]] = {}
        self.update(first)

    def update(self, found: Snapshot) -> None:
        self.latest = found
        self.trouble: str | None = None  # why there is no newer snapshot
        self._rates = {each.name: self._rates.get(each.name, deque(maxlen=views.SPARKS)) for each in found.topics}
        for topic in found.topics:
            if topic.rate is not None:
                self._rates[topic.name].append(topic.rate)

    def lines(self, width: int | None, height: int | None) -> list[Text]:
        """Tables and findings share the height, a row at a time."""
        if self.trouble:
            return [
                cropped(Text(printable(line)), width) for line in (f"Waiting for bus {self.latest.bus!r}", self.trouble)
            ]
        tables, findings = views.tables(views.abridged(self.latest), self._rates), self.latest.findings
        wanted = [*(len(table.rows) for table in tables), len(findings)]
        weights = [*(table.weight for table in tables), 2]
        shares = wanted if height is None else _share_out(wanted, weights, height - 1 - len(tables))
        gap = [Text()] if height is None or sum(wanted) + 2 * len(tables) + 1 < height else []
        lines = [self._title(width, hint=height is not None)]
        for table, share in zip(tables, shares, strict=False):
            lines += gap + table.lines(width, share, "reverse")
        lines += gap if findings else []
        lines += [cropped(Text(f"! {printable(finding)}", "yellow"), width) for finding in findings[: shares[-1]]]
        return lines[:height]

    def _title(self, width: int | None, *, hint: bool) -> Text:
        found = self.latest
        alarms = sum(map(len, found.alarms.values()))
        facts = [
            time.strftime("%H:%M:%S", time.localtime(found.time)),
            f"{sum(topic.rate or 0 for topic in found.topics):,.0f}/s",
            *([counted(alarms, "alarm")] if alarms else []),
            counted(len(found.findings), "finding"),
            *(["q quits"] if hint else []),
        ]
        rest = "".join(f" · {fact}" for fact in facts)
        name = cropped(Text(f"bus {printable(found.bus)}", "bold"), width and max(12, width - len(rest)))
        return cropped(Text.assemble(name, rest), width)


def _share_out(wanted: list[int], weights: list[float], room: int) -> list[int]:
    """The last is for the findings."""
    shares = [0] * len(wanted)
    shares[-1] = max(0, min(wanted[-1], _FEWEST_FINDINGS, room - len(wanted) + 1))
    for _ in range(room - shares[-1]):
        if short := [index for index, share in enumerate(shares) if share < wanted[index]]:
            shares[min(short, key=lambda index: (shares[index] > 0, (shares[index] + 1) / weights[index]))] += 1
    return shares


@contextmanager
def full_screen(output: Output) -> Iterator[Callable[[list[Text]], None]]:
    """Gives a function that draws lines over the last ones, on the terminal's alternate screen."""
    live = Live(screen=True, auto_refresh=False, redirect_stdout=False, redirect_stderr=False)
    try:
        live.start()
        yield lambda lines: live.update(Text.from_ansi(output.render(lines), no_wrap=True), refresh=True)
    finally:
        with suppress(OSError):  # the terminal may have hung up
            live.stop()
