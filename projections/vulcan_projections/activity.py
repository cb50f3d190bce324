"""How many workloads started and ended over time."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime

from msgspec import Struct

from vulcan_events.workload import Workload
from vulcan_projections.database import Database, Write

_ENDINGS = ("completed", "failed", "killed")
_COLUMNS = ("started", "wait_ms", *_ENDINGS)
_ADD = f"""
    INSERT INTO activity VALUES ($1, $2, $3, $4, $5, $6, $7)
    ON CONFLICT (tenant, minute) DO UPDATE SET {", ".join(f"{c} = activity.{c} + excluded.{c}" for c in _COLUMNS)}
"""
_READ = f"""
    SELECT minute / $2, {", ".join(f"CAST(SUM({each}) AS BIGINT)" for each in _COLUMNS)}
    FROM activity WHERE tenant = $1 AND minute >= $3 GROUP BY 1
"""


class Step(Struct):
    time: datetime
    started: int
    # From when it could have started until its first attempt did.
    avg_wait_ms: float
    completed: int
    failed: int
    killed: int


def _minute(time: datetime) -> int:
    return int(time.timestamp() // 60)


def project(steps: Iterable[tuple[Workload | None, Workload]]) -> Write:
    """From the state before and after each event."""
    sums: dict[tuple[str, int], list[int]] = defaultdict(lambda: [0] * len(_COLUMNS))
    for before, after in steps:
        if before and after.started_at and not before.started_at:
            row = sums[after.tenant, _minute(after.started_at)]
            row[0] += 1
            row[1] += round(max(0, (after.started_at - before.due_at).total_seconds() * 1000))
        if before and after.finished_at and not before.finished_at:
            sums[after.tenant, _minute(after.finished_at)][_COLUMNS.index(after.status)] += 1
    return Write(_ADD, [(*key, *row) for key, row in sums.items()])


class ActivityView:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def until(self, tenant: str, now: datetime, step_minutes: int, count: int) -> list[Step]:
        first = _minute(now) // step_minutes - count + 1
        rows = {
            row[0]: row[1:] for row in await self._database.fetch(_READ, tenant, step_minutes, first * step_minutes)
        }
        steps = []
        for number in range(first, first + count):
            started, wait_ms, *endings = rows.get(number, (0,) * len(_COLUMNS))
            time = datetime.fromtimestamp(number * step_minutes * 60, UTC)
            steps.append(Step(time, started, wait_ms / (started or 1), *endings))
        return steps
