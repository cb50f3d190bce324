"""`vulcan service`: the commands on programs that the server keeps running."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vulcan.cli import servers, sources, tables
from vulcan.cli.groups import Group
from vulcan.cli.options import AS_JSON, FOLLOW, LIMIT, program_options
from vulcan.cli.printing import relay, say

if TYPE_CHECKING:
    from vulcan import Client

_ID = click.argument("service_id", metavar="ID")


@click.group(cls=Group)
def service() -> None:
    """Code that is kept running."""


@service.command()
@_ID
@click.argument("path", type=click.Path(exists=True, allow_dash=True, path_type=Path))
@click.argument("args", nargs=-1)
@program_options
@click.option("--port", type=int, help="Where it listens.")
@AS_JSON
def deploy(service_id: str, path: Path, as_json: bool, **options: Any) -> None:
    """Deploy a file or a folder, in place of a service with this id."""
    from vulcan import NotFound

    with servers.connect() as client:
        program = sources.read_program(path, **options)
        try:
            deployed = client.services.deploy(service_id, replace=True, **program)
        except NotFound:
            deployed = client.services.deploy(service_id, **program)
        if as_json:
            tables.show_json(deployed)
        elif deployed.port:
            shown, note = _url_to_show(client, service_id)
            say(f"Deployed version {deployed.version}, at {shown}")
            say(note, err=True)
        else:
            say(f"Deployed version {deployed.version}")


def _url_to_show(client: "Client", service_id: str) -> tuple[str, str]:
    """Return the best URL that the server gives for a service, and a sentence on who can use it."""
    from vulcan import ApiError

    try:
        signed = client.services.url(service_id)
    except ApiError as error:
        plain = f"{client.url}/services/{service_id}/proxy/"
        return plain, f"That URL needs a credential or X-Tenant-ID. There is none for a browser: {error}"
    return signed, f"Anyone can open that URL for an hour. `vulcan service url {service_id}` gives a new one."


@service.command()
@_ID
@click.option("--expires-in", "expires_in_s", type=int, metavar="SECONDS", help="How long it works. Default: 3600.")
def url(service_id: str, expires_in_s: int | None) -> None:
    """Print a URL that opens its port in a browser."""
    with servers.connect() as client:
        say(client.services.url(service_id, expires_in_s=expires_in_s))


@service.command("list")
@LIMIT
@AS_JSON
def list_services(limit: int, as_json: bool) -> None:
    """List services, newest first."""
    with servers.connect() as client:
        columns = "id=service_id status format version restarts port updated=updated_at error"
        found = client.services.list(limit=limit)
        tables.show_list(found, columns, as_json=as_json, empty="There are no services.")


@service.command()
@_ID
@AS_JSON
def show(service_id: str, as_json: bool) -> None:
    """Show a service."""
    with servers.connect() as client:
        tables.show_one(client.services.get(service_id), as_json=as_json)


@service.command()
@_ID
@FOLLOW
def logs(service_id: str, follow: bool) -> None:
    """Print a service's latest lines."""
    from vulcan import Output

    with servers.connect() as client:
        lines = client.services.logs(service_id, follow=follow)
        relay(Output("stdout", f"{line}\n".encode()) for line in lines)


@service.command()
@_ID
@click.option("--grace", "grace_s", type=float, metavar="SECONDS", help="Between SIGTERM and the kill. Default: 5.")
@click.option("--force", is_flag=True, help="Kill it at once.")
def remove(service_id: str, grace_s: float | None, force: bool) -> None:
    """Stop a service, and free its id."""
    with servers.connect() as client:
        client.services.delete(service_id, grace_s=grace_s, force=force)
