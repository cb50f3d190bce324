"""The list of workflows."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from datetime import datetime
from typing import NamedTuple

import msgspec

from vulcan_events import workflow
from vulcan_events.envelope import Recorded
from vulcan_events.workflow import facts
from vulcan_projections.changes import Topic
from vulcan_projections.database import Database, Row, Write

_ADD = "INSERT INTO workflows VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING"
_CHANGE = "UPDATE workflows SET header = $3 WHERE id = $1 AND tenant = $2 AND header IS NOT NULL"
_OF_TENANT = "SELECT id, created_at, header FROM workflows WHERE tenant = $1 AND header IS NOT NULL ORDER BY id"
# It must be the very condition of the index `workflows_shown`, so that no header is read to test it.
_IS_SHOWN = """header IS NOT NULL AND header NOT LIKE '%"is_hidden":true}'"""
_COUNT = f"SELECT COUNT(*) FROM workflows WHERE tenant = $1 AND {_IS_SHOWN}"
_IDS = f"SELECT id FROM workflows WHERE tenant = $1 AND {_IS_SHOWN} ORDER BY id"
# A header may take 200 kB.
_HEADERS_AT_ONCE = 20
_SOME = f"""
    SELECT id, created_at, header FROM workflows
    WHERE id IN ({", ".join(f"${number + 1}" for number in range(_HEADERS_AT_ONCE))}) AND header IS NOT NULL
"""
_LAST = "SELECT COALESCE(MAX(id), 0) FROM workflows"


class Listed(NamedTuple):
    id: int
    created_at: datetime
    header: facts.Header


class _WithHeader(msgspec.Struct):
    header: facts.Header | None = None


def header_topic(workflow_id: object) -> str:
    return f"{workflow_id}:header"


def headers_changed(batch: Sequence[Recorded]) -> set[Topic]:
    """So that waiting for the end of a run wakes for none of its jobs."""
    events = (each.event for each in batch if each.event.kind == workflow.KIND.name)
    return {
        (e.tenant, header_topic(e.aggregate))
        for e in events
        if e.type == facts.Deleted.type or bytes(memoryview(e.data)[:9]) == b'{"header"'
    }


def project(batch: Sequence[Recorded]) -> list[Write]:
    added, changed = list[tuple[object, ...]](), list[tuple[object, ...]]()
    for event in (each.event for each in batch if each.event.kind == workflow.KIND.name):
        try:
            # The rest of the event may be large, and is passed over.
            workflow_id, header = int(event.aggregate[:18]), msgspec.json.decode(event.data, type=_WithHeader).header
        except (ValueError, RecursionError):
            continue
        encoded = msgspec.json.encode(header).decode() if header else None
        if event.type == facts.Created.type and header:
            added.append((workflow_id, event.tenant, event.time.isoformat(), encoded))
        elif header or event.type == facts.Deleted.type:
            changed.append((workflow_id, event.tenant, encoded))
    return [Write(_ADD, added), Write(_CHANGE, changed)]


class WorkflowsView:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def of(self, tenant: str) -> list[Listed]:
        """Return every workflow of a tenant at once, with those that are hidden."""
        return [_listed(row) for row in await self._database.fetch(_OF_TENANT, tenant)]

    async def ids(self, tenant: str) -> list[int]:
        """Return the ids of the tenant's workflows that can be seen, oldest first."""
        return [row[0] for row in await self._database.fetch(_IDS, tenant)]

    async def with_ids(self, ids: Sequence[int]) -> AsyncGenerator[Listed, None]:
        """Yield those of the workflows that still exist, in the order of `ids`. It reads a few at a time."""
        for start in range(0, len(ids), _HEADERS_AT_ONCE):
            some = ids[start : start + _HEADERS_AT_ONCE]
            padding = [0] * (_HEADERS_AT_ONCE - len(some))
            rows = {row[0]: row for row in await self._database.fetch(_SOME, *some, *padding)}
            for workflow_id in filter(rows.__contains__, some):
                yield _listed(rows[workflow_id])
            # SQLite never makes its caller wait.
            await asyncio.sleep(0)

    async def count(self, tenant: str) -> int:
        """Return how many of the tenant's workflows can be seen."""
        return int((await self._database.fetch(_COUNT, tenant))[0][0])

    async def last_id(self) -> int:
        return int((await self._database.fetch(_LAST))[0][0])


def _listed(row: Row) -> Listed:
    workflow_id, created_at, header = row
    return Listed(workflow_id, datetime.fromisoformat(created_at), msgspec.json.decode(header, type=facts.Header))
