"""Writes records in the form that the Torc client expects.

A long list is encoded while it is sent, when the workflow's lock is no longer held. So each row is first taken as a
small `Snapshot`, and becomes a dictionary only when the answer reaches it.
"""

from collections.abc import AsyncIterator, Iterable
from typing import Any

import msgspec

from vulcan.api.http import buffers
from vulcan.api.http.long_json import LongValue, long_list
from vulcan_events.workflow import Workflow, actions
from vulcan_events.workflow.actions import Triggers
from vulcan_events.workflow.facts import Attempt
from vulcan_events.workflow.records import Action, File, Job, Record, Result
from vulcan_events.workflow.statuses import STATUSES, JobStatus

# Every answer that is sent in pieces has room for a row of this size.
_LARGE_ROW_BYTES = 256 << 10


class Snapshot(msgspec.Struct, frozen=True, gc=False):
    """A record with all else that is shown of it. It is small, and stays true when the workflow changes."""

    workflow_id: int
    record: Record
    # Only a job has a status and an attempt, and only an action has triggers.
    status: JobStatus = "uninitialized"
    attempt: Attempt = Attempt()
    triggers: Triggers = Triggers(0, 0)

    @classmethod
    def of(cls, workflow: Workflow, record: Record) -> "Snapshot":
        if isinstance(record, Job):
            return cls(workflow.id, record, workflow.status[record.id], workflow.attempt(record.id))
        if isinstance(record, Action):
            return cls(workflow.id, record, triggers=actions.triggers(workflow, record))
        return cls(workflow.id, record)

    def shown(self) -> dict[str, Any]:
        """Return the fields of the record's JSON."""
        record = self.record
        fields = msgspec.structs.asdict(record)
        fields["workflow_id"] = self.workflow_id
        if isinstance(record, Job):
            fields |= {
                "status": self.status,
                "status_code": STATUSES.index(self.status),
                "attempt_id": self.attempt.number,
                "workload_id": self.attempt.workload_id or None,
                "recovery_script": self.attempt.recovery_script,
                "error": self.attempt.error,
            }
        elif isinstance(record, Result):
            fields["status_code"] = STATUSES.index(record.status)
        elif isinstance(record, Action):
            fields["trigger_count"] = self.triggers.happened
            fields["required_triggers"] = self.triggers.required
        elif isinstance(record, File):
            del fields["content"]
            fields["size_bytes"] = record.content.size_bytes if record.content else None
        return fields


def shown(workflow: Workflow, record: Record) -> dict[str, Any]:
    """Return the fields of one record's JSON."""
    return Snapshot.of(workflow, record).shown()


def all_shown(workflow: Workflow, records: Iterable[Record]) -> LongValue:
    """Return a list of the records as they are now."""
    return all_snapshots_shown([Snapshot.of(workflow, each) for each in records])


def all_snapshots_shown(snapshots: list[Snapshot]) -> LongValue:
    return as_list(map(Snapshot.shown, snapshots))


def as_list(rows: Iterable[object]) -> LongValue:
    """Return a list that is encoded while it is sent. A large row first waits for room in the buffers."""
    return long_list(_in_batches(rows))


async def _in_batches(rows: Iterable[object]) -> AsyncIterator[msgspec.Raw]:
    """Yield the JSON of several rows at a time, with the commas between them."""
    reserved_bytes = _LARGE_ROW_BYTES
    unsent = bytearray()
    for row in rows:
        text = msgspec.json.encode(row)
        if len(text) > reserved_bytes:
            reserved_bytes = len(text)
            # The text must not take up memory during the wait for room, so it is made twice.
            del text
            await buffers.reserve(buffers.COPIES * reserved_bytes, patience_s=None)
            text = msgspec.json.encode(row)
        if unsent:
            unsent += b","
        unsent += text
        if len(unsent) >= buffers.SMALL_BYTES:
            yield msgspec.Raw(unsent)
            unsent = bytearray()
    if unsent:
        yield msgspec.Raw(unsent)
