"""Counts of workloads, kept up to date with every change so that no total needs a scan."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from msgspec import Struct

from vulcan_events.workload import Workload
from vulcan_projections.database import Database, Write

EVERY_LABEL = ""

_ADD = """
    INSERT INTO workload_counts VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
    ON CONFLICT (tenant, label, status, runtime, isolation) DO UPDATE SET
        workloads = workload_counts.workloads + excluded.workloads,
        timed = workload_counts.timed + excluded.timed,
        duration_ms = workload_counts.duration_ms + excluded.duration_ms
"""
_READ = """
    SELECT status, runtime, isolation, workloads, timed, duration_ms
    FROM workload_counts WHERE tenant = $1 AND label = $2 AND workloads > 0
    ORDER BY status, runtime, isolation
"""


class Stats(Struct, frozen=True):
    total: int
    by_status: dict[str, int]
    by_isolation: dict[str, int]
    avg_duration_ms: float


def label_texts(labels: Mapping[str, str]) -> list[str]:
    return [f"{key}={value}" for key, value in labels.items()]


def project(changes: Iterable[tuple[Workload | None, Workload]]) -> Write:
    """From each workload's state before and after a batch."""
    deltas: dict[tuple[str, ...], list[int]] = defaultdict(lambda: [0, 0, 0])
    for before, after in changes:
        for workload, sign in ((before, -1), (after, 1)):
            if workload is None:
                continue
            for label in (EVERY_LABEL, *label_texts(workload.labels)):
                delta = deltas[workload.tenant, label, workload.status, workload.runtime, workload.isolation]
                delta[0] += sign
                if workload.result.duration_ms is not None:
                    delta[1] += sign
                    delta[2] += sign * workload.result.duration_ms
    return Write(_ADD, [(*key, *delta) for key, delta in deltas.items() if any(delta)])


class StatsView:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def get(self, tenant: str) -> Stats:
        by_status: Counter[str] = Counter()
        by_isolation: Counter[str] = Counter()
        all_timed = all_ms = 0
        for status, _, isolation, count, timed, duration_ms in await self._database.fetch(_READ, tenant, EVERY_LABEL):
            by_status[status] += count
            by_isolation[isolation] += count
            all_timed += timed
            all_ms += duration_ms
        return Stats(by_status.total(), dict(by_status), dict(by_isolation), all_ms / all_timed if all_timed else 0.0)

    async def count(self, tenant: str, label: str, *wanted: str | None) -> int:
        """`wanted` is a status, a runtime and an isolation; None matches any."""
        rows = await self._database.fetch(_READ, tenant, label)
        return sum(row[3] for row in rows if all(value in (None, row[at]) for at, value in enumerate(wanted)))
