"""`vulcan quotas`: the commands on what each tenant may use."""

from typing import TYPE_CHECKING, Any

import click

from vulcan.cli import tables
from vulcan.cli.groups import Group
from vulcan.cli.log_access import operator_origin, run_on_log
from vulcan.cli.options import AS_JSON, check_tenant

if TYPE_CHECKING:
    from vulcan.server.settings import Settings
    from vulcan_events.log import Log

_DEFAULT = "default"
_MAX_LIMIT = 2**40


class _Limit(click.ParamType[int | str]):
    """A number, or the word `default`, which takes away the tenant's own limit."""

    name = "N|default"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int | str:
        if value == _DEFAULT:
            return _DEFAULT
        return int(click.IntRange(0, _MAX_LIMIT).convert(value, param, ctx))


@click.group(cls=Group)
def quotas() -> None:
    """What each tenant may use."""


@quotas.command("set")
@click.argument("tenant", callback=check_tenant)
@click.option("--running", type=_Limit(), help="Workloads, sandboxes and services that run at once.")
@click.option("--queued", type=_Limit(), help="Pending workloads.")
@click.option("--cpus", type=_Limit(), help="The CPUs of all that runs.")
@click.option("--mem-mb", type=_Limit(), help="The memory limits of all that runs.")
@click.option("--requests-per-minute", type=_Limit(), help="On each API node.")
def set_quota(tenant: str, **limits: int | str | None) -> None:
    """Change some of TENANT's limits. What already runs is left running."""
    given = {name: value for name, value in limits.items() if value is not None}
    if not given:
        raise click.UsageError("name at least one limit")
    # In a quota, None stands for the default.
    changes = {name: None if value == _DEFAULT else value for name, value in given.items()}

    async def work(_: "Settings", log: "Log") -> None:
        from msgspec.structs import replace

        from vulcan_events import quota
        from vulcan_events.log.errors import Conflict
        from vulcan_events.log.ttl_cache import until_known_everywhere

        def change(before: quota.Quota) -> quota.Set:
            return quota.Set(replace(before, **changes))

        try:
            await log.quotas.create(tenant, tenant, operator_origin(), change(quota.Quota()))
        except Conflict:
            # The tenant has a quota already.
            await log.quotas.execute(tenant, tenant, operator_origin(), change)
        await until_known_everywhere()

    run_on_log(work, create=True, changes=True)


@quotas.command("list")
@AS_JSON
def list_quotas(as_json: bool) -> None:
    """Show the default limits, as the tenant `*`, and those of each tenant that has its own."""

    async def work(settings: "Settings", log: "Log") -> None:
        from msgspec.structs import asdict

        defaults = settings.default_quota()
        rows = [{"tenant": "*", **asdict(defaults)}]
        own_quotas = await log.quotas.all()
        for (tenant, _), quota in own_quotas.items():
            rows.append({"tenant": tenant, **asdict(quota.over(defaults))})
        tables.show(rows, as_json=as_json)

    run_on_log(work)
