"""The commands on the cluster's nodes."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING

import click

from vulcan.cli import servers, tables
from vulcan.cli.groups import Group
from vulcan.cli.log_access import run_on_log
from vulcan.cli.options import AS_JSON
from vulcan.cli.printing import progress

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
    with servers.connect() as client:
        rows = client.nodes()
        if not as_json:
            # A table has room only for the backends' names.
            for node in rows:
                node["backends"] = [backend["name"] for backend in node["backends"]]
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

    run_on_log(work, changes=True)


@click.command()
@click.argument("node_id", metavar="NODE")
def drain(node_id: str) -> None:
    """Have NODE take no more work until it is restarted, and wait until what it runs has finished."""

    async def work(_: "Settings", log: "Log") -> None:
        import asyncio

        from vulcan_events.log.dispatch import Drain, RollCall, TakenAttempt

        alive = [node.id for node in await log.current_nodes() if node.is_alive(datetime.now(UTC))]
        if node_id not in alive:
            raise click.ClickException(f"no live node is named {node_id!r}; valid: {', '.join(alive) or 'none'}")
        if not await log.dispatch.ask(node_id, Drain(), bool, timeout_s=5):
            raise click.ClickException(f"{node_id} does not answer")
        while assignments := await log.dispatch.ask(node_id, RollCall(), list[TakenAttempt]):
            progress(f"{len(assignments)} still running")
            await asyncio.sleep(1)
        # An empty list means that the node is idle, and None that it did not answer.
        if assignments is None:
            raise click.ClickException(f"{node_id} stopped answering")
        click.echo(f"{node_id} is drained")

    run_on_log(work)


COMMANDS = (nodes, drain)
