"""The record of the events that the views were built without. It commits together with the views themselves.

There is one row for each type of event and reason. `healing` reads them to tell whether a rebuild would help. A
projector of format 1 made no such record, so a third checkpoint says how far the record goes. Where the events' own
checkpoint is further on, the stretch between the two is noted as UNRECORDED.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from vulcan_events import passed_over, sandbox, service, workload
from vulcan_events.envelope import Event, Recorded
from vulcan_events.passed_over import Reason
from vulcan_projections.database import Database, Write

UNRECORDED = "unrecorded"

# The views of these kinds fold their events, and so report by themselves what they cannot use.
_FOLDED_KINDS = {workload.KIND.name, sandbox.KIND.name, service.KIND.name}
_MAX_TYPE_CHARACTERS = 200

_ADD = """
    INSERT INTO @omissions AS stored (type, reason, first_sequence, last_sequence, events)
    VALUES ($1, $2, $3, $4, $5)
    ON CONFLICT (type, reason) DO UPDATE SET
        last_sequence = excluded.last_sequence,
        events = stored.events + excluded.events
"""
_ALL = "SELECT type, reason, first_sequence, last_sequence, events FROM @omissions"
_FORGET = "DELETE FROM @omissions WHERE type = $1 AND reason = $2 AND last_sequence = $3"
_RECORDED_THROUGH = "SELECT sequence FROM @checkpoints WHERE stream = 'omissions'"
_RECORD_THROUGH = """
    INSERT INTO @checkpoints (stream, stream_id, sequence) VALUES ('omissions', '', $1)
    ON CONFLICT (stream) DO UPDATE SET sequence = excluded.sequence
"""


class Omission(NamedTuple):
    """The events of one type that were left out for one reason."""

    type: str
    reason: str
    first_sequence: int
    last_sequence: int
    events: int


class Omitted:
    """The events that the views leave out of one batch."""

    def __init__(self, batch: Sequence[Recorded]) -> None:
        self._batch = batch
        self._rows: list[Omission] = []
        for recorded in batch:
            event = recorded.event
            if event.kind not in _FOLDED_KINDS and event.fact() is None:
                self.add(event, passed_over.why_no_fact(event))

    def add(self, event: Event, reason: Reason) -> None:
        """Report an event of the batch that a view cannot use, and record it."""
        passed_over.report(event, reason)
        sequence = next(recorded.sequence for recorded in self._batch if recorded.event is event)
        self._rows.append(Omission(_type_name(event), reason, sequence, sequence, events=1))

    def writes(self, end: int) -> list[Write]:
        """Return the writes that record the batch, which ends at the sequence `end`."""
        return [Write(_ADD, self._rows), Write(_RECORD_THROUGH, [(end,)])]


def _type_name(event: Event) -> str:
    """Return the event's type and version. Postgres refuses some characters, so all but plain ASCII are escaped."""
    quoted = ascii(f"{event.type}.v{event.version}")
    escaped = quoted[1:-1]
    return escaped[:_MAX_TYPE_CHARACTERS]


class OmissionsView:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def take_over(self, applied: int) -> None:
        """Note the stretch up to `applied`, if a projector that makes no record has applied it."""
        rows = await self._database.fetch(_RECORDED_THROUGH)
        recorded = rows[0][0] if rows else 0
        if recorded < applied:
            stretch = Omission("", UNRECORDED, first_sequence=recorded + 1, last_sequence=applied, events=0)
            await self._database.commit(_RECORD_THROUGH, (applied,), [Write(_ADD, [stretch])])

    async def all(self) -> list[Omission]:
        return [Omission(*row) for row in await self._database.fetch(_ALL)]

    async def count(self) -> dict[str, int]:
        """Return how many events were left out, by reason."""
        counts: Counter[str] = Counter()
        for omission in await self.all():
            counts[omission.reason] += omission.events
        return counts

    async def forget(self, omission: Omission) -> None:
        """Drop a row, unless it has grown since it was read."""
        await self._database.commit(_FORGET, (omission.type, omission.reason, omission.last_sequence), ())
