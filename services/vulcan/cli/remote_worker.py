"""`vulcan agent`: the command that starts a remote worker."""

import os
import socket
from pathlib import Path

import click

_MAX_PORT = 65535
_MAX_HOST_NAME_CHARACTERS = 40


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
        settings = Settings.load()
        # Making a router checks the settings on routing, so that a bad one is reported before any job is taken.
        Router(settings)
        metrics = _parse_metrics_address(metrics_addr)
        allowed = AllowedHosts(listed(",".join(hosts)))
        options = worker.Options(
            address=Address.of(url),
            name=name or _default_name(),
            concurrency=concurrency,
            types=types,
            allowed=allowed,
            known_hosts=known_hosts.expanduser(),
            metrics=metrics,
            grace_s=grace,
        )
        logs.configure(settings.log_level, settings.log_format)
        uvloop.run(worker.work(options, settings))
    except (BadSetting, OSError, Rejected, ValueError) as error:
        raise click.ClickException(str(error)) from error


def _parse_metrics_address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not port.isdecimal() or int(port) > _MAX_PORT:
        raise ValueError("--metrics-addr must be HOST:PORT")
    return host.strip("[]") or "127.0.0.1", int(port)


def _default_name() -> str:
    """Return the host's short name with a random part, so that two workers on one host differ."""
    short_name, _, _ = socket.gethostname().partition(".")
    return f"{short_name[:_MAX_HOST_NAME_CHARACTERS]}-{os.urandom(3).hex()}"
