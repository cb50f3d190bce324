"""Checks that every history in the log is legal and that the views equal its fold. It may run beside a live system.

The audit replays the log and folds it by itself, in `histories`. As far as the views had got when it began, it compares
their rows with that fold, in `workload_rows`, `other_rows` and `output_rows`. Beyond that point it can check only the
histories. The views may move on meanwhile, so each comparison has its own way to tell a later row from a wrong one.

A *finding* is one line of text that names one problem.
"""

from collections.abc import AsyncIterator
from contextlib import aclosing

from vulcan_events import repairs
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Recorded
from vulcan_events.kinds import KINDS
from vulcan_events.log import Log
from vulcan_events.log.event_messages import Batch
from vulcan_events.repairs import Repairs
from vulcan_events.work import Work
from vulcan_events.workload import Supplemented, Workload
from vulcan_projections.audit import other_rows
from vulcan_projections.audit.histories import Histories, name_of
from vulcan_projections.audit.output_rows import OutputRows
from vulcan_projections.audit.workload_rows import WorkloadRows
from vulcan_projections.views import Views


class Audit:
    """One run of the audit. Its counts are complete once `findings` has ended."""

    def __init__(self, log: Log, views: Views) -> None:
        self._log = log
        self._views = views
        self._histories = Histories()
        self._workload_rows = WorkloadRows(log, views.database)
        self._output_rows = OutputRows(log, views)
        self._repairs = Repairs()
        # An illegal event at one of these sequences is explained by the loss of an earlier one.
        self._after_a_loss = range(0)
        self.events = 0
        # These events were not in the views yet, so only their histories were checked.
        self.unprojected = 0
        # A repair has recorded these events as lost.
        self.lost = 0
        # Such a loss has left these events without meaning.
        self.orphaned = 0

    @property
    def workloads(self) -> int:
        return self._histories.workloads

    @property
    def unknown(self) -> int:
        """The number of events whose type or kind this release does not know."""
        return self._histories.unknown_events

    @property
    def chunks(self) -> int:
        return self._output_rows.chunks

    async def findings(self) -> AsyncIterator[str]:
        """Run the audit, and yield a line for each problem."""
        head = await self._log.events.head()
        applied = min(head, self._views.events_applied.sequence)
        self.unprojected = head - applied
        await self._read_repairs()

        checked = 0
        async with aclosing(self._log.events.replay(checked, applied)) as batches:
            async for batch in batches:
                for finding in await self._check_batch(batch, checked, is_in_views=True):
                    yield finding
                checked = batch.last_sequence
        for finding in await self._compare_at_checkpoint(applied):
            yield finding
        async with aclosing(self._log.events.replay(checked, head)) as batches:
            async for batch in batches:
                for finding in await self._check_batch(batch, checked, is_in_views=False):
                    yield finding
                checked = batch.last_sequence
        async for finding in self._output_rows.findings():
            yield finding

    async def _read_repairs(self) -> None:
        self._repairs = await self._log.repairs.find(repairs.TENANT, repairs.AGGREGATE) or Repairs()
        if self._repairs.lost:
            self.lost = sum(last - first + 1 for first, last in self._repairs.lost)
            first_lost = min(first for first, _ in self._repairs.lost)
            repaired_at = await self._log.repairs.last_sequence(repairs.TENANT, repairs.AGGREGATE)
            self._after_a_loss = range(first_lost, repaired_at)

    async def _check_batch(self, batch: Batch, after: int, *, is_in_views: bool) -> list[str]:
        """Fold the batch that follows the sequence `after`, and compare the workloads that start or end in it."""
        found = self._gaps(batch, after)
        for recorded in batch.events:
            self.events += 1
            event = recorded.event
            try:
                workload = self._histories.evolve(event, await self._recall(recorded))
            except Refused as error:
                if recorded.sequence in self._after_a_loss:
                    self.orphaned += 1
                else:
                    name = name_of(event.kind, event.tenant, event.aggregate)
                    found.append(f"{name}: sequence {recorded.sequence} is illegal: {error}")
                continue
            if workload and is_in_views:
                found += await self._workload_rows.check_event(recorded, workload)
        if is_in_views:
            found += await self._workload_rows.check_submissions(after, batch.last_sequence)
        return found

    async def _recall(self, recorded: Recorded) -> Workload | None:
        """Return the state that a supplement follows, read again from the log. Return None for any other event."""
        event = recorded.event
        if event.type != Supplemented.type:
            return None
        history = await self._log.workloads.history(event.tenant, event.aggregate)
        return self._log.workloads.fold(None, [each for each in history if each.sequence < recorded.sequence])

    def _gaps(self, batch: Batch, after: int) -> list[str]:
        present = {recorded.sequence for recorded in batch.events}
        return [
            f"sequence {sequence}: missing from the log, or not an event"
            for sequence in range(after + 1, batch.last_sequence + 1)
            if sequence not in present and not self._repairs.explains(sequence)
        ]

    async def _compare_at_checkpoint(self, applied: int) -> list[str]:
        """Compare all that can still change, now that the fold has reached the views' checkpoint."""
        histories = self._histories
        return [
            *await self._workload_rows.check_unfinished(histories),
            *await other_rows.check_listings(self._views, histories, applied),
            *await other_rows.check_workflows(self._views, histories, applied),
            *await self._workload_rows.check_totals(histories, applied),
        ]


async def unfinished(log: Log) -> list[Work]:
    """Return the workloads, sandboxes and services that have not finished, by a replay of the whole log."""
    states: dict[tuple[str, str, str], object] = {}
    async with aclosing(log.events.replay(0, await log.events.head())) as batches:
        async for batch in batches:
            for recorded in batch.events:
                event = recorded.event
                # A supplement changes no status, and its workload may have been forgotten.
                if event.kind not in KINDS or event.type == Supplemented.type:
                    continue
                key = (event.kind, event.tenant, event.aggregate)
                state = KINDS[event.kind].apply(states.pop(key, None), event)
                # Only a finished workload can be forgotten: a service that has stopped can be updated.
                if not (isinstance(state, Workload) and state.finished):
                    states[key] = state
    return [state for state in states.values() if isinstance(state, Work) and not state.finished]
