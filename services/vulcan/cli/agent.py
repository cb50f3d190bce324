"""`vulcan agent`."""

import os
import socket
from pathlib import Path

import click


@click.command()
@click.option("--url", help="The API. Default: VULCAN_URL.")
@click.option(
    "--id", "name", envvar="VULCAN_AGENT_ID", help="Its name among the nodes. Default: the host's, and a random part."
)
@click.option("--concurrency", type=click.IntRange(1, 1000), default=4, show_default=True, help="Jobs at once.")
@click.option(
    "--type", "types", multiple=True, type=click.Choice(["script", "http", "workflow"]), help="Take only these."
)
@click.option(
    "--allow-host",
    "hosts",
    multiple=True,
    envvar="VULCAN_AGENT_ALLOW_HOSTS",
    metavar="HOST[:PORT]",
    help="What http jobs may reach: a name, *.name, an address or a network. Default: nothing.",
)
@click.option(
    "--known-hosts",
    type=click.Path(path_type=Path),
    envvar="VULCAN_AGENT_KNOWN_HOSTS",
    default="~/.ssh/known_hosts",
    show_default=True,
    help="The SSH servers that jobs may use, with their keys.",
)
@click.option("--metrics-addr", default="127.0.0.1:9464", show_default=True, metavar="HOST:PORT", help="For /metrics.")
@click.option(
    "--grace",
    type=click.FloatRange(0),
    default=30,
    show_default=True,
    metavar="SECONDS",
    help="For jobs to end at shutdown.",
)
def agent(
    url: str | None,
    name: str | None,
    concurrency: int,
    types: tuple[str, ...],
    hosts: tuple[str, ...],
    known_hosts: Path,
    metrics_addr: str,
    grace: float,
) -> None:
    """Take remote jobs from the API and run them here, with the worker key in VULCAN_API_KEY."""
    import warnings

    import uvloop

    # Importing asyncssh warns of algorithms that it only supports, in the middle of the JSON log.
    warnings.filterwarnings("ignore", module="asyncssh")

    from vulcan.catalog.routing import Router
    from vulcan.client.connection import Address
    from vulcan.network.guard import AllowedHosts
    from vulcan.remote_worker import worker
    from vulcan.remote_worker.api import Rejected
    from vulcan.server.settings import BadSetting, Settings, listed
    from vulcan.telemetry import logs

    try:
        settings, (host, _, port) = Settings.load(), metrics_addr.rpartition(":")
        Router(settings)
        if not (port.isdecimal() and int(port) < 1 << 16):
            raise ValueError("--metrics-addr must be HOST:PORT")
        allowed, metrics = AllowedHosts(listed(",".join(hosts))), (host.strip("[]") or "127.0.0.1", int(port))
        name = name or f"{socket.gethostname().partition('.')[0][:40]}-{os.urandom(3).hex()}"
        options = worker.Options(
            Address.of(url), name, concurrency, types, allowed, known_hosts.expanduser(), metrics, grace
        )
        logs.configure(settings.log_level)
        uvloop.run(worker.work(options, settings))
    except (BadSetting, OSError, Rejected, ValueError) as error:
        raise click.ClickException(str(error)) from error
