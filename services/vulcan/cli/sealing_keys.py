"""`vulcan secrets`: the commands on the keys that seal secrets."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from vulcan.cli import tables
from vulcan.cli.groups import Group
from vulcan.cli.log_access import run_on_log
from vulcan.cli.options import AS_JSON
from vulcan.cli.printing import progress

if TYPE_CHECKING:
    from vulcan.secrets.sealing import SealingKeys
    from vulcan.server.settings import Settings
    from vulcan_events.log import Log


@click.group(cls=Group)
@click.pass_context
def secrets(context: click.Context) -> None:
    """The keys that seal secrets, in VULCAN_SECRET_KEYS_FILE."""
    context.obj = context.with_resource(_sealing_keys())


@contextmanager
def _sealing_keys() -> Iterator["SealingKeys"]:
    """Give the keys to a subcommand, and report a bad setting or file of keys as that subcommand's error."""
    from vulcan.secrets.sealing import SealingKeys
    from vulcan.server.settings import BadSetting, Settings

    try:
        sealing = SealingKeys(Settings.load().secret_keys_path)
        progress(f"Using the keys in {sealing.path}.")
        yield sealing
    except BadSetting as error:
        raise click.ClickException(str(error)) from error


@secrets.command("rotate")
@click.pass_obj
def rotate(sealing: "SealingKeys") -> None:
    """Add a key that seals from now on, and print its id. The older ones still open."""
    from vulcan.server import storage
    from vulcan.server.settings import Settings

    settings = Settings.load()
    # Unless the settings name the log or the file outright, this may be another folder than the server's.
    if not (settings.nats_url or os.path.isabs(settings.secret_keys_file)):
        storage.require_meant(settings)
    click.echo(sealing.rotate())


@secrets.command("list")
@AS_JSON
@click.pass_obj
def list_sealing_keys(sealing: "SealingKeys", as_json: bool) -> None:
    """Show the keys' ids."""
    newest_first = sealing.ids()
    rows = [{"id": key_id, "use": "opens"} for key_id in newest_first]
    if rows:
        rows[0]["use"] = "seals and opens"
    tables.show(rows, as_json=as_json, empty="There are no keys. The first secret makes one.")


@secrets.command("retire")
@click.argument("key_id", metavar="ID")
@click.pass_obj
def retire(sealing: "SealingKeys", key_id: str) -> None:
    """Delete an older key. What it sealed can never be opened or rerun again."""
    older = sealing.ids()[1:]
    if key_id not in older:
        raise click.ClickException(f"only a key that no longer seals can be retired: {', '.join(older) or 'none'}")

    async def require_unused(_: "Settings", log: "Log") -> None:
        from vulcan_projections.audit import unfinished

        users = [state.id for state in await unfinished(log) if state.needs.key_id == key_id]
        if users:
            raise click.ClickException(f"{len(users)} unfinished need this key, such as {users[0]}; end them first")

    run_on_log(require_unused, changes=True)
    sealing.retire(key_id)
