"""Builds the views afresh beside the ones in use, and swaps them in one transaction."""

import asyncio
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress

from vulcan_events.log import Log
from vulcan_projections.database import Database, Row, ViewsUnavailable, Write, WrongDatabase, migrations_after
from vulcan_projections.projector import Projector
from vulcan_projections.views import Views, adopt, require_not_ahead

_TABLES = (
    "checkpoints",
    "workloads",
    "workload_labels",
    "workload_counts",
    "output_chunks",
    "listings",
    "remote_queue",
    "workflows",
    "activity",
    "omissions",
)
# `workloads` is a column's name too.
_TABLE = re.compile(rf"\b((?:FROM|INTO|UPDATE|JOIN|TABLE|ON) )({'|'.join(_TABLES)})\b|\b({'|'.join(_TABLES)})(?=\.)")
_ALWAYS = "UPDATE migrations SET version = version"
# Fails, on NOT NULL, where the views in use are further on: a reader must never see them go back.
_REFUSE_IF_BEHIND = """
    UPDATE checkpoints SET sequence = NULL WHERE EXISTS (
        SELECT 1 FROM old_checkpoints used
        WHERE used.stream = checkpoints.stream AND used.sequence > checkpoints.sequence
    )
"""
_PROGRESS_S = 0.5
_SWAP_ATTEMPTS = 600


def _next(sql: str) -> str:
    return _TABLE.sub(lambda found: f"{found[1] or ''}next_{found[2] or found[3]}", sql)


class _Beside:
    """The same database, with the next_ tables in place of the real ones."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def fetch(self, sql: str, *parameters: object) -> Sequence[Row]:
        return await self._database.fetch(_next(sql), *parameters)

    async def commit(self, guard: str, parameters: Row, writes: Sequence[Write]) -> bool:
        return await self._database.commit(_next(guard), parameters, [Write(_next(sql), rows) for sql, rows in writes])

    async def close(self) -> None:
        pass


async def rebuild(log: Log, database: Database, progress: Callable[[int, int], None], *, keep_as: str = "") -> None:
    """Replace the views with ones that are built from the whole log. One rebuild at a time may run on a database.

    `progress` gets the events applied and the events in all. With `keep_as`, the earlier tables are not dropped, and
    get that prefix.
    """
    # Views that are ahead of a damaged log are the last copy of what it has lost.
    with suppress(WrongDatabase):
        await require_not_ahead(database, log)
    await _run(database, [f"DROP TABLE IF EXISTS {age}_{table}" for age in ("next", "old") for table in _TABLES])
    await _run(database, _schema())
    views = await adopt(_Beside(database), log)
    views.events_applied.want(2**62)
    # Output that has expired will never arrive.
    if (first := (await log.output.stream.info()).first_sequence) > 1:
        await views.output_applied.advance(0, first - 1, ())
    projector = Projector(log, views)
    tasks = [asyncio.create_task(work) for work in (projector.project_events(), projector.project_output())]
    tasks.append(asyncio.create_task(_catch_up_and_swap(log, database, views, progress)))
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    for table in _TABLES:
        ending = f"ALTER TABLE old_{table} RENAME TO {keep_as}_{table}" if keep_as else f"DROP TABLE old_{table}"
        await _run(database, [ending])


async def _catch_up_and_swap(log: Log, database: Database, views: Views, progress: Callable[[int, int], None]) -> None:
    renames = [(name, f"old_{name}") for name in _TABLES] + [(f"next_{name}", name) for name in _TABLES]
    swap = [Write(f"ALTER TABLE {old} RENAME TO {new}", [()]) for old, new in renames]
    # Views of another log, or of one that was since restored, have no readers to protect.
    with suppress(WrongDatabase):
        await adopt(database, log)
        swap.append(Write(_REFUSE_IF_BEHIND, [()]))
    for attempt in range(_SWAP_ATTEMPTS):
        head, output_head = await log.events.head(), await log.output.head()
        reaching = asyncio.gather(views.events_applied.reach(head), views.output_applied.reach(output_head))
        while not (await asyncio.wait([reaching], timeout=_PROGRESS_S))[0]:
            progress(min(head, views.events_applied.sequence), head)
        reaching.result()
        progress(head, head)
        try:
            await database.commit(_ALWAYS, (), swap)
            return
        except ViewsUnavailable:
            if attempt == _SWAP_ATTEMPTS - 1:
                raise
            await asyncio.sleep(0.05)


def _schema() -> list[str]:
    # An index keeps its name when its table is renamed, so each generation needs its own.
    text = re.sub(r"(INDEX \w+)", rf"\1_{os.urandom(3).hex()}", re.sub(r"--.*", "", "".join(migrations_after(0))))
    return [renamed for statement in text.split(";") if (renamed := _next(statement)) != statement]


async def _run(database: Database, statements: list[str]) -> None:
    await database.commit(_ALWAYS, (), [Write(statement, [()]) for statement in statements])
