"""Compares the workloads' rows, labels and counters with the fold of the log. Each check returns its findings."""

from collections.abc import Sequence

import msgspec

from vulcan_events import workload as model
from vulcan_events.envelope import Recorded
from vulcan_events.log import Log
from vulcan_events.workload import Workload
from vulcan_projections.audit.histories import Histories, Key, name_of
from vulcan_projections.database import Database, Row
from vulcan_projections.stats import label_texts

_ROW = "SELECT status, runtime, isolation, state FROM @workloads WHERE tenant = $1 AND id = $2"
_LABEL = "SELECT 1 FROM @workload_labels WHERE tenant = $1 AND label = $2 AND sequence = $3"
_SUBMITTED_BETWEEN = "SELECT sequence, tenant, id FROM @workloads WHERE sequence > $1 AND sequence <= $2"
# Each of the next three is one statement, so that both of the things which it compares are read at one moment.
_MISCOUNTED = """
    SELECT tenant, label, status, runtime, isolation, SUM(counted), SUM(actual)
    FROM (
        SELECT tenant, label, status, runtime, isolation, workloads AS counted, 0 AS actual
        FROM @workload_counts
        UNION ALL
        SELECT tenant, '', status, runtime, isolation, 0, 1
        FROM @workloads
        UNION ALL
        SELECT workload.tenant, labelled.label, workload.status, workload.runtime, workload.isolation, 0, 1
        FROM @workload_labels labelled JOIN @workloads workload ON workload.sequence = labelled.sequence
    ) sides
    GROUP BY tenant, label, status, runtime, isolation
    HAVING SUM(counted) <> SUM(actual)
"""
_BEYOND_CHECKPOINT = """
    SELECT tenant, id FROM @workloads
    WHERE sequence > (SELECT sequence FROM @checkpoints WHERE stream = $1)
"""
_CHECKPOINT_AND_DURATIONS = """
    SELECT
        (SELECT sequence FROM @checkpoints WHERE stream = $1),
        COALESCE(SUM(timed), 0),
        COALESCE(SUM(duration_ms), 0)
    FROM @workload_counts
    WHERE label = ''
"""


class WorkloadRows:
    def __init__(self, log: Log, database: Database) -> None:
        self._log = log
        self._database = database
        # This has the sequence, tenant and id of each submission since the last `check_submissions`.
        self._submitted: set[tuple[int, str, str]] = set()

    async def check_event(self, recorded: Recorded, workload: Workload) -> list[str]:
        """Compare what an event has settled for good: the labels at a workload's start, and its row at its end."""
        key = (recorded.event.tenant, recorded.event.aggregate)
        found = []
        if recorded.event.type == model.Submitted.type:
            self._submitted.add((recorded.sequence, *key))
            for label in label_texts(workload.labels):
                if not await self._database.fetch(_LABEL, recorded.event.tenant, label, recorded.sequence):
                    found.append(f"{_name(*key)}: the view lacks its label {label}")
        if workload.finished:
            found += await self._check_row(key, workload)
        return found

    async def check_submissions(self, after: int, through: int) -> list[str]:
        """Check that the view has exactly the workloads that `check_event` has seen submitted in this stretch."""
        logged = self._submitted
        self._submitted = set()
        viewed = {tuple(row) for row in await self._database.fetch(_SUBMITTED_BETWEEN, after, through)}
        found = []
        for sequence, tenant, workload_id in viewed - logged:
            found.append(f"{_name(tenant, workload_id)}: in the view at sequence {sequence}, but not in the log")
        for sequence, tenant, workload_id in logged - viewed:
            found.append(f"{_name(tenant, workload_id)}: submitted at sequence {sequence}, but not so in the view")
        return found

    async def check_unfinished(self, histories: Histories) -> list[str]:
        found = []
        for key, state in histories.unfinished_workloads.items():
            found += await self._check_row(key, state)
        return found

    async def check_totals(self, histories: Histories, applied: int) -> list[str]:
        """Compare the counters with the rows. The durations can be compared only if the views are at `applied`."""
        stream = self._log.events.stream.name
        found = []
        for *counter, counted, actual in await self._database.fetch(_MISCOUNTED):
            found.append(f"counter {tuple(counter)}: says {counted}, but there are {actual} workloads")
        for tenant, workload_id in await self._database.fetch(_BEYOND_CHECKPOINT, stream):
            found.append(f"{_name(tenant, workload_id)}: in the view, but not in the log")
        [(checkpoint, *viewed)] = await self._database.fetch(_CHECKPOINT_AND_DURATIONS, stream)
        logged = [histories.timed, histories.duration_ms]
        if checkpoint == applied and viewed != logged:
            found.append(f"counters: timed workloads and their milliseconds are {viewed}, not {logged}")
        return found

    async def _check_row(self, key: Key, state: Workload) -> list[str]:
        rows = await self._database.fetch(_ROW, *key)
        if not _differences(key, rows, [state]):
            return []
        # It may have moved on since, as a remote job can even after its end. Its row must then be a later state.
        return _differences(key, rows, await self._states_from(key, state))

    async def _states_from(self, key: Key, first: Workload) -> list[Workload]:
        """Return `first`, and each state that the workload has been in since."""
        states = []
        state = None
        for recorded in await self._log.workloads.history(*key):
            state = model.KIND.apply(state, recorded.event)
            if state:
                states.append(state)
        if first not in states:
            return [first]
        return states[states.index(first) :]


def _differences(key: Key, rows: Sequence[Row], allowed: list[Workload]) -> list[str]:
    """Return nothing if the workload's row holds an allowed state. Else say how it differs from the last of them."""
    name = _name(*key)
    if not rows:
        return [f"{name}: missing from the view"]
    *columns, encoded = rows[0]
    try:
        viewed = msgspec.json.decode(encoded, type=Workload)
    except ValueError as error:
        return [f"{name}: its row cannot be read: {error}"]
    if columns != [viewed.status, viewed.runtime, viewed.isolation]:
        return [f"{name}: its columns say {columns}, and its state {viewed.status}, {viewed.runtime}"]
    if viewed in allowed:
        return []
    found = []
    for field in Workload.__struct_fields__:
        in_view = getattr(viewed, field)
        in_log = getattr(allowed[-1], field)
        if in_view != in_log:
            found.append(f"{name}: {field} is {in_view!r} in the view, and {in_log!r} in the log")
    return found


def _name(tenant: str, workload_id: str) -> str:
    return name_of(model.KIND.name, tenant, workload_id)
