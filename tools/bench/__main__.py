"""Races shmbus against its peers and its own targets."""

import re
import sys
from importlib import import_module
from pathlib import Path

import click

from . import report
from .digest import digest
from .harness import Comparison, race

_MODULES = (
    "traffic",
    "frames",
    "values",
    "calls",
    "scaling",
    "departed",
    "footprint",
    "plc",
    "controller",
    "links",
    "export",
    "devices",
    "page",
)
_DOCS = Path(__file__).parents[2] / "docs"
_RESULTS = re.compile(r"(?<=<!-- results -->\n).*(?=<!-- end of results -->)", re.DOTALL)


@click.command(epilog="Example: scripts/bench stream spin --rounds 5")
@click.argument("keys", nargs=-1)
@click.option("--rounds", type=click.IntRange(1), default=9, show_default=True)
@click.option("--list", "only_list", is_flag=True, help="List the comparisons, with their keys.")
@click.option("--write-docs", is_flag=True, help="Put the tables and the chart in docs/performance.md.")
def main(keys: tuple[str, ...], rounds: int, only_list: bool, write_docs: bool) -> None:
    """Run the comparisons with these KEYS, or all. Exits 1 if a target is missed. Keep the machine idle meanwhile."""
    known: dict[str, Comparison] = {
        each.key: each for module in _MODULES for each in import_module(f".{module}", __package__).comparisons()
    }
    if only_list:
        print("\n".join(f"{key:14}{each.title}" for key, each in known.items()))
        return
    if unknown := [key for key in keys if key not in known]:
        raise click.UsageError(f"there is no comparison {unknown[0]!r}; choose from {', '.join(known)}")
    if write_docs and keys:
        raise click.UsageError("--write-docs replaces every table, so it takes no keys")

    print(report.machine(), end="\n\n", flush=True)
    outcomes = []
    for key in keys or known:
        outcomes.append(race(known[key], rounds))
        print(report.table(outcomes[-1]), flush=True)
    if write_docs:
        page, results = _DOCS / "performance.md", f"{report.machine()}\n\n{digest(outcomes)}"
        page.write_text(_RESULTS.sub(lambda _: results, page.read_text()))
        (_DOCS / "performance.svg").write_text(report.chart(outcomes))
    sys.exit(0 if all(outcome.is_met(target) for outcome in outcomes for target in outcome.comparison.targets) else 1)


if __name__ == "__main__":
    main(prog_name="scripts/bench")
