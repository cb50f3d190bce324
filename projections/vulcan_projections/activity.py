"""The view of how many workloads started and ended in each minute."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime

from msgspec import Struct

from vulcan_events.workload import Workload
from vulcan_projections.database import Database, Write

_ADD = """
    INSERT INTO @activity AS stored (tenant, minute, started, wait_ms, completed, failed, killed)
    VALUES ($1, $2, $3, $4, $5, $6, $7)
    ON CONFLICT (tenant, minute) DO UPDATE SET
        started = stored.started + excluded.started,
        wait_ms = stored.wait_ms + excluded.wait_ms,
        completed = stored.completed + excluded.completed,
        failed = stored.failed + excluded.failed,
        killed = stored.killed + excluded.killed
"""
# Postgres sums BIGINTs to a decimal, hence the casts.
_SUMS_BY_STEP = """
    SELECT
        minute / $2 AS step,
        CAST(SUM(started) AS BIGINT),
        CAST(SUM(wait_ms) AS BIGINT),
        CAST(SUM(completed) AS BIGINT),
        CAST(SUM(failed) AS BIGINT),
        CAST(SUM(killed) AS BIGINT)
    FROM @activity
    WHERE tenant = $1 AND minute >= $3
    GROUP BY step
"""
_MINUTE_S = 60


class Step(Struct):
    time: datetime
    started: int
    # A workload waits from when it could have started until its first attempt does.
    avg_wait_ms: float
    completed: int
    failed: int
    killed: int


class _Sums(Struct):
    started: int = 0
    wait_ms: int = 0
    completed: int = 0
    failed: int = 0
    killed: int = 0

    def count_ending(self, status: str) -> None:
        if status == "completed":
            self.completed += 1
        elif status == "failed":
            self.failed += 1
        else:
            self.killed += 1


def project(transitions: Iterable[tuple[Workload, Workload]]) -> Write:
    """Return the write that adds up the starts and endings, given a workload's state before and after each event."""
    by_minute: dict[tuple[str, int], _Sums] = defaultdict(_Sums)
    for before, after in transitions:
        if after.started_at and not before.started_at:
            sums = by_minute[after.tenant, _minute(after.started_at)]
            wait_s = (after.started_at - before.due_at).total_seconds()
            sums.started += 1
            sums.wait_ms += round(max(0, wait_s * 1000))
        if after.finished_at and not before.finished_at:
            by_minute[after.tenant, _minute(after.finished_at)].count_ending(after.status)
    rows = [
        (tenant, minute, sums.started, sums.wait_ms, sums.completed, sums.failed, sums.killed)
        for (tenant, minute), sums in by_minute.items()
    ]
    return Write(_ADD, rows)


class ActivityView:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def until(self, tenant: str, now: datetime, step_minutes: int, count: int) -> list[Step]:
        """Return `count` steps of `step_minutes` each, oldest first. The last is the one that `now` falls in."""
        first_step = _minute(now) // step_minutes - count + 1
        rows = await self._database.fetch(_SUMS_BY_STEP, tenant, step_minutes, first_step * step_minutes)
        by_step = {step: _Sums(*sums) for step, *sums in rows}
        steps = []
        for step in range(first_step, first_step + count):
            sums = by_step.get(step, _Sums())
            time = datetime.fromtimestamp(step * step_minutes * _MINUTE_S, UTC)
            avg_wait_ms = sums.wait_ms / sums.started if sums.started else 0.0
            steps.append(Step(time, sums.started, avg_wait_ms, sums.completed, sums.failed, sums.killed))
        return steps


def _minute(time: datetime) -> int:
    """Return the number of whole minutes since 1970."""
    return int(time.timestamp() // _MINUTE_S)
