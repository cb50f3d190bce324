"""Reads records and values from requests, in the client's form or in the specification's."""

import time
from datetime import UTC, datetime
from typing import Any, TypeVar

import msgspec

from vulcan.api.http.errors import BadRequest
from vulcan_events.workflow.records import RECORDS
from vulcan_events.workflow.statuses import STATUSES, JobStatus

T = TypeVar("T")
# Only Vulcan sets these. A client that sends a record back must not change them.
_READ_ONLY = ("id", "content", "parameters")
# These are stored in ISO 8601, and may also come as seconds since 1970.
_TIMES = ("completion_time", "start_time", "executed_at")
# An event's timestamp with a fraction is in seconds if it is below this, and otherwise in milliseconds.
_MILLISECONDS_FROM = 1e11
_STATUS_BY_TEXT: dict[str, JobStatus] = {status: status for status in STATUSES}
_STATUS_BY_TEXT |= {str(number): status for number, status in enumerate(STATUSES)}


def converted(given: object, shape: type[T], place: str = "") -> T:
    """Return a plain value in the given shape, or raise BadRequest with a message that starts with `place`."""
    try:
        return msgspec.convert(given, shape)
    except msgspec.ValidationError as error:
        # msgspec starts the path of a field with `$.`, which means nothing to a user.
        cause = str(error).replace("`$.", "`")
        raise BadRequest(f"invalid request: {place}{cause[:500]}") from None


def without_nulls(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the fields that have a value. To this face, a null is as if the field were left out."""
    return {name: value for name, value in fields.items() if value is not None}


def record(kind: str, given: object, place: str = "") -> Any:
    """Return a plain value as a record of the given kind, without an id."""
    fields = without_nulls(converted(given, dict[str, Any], place))
    for name in _READ_ONLY:
        fields.pop(name, None)
    for name in _TIMES:
        if isinstance(fields.get(name), int | float):
            fields[name] = iso_time(fields[name], name)
    if kind == "results":
        fields.setdefault("completion_time", datetime.now(UTC).isoformat())
        if "status" in fields:
            fields["status"] = job_status(fields["status"])
    elif kind == "events":
        fields["timestamp"] = _in_milliseconds(fields.get("timestamp", time.time()))
    elif kind == "failure_handlers" and isinstance(fields.get("rules"), list):
        fields["rules"] = msgspec.json.encode(fields["rules"]).decode()
    return converted(fields, RECORDS[kind].shape, place)


def _in_milliseconds(timestamp: object) -> object:
    """Return a float as whole milliseconds. Any other value is left for the record's own check."""
    if not isinstance(timestamp, float):
        return timestamp
    if abs(timestamp) < _MILLISECONDS_FROM:
        return round(timestamp * 1000)
    return round(timestamp)


def iso_time(seconds: float, name: str) -> str:
    """Return seconds since 1970 as an ISO 8601 time. An error calls the value by `name`."""
    try:
        return datetime.fromtimestamp(seconds, UTC).isoformat()
    except (OSError, OverflowError, ValueError):
        raise BadRequest(f"{name} is out of range") from None


def job_status(given: object) -> JobStatus:
    """Return the status that has the given name or number."""
    if isinstance(given, str | int):
        text = str(given)[:80].lower()
        if text in _STATUS_BY_TEXT:
            return _STATUS_BY_TEXT[text]
    raise BadRequest(f"status must be a number from 0 to {len(STATUSES) - 1}, or one of {', '.join(STATUSES)}")


def given_status(job_fields: dict[str, Any]) -> JobStatus | None:
    """Return the status among the fields of a job, if they have one."""
    given = job_fields.get("status")
    return None if given is None else job_status(given)
