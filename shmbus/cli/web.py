"""web."""

from typing import Any

import click

from ..shm import names
from ..web.keys import Keys, new_token, token_or
from .linking import running
from .options import bus_option
from .terminal import say


@click.command()
@click.option("--listen", default="8080", show_default=True, metavar="[HOST:]PORT", help="On loopback, with no HOST.")
@click.option("--trend", multiple=True, metavar="PATTERN", help="Chart these topics first. May be repeated.")
@click.option("--control", is_flag=True, help="Let it acknowledge alarms, and start, stop and reset controllers.")
@click.option("--set", multiple=True, metavar="PATTERN", help="Let it publish set points on these. May be repeated.")
@bus_option
def web(bus_name: str | None, **settings: Any) -> None:
    """Serve a live page of alarms, trends, topics and the plant.

    It prints its address. Without --control or --set it only reads.

    \b
    Example:
      shmbus web --bus plant --trend oven.temperature
      shmbus web --listen 8081 --control --set 'panel.*'
    """
    keys, name, token = Keys(**settings), names.bus_name(bus_name), token_or(new_token())
    keys.check()
    from ..web.serving import serve

    with running() as stopping:
        serve(name, "web", keys, token, lambda address: say(f"the page of bus {name!r} is at {address}"), stopping)
