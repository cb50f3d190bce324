"""Builds the views afresh beside the ones in use, and swaps them in one transaction.

A second set of tables is made, with the prefix `next_`, and a projector of its own fills them from the start of the
log. Servers meanwhile go on with the tables in use. Once the new ones have caught up, one transaction renames those in
use to `old_` and the new ones into their place. If the servers' projector has got ahead in that moment, the
transaction fails, and is tried again.

Both sets are in the same file or schema, so that the swap is only renames, however large the views are. Copying from a
second SQLite file would lock the servers' projector out for as long as the copy takes, and a second Postgres schema
would need a privilege that Vulcan's role may lack.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from vulcan_events.log import Log
from vulcan_projections import schema
from vulcan_projections.database import UNBOUNDED, Database, PrefixedTables, ViewsUnavailable, Write, WrongDatabase
from vulcan_projections.projector import Projector
from vulcan_projections.views import Views, adopt, require_not_ahead

# It is told how many events have been applied, and how many there are in all.
Progress = Callable[[int, int], None]

_NEXT = "next_"
_OLD = "old_"
# A commit needs a guard that changes a row. This one always does.
_NO_GUARD = "UPDATE migrations SET version = version"
# It runs after the renames, and breaks NOT NULL if the earlier views had got further. That undoes the swap, so that no
# reader sees the views go back.
_FAIL_IF_BEHIND = f"""
    UPDATE checkpoints SET sequence = NULL
    WHERE EXISTS (
        SELECT 1 FROM {_OLD}checkpoints earlier
        WHERE earlier.stream = checkpoints.stream AND earlier.sequence > checkpoints.sequence
    )
"""
_PROGRESS_INTERVAL_S = 0.5
_SWAP_ATTEMPTS = 600
_SWAP_RETRY_S = 0.05


async def rebuild(log: Log, database: Database, progress: Progress | None = None, *, keep_as: str = "") -> None:
    """Replace the views with ones that are built from the whole log. One rebuild at a time may run on a database.

    With `keep_as`, the earlier tables are not dropped, and get that prefix.
    """
    # Views that are ahead of a damaged log are the last copy of what it has lost.
    with suppress(WrongDatabase):
        await require_not_ahead(database, log)
    tables, create_next_tables = schema.with_prefix(_NEXT)
    await _drop_leftovers(database, tables)
    await _run(database, create_next_tables)
    next_views = await _open_next_views(log, database)
    await _Swap(log, database, next_views, tables, progress).fill_and_swap()
    for table in tables:
        if keep_as:
            await _run(database, [f"ALTER TABLE {_OLD}{table} RENAME TO {keep_as}_{table}"])
        else:
            await _run(database, [f"DROP TABLE {_OLD}{table}"])


async def _drop_leftovers(database: Database, tables: list[str]) -> None:
    """Drop the tables that an interrupted rebuild has left."""
    await _run(database, [f"DROP TABLE IF EXISTS {prefix}{table}" for prefix in (_NEXT, _OLD) for table in tables])


async def _open_next_views(log: Log, database: Database) -> Views:
    views = await adopt(PrefixedTables(database, _NEXT), log)
    # The projector then never waits for a fuller batch.
    views.events_applied.want(UNBOUNDED)
    # Output that has expired will never arrive.
    first_retained = (await log.output.stream.info()).first_sequence
    if first_retained > 1:
        await views.output_applied.advance(0, first_retained - 1, ())
    return views


class _Swap:
    """The part of a rebuild during which its own projector runs."""

    def __init__(
        self, log: Log, database: Database, next_views: Views, tables: list[str], progress: Progress | None
    ) -> None:
        self._log = log
        self._database = database
        self._next_views = next_views
        self._tables = tables
        self._progress = progress

    async def fill_and_swap(self) -> None:
        """Project the log into the next tables, until they have taken the place of those in use."""
        projector = Projector(self._log, self._next_views)
        tasks = [
            asyncio.create_task(projector.project_events()),
            asyncio.create_task(projector.project_output()),
            asyncio.create_task(self._swap_when_caught_up()),
        ]
        try:
            # The projector ends only by failing.
            ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            ended.pop().result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _swap_when_caught_up(self) -> None:
        statements = await self._statements()
        for attempt in range(1, _SWAP_ATTEMPTS + 1):
            await self._catch_up()
            try:
                await _run(self._database, statements)
                return
            except ViewsUnavailable:
                if attempt == _SWAP_ATTEMPTS:
                    raise
                await asyncio.sleep(_SWAP_RETRY_S)

    async def _statements(self) -> list[str]:
        statements = [f"ALTER TABLE {table} RENAME TO {_OLD}{table}" for table in self._tables]
        statements += [f"ALTER TABLE {_NEXT}{table} RENAME TO {table}" for table in self._tables]
        # Views of another log, or of one that was since restored, have no readers to protect.
        with suppress(WrongDatabase):
            await adopt(self._database, self._log)
            statements.append(_FAIL_IF_BEHIND)
        return statements

    async def _catch_up(self) -> None:
        """Wait until the next views hold all that is in the log now."""
        events_head = await self._log.events.head()
        output_head = await self._log.output.head()
        events_applied = self._next_views.events_applied
        reaching = asyncio.gather(events_applied.reach(events_head), self._next_views.output_applied.reach(output_head))
        while not reaching.done():
            await asyncio.wait([reaching], timeout=_PROGRESS_INTERVAL_S)
            if self._progress:
                self._progress(min(events_applied.sequence, events_head), events_head)
        reaching.result()


async def _run(database: Database, statements: list[str]) -> None:
    """Run statements that have no parameters, in one transaction."""
    await database.commit(_NO_GUARD, (), [Write(statement, [()]) for statement in statements])
