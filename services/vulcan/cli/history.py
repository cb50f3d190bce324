"""The commands on the log itself: events, audit, projections, backup, restore and repair."""

import os
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from vulcan.cli import operating
from vulcan.cli.operating import on_log, progress
from vulcan.cli.printing import say
from vulcan.cli.style import Group
from vulcan.text.escaping import printable_json

if TYPE_CHECKING:
    from vulcan.server.settings import Settings
    from vulcan_events.log import Log
    from vulcan_events.log.connection import Connection


@click.command()
@click.option("--tenant", help="Only this tenant's.")
@click.option("--kind", help="Only this kind of aggregate, such as workload.")
@click.option("--id", "aggregate", help="Only this aggregate's.")
@click.option("--type", "types", multiple=True, help="Only this type; repeat it for several.")
@click.option("--from", "first", type=click.IntRange(0), default=1, help="The first sequence.")
@click.option("--follow", "-f", is_flag=True, help="Go on as events arrive.")
def events(
    tenant: str | None, kind: str | None, aggregate: str | None, types: tuple[str, ...], first: int, follow: bool
) -> None:
    """Print the log's events as JSON Lines."""

    async def work(_: "Settings", log: "Log") -> None:
        from contextlib import aclosing

        import msgspec

        from vulcan_events.envelope import NumberedEvent, known_types

        if unknown := set(types) - set(known_types()):
            raise click.UsageError(f"unknown type {min(unknown)!r}; valid: {', '.join(known_types())}")
        head = await log.events.head()
        async with aclosing(log.events.replay(min(head, max(0, first - 1)), 2**63 if follow else head)) as batches:
            async for batch in batches:
                for recorded in batch.events:
                    event = recorded.event
                    filters = ((tenant, event.tenant), (kind, event.kind), (aggregate, event.aggregate))
                    wanted = all(asked in (None, actual) for asked, actual in filters)
                    if wanted and recorded.sequence >= first and (not types or event.type in types):
                        sys.stdout.buffer.write(printable_json(msgspec.json.encode(NumberedEvent.of(recorded))) + b"\n")
                sys.stdout.flush()

    on_log(work, even_if_damaged=True)


@click.group(cls=Group)
def audit() -> None:
    """Look at histories, and check them."""


def _instant(_: click.Context, __: click.Parameter, text: str | None) -> datetime | None:
    try:
        instant = datetime.fromisoformat(text) if text else None
    except ValueError:
        raise click.BadParameter("expected a time such as 2026-01-02T03:04:05Z") from None
    return instant and instant.replace(tzinfo=instant.tzinfo or UTC)


@audit.command()
@click.argument("aggregate", metavar="ID")
@click.option("--at", callback=_instant, metavar="TIME", help="As it was then. UTC unless the time says otherwise.")
def show(aggregate: str, at: datetime | None) -> None:
    """Print the events of a workload, or anything else with an id, and the state that they add up to, as JSON."""

    async def work(_: "Settings", log: "Log") -> None:
        from itertools import takewhile

        import msgspec

        from vulcan_events.envelope import NumberedEvent
        from vulcan_events.kinds import KINDS
        from vulcan_events.log.events import Aggregates

        name, tenant = await log.events.locate(aggregate)
        if (kind := KINDS.get(name)) is None:
            raise click.ClickException(f"{aggregate} is a {name}, which this release does not know")
        history = await Aggregates(log.events.stream, kind).history(tenant, aggregate)
        state, shown = None, []
        for recorded in takewhile(lambda each: at is None or each.event.time <= at, history):
            state = kind.apply(state, recorded.event)
            shown.append(NumberedEvent.of(recorded))
        if state is None:
            raise click.ClickException(f"{aggregate} did not exist at that time")
        # A workflow's state is no plain value.
        whole = {"state": state, "events": shown}
        encoded = msgspec.json.encode(whole, enc_hook=lambda each: each.as_plain())
        click.echo(printable_json(msgspec.json.format(encoded)))

    on_log(work, even_if_damaged=True)


@audit.command()
def verify() -> None:
    """Check that every history is legal and that the views equal the log. Exits with 1 if not."""

    async def work(settings: "Settings", log: "Log") -> int:
        from vulcan_projections.audit import Audit
        from vulcan_projections.views import open_views

        if not (settings.database_url or os.path.exists(settings.db_path)):
            raise click.ClickException(f"there is no database at {settings.db_path}; see `vulcan projections rebuild`")
        async with open_views(log, database_url=settings.database_url, path=settings.db_path) as views:
            checked, problems = Audit(log, views), 0
            async for finding in checked.findings():
                problems += 1
                say(finding)
        counts = f"{checked.events} events, {checked.workloads} workloads, {checked.chunks} chunks"
        summary = [f"{problems or 'no'} problems in {counts}"]
        if checked.unprojected:
            summary.append(f"the last {checked.unprojected} events are not in the views yet")
        if checked.unknown:
            summary.append(f"{checked.unknown} events are of types that this release does not know")
        if checked.lost:
            summary.append(f"repairs record {checked.lost} lost events, which left {checked.orphaned} without effect")
        click.echo("; ".join(summary))
        return problems

    sys.exit(1 if on_log(work) else 0)


@click.group(cls=Group)
def projections() -> None:
    """The views in the database."""


@projections.command()
def rebuild() -> None:
    """Build the views afresh from the log, while servers go on reading the old ones."""

    async def work(settings: "Settings", log: "Log") -> None:
        import time

        from vulcan_projections.rebuild import rebuild
        from vulcan_projections.views import open_database

        if not settings.database_url:
            progress(f"Using the database {os.path.abspath(settings.db_path)}.")
        started = time.monotonic()
        async with open_database(settings.database_url, settings.db_path) as database:
            await rebuild(log, database, lambda done, total: progress(f"{done} of {total} events"))
        click.echo(f"rebuilt in {time.monotonic() - started:.2f} s")

    on_log(work)


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
def backup(file: Path) -> None:
    """Save the log, output and blobs to FILE. The server may be running."""

    async def work(_: "Settings", log: "Log") -> None:
        from vulcan_events.log.backup import back_up

        await back_up(log.client, file, progress)

    on_log(work, even_if_damaged=True)


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
def restore(file: Path) -> None:
    """Restore FILE into a new data directory or an empty NATS, before any server starts on it."""

    async def work(settings: "Settings", connection: "Connection") -> None:
        from vulcan_events.log import backup, integrity, open_log
        from vulcan_events.log.connection import connected

        async with connected(connection) as client:
            await backup.restore(client, file, settings.nats_replicas or 1, progress)
        async with open_log(connection, replicas=settings.nats_replicas) as log:
            await integrity.move_mark(log, restored=True)

    operating.connected(work, create=True)


@click.command()
def repair() -> None:
    """Salvage a damaged log, and list what is lost. Stop every server first."""

    async def work(settings: "Settings") -> None:
        from vulcan.server.repair import repair

        await repair(settings, operating.operator(), say)

    operating.with_settings(work)


COMMANDS = (events, audit, projections, backup, restore, repair)
