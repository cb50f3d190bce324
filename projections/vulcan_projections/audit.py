"""Checks that every history in the log is legal and that the views equal its fold. It may run beside a live system."""

from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing

import msgspec

from vulcan_events import repairs
from vulcan_events import workload as model
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Recorded
from vulcan_events.kinds import KINDS
from vulcan_events.log import Log
from vulcan_events.log.events import Batch
from vulcan_events.repairs import Repairs
from vulcan_events.work import Work
from vulcan_events.workflow import Workflow
from vulcan_events.workload import Workload
from vulcan_projections import output
from vulcan_projections.database import Row
from vulcan_projections.views import Views

Key = tuple[str, str]

_CREATED = "SELECT sequence, tenant, id FROM workloads WHERE sequence > $1 AND sequence <= $2"
_ROW = "SELECT status, runtime, isolation, state FROM workloads WHERE tenant = $1 AND id = $2"
_LABELS = "SELECT 1 FROM workload_labels WHERE tenant = $1 AND label = $2 AND sequence = $3"
_CHUNKS = "SELECT sequence, tenant, aggregate_id, chunk FROM output_chunks WHERE sequence > $1 AND sequence <= $2"
# One statement each, so that both sides are read at one moment.
_MISCOUNTED = """
    SELECT tenant, label, status, runtime, isolation, SUM(counted), SUM(actual) FROM (
        SELECT tenant, label, status, runtime, isolation, workloads AS counted, 0 AS actual FROM workload_counts
        UNION ALL SELECT tenant, '', status, runtime, isolation, 0, 1 FROM workloads
        UNION ALL SELECT w.tenant, l.label, w.status, w.runtime, w.isolation, 0, 1
            FROM workload_labels l JOIN workloads w ON w.sequence = l.sequence
    ) sides GROUP BY tenant, label, status, runtime, isolation HAVING SUM(counted) <> SUM(actual)
"""
_TOTALS = """
    SELECT (SELECT sequence FROM checkpoints WHERE stream = $1), COALESCE(SUM(timed), 0), COALESCE(SUM(duration_ms), 0)
    FROM workload_counts WHERE label = ''
"""
_LISTED = "SELECT tenant, id FROM listings WHERE kind = $1 AND sequence <= $2"
_BEYOND = "SELECT tenant, id FROM workloads WHERE sequence > (SELECT sequence FROM checkpoints WHERE stream = $1)"


