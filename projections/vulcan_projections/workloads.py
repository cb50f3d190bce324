"""The workloads view. It has a row for each workload, which holds the state that its events fold to."""

from collections.abc import AsyncIterator, Sequence

import msgspec
from msgspec import Struct

from vulcan_events import workload as model
from vulcan_events.envelope import Recorded
from vulcan_events.long_work import paced
from vulcan_events.passed_over import Report
from vulcan_events.workload import Workload
from vulcan_projections import activity, remote_queue, stats
from vulcan_projections.database import Database, Row, Write, fetch_number, in_list

# A key is a tenant and an id.
Key = tuple[str, str]

_INSERT = """
    INSERT INTO @workloads (sequence, tenant, id, status, runtime, isolation, state)
    VALUES ($1, $2, $3, $4, $5, $6, $7)
"""
_INSERT_LABEL = "INSERT INTO @workload_labels (tenant, label, sequence) VALUES ($1, $2, $3)"
_UPDATE = "UPDATE @workloads SET status = $3, state = $4 WHERE tenant = $1 AND id = $2"
_GET = "SELECT state FROM @workloads WHERE tenant = $1 AND id = $2"
_WITH_IDS = "SELECT tenant, id, state FROM @workloads WHERE id IN ({ids})"
_NEXT_WITH_STATUS = """
    SELECT sequence, state FROM @workloads
    WHERE tenant = $1 AND status = $2 AND sequence > $3
    ORDER BY sequence LIMIT 100
"""
_COUNT_MATCHING = "SELECT COUNT(*) FROM {tables} WHERE {conditions}"
_PAGE_MATCHING = """
    SELECT workload.state FROM {tables} WHERE {conditions}
    ORDER BY {first_table}.sequence DESC LIMIT {limit} OFFSET {offset}
"""

_decode = msgspec.json.Decoder(Workload).decode


class Filter(Struct, frozen=True, kw_only=True):
    status: str | None = None
    runtime: str | None = None
    isolation: str | None = None
    # Each is key=value, and all must match.
    labels: tuple[str, ...] = ()


class Projected(Struct, frozen=True):
    writes: list[Write]
    # The output up to this sequence must be readable before the writes are committed.
    output_sequence: int


class WorkloadsView:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._stats = stats.StatsView(database)

    async def project(self, batch: Sequence[Recorded], report: Report) -> Projected:
        """Return the writes that apply a batch to this view, and to those that follow from workloads' states.

        `report` gets the events that cannot be used.
        """
        own_events = [recorded for recorded in batch if recorded.event.kind == model.KIND.name]
        before = await self.several({recorded.event.aggregate for recorded in own_events})
        after: dict[Key, Workload] = {}
        first_sequences: dict[Key, int] = {}
        transitions: list[tuple[Workload, Workload]] = []
        for recorded in own_events:
            key = (recorded.event.tenant, recorded.event.aggregate)
            previous = after[key] if key in after else before.get(key)
            state = model.KIND.apply(previous, recorded.event, report)
            if state is None:
                continue
            after[key] = state
            if previous is None:
                first_sequences[key] = recorded.sequence
            else:
                transitions.append((previous, state))
        writes = [
            *_store(after, first_sequences),
            stats.project((before.get(key), state) for key, state in after.items()),
            activity.project(transitions),
            *remote_queue.project(after.values()),
        ]
        output_sequence = max((state.result.output_sequence for state in after.values()), default=0)
        return Projected(writes, output_sequence)

    async def get(self, tenant: str, workload_id: str) -> Workload | None:
        rows = await self._database.fetch(_GET, tenant, workload_id)
        if not rows:
            return None
        [(state,)] = rows
        return _decode(state)

    async def several(self, ids: set[str]) -> dict[Key, Workload]:
        """Return the workloads that have these ids, whatever their tenant."""
        if not ids:
            return {}
        id_list, parameters = in_list(1, ids)
        rows = await self._database.fetch(_WITH_IDS.format(ids=id_list), *parameters)
        return {(tenant, workload_id): _decode(state) for tenant, workload_id, state in rows}

    async def page(self, tenant: str, where: Filter, limit: int, offset: int) -> tuple[list[Workload], int]:
        """Return one page of the workloads that match, newest first, and how many match in all."""
        search = _Search(tenant, where)
        if len(where.labels) > 1:
            # There cannot be a counter for every combination of labels.
            total = await fetch_number(self._database, search.count_sql(), *search.parameters)
        else:
            label = where.labels[0] if where.labels else stats.EVERY_LABEL
            total = await self._stats.count(tenant, label, where.status, where.runtime, where.isolation)
        if offset >= total:
            return [], total
        # With the exact number as its limit, the database stops at the last match.
        limit = min(limit, total - offset)
        rows = await self._database.fetch(search.page_sql(), *search.parameters, limit, offset)
        return [_decode(state) async for (state,) in paced(rows)], total

    async def unfinished(self, tenant: str) -> AsyncIterator[Workload]:
        """Yield the pending workloads and then the running ones, so that one which starts meanwhile is not missed."""
        for status in ("pending", "running"):
            after = 0
            while rows := await self._database.fetch(_NEXT_WITH_STATUS, tenant, status, after):
                async for sequence, state in paced(rows):
                    after = sequence
                    yield _decode(state)


