"""`vulcan keys`: the commands on API keys."""

import re
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, get_args

import click

from vulcan.cli import tables
from vulcan.cli.groups import Group
from vulcan.cli.log_access import operator_origin, run_on_log
from vulcan.cli.options import AS_JSON, check_tenant
from vulcan.cli.printing import progress

if TYPE_CHECKING:
    from vulcan.server.settings import Settings
    from vulcan_events.key import Scope
    from vulcan_events.log import Log

_MAX_NAME_CHARACTERS = 256
_TIME_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks"}


def _check_name(_context: click.Context, _option: click.Parameter, text: str | None) -> str | None:
    if text is not None and not (0 < len(text) <= _MAX_NAME_CHARACTERS and text.isprintable()):
        raise click.BadParameter(f"expected 1 to {_MAX_NAME_CHARACTERS} printable characters")
    return text


def _parse_expiry(_context: click.Context, _option: click.Parameter, text: str | None) -> datetime | None:
    if text is None:
        return None
    try:
        expiry = _parse_span_or_time(text)
    except (OverflowError, ValueError):
        raise click.BadParameter("expected a span such as 90d, 12h or 30m, or a time such as 2030-01-31") from None
    if expiry <= datetime.now(UTC):
        raise click.BadParameter("that time has passed")
    return expiry


def _parse_span_or_time(text: str) -> datetime:
    """Return, in UTC, the end of a span from now or an ISO time. A time without a zone is taken for UTC."""
    span = re.fullmatch(r"(?P<count>[0-9]+)(?P<unit>[smhdw])", text)
    if span:
        unit = _TIME_UNITS[span["unit"]]
        return datetime.now(UTC) + timedelta(**{unit: int(span["count"])})
    instant = datetime.fromisoformat(text)
    return instant.replace(tzinfo=instant.tzinfo or UTC).astimezone(UTC)


@click.group(cls=Group)
def keys() -> None:
    """API keys. The first one turns authentication on."""


@keys.command("create")
@click.option("--tenant", required=True, callback=check_tenant, help="Whose it is.")
@click.option(
    "--scope",
    "scopes",
    multiple=True,
    type=click.Choice(["user", "worker", "admin", "operator"]),
    help="Default: user. Only `operator` reaches beyond the tenant.",
)
@click.option("--user", callback=_check_name, help="The user within the tenant. Default: the tenant's name.")
@click.option("--name", callback=_check_name, help="A note on what it is for.")
@click.option(
    "--expires", callback=_parse_expiry, metavar="WHEN", help="A span such as 90d, or a time. Default: never."
)
def create_key(
    tenant: str, scopes: tuple[str, ...], user: str | None, name: str | None, expires: datetime | None
) -> None:
    """Make a key and print it. It cannot be shown again."""

    async def work(_: "Settings", log: "Log") -> None:
        from vulcan_events import key
        from vulcan_events.log.integrity import move_mark
        from vulcan_events.log.ttl_cache import until_known_everywhere

        new_key = key.Presented.new(tenant)
        created = key.Created(
            sha256=new_key.sha256(),
            user=user or tenant,
            scopes=_recorded_scopes(scopes),
            operator=key.OPERATOR in scopes,
            name=name or "",
            expires_at=expires,
        )
        is_first = not await log.keys.any()
        await log.keys.create(tenant, new_key.id, operator_origin(), created)
        await move_mark(log)
        if is_first:
            await until_known_everywhere()
            progress("This is the log's first key: its servers now ask for a credential, unless VULCAN_AUTH=off.")
        click.echo(new_key.text())

    run_on_log(work, create=True, changes=True)


def _recorded_scopes(asked: Collection[str]) -> tuple["Scope", ...]:
    """Return the scopes for a new key's event, sorted. The event has `operator` as `admin` and a flag of its own."""
    from vulcan_events import key

    granted = {"admin" if scope == key.OPERATOR else scope for scope in asked}
    if not granted:
        return ("user",)
    return tuple(scope for scope in sorted(get_args(key.Scope)) if scope in granted)


@keys.command("list")
@click.option("--tenant", help="Only this tenant's.")
@AS_JSON
def list_keys(tenant: str | None, as_json: bool) -> None:
    """Show the keys, without their secrets."""

    async def work(_: "Settings", log: "Log") -> None:
        all_keys = await log.keys.all()
        rows = [
            {
                "id": key.id,
                "tenant": key.tenant,
                "user": key.grant.user,
                "scopes": key.grant.all_scopes,
                "status": key.status(datetime.now(UTC)),
                "created_at": key.created_at,
                "expires_at": key.grant.expires_at,
                "name": key.grant.name,
            }
            for key in all_keys.values()
            if tenant is None or key.tenant == tenant
        ]
        tables.show(rows, as_json=as_json, empty="There are no keys.")

    run_on_log(work)


@keys.command("revoke")
@click.argument("id_or_key", metavar="ID")
def revoke_key(id_or_key: str) -> None:
    """Revoke a key, by its id or its whole text. When this returns, no server takes it."""

    async def work(_: "Settings", log: "Log") -> None:
        from vulcan_events import key
        from vulcan_events.log.integrity import move_mark
        from vulcan_events.log.ttl_cache import until_known_everywhere

        text = id_or_key.strip()
        whole_key = key.Presented.parse(text)
        key_id = whole_key.id if whole_key else text
        all_keys = await log.keys.all()
        found = next((each for each in all_keys.values() if each.id == key_id), None)
        if found is None:
            raise click.ClickException("no key has that id; see `vulcan keys list`")
        await log.keys.execute(found.tenant, found.id, operator_origin(), key.revoke)
        await move_mark(log)
        await until_known_everywhere()
        click.echo(f"{found.id} is revoked")

    run_on_log(work, changes=True)