class Audit:
    """Of the workloads, it holds only those that are unfinished at its place in the log."""

    def __init__(self, log: Log, views: Views) -> None:
        self._log = log
        self._views = views
        self._fetch = views.database.fetch
        self._open: dict[Key, Workload] = {}
        self._others: dict[tuple[str, str, str], object] = {}
        self._durations = [0, 0]
        self.events = self.workloads = self.chunks = self.unknown = 0
        self.unprojected = 0
        # The events that a repair has recorded as lost, and those that such a loss has left without meaning.
        self.lost = self.orphaned = 0
        self._repairs = Repairs()
        self._orphans = range(0)

    async def findings(self) -> AsyncIterator[str]:
        head, done = await self._log.events.head(), 0
        applied = min(head, self._views.events_applied.sequence)
        self.unprojected = head - applied
        await self._read_repairs()
        # Past the views' checkpoint, only the histories can be checked.
        for through, compare in ((applied, True), (head, False)):
            async with aclosing(self._log.events.replay(done, through)) as batches:
                async for batch in batches:
                    for finding in await self._check_batch(batch, done, compare=compare):
                        yield finding
                    done = batch.last_sequence
            if compare:
                for finding in [
                    *await self._check_unfinished(),
                    *await self._check_listings(applied),
                    *await self._check_workflows(applied),
                    *await self._check_totals(applied),
                ]:
                    yield finding
        async for finding in self._check_output():
            yield finding

    async def _read_repairs(self) -> None:
        self._repairs = await self._log.repairs.find(repairs.TENANT, repairs.AGGREGATE) or Repairs()
        if self._repairs.lost:
            self.lost = sum(last - first + 1 for first, last in self._repairs.lost)
            repaired_at = await self._log.repairs.last_sequence(repairs.TENANT, repairs.AGGREGATE)
            self._orphans = range(min(self._repairs.lost)[0], repaired_at)

    async def _check_batch(self, batch: Batch, after: int, *, compare: bool) -> list[str]:
        present = {recorded.sequence for recorded in batch.events}
        absent = [n for n in range(after + 1, batch.last_sequence + 1) if n not in present]
        absent = [n for n in absent if not self._repairs.explains(n)]
        found = [f"sequence {n}: missing from the log, or not an event" for n in absent]
        created: set[tuple[int, str, str]] = set()
        for recorded in batch.events:
            self.events += 1
            key = (recorded.event.tenant, recorded.event.aggregate)
            try:
                state = self._evolve(recorded, key)
            except Refused as error:
                if recorded.sequence in self._orphans:
                    self.orphaned += 1
                else:
                    found.append(f"{_name(key, recorded.event.kind)}: sequence {recorded.sequence} is illegal: {error}")
                continue
            if state and compare and recorded.event.type == model.Submitted.type:
                created.add((recorded.sequence, *key))
                for label in (f"{name}={value}" for name, value in state.labels.items()):
                    if not await self._fetch(_LABELS, key[0], label, recorded.sequence):
                        found.append(f"{_name(key)}: the view lacks its label {label}")
            if state and compare and state.finished:
                found += await self._compare(key, [state])
        if compare:
            rows = {tuple(row) for row in await self._fetch(_CREATED, after, batch.last_sequence)}
            found += [
                f"{_name(row[1:])}: in the view at sequence {row[0]}, but not in the log" for row in rows - created
            ]
            found += [
                f"{_name(row[1:])}: submitted at sequence {row[0]}, but not so in the view" for row in created - rows
            ]
        return found

    def _evolve(self, recorded: Recorded, key: Key) -> Workload | None:
        event, fact = recorded.event, recorded.event.fact()
        if fact is None and event.is_known():
            raise Refused(f"the data of {event.type} is malformed")
        if fact is None or event.kind not in KINDS:
            self.unknown += 1
            return None
        if event.kind != model.KIND.name:
            self._others[event.kind, *key] = KINDS[event.kind].evolve(self._others.get((event.kind, *key)), event, fact)
            return None
        if key not in self._open and not isinstance(fact, model.Submitted):
            raise Refused(f"{event.type} comes before the workload's start or after its end")
        state = self._open[key] = model.evolve(self._open.get(key), event, fact)
        self.workloads += isinstance(fact, model.Submitted)
        if state.finished:
            del self._open[key]
            self._durations[0] += state.result.duration_ms is not None
            self._durations[1] += state.result.duration_ms or 0
        return state

    async def _check_unfinished(self) -> list[str]:
        found = []
        for key, state in self._open.items():
            if await self._compare(key, [state]):
                # It may have moved on since. Its row must then be one of its later states.
                row = await self._fetch(_ROW, *key)
                states: list[Workload] = []
                for recorded in await self._log.workloads.history(*key):
                    states += filter(None, [model.KIND.apply(states[-1] if states else None, recorded.event)])
                found += _differences(key, row, states[states.index(state) :] if state in states else [state])
        return found

    async def _check_listings(self, applied: int) -> list[str]:
        """A row that has moved on since is left for the next audit."""
        found = []
        for view in (self._views.sandboxes, self._views.services):
            kind = view.kind.name
            logged = {(tenant, id_): state for (of, tenant, id_), state in self._others.items() if of == kind}
            for key in {*logged, *map(tuple, await self._fetch(_LISTED, kind, applied))}:
                try:
                    row = await view.get(*key)
                except ValueError:
                    row = None
                if row is None or (row.known.sequence <= applied and row.state != logged.get(key)):
                    found.append(f"{_name(key, kind)}: its row is missing, or is not the fold of its events")
        return found

    async def _check_workflows(self, applied: int) -> list[str]:
        """Only while the views stand still: a row does not say how far it is."""
        logged = {
            (each.tenant, each.id): each.header
            for each in self._others.values()
            if isinstance(each, Workflow) and not each.deleted
        }
        tenants = {tenant for tenant, _ in logged} | {
            row[0] for row in await self._fetch("SELECT DISTINCT tenant FROM workflows")
        }
        viewed = {
            (tenant, each.id): each.header for tenant in tenants for each in await self._views.workflows.of(tenant)
        }
        await self._views.events_applied.reload()
        differing = [key for key in {*logged, *viewed} if logged.get(key) != viewed.get(key)]
        still = self._views.events_applied.sequence == applied
        return [f"{_name(key, 'workflow')}: its row is not the fold of its events" for key in differing if still]

    async def _compare(self, key: Key, states: list[Workload]) -> list[str]:
        return _differences(key, await self._fetch(_ROW, *key), states)

    async def _check_totals(self, applied: int) -> list[str]:
        name = self._log.events.stream.name
        found = [
            f"counter {tuple(key)}: says {counted}, but there are {actual} workloads"
            for *key, counted, actual in await self._fetch(_MISCOUNTED)
        ]
        found += [f"{_name(row)}: in the view, but not in the log" for row in await self._fetch(_BEYOND, name)]
        [(now, *durations)] = await self._fetch(_TOTALS, name)
        if now == applied and durations != self._durations:
            found.append(f"counters: timed workloads and their milliseconds are {durations}, not {self._durations}")
        return found

    async def _check_output(self) -> AsyncIterator[str]:
        await self._views.output_applied.reload()
        through = min(self._views.output_applied.sequence, await self._log.output.head())
        done = max(0, (await self._log.output.stream.info()).first_sequence - 1)
        if done >= through:
            return
        async with aclosing(self._log.output.follow(done)) as batches:
            async for chunks, reached in batches:
                logged = {
                    (c.sequence, c.tenant, c.aggregate, c.payload)
                    for c in output.viewed(chunks)
                    if c.sequence <= through
                }
                viewed = {tuple(row) for row in await self._fetch(_CHUNKS, done, min(reached, through))}
                self.chunks += len(logged)
                if differing := sorted({row[:3] for row in logged ^ viewed}):
                    kept = (await self._log.output.stream.info()).first_sequence
                    for sequence, *key in (row for row in differing if row[0] >= kept):
                        yield f"{_name(key)}: its output chunk {sequence} differs between the view and the log"
                if (done := reached) >= through:
                    return


