"""The commands on the cluster's nodes."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING

import click

from vulcan.cli import reaching, tables
from vulcan.cli.operating import on_log, progress
from vulcan.cli.style import AS_JSON, Group

if TYPE_CHECKING:
    from vulcan.server.settings import Settings
    from vulcan_events.log import Log


@click.group(cls=Group, invoke_without_command=True)
@AS_JSON
@click.pass_context
def nodes(context: click.Context, as_json: bool) -> None:
    """List the executors and workers, or forget one."""
    if context.invoked_subcommand:
        return
    with reaching.client() as client:
        rows = client.nodes()
        if not as_json:
            rows = [node | {"backends": [each["name"] for each in node["backends"]]} for node in rows]
        columns = "id status role host=hostname slots=max_concurrency cpus mem_mb backends environments"
        tables.show_list(rows, columns, as_json=as_json, empty="There are no nodes.")


@nodes.command()
@click.argument("node_id", metavar="ID")
def forget(node_id: str) -> None:
    """Remove a node that is gone for good. Waiting workloads that only it could run then fail."""

    async def work(_: "Settings", log: "Log") -> None:
        await log.nodes.refresh()
        if node_id not in log.nodes.known:
            raise click.ClickException(f"no node has the id {node_id!r}; see `vulcan nodes`")
        if not await log.nodes.forget(node_id, silent_since=datetime.now(UTC)):
            raise click.ClickException(f"{node_id} is alive. Stop it, or wait until its lease has run out")
        click.echo(f"{node_id} is forgotten")

    on_log(work, changes=True)


@click.command()
@click.argument("node_id", metavar="NODE")
def drain(node_id: str) -> None:
    """Have NODE take no more work until it is restarted, and wait until what it runs has finished."""

    async def work(_: "Settings", log: "Log") -> None:
        import asyncio

        from vulcan_events.log.dispatch import Drain, Held, RollCall

        alive = [node.id for node in await log.current_nodes() if node.is_alive(datetime.now(UTC))]
        if node_id not in alive:
            raise click.ClickException(f"no live node is named {node_id!r}; valid: {', '.join(alive) or 'none'}")
        if not await log.dispatch.ask(node_id, Drain(), bool, timeout_s=5):
            raise click.ClickException(f"{node_id} does not answer")
        while held := await log.dispatch.ask(node_id, RollCall(), list[Held]):
            progress(f"{len(held)} still running")
            await asyncio.sleep(1)
        if held is None:
            raise click.ClickException(f"{node_id} stopped answering")
        click.echo(f"{node_id} is drained")

    on_log(work)


COMMANDS = (nodes, drain)
