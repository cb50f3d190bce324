"""The view of the remote jobs that wait for a remote worker to take them."""

from collections.abc import Collection, Iterable
from datetime import datetime

import msgspec

from vulcan_events.remote import JOB_TYPES
from vulcan_events.workload import Workload
from vulcan_projections.database import Database, Row, Write, fetch_number, in_list

_REMOVE = "DELETE FROM @remote_queue WHERE tenant = $1 AND id = $2"
_ADD = "INSERT INTO @remote_queue (tenant, id, job_type, priority, created_us, due_us) VALUES ($1, $2, $3, $4, $5, $6)"
_SIZE = "SELECT COUNT(*) FROM @remote_queue WHERE tenant = $1"
# CROSS JOIN makes SQLite start from the queue, whose index is in the order that is wanted.
_DUE = """
    SELECT workload.state
    FROM @remote_queue queued CROSS JOIN @workloads workload
    WHERE queued.tenant = $1 AND queued.due_us <= $2 AND queued.priority >= $3 AND queued.job_type IN ({types})
        AND workload.id = queued.id AND workload.tenant = queued.tenant
    ORDER BY queued.priority DESC, queued.created_us
    LIMIT $4
"""


def project(changed: Iterable[Workload]) -> list[Write]:
    """Return the writes that take the changed workloads out of the queue, and put back those that are ready."""
    remote = [workload for workload in changed if workload.is_remote]
    return [
        Write(_REMOVE, [(workload.tenant, workload.id) for workload in remote]),
        Write(_ADD, [_row(workload) for workload in remote if workload.ready]),
    ]


class RemoteQueue:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def due(
        self, tenant: str, now: datetime, priority: int, types: Collection[str], limit: int
    ) -> list[Workload]:
        """Return the remote jobs that are due and have at least `priority`: the highest first, then the oldest."""
        type_list, type_names = in_list(5, types)
        sql = _DUE.format(types=type_list)
        rows = await self._database.fetch(sql, tenant, _microseconds(now), priority, limit, *type_names)
        return [msgspec.json.decode(state, type=Workload) for (state,) in rows]

    async def size(self, tenant: str) -> int:
        return await fetch_number(self._database, _SIZE, tenant)


def _row(workload: Workload) -> Row:
    """Return the parameters of `_ADD`."""
    job_type = JOB_TYPES.get(workload.runtime, "")
    due_us = _microseconds(workload.not_before) if workload.not_before else 0
    return workload.tenant, workload.id, job_type, workload.priority, _microseconds(workload.created_at), due_us


def _microseconds(instant: datetime) -> int:
    return round(instant.timestamp() * 1e6)
