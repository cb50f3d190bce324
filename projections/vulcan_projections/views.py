"""Opens a database, checks that it belongs to the log, and puts all of its views together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from ulid import ULID

from vulcan_events.log import Log, integrity
from vulcan_events.log.errors import LogDamaged
from vulcan_events.log.stream import Stream
from vulcan_projections import listings
from vulcan_projections.activity import ActivityView
from vulcan_projections.changes import Changes
from vulcan_projections.checkpoints import Checkpoint
from vulcan_projections.database import Database, ViewsUnavailable, WrongDatabase
from vulcan_projections.omissions import OmissionsView
from vulcan_projections.output import OutputView
from vulcan_projections.remote_queue import RemoteQueue
from vulcan_projections.sqlite import SQLite
from vulcan_projections.stats import StatsView
from vulcan_projections.workflows import WorkflowsView
from vulcan_projections.workloads import WorkloadsView

CATCH_UP_TIMEOUT_S = 5

_SET_IDENTITY_ONCE = "INSERT INTO identity (only_row, id) VALUES (1, $1) ON CONFLICT DO NOTHING"
_IDENTITY = "SELECT id FROM identity"
_REACHED = "SELECT sequence FROM @checkpoints WHERE stream = $1 AND stream_id = $2"


class Views:
    """All the views of one database, with their checkpoints."""

    def __init__(self, database: Database, log: Log, identity: str) -> None:
        self.database = database
        # It names the database, so that the processes which share it can find each other.
        self.identity = identity
        self._head = log.events.head
        self.workloads = WorkloadsView(database)
        self.sandboxes = listings.sandboxes(database)
        self.services = listings.services(database)
        self.remote_queue = RemoteQueue(database)
        self.workflows = WorkflowsView(database)
        self.output = OutputView(database)
        self.stats = StatsView(database)
        self.activity = ActivityView(database)
        self.omissions = OmissionsView(database)
        self.changes = Changes()
        self.events_applied = Checkpoint(database, log.events.stream.name)
        self.output_applied = Checkpoint(database, log.output.stream.name)

    async def current(self) -> "Views":
        """Wait until the views hold every write that has been acknowledged so far, and return them."""
        await self.catch_up(await self._head())
        return self

    async def catch_up(self, sequence: int) -> None:
        """Wait until the views hold every event up to `sequence`. Raise ViewsUnavailable if that takes too long."""
        if self.events_applied.sequence >= sequence:
            return
        try:
            async with asyncio.timeout(CATCH_UP_TIMEOUT_S):
                await self.events_applied.reach(sequence)
        except TimeoutError:
            behind = sequence - self.events_applied.sequence
            raise ViewsUnavailable(f"the views are {behind} events behind the log") from None


@asynccontextmanager
async def open_views(log: Log, *, database_url: str = "", path: str = "") -> AsyncIterator[Views]:
    """Yield the views of the database that `open_database` opens."""
    async with open_database(database_url, path) as database:
        yield await adopt(database, log)


@asynccontextmanager
async def open_database(database_url: str, path: str) -> AsyncIterator[Database]:
    """Yield the Postgres database at `database_url` or, if that is empty, the SQLite database at `path`."""
    if database_url:
        # A server that uses SQLite is spared the time and memory that asyncpg takes to load.
        from vulcan_projections.postgres import Postgres

        database: Database = await Postgres.open(database_url)
    else:
        database = SQLite(path)
    try:
        yield database
    finally:
        await database.close()


async def adopt(database: Database, log: Log) -> Views:
    """Return the database's views. It must be empty, or built from this log and not ahead of it."""
    await database.commit(_SET_IDENTITY_ONCE, (str(ULID()),), ())
    [(identity,)] = await database.fetch(_IDENTITY)
    await require_not_ahead(database, log)
    views = Views(database, log, identity)
    await views.events_applied.adopt(await log.events.stream.info())
    await views.output_applied.adopt(await log.output.stream.info())
    return views


async def reached_by_views(database: Database, stream: Stream) -> int:
    """Return the last sequence of the stream that the database has applied, or 0 if it was built from another."""
    rows = await database.fetch(_REACHED, stream.name, stream.identity)
    return int(rows[0][0]) if rows else 0


async def require_not_ahead(database: Database, log: Log) -> None:
    """Raise LogDamaged if the views hold what the log has lost, or WrongDatabase if a restore explains that."""
    for stream in (log.events.stream, log.output.stream):
        reached = await reached_by_views(database, stream)
        last = (await stream.info()).last_sequence
        if reached <= last:
            continue
        problem = f"the database is ahead of the stream {stream.name}: it has reached {reached}, and the stream {last}"
        mark = await integrity.read_mark(log)
        if mark.restored:
            raise WrongDatabase(f"{problem}. The log was restored from a backup, so run `vulcan projections rebuild`")
        raise LogDamaged(f"the log has gone backwards, since {problem}. {integrity.REPAIR_ADVICE}")
