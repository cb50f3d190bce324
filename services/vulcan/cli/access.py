"""The commands on who may do what: keys, quotas and the keys that seal secrets."""

import os
import re
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, get_args

import click

from vulcan.cli import tables
from vulcan.cli.operating import on_log, operator, progress
from vulcan.cli.style import AS_JSON, Group

if TYPE_CHECKING:
    from vulcan.secrets.sealing import SealingKeys
    from vulcan.server.settings import Settings
    from vulcan_events.log import Log

_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks"}


def _name(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    if text is not None and not (0 < len(text) <= 256 and text.isprintable()):
        raise click.BadParameter("expected 1 to 256 printable characters")
    return text


def _tenant(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    from vulcan_events.envelope import TOKEN_PATTERN

    if text is not None and not re.match(TOKEN_PATTERN, text):
        raise click.BadParameter("expected 1 to 64 letters, digits, '_' or '-'")
    return text


def _expiry(_: click.Context, __: click.Parameter, text: str | None) -> datetime | None:
    if text is None:
        return None
    try:
        if span := re.fullmatch(r"([0-9]+)([smhdw])", text):
            instant = datetime.now(UTC) + timedelta(**{_UNITS[span[2]]: int(span[1])})
        else:
            instant = datetime.fromisoformat(text)
        instant = instant.replace(tzinfo=instant.tzinfo or UTC).astimezone(UTC)
    except (OverflowError, ValueError):
        raise click.BadParameter("expected a span such as 90d, 12h or 30m, or a time such as 2030-01-31") from None
    if instant <= datetime.now(UTC):
        raise click.BadParameter("that time has passed")
    return instant


@click.group(cls=Group)
def keys() -> None:
    """API keys. The first one turns authentication on."""


@keys.command("create")
@click.option("--tenant", required=True, callback=_tenant, help="Whose it is.")
@click.option(
    "--scope",
    "scopes",
    multiple=True,
    type=click.Choice(["user", "worker", "admin", "operator"]),
    help="Default: user. Only `operator` reaches beyond the tenant.",
)
@click.option("--user", callback=_name, help="The user within the tenant. Default: the tenant's name.")
@click.option("--name", callback=_name, help="A note on what it is for.")
@click.option("--expires", callback=_expiry, metavar="WHEN", help="A span such as 90d, or a time. Default: never.")
def create_key(
    tenant: str, scopes: tuple[str, ...], user: str | None, name: str | None, expires: datetime | None
) -> None:
    """Make a key and print it. It cannot be shown again."""

    async def work(_: "Settings", log: "Log") -> None:
        from vulcan_events import key
        from vulcan_events.log.integrity import move_mark
        from vulcan_events.log.ttl_cache import until_known_everywhere

        made = key.Presented.new(tenant)
        granted = {"admin" if scope == key.OPERATOR else scope for scope in scopes} or {"user"}
        fact = key.Created(
            sha256=made.sha256(),
            user=user or tenant,
            scopes=tuple(scope for scope in sorted(get_args(key.Scope)) if scope in granted),
            operator=key.OPERATOR in scopes,
            name=name or "",
            expires_at=expires,
        )
        is_first = not await log.keys.any()
        await log.keys.create(tenant, made.id, operator(), fact)
        await move_mark(log)
        if is_first:
            await until_known_everywhere()
            progress("This is the log's first key: its servers now ask for a credential, unless VULCAN_AUTH=off.")
        click.echo(made.text())

    on_log(work, create=True, changes=True)


@keys.command("list")
@click.option("--tenant", help="Only this tenant's.")
@AS_JSON
def list_keys(tenant: str | None, as_json: bool) -> None:
    """Show the keys, without their secrets."""

    async def work(_: "Settings", log: "Log") -> None:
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
            for key in (await log.keys.all()).values()
            if tenant in (None, key.tenant)
        ]
        tables.show(rows, as_json=as_json, empty="There are no keys.")

    on_log(work)


@keys.command("revoke")
@click.argument("given", metavar="ID")
def revoke_key(given: str) -> None:
    """Revoke a key, by its id or its whole text. When this returns, no server takes it."""

    async def work(_: "Settings", log: "Log") -> None:
        from vulcan_events import key
        from vulcan_events.log.integrity import move_mark
        from vulcan_events.log.ttl_cache import until_known_everywhere

        presented = key.Presented.parse(given.strip())
        key_id = presented.id if presented else given.strip()
        found = next((each for each in (await log.keys.all()).values() if each.id == key_id), None)
        if found is None:
            raise click.ClickException("no key has that id; see `vulcan keys list`")
        await log.keys.execute(found.tenant, found.id, operator(), key.revoke)
        await move_mark(log)
        await until_known_everywhere()
        click.echo(f"{found.id} is revoked")

    on_log(work, changes=True)


@click.group(cls=Group)
def quotas() -> None:
    """What each tenant may use."""


class _Limit(click.ParamType[int | str]):
    name = "N|default"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int | str:
        return "default" if value == "default" else int(click.IntRange(0, 2**40).convert(value, param, ctx))


@quotas.command("set")
@click.argument("tenant", callback=_tenant)
@click.option("--running", type=_Limit(), help="Workloads, sandboxes and services that run at once.")
@click.option("--queued", type=_Limit(), help="Pending workloads.")
@click.option("--cpus", type=_Limit(), help="The CPUs of all that runs.")
@click.option("--mem-mb", type=_Limit(), help="The memory limits of all that runs.")
@click.option("--requests-per-minute", type=_Limit(), help="On each API node.")
def set_quota(tenant: str, **limits: int | str | None) -> None:
    """Change some of TENANT's limits. What already runs is left running."""
    changes = {name: None if value == "default" else value for name, value in limits.items() if value is not None}
    if not changes:
        raise click.UsageError("name at least one limit")

    async def work(_: "Settings", log: "Log") -> None:
        from msgspec.structs import replace

        from vulcan_events import quota
        from vulcan_events.log.errors import Conflict
        from vulcan_events.log.ttl_cache import until_known_everywhere

        def change(before: quota.Quota) -> quota.Set:
            return quota.Set(replace(before, **changes))

        try:
            await log.quotas.create(tenant, tenant, operator(), change(quota.Quota()))
        except Conflict:
            await log.quotas.execute(tenant, tenant, operator(), change)
        await until_known_everywhere()

    on_log(work, create=True, changes=True)


@quotas.command("list")
@AS_JSON
def list_quotas(as_json: bool) -> None:
    """Show the default limits, as the tenant `*`, and those of each tenant that has its own."""

    async def work(settings: "Settings", log: "Log") -> None:
        from msgspec.structs import asdict

        defaults = settings.default_quota()
        own = {tenant: quota.over(defaults) for (tenant, _), quota in (await log.quotas.all()).items()}
        rows = [{"tenant": tenant} | asdict(quota) for tenant, quota in ({"*": defaults} | own).items()]
        tables.show(rows, as_json=as_json)

    on_log(work)


@click.group(cls=Group)
@click.pass_context
def secrets(context: click.Context) -> None:
    """The keys that seal secrets, in VULCAN_SECRET_KEYS_FILE."""
    from collections.abc import Iterator
    from contextlib import contextmanager

    from vulcan.secrets.sealing import SealingKeys
    from vulcan.server.settings import BadSetting, Settings

    @contextmanager
    def opened() -> Iterator[SealingKeys]:
        try:
            sealing = SealingKeys(Settings.load().secret_keys_path)
            progress(f"Using the keys in {sealing.path}.")
            yield sealing
        except BadSetting as error:
            raise click.ClickException(str(error)) from error

    context.obj = context.with_resource(opened())


@secrets.command("rotate")
@click.pass_obj
def rotate(sealing: "SealingKeys") -> None:
    """Add a key that seals from now on, and print its id. The older ones still open."""
    from vulcan.server import storage
    from vulcan.server.settings import Settings

    settings = Settings.load()
    if not (settings.nats_url or os.path.isabs(settings.secret_keys_file)):
        storage.require_meant(settings)
    click.echo(sealing.rotate())


@secrets.command("list")
@AS_JSON
@click.pass_obj
def list_sealing_keys(sealing: "SealingKeys", as_json: bool) -> None:
    """Show the keys' ids."""
    rows = [{"id": each, "use": "opens" if older else "seals and opens"} for older, each in enumerate(sealing.ids())]
    tables.show(rows, as_json=as_json, empty="There are no keys. The first secret makes one.")


@secrets.command("retire")
@click.argument("key_id", metavar="ID")
@click.pass_obj
def retire(sealing: "SealingKeys", key_id: str) -> None:
    """Delete an older key. What it sealed can never be opened or rerun again."""
    if key_id not in (older := sealing.ids()[1:]):
        raise click.ClickException(f"only a key that no longer seals can be retired: {', '.join(older) or 'none'}")

    async def work(_: "Settings", log: "Log") -> None:
        from vulcan_projections.audit import unfinished

        if users := [state.id for state in await unfinished(log) if state.needs.key_id == key_id]:
            raise click.ClickException(f"{len(users)} unfinished need this key, such as {users[0]}; end them first")

    on_log(work, changes=True)
    sealing.retire(key_id)


COMMANDS = (keys, quotas, secrets)