def _store(states: dict[Key, Workload], first_sequences: dict[Key, int]) -> list[Write]:
    """Return the writes that store the states. A workload that is in `first_sequences` has no row yet."""
    inserted: list[Row] = []
    labels: list[Row] = []
    updated: list[Row] = []
    for key, state in states.items():
        encoded = msgspec.json.encode(state).decode()
        if key in first_sequences:
            sequence = first_sequences[key]
            inserted.append((sequence, state.tenant, state.id, state.status, state.runtime, state.isolation, encoded))
            labels += [(state.tenant, label, sequence) for label in stats.label_texts(state.labels)]
        else:
            updated.append((*key, state.status, encoded))
    return [Write(_INSERT, inserted), Write(_INSERT_LABEL, labels), Write(_UPDATE, updated)]


class _Search:
    """The SQL that finds the workloads which match a filter. For a label and a status, it comes to:

        FROM @workload_labels label_0 CROSS JOIN @workloads workload
        WHERE workload.tenant = $1
            AND label_0.tenant = $1 AND label_0.label = $2 AND label_0.sequence = workload.sequence
            AND workload.status = $3

    CROSS JOIN makes SQLite go through the tables in the order given, so it starts from the first label's index.
    """

    def __init__(self, tenant: str, where: Filter) -> None:
        self.parameters = [tenant]
        self._first_table = "label_0" if where.labels else "workload"
        tables = []
        conditions = ["workload.tenant = $1"]
        for number, label in enumerate(where.labels):
            alias = f"label_{number}"
            tables.append(f"@workload_labels {alias}")
            conditions.append(
                f"{alias}.tenant = $1 AND {alias}.label = {self._bind(label)} AND {alias}.sequence = workload.sequence"
            )
        tables.append("@workloads workload")
        if where.status:
            conditions.append(f"workload.status = {self._bind(where.status)}")
        if where.runtime:
            conditions.append(f"workload.runtime = {self._bind(where.runtime)}")
        if where.isolation:
            conditions.append(f"workload.isolation = {self._bind(where.isolation)}")
        self._tables = " CROSS JOIN ".join(tables)
        self._conditions = " AND ".join(conditions)

    def count_sql(self) -> str:
        return _COUNT_MATCHING.format(tables=self._tables, conditions=self._conditions)

    def page_sql(self) -> str:
        """Return the query for one page. It takes a limit and an offset after `parameters`."""
        bound = len(self.parameters)
        return _PAGE_MATCHING.format(
            tables=self._tables,
            conditions=self._conditions,
            first_table=self._first_table,
            limit=f"${bound + 1}",
            offset=f"${bound + 2}",
        )

    def _bind(self, value: str) -> str:
        """Add a parameter, and return its placeholder."""
        self.parameters.append(value)
        return f"${len(self.parameters)}"
