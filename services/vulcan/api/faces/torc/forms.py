"""Records on the wire. Either form of a value is read, and the client's is written."""

import time
from collections.abc import AsyncIterator, Iterable
from datetime import UTC, datetime
from typing import Any

import msgspec

from vulcan.api.faces.torc.routing import converted, job_status
from vulcan.api.http import buffers
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.long_json import LongValue, long_list
from vulcan_events.workflow import Workflow, graph
from vulcan_events.workflow.facts import Attempt
from vulcan_events.workflow.records import RECORDS, STATUSES, Action, File, Job, JobStatus, Record, Result

# Set only by Vulcan. A client that sends a record back must not change them.
_OURS = ("id", "content")
_TIMES = ("completion_time", "start_time", "executed_at")
# Below this, a time is in seconds.
_MILLISECONDS_FROM = 1e11
# Every answer that is sent in pieces has room for a row of this size.
_LARGE_ROW_BYTES = 256 << 10


def parsed(kind: str, given: object, place: str = "") -> Any:
    fields = converted(given, dict[str, Any], place)
    # A null is as if the field were left out.
    fields = {name: value for name, value in fields.items() if value is not None and name not in _OURS}
    for name in _TIMES:
        if isinstance(fields.get(name), int | float):
            fields[name] = iso_time(fields[name], name)
    if kind == "results":
        fields = {"completion_time": datetime.now(UTC).isoformat()} | fields
        fields |= {"status": job_status(fields["status"])} if "status" in fields else {}
    if kind == "events" and isinstance(stamp := fields.setdefault("timestamp", time.time()), float):
        fields["timestamp"] = round(stamp * 1000 if abs(stamp) < _MILLISECONDS_FROM else stamp)
    if kind == "failure_handlers" and isinstance(fields.get("rules"), list):
        fields["rules"] = msgspec.json.encode(fields["rules"]).decode()
    return converted(fields, RECORDS[kind].shape, place)


def iso_time(seconds: float, name: str) -> str:
    try:
        return datetime.fromtimestamp(seconds, UTC).isoformat()
    except (OSError, OverflowError, ValueError):
        raise BadRequest(f"{name} is out of range") from None


class Snapshot(msgspec.Struct, frozen=True, gc=False):
    """A record with all else that is shown of it. It is small, and stays true when the workflow changes."""

    workflow_id: int
    record: Record
    status: JobStatus = "uninitialized"
    attempt: Attempt = Attempt()
    triggers: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, workflow: Workflow, record: Record) -> "Snapshot":
        if isinstance(record, Job):
            return cls(workflow.id, record, workflow.status[record.id], workflow.attempt(record.id))
        if isinstance(record, Action):
            return cls(workflow.id, record, triggers=graph.triggers(workflow, record))
        return cls(workflow.id, record)

    def shown(self) -> dict[str, Any]:
        record, attempt = self.record, self.attempt
        fields = msgspec.structs.asdict(record)
        fields["workflow_id"] = self.workflow_id
        if isinstance(record, Job):
            fields |= {
                "status": self.status,
                "status_code": STATUSES.index(self.status),
                "attempt_id": attempt.number,
                "workload_id": attempt.workload_id or None,
                "recovery_script": attempt.recovery_script,
                "error": attempt.error,
            }
        elif isinstance(record, Result):
            fields["status_code"] = STATUSES.index(record.status)
        elif isinstance(record, Action):
            fields["trigger_count"], fields["required_triggers"] = self.triggers
        elif isinstance(record, File):
            fields["size_bytes"] = content.size_bytes if (content := fields.pop("content")) else None
        return fields


def shown(workflow: Workflow, record: Record) -> dict[str, Any]:
    return Snapshot.of(workflow, record).shown()


def all_shown(workflow: Workflow, records: Iterable[Record]) -> LongValue:
    """Return the records as they are now, each to be made only when the answer reaches it."""
    return as_list(map(Snapshot.shown, [Snapshot.of(workflow, each) for each in records]))


def as_list(rows: Iterable[object]) -> LongValue:
    """Return a list that is encoded while it is sent. A large row first waits for room in the buffers."""

    async def encoded() -> AsyncIterator[msgspec.Raw]:
        """Yield several rows at a time, with the commas between them."""
        held_bytes, unsent = _LARGE_ROW_BYTES, bytearray()
        for row in rows:
            text = msgspec.json.encode(row)
            if len(text) > held_bytes:
                held_bytes = len(text)
                # It is not kept during the wait.
                del text
                await buffers.hold(buffers.COPIES * held_bytes, patience_s=None)
                text = msgspec.json.encode(row)
            if unsent:
                unsent += b","
            unsent += text
            if len(unsent) >= buffers.SMALL_BYTES:
                yield msgspec.Raw(unsent)
                unsent = bytearray()
        if unsent:
            yield msgspec.Raw(unsent)

    return long_list(encoded())
