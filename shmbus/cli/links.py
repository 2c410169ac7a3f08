"""bridge and metrics."""

from typing import Any

import click

from ..bus.bus import Bus
from ..errors import InvalidArgument
from ..links import extras
from ..links.tables import BridgeTable, MetricsTable
from ..shm import names
from .linking import HERE, queue_options, report, running
from .options import bus_option, json_option, max_payload_option, time_option
from .terminal import print_json, say


@click.command()
@click.option("--url", required=True, envvar="NATS_URL", metavar="URL", help="As nats://HOST:4222.  [or $NATS_URL]")
@click.option("--out", "outgoing", multiple=True, metavar="PATTERN", help="Send these topics. May be repeated.")
@click.option("--in", "incoming", multiple=True, metavar="PATTERN", help="Bring in these topics. May be repeated.")
@click.option("--prefix", default="", metavar="SUBJECT", help="Put this before every subject.")
@click.option("--jetstream", is_flag=True, help="Lose nothing in an outage. Give it at both ends.")
@click.option("--stream", default="shmbus", show_default=True, metavar="NAME", help="The JetStream stream.")
@click.option("--domain", default="", metavar="NAME", help="Its JetStream domain, if URL is a leaf node.")
@click.option("--name", default="bridge", show_default=True, help="What it resumes under, with --jetstream.")
@time_option(
    "--connect-timeout",
    default="3s",
    help="How long to try at the start; 'inf' is for ever. Later outages are always waited out.",
)
@queue_options
@max_payload_option
@bus_option
@json_option
def bridge(name: str, max_payload: int | None, bus_name: str | None, as_json: bool, **settings: Any) -> None:
    """Join this bus to others through a NATS server.

    Credentials come from $NATS_USER and $NATS_PASSWORD, $NATS_TOKEN, or the file $NATS_CREDS; TLS from the files
    $NATS_CA, $NATS_CERT and $NATS_KEY.

    \b
    Example:
      shmbus bridge --url nats://hub:4222 --out 'oven.**' --in 'orders.**' --jetstream
    """
    table = BridgeTable(**settings)
    table.check(HERE)
    from ..links.bridge.running import bridge as carry

    with running() as stopping, Bus(bus_name, participant="bridge", max_payload=max_payload) as bus:
        ways = [f"{way} {' '.join(each)}" for way, each in (("out", table.outgoing), ("in", table.incoming)) if each]
        started = f"bridging bus {bus.name!r} and {table.url}: {', '.join(ways)}"
        report(carry(bus, table, name, lambda: say(started), stopping), as_json)


@click.command()
@click.option("--listen", metavar="[HOST:]PORT", help="Serve them over HTTP, on loopback unless HOST is given.")
@bus_option
@json_option
def metrics(listen: str | None, bus_name: str | None, as_json: bool) -> None:
    """Print a bus's metrics for Prometheus, or serve them.

    It only reads, so it works on a crashed bus too.

    \b
    Example:
      shmbus metrics --bus plant --listen 9464
    """
    extras.require("metrics")
    from ..links.metrics import samples, serve, text

    if as_json:
        if listen is not None:
            raise InvalidArgument("give --listen or --json, not both")
        print_json(samples(bus_name))
        return
    if listen is None:
        click.echo(text(bus_name).encode(), nl=False)
        return
    MetricsTable(listen).check(HERE)
    name = names.bus_name(bus_name)
    with running() as stopping:
        serve(name, listen, lambda url: say(f"listening on {url} for bus {name!r}"), stopping)
