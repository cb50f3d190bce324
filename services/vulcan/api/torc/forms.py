"""Records on the wire. Either form of a value is read, and the client's is written."""

import time
from datetime import UTC, datetime
from typing import Any

import msgspec

from vulcan.api.errors import BadRequest
from vulcan.api.torc.routing import converted, job_status
from vulcan_events.workflow import Workflow, graph
from vulcan_events.workflow.records import RECORDS, STATUSES, Action, File, Job, Record, Result

# Set only by Vulcan. A client that sends a record back must not change them.
_OURS = ("id", "content")
_TIMES = ("completion_time", "start_time", "executed_at")
# Below this, a time is in seconds.
_MILLISECONDS_FROM = 1e11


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


def shown(workflow: Workflow, record: Record) -> dict[str, Any]:
    fields = msgspec.structs.asdict(record) | {"workflow_id": workflow.id}
    if isinstance(record, Job):
        status, attempt = workflow.status[record.id], workflow.attempt(record.id)
        fields |= {"status": status, "status_code": STATUSES.index(status), "attempt_id": attempt.number}
        fields |= {
            "workload_id": attempt.workload_id or None,
            "recovery_script": attempt.recovery_script,
            "error": attempt.error,
        }
    elif isinstance(record, Result):
        fields["status_code"] = STATUSES.index(record.status)
    elif isinstance(record, Action):
        fields["trigger_count"], fields["required_triggers"] = graph.triggers(workflow, record)
    elif isinstance(record, File):
        fields["size_bytes"] = content.size_bytes if (content := fields.pop("content")) else None
    return fields
