"""The workloads view: each workload's state, as the fold of its events."""

from collections.abc import AsyncIterator, Sequence

import msgspec
from msgspec import Struct

from vulcan_events import workload as model
from vulcan_events.envelope import Recorded
from vulcan_events.long_work import paced
from vulcan_events.passed_over import Report
from vulcan_events.workload import Workload
from vulcan_projections import activity, remote_queue, stats
from vulcan_projections.database import Database, Write, among

_INSERT = "INSERT INTO workloads VALUES ($1, $2, $3, $4, $5, $6, $7)"
_UPDATE = "UPDATE workloads SET status = $3, state = $4 WHERE tenant = $1 AND id = $2"
_LABEL = "INSERT INTO workload_labels VALUES ($1, $2, $3)"
_GET = "SELECT state FROM workloads WHERE tenant = $1 AND id = $2"

_WITH_STATUS = """
    SELECT sequence, state FROM workloads WHERE tenant = $1 AND status = $2 AND sequence > $3
    ORDER BY sequence LIMIT 100
"""
_decode = msgspec.json.Decoder(Workload).decode
Key = tuple[str, str]


class Filter(Struct, frozen=True, kw_only=True):
    status: str | None = None
    runtime: str | None = None
    isolation: str | None = None
    # Each is key=value, and all must match.
    labels: tuple[str, ...] = ()


class Projected(Struct, frozen=True):
    writes: list[Write]
    # The output that must be readable before these rows are.
    output_sequence: int


def _encode(workload: Workload) -> str:
    return msgspec.json.encode(workload).decode()


class WorkloadsView:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def project(self, batch: Sequence[Recorded], report: Report) -> Projected:
        batch = [recorded for recorded in batch if recorded.event.kind == model.KIND.name]
        before = await self.several({recorded.event.aggregate for recorded in batch})
        after: dict[Key, Workload] = {}
        created: dict[Key, int] = {}
        steps = []
        for recorded in batch:
            key = (recorded.event.tenant, recorded.event.aggregate)
            previous = after.get(key) or before.get(key)
            if state := model.KIND.apply(previous, recorded.event, report):
                after[key] = state
                steps.append((previous, state))
                if previous is None:
                    created[key] = recorded.sequence
        new = [(created[key], state) for key, state in after.items() if key in created]
        writes = [
            Write(_INSERT, [(at, w.tenant, w.id, w.status, w.runtime, w.isolation, _encode(w)) for at, w in new]),
            Write(_LABEL, [(w.tenant, label, at) for at, w in new for label in stats.label_texts(w.labels)]),
            Write(_UPDATE, [(*key, w.status, _encode(w)) for key, w in after.items() if key not in created]),
            stats.project((before.get(key), state) for key, state in after.items()),
            activity.project(steps),
            *remote_queue.project(after.values()),
        ]
        return Projected(writes, max((w.result.output_sequence for w in after.values()), default=0))

    async def get(self, tenant: str, workload_id: str) -> Workload | None:
        rows = await self._database.fetch(_GET, tenant, workload_id)
        return _decode(rows[0][0]) if rows else None

    async def page(self, tenant: str, where: Filter, limit: int, offset: int) -> tuple[list[Workload], int]:
        """Newest first, and how many match in all."""
        source, order, parameters = _matching(tenant, where)
        if len(where.labels) > 1:
            # No counter can be kept for every combination of labels.
            [(total,)] = await self._database.fetch(f"SELECT COUNT(*) FROM {source}", *parameters)
        else:
            label = where.labels[0] if where.labels else stats.EVERY_LABEL
            counts = stats.StatsView(self._database)
            total = await counts.count(tenant, label, where.status, where.runtime, where.isolation)
        if offset >= total:
            return [], total
        window = f"LIMIT ${len(parameters) + 1} OFFSET ${len(parameters) + 2}"
        sql = f"SELECT w.state FROM {source} ORDER BY {order} DESC {window}"
        rows = await self._database.fetch(sql, *parameters, min(limit, total - offset), offset)
        return [_decode(state) async for (state,) in paced(rows)], total

    async def unfinished(self, tenant: str) -> AsyncIterator[Workload]:
        """Yield the pending workloads and then the running ones, so that one which starts meanwhile is not missed."""
        for status in ("pending", "running"):
            after = 0
            while rows := await self._database.fetch(_WITH_STATUS, tenant, status, after):
                after = rows[-1][0]
                async for _, state in paced(rows):
                    yield _decode(state)

    async def several(self, ids: set[str]) -> dict[Key, Workload]:
        if not ids:
            return {}
        condition, padded = among("id", 1, ids)
        sql = f"SELECT tenant, id, state FROM workloads WHERE {condition}"
        return {(tenant, id_): _decode(state) for tenant, id_, state in await self._database.fetch(sql, *padded)}


def _matching(tenant: str, where: Filter) -> tuple[str, str, list[str]]:
    """The FROM and WHERE of a filter, the column to order by, and the parameters."""
    tables = [f"workload_labels l{n}" for n in range(len(where.labels))]
    order = "l0.sequence" if where.labels else "w.sequence"
    equal = {f"l{n}.label": label for n, label in enumerate(where.labels)}
    equal |= {"w.status": where.status or "", "w.runtime": where.runtime or "", "w.isolation": where.isolation or ""}
    equal = {column: value for column, value in equal.items() if value}
    conditions = ["w.tenant = $1", *(f"{column} = ${n}" for n, column in enumerate(equal, 2))]
    conditions += [f"l{n}.tenant = $1 AND l{n}.sequence = w.sequence" for n in range(len(where.labels))]
    source = f"{' CROSS JOIN '.join([*tables, 'workloads w'])} WHERE {' AND '.join(conditions)}"
    return source, order, [tenant, *equal.values()]