def _name(key: Sequence[object], kind: str = model.KIND.name) -> str:
    return f"{kind} {key[1]} of {key[0]}"


def _differences(key: Key, rows: Sequence[Row], states: list[Workload]) -> list[str]:
    """None where the row is one of the states; else how it differs from the last."""
    if not rows:
        return [f"{_name(key)}: missing from the view"]
    *columns, stored = rows[0]
    try:
        viewed = msgspec.json.decode(stored, type=Workload)
    except ValueError as error:
        return [f"{_name(key)}: its row cannot be read: {error}"]
    if columns != [viewed.status, viewed.runtime, viewed.isolation]:
        return [f"{_name(key)}: its columns say {columns}, and its state {viewed.status}, {viewed.runtime}"]
    pairs = {name: (getattr(viewed, name), getattr(states[-1], name)) for name in Workload.__struct_fields__}
    differing = {} if viewed in states else {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}
    return [f"{_name(key)}: {name} is {a!r} in the view, and {b!r} in the log" for name, (a, b) in differing.items()]


async def unfinished(log: Log) -> list[Work]:
    """By a replay of the whole log."""
    states: dict[tuple[str, str, str], object] = {}
    async with aclosing(log.events.replay(0, await log.events.head())) as batches:
        async for batch in batches:
            for event in (recorded.event for recorded in batch.events if recorded.event.kind in KINDS):
                key = event.kind, event.tenant, event.aggregate
                state = KINDS[event.kind].apply(states.pop(key, None), event)
                # A service that has stopped can be updated.
                if not (isinstance(state, Workload) and state.finished):
                    states[key] = state
    return [state for state in states.values() if isinstance(state, Work) and not state.finished]
