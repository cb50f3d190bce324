"""The record of the events that the views were built without. It commits together with the views themselves."""

from collections.abc import Sequence
from typing import NamedTuple

from vulcan_events import passed_over, sandbox, service, workload
from vulcan_events.envelope import Event, Recorded
from vulcan_events.passed_over import Reason
from vulcan_projections.database import Database, Write

UNRECORDED = "unrecorded"

# Their views report by themselves what they cannot use.
_FOLDED_KINDS = {workload.KIND.name, sandbox.KIND.name, service.KIND.name}
_ADD = """
    INSERT INTO omissions (type, reason, first_sequence, last_sequence, events) VALUES ($1, $2, $3, $4, $5)
    ON CONFLICT (type, reason) DO UPDATE SET
        last_sequence = excluded.last_sequence, events = omissions.events + excluded.events
"""
_ALL = "SELECT type, reason, first_sequence, last_sequence, events FROM omissions"
_FORGET = "DELETE FROM omissions WHERE type = $1 AND reason = $2 AND last_sequence = $3"
# One more checkpoint says how far the record goes. A projector of format 1 moves only the events' own.
_RECORDED_THROUGH = "SELECT sequence FROM checkpoints WHERE stream = 'omissions'"
_RECORD_THROUGH = """
    INSERT INTO checkpoints (stream, stream_id, sequence) VALUES ('omissions', '', $1)
    ON CONFLICT (stream) DO UPDATE SET sequence = excluded.sequence
"""


class Omission(NamedTuple):
    type: str
    reason: str
    first_sequence: int
    last_sequence: int
    events: int


class Omitted:
    """Collects what the views leave out of one batch."""

    def __init__(self, batch: Sequence[Recorded]) -> None:
        self._batch = batch
        self._rows: list[Omission] = []
        for event in (recorded.event for recorded in batch):
            if event.kind not in _FOLDED_KINDS and event.fact() is None:
                self.add(event, passed_over.why_no_fact(event))

    def add(self, event: Event, reason: Reason) -> None:
        passed_over.report(event, reason)
        sequence = next(recorded.sequence for recorded in self._batch if recorded.event is event)
        # Postgres refuses some characters, and no event may stop the projector.
        name = ascii(f"{event.type}.v{event.version}")[1:-1][:200]
        self._rows.append(Omission(name, reason, sequence, sequence, 1))

    def writes(self, end: int) -> list[Write]:
        """Return the writes that record the batch, which ends at the sequence `end`."""
        return [Write(_ADD, self._rows), Write(_RECORD_THROUGH, [(end,)])]


class OmissionsView:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def take_over(self, applied: int) -> None:
        """Note the stretch up to `applied`, if a projector that keeps no record has applied it."""
        rows = await self._database.fetch(_RECORDED_THROUGH)
        recorded = rows[0][0] if rows else 0
        if recorded < applied:
            stretch = Omission("", UNRECORDED, recorded + 1, applied, 0)
            await self._database.commit(_RECORD_THROUGH, (applied,), [Write(_ADD, [stretch])])

    async def all(self) -> list[Omission]:
        return [Omission(*row) for row in await self._database.fetch(_ALL)]

    async def count(self) -> dict[str, int]:
        """Return how many events were left out, by reason."""
        counts: dict[str, int] = {}
        for each in await self.all():
            counts[each.reason] = counts.get(each.reason, 0) + each.events
        return counts

    async def forget(self, omission: Omission) -> None:
        """Drop a row, unless it has grown since it was read."""
        await self._database.commit(_FORGET, (omission.type, omission.reason, omission.last_sequence), ())
