"""The list of workflows."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import msgspec

from vulcan_events import workflow
from vulcan_events.envelope import Recorded
from vulcan_events.workflow import facts
from vulcan_projections.changes import Topic
from vulcan_projections.database import Database, Write

_ADD = "INSERT INTO workflows VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING"
_CHANGE = "UPDATE workflows SET header = $3 WHERE id = $1 AND tenant = $2 AND header IS NOT NULL"
_OF_TENANT = "SELECT id, created_at, header FROM workflows WHERE tenant = $1 AND header IS NOT NULL ORDER BY id"
_COUNT = "SELECT COUNT(*) FROM workflows WHERE tenant = $1 AND header IS NOT NULL"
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
        rows = await self._database.fetch(_OF_TENANT, tenant)
        return [
            Listed(id_, datetime.fromisoformat(at), msgspec.json.decode(header, type=facts.Header))
            for id_, at, header in rows
        ]

    async def count(self, tenant: str) -> int:
        return int((await self._database.fetch(_COUNT, tenant))[0][0])

    async def last_id(self) -> int:
        return int((await self._database.fetch(_LAST))[0][0])
