"""The view of how many workloads there are. Its counters follow every change, so that no total needs a scan."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from msgspec import Struct

from vulcan_events.workload import Workload
from vulcan_projections.database import Database, Write

# A workload is counted once under this label, and once under each of its own.
EVERY_LABEL = ""

_ADD = """
    INSERT INTO @workload_counts AS stored (tenant, label, status, runtime, isolation, workloads, timed, duration_ms)
    VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
    ON CONFLICT (tenant, label, status, runtime, isolation) DO UPDATE SET
        workloads = stored.workloads + excluded.workloads,
        timed = stored.timed + excluded.timed,
        duration_ms = stored.duration_ms + excluded.duration_ms
"""
_COUNTERS = """
    SELECT status, runtime, isolation, workloads, timed, duration_ms
    FROM @workload_counts
    WHERE tenant = $1 AND label = $2 AND workloads > 0
    ORDER BY status, runtime, isolation
"""


class Stats(Struct, frozen=True):
    total: int
    by_status: dict[str, int]
    by_isolation: dict[str, int]
    avg_duration_ms: float


class _Delta(Struct):
    """What a batch adds to one row of counters."""

    workloads: int = 0
    # These are the workloads that have a duration, and the sum of those durations.
    timed: int = 0
    duration_ms: int = 0


# The key is a tenant, a label, a status, a runtime and an isolation.
_Deltas = defaultdict[tuple[str, str, str, str, str], _Delta]


def label_texts(labels: Mapping[str, str]) -> list[str]:
    """Return each label as the views store it, which is key=value."""
    return [f"{key}={value}" for key, value in labels.items()]


def project(changes: Iterable[tuple[Workload | None, Workload]]) -> Write:
    """Return the write that moves the counters, given each workload's state before and after a batch."""
    deltas: _Deltas = defaultdict(_Delta)
    for before, after in changes:
        if before:
            _count(deltas, before, sign=-1)
        _count(deltas, after, sign=1)
    rows = [
        (*key, delta.workloads, delta.timed, delta.duration_ms)
        for key, delta in deltas.items()
        if delta.workloads or delta.timed or delta.duration_ms
    ]
    return Write(_ADD, rows)


def _count(deltas: _Deltas, workload: Workload, *, sign: int) -> None:
    """Add the workload to each of its counters, or take it out of them if `sign` is -1."""
    for label in (EVERY_LABEL, *label_texts(workload.labels)):
        delta = deltas[workload.tenant, label, workload.status, workload.runtime, workload.isolation]
        delta.workloads += sign
        if workload.result.duration_ms is not None:
            delta.timed += sign
            delta.duration_ms += sign * workload.result.duration_ms


class StatsView:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def get(self, tenant: str) -> Stats:
        by_status: Counter[str] = Counter()
        by_isolation: Counter[str] = Counter()
        all_timed = 0
        all_duration_ms = 0
        rows = await self._database.fetch(_COUNTERS, tenant, EVERY_LABEL)
        for status, _, isolation, workloads, timed, duration_ms in rows:
            by_status[status] += workloads
            by_isolation[isolation] += workloads
            all_timed += timed
            all_duration_ms += duration_ms
        avg_duration_ms = all_duration_ms / all_timed if all_timed else 0.0
        return Stats(by_status.total(), dict(by_status), dict(by_isolation), avg_duration_ms)

    async def count(
        self,
        tenant: str,
        label: str,
        status: str | None = None,
        runtime: str | None = None,
        isolation: str | None = None,
    ) -> int:
        """Return how many of the tenant's workloads have the label and match the rest. None matches any value."""
        total = 0
        rows = await self._database.fetch(_COUNTERS, tenant, label)
        for row_status, row_runtime, row_isolation, workloads, _, _ in rows:
            if status in (None, row_status) and runtime in (None, row_runtime) and isolation in (None, row_isolation):
                total += workloads
        return total
