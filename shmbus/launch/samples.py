"""The topologies that come with the package."""

import os
from pathlib import Path

from ..errors import Duplicate
from ..shm.names import bus_name
from .unit import unit_for, unit_name

DEMO = Path(__file__).with_name("demo") / "plant.toml"
DEMO_WITH_PAGE = DEMO.with_name("page.toml")

_STARTER = Path(__file__).with_name("starter")


def write_starter(target: Path, bus: str, *, systemd: bool = False) -> tuple[Path, list[Path]]:
    """Write a topology and its module, to a folder or under the name of a .toml file. Nothing is overwritten.

    With `systemd` a unit comes last, and is all that is written for a .toml file that exists. Returns the topology,
    and what was written.
    """
    bus = bus_name(bus)
    topology = target if target.suffix == ".toml" else target / "plant.toml"
    texts: dict[Path, str] = {}
    if not (systemd and os.path.isfile(target)):
        for copy, original in ((topology, "plant.toml"), (topology.with_name("oven.py"), "oven.py")):
            texts[copy] = (_STARTER / original).read_text().replace('bus = "plant"', f'bus = "{bus}"')
    if systemd:
        texts[topology.with_name(unit_name(topology))] = unit_for(topology)
    for path in texts:
        if os.path.lexists(path):
            raise Duplicate(f"{path} exists already, so nothing was written; name another folder")
    topology.parent.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        with open(path, "x", encoding="utf-8") as file:
            file.write(text)
    return topology, list(texts)
