"""The list of workflows. It holds only their headers: jobs and records are folded from the log when they are used."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from datetime import datetime
from typing import NamedTuple

import msgspec
from msgspec import Struct

from vulcan_events import workflow
from vulcan_events.envelope import Event, Recorded
from vulcan_events.workflow import facts
from vulcan_projections.changes import Topic
from vulcan_projections.database import Database, Row, Write, fetch_number, placeholders

# A header may take 200 kB.
_HEADERS_AT_ONCE = 20
# An id of this many digits always fits a BIGINT, so no event can make a write fail.
_MAX_ID_DIGITS = 18
# No workflow has this id.
_NO_ID = 0

# The row of a deleted workflow stays, with a NULL header, so that its id is not given out again.
_ADD = "INSERT INTO @workflows (id, tenant, created_at, header) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING"
_CHANGE = "UPDATE @workflows SET header = $3 WHERE id = $1 AND tenant = $2 AND header IS NOT NULL"
_OF_TENANT = "SELECT id, created_at, header FROM @workflows WHERE tenant = $1 AND header IS NOT NULL ORDER BY id"
# It must be the very condition of the index `workflows_shown`, so that no header is read to test it.
_IS_SHOWN = """header IS NOT NULL AND header NOT LIKE '%"is_hidden":true}'"""
_COUNT_SHOWN = f"SELECT COUNT(*) FROM @workflows WHERE tenant = $1 AND {_IS_SHOWN}"
_SHOWN_IDS = f"SELECT id FROM @workflows WHERE tenant = $1 AND {_IS_SHOWN} ORDER BY id"
_WITH_IDS = f"""
    SELECT id, created_at, header FROM @workflows
    WHERE id IN ({placeholders(1, _HEADERS_AT_ONCE)}) AND header IS NOT NULL
"""
_LAST_ID = "SELECT COALESCE(MAX(id), 0) FROM @workflows"


class Listed(NamedTuple):
    id: int
    created_at: datetime
    header: facts.Header


class _WithHeader(Struct):
    """The part of an event's data that this view reads. The rest may be large, and the decoder skips it."""

    header: facts.Header | None = None


class _WithRawHeader(Struct):
    """The same, for telling whether there is a header without decoding it."""

    header: msgspec.Raw = msgspec.Raw()


_decode_header = msgspec.json.Decoder(_WithHeader).decode
_find_header = msgspec.json.Decoder(_WithRawHeader).decode


def header_topic(workflow_id: object) -> str:
    """Return the subject that changes with a workflow's header, and not with each of its jobs."""
    return f"{workflow_id}:header"


def changes_header(event: Event) -> bool:
    """Return whether the event deletes a workflow or gives it a new header."""
    if event.kind != workflow.KIND.name:
        return False
    if event.type == facts.Deleted.type:
        return True
    try:
        return len(_find_header(event.data).header) > 0
    except (ValueError, RecursionError):
        return False


class Projected(NamedTuple):
    writes: list[Write]
    # These are the topics of the headers that the writes change.
    topics: set[Topic]


def project(batch: Sequence[Recorded]) -> Projected:
    """Return the writes that apply a batch of events."""
    added: list[Row] = []
    changed: list[Row] = []
    topics: set[Topic] = set()
    for recorded in batch:
        event = recorded.event
        if event.kind != workflow.KIND.name:
            continue
        try:
            workflow_id = int(event.aggregate[:_MAX_ID_DIGITS])
            header = _decode_header(event.data).header
        except (ValueError, RecursionError):
            continue
        if header and event.type == facts.Created.type:
            added.append((workflow_id, event.tenant, event.time.isoformat(), _encode(header)))
        elif header:
            changed.append((workflow_id, event.tenant, _encode(header)))
        elif event.type == facts.Deleted.type:
            changed.append((workflow_id, event.tenant, None))
        else:
            continue
        topics.add((event.tenant, header_topic(event.aggregate)))
    return Projected([Write(_ADD, added), Write(_CHANGE, changed)], topics)


def _encode(header: facts.Header) -> str:
    """Return the header as it is stored: JSON that ends with `is_hidden`, which is where `_IS_SHOWN` looks."""
    fields = msgspec.structs.asdict(header)
    is_hidden = fields.pop("is_hidden")
    return msgspec.json.encode({**fields, "is_hidden": is_hidden}).decode()


class WorkflowsView:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def of(self, tenant: str) -> list[Listed]:
        """Return every workflow of a tenant at once, including those that are hidden."""
        return [_listed(row) for row in await self._database.fetch(_OF_TENANT, tenant)]

    async def ids(self, tenant: str) -> list[int]:
        """Return the ids of the tenant's workflows that can be seen, oldest first."""
        return [workflow_id for (workflow_id,) in await self._database.fetch(_SHOWN_IDS, tenant)]

    async def with_ids(self, ids: Sequence[int]) -> AsyncGenerator[Listed, None]:
        """Yield those of the workflows that still exist, in the order of `ids`. They are read a few at a time."""
        for start in range(0, len(ids), _HEADERS_AT_ONCE):
            some_ids = ids[start : start + _HEADERS_AT_ONCE]
            padding = [_NO_ID] * (_HEADERS_AT_ONCE - len(some_ids))
            rows_by_id = {row[0]: row for row in await self._database.fetch(_WITH_IDS, *some_ids, *padding)}
            for workflow_id in some_ids:
                if workflow_id in rows_by_id:
                    yield _listed(rows_by_id[workflow_id])
            # A read from SQLite never lets other tasks run.
            await asyncio.sleep(0)

    async def count(self, tenant: str) -> int:
        """Return how many of the tenant's workflows can be seen."""
        return await fetch_number(self._database, _COUNT_SHOWN, tenant)

    async def last_id(self) -> int:
        """Return the highest id that a workflow of any tenant has had, or 0."""
        return await fetch_number(self._database, _LAST_ID)


def _listed(row: Row) -> Listed:
    workflow_id, created_at, header = row
    return Listed(workflow_id, datetime.fromisoformat(created_at), msgspec.json.decode(header, type=facts.Header))
