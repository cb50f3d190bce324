"""The view of what remote workers may take."""

from collections.abc import Collection, Iterable
from datetime import datetime

import msgspec

from vulcan_events.remote import JOB_TYPES
from vulcan_events.workload import Workload
from vulcan_projections.database import Database, Write, among

_REMOVE = "DELETE FROM remote_queue WHERE tenant = $1 AND id = $2"
_ADD = "INSERT INTO remote_queue VALUES ($1, $2, $3, $4, $5, $6)"
_SIZE = "SELECT COUNT(*) FROM remote_queue WHERE tenant = $1"
_NEXT = """
    SELECT w.state FROM remote_queue q CROSS JOIN workloads w
    WHERE q.tenant = $1 AND q.due_us <= $2 AND q.priority >= $3 AND {types} AND w.id = q.id AND w.tenant = q.tenant
    ORDER BY q.priority DESC, q.created_us LIMIT $4
"""


def _microseconds(instant: datetime | None) -> int:
    return round(instant.timestamp() * 1e6) if instant else 0


def project(changed: Iterable[Workload]) -> list[Write]:
    remote = [each for each in changed if each.is_remote]
    rows = [
        (
            w.tenant,
            w.id,
            JOB_TYPES.get(w.runtime, ""),
            w.priority,
            _microseconds(w.created_at),
            _microseconds(w.not_before),
        )
        for w in remote
        if w.ready
    ]
    return [Write(_REMOVE, [(each.tenant, each.id) for each in remote]), Write(_ADD, rows)]


class RemoteQueue:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def due(
        self, tenant: str, now: datetime, priority: int, types: Collection[str], limit: int
    ) -> list[Workload]:
        """The highest priority first, then the oldest."""
        condition, names = among("q.job_type", 5, types)
        rows = await self._database.fetch(
            _NEXT.format(types=condition), tenant, _microseconds(now), priority, limit, *names
        )
        return [msgspec.json.decode(state, type=Workload) for (state,) in rows]

    async def size(self, tenant: str) -> int:
        return int((await self._database.fetch(_SIZE, tenant))[0][0])
