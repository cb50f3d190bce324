"""The commands on the log itself: events, audit, projections, backup, restore and repair."""

import os
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from vulcan.cli.groups import Group
from vulcan.cli.log_access import operator_origin, run_on_log, run_on_nats, run_with_settings
from vulcan.cli.printing import progress, say
from vulcan.text.escaping import printable_json

if TYPE_CHECKING:
    from vulcan.server.settings import Settings
    from vulcan_events.envelope import Event
    from vulcan_events.log import Log
    from vulcan_events.log.connection import Connection
    from vulcan_projections.audit import Audit

# No event will ever have this sequence, so a replay up to it goes on without end.
_ENDLESS = 2**63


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

    def is_wanted(event: "Event") -> bool:
        return (
            tenant in (None, event.tenant)
            and kind in (None, event.kind)
            and aggregate in (None, event.aggregate)
            and (not types or event.type in types)
        )

    async def work(_: "Settings", log: "Log") -> None:
        from contextlib import aclosing

        import msgspec

        from vulcan_events.envelope import NumberedEvent, known_types

        unknown = set(types) - set(known_types())
        if unknown:
            raise click.UsageError(f"unknown type {min(unknown)!r}; valid: {', '.join(known_types())}")
        head = await log.events.head()
        # A replay starts after a sequence that exists, so it may bring events from before `first`.
        after = min(head, max(0, first - 1))
        last = _ENDLESS if follow else head
        async with aclosing(log.events.replay(after, last)) as batches:
            async for batch in batches:
                for recorded in batch.events:
                    if recorded.sequence >= first and is_wanted(recorded.event):
                        line = printable_json(msgspec.json.encode(NumberedEvent.of(recorded)))
                        sys.stdout.buffer.write(line + b"\n")
                sys.stdout.flush()

    run_on_log(work, even_if_damaged=True)


@click.group(cls=Group)
def audit() -> None:
    """Look at histories, and check them."""


def _parse_time(_context: click.Context, _option: click.Parameter, text: str | None) -> datetime | None:
    if not text:
        return None
    try:
        instant = datetime.fromisoformat(text)
    except ValueError:
        raise click.BadParameter("expected a time such as 2026-01-02T03:04:05Z") from None
    return instant.replace(tzinfo=instant.tzinfo or UTC)


@audit.command()
@click.argument("aggregate", metavar="ID")
@click.option("--at", callback=_parse_time, metavar="TIME", help="As it was then. UTC unless the time says otherwise.")
def show(aggregate: str, at: datetime | None) -> None:
    """Print the events of a workload, or anything else with an id, and the state that they add up to, as JSON."""

    async def work(_: "Settings", log: "Log") -> None:
        import msgspec

        from vulcan_events.envelope import NumberedEvent
        from vulcan_events.kinds import KINDS
        from vulcan_events.log.aggregates import Aggregates

        kind_name, tenant = await log.events.locate(aggregate)
        kind = KINDS.get(kind_name)
        if kind is None:
            raise click.ClickException(f"{aggregate} is a {kind_name}, which this release does not know")
        history = await Aggregates(log.events.stream, kind).history(tenant, aggregate)
        state = None
        applied = []
        for recorded in history:
            if at is not None and recorded.event.time > at:
                break
            state = kind.apply(state, recorded.event)
            applied.append(NumberedEvent.of(recorded))
        if state is None:
            raise click.ClickException(f"{aggregate} did not exist at that time")
        # The hook is for a workflow's state, which msgspec cannot encode by itself.
        encoded = msgspec.json.encode({"state": state, "events": applied}, enc_hook=lambda value: value.as_plain())
        click.echo(printable_json(msgspec.json.format(encoded)))

    run_on_log(work, even_if_damaged=True)


@audit.command()
def verify() -> None:
    """Check that every history is legal and that the views equal the log. Exits with 1 if not."""

    async def work(settings: "Settings", log: "Log") -> int:
        from vulcan_projections.audit import Audit
        from vulcan_projections.views import open_views

        if not (settings.database_url or os.path.exists(settings.db_path)):
            raise click.ClickException(f"there is no database at {settings.db_path}; see `vulcan projections rebuild`")
        async with open_views(log, database_url=settings.database_url, path=settings.db_path) as views:
            check = Audit(log, views)
            problems = 0
            async for finding in check.findings():
                problems += 1
                say(finding)
        click.echo(_summary(check, problems))
        return problems

    problems = run_on_log(work)
    sys.exit(1 if problems else 0)


def _summary(check: "Audit", problems: int) -> str:
    """Return the last line of `audit verify`, which says what was checked and what could not be."""
    counts = f"{check.events} events, {check.workloads} workloads, {check.chunks} chunks"
    parts = [f"{problems or 'no'} problems in {counts}"]
    if check.unprojected:
        parts.append(f"the last {check.unprojected} events are not in the views yet")
    if check.unknown:
        parts.append(f"{check.unknown} events are of types that this release does not know")
    if check.lost:
        parts.append(f"repairs record {check.lost} lost events, which left {check.orphaned} without effect")
    return "; ".join(parts)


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

    run_on_log(work)


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
def backup(file: Path) -> None:
    """Save the log, output and blobs to FILE. The server may be running."""

    async def work(_: "Settings", log: "Log") -> None:
        from vulcan_events.log.backup import back_up

        await back_up(log.client, file, progress)

    run_on_log(work, even_if_damaged=True)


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

    run_on_nats(work, create=True)


@click.command()
def repair() -> None:
    """Salvage a damaged log, and list what is lost. Stop every server first."""

    async def work(settings: "Settings") -> None:
        from vulcan.server.repair import repair

        await repair(settings, operator_origin(), say)

    run_with_settings(work)


COMMANDS = (events, audit, projections, backup, restore, repair)
