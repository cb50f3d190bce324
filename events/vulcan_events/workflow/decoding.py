"""Turns the plain JSON values in a change into records, without the copies that decoding makes."""

from collections import deque
from typing import Any

import msgspec
from msgspec.structs import replace

from vulcan_events.aggregate import Refused
from vulcan_events.workflow import pieces
from vulcan_events.workflow.facts import Edited
from vulcan_events.workflow.records import JOB_LINKS, RECORDS, Job, Record, Sandboxing


def read_change(change: Edited, staged: deque[str], stored: dict[str, dict[int, Any]]) -> Edited:
    """Return the change with its records in their own types, and without those of kinds that are not known.

    A staged change is read from `staged`, which that empties. `stored` is the workflow's records by kind and id.
    """
    to_record = _Decoder(stored).record
    try:
        if change.staged:
            change = pieces.from_pieces(staged, to_record)
        put = {kind: [to_record(kind, each) for each in given] for kind, given in change.put.items() if kind in RECORDS}
    except (ValueError, RecursionError) as error:
        raise Refused(f"the change cannot be read: {error}") from None
    return replace(change, put=put)


class _Decoder:
    """A maker of records, in which equal ids share one object, and so does the sandboxing of successive jobs."""

    def __init__(self, stored: dict[str, dict[int, Any]]) -> None:
        self._stored = stored
        self._new_ids: dict[int, int] = {}
        self._last_sandboxing: Sandboxing | None = None

    def record(self, kind: str, given: Any) -> Record | None:
        """Return a plain value as a record, or None if its kind is not known."""
        if kind not in RECORDS:
            return None
        if isinstance(given, Record):
            return given
        record = msgspec.convert(given, RECORDS[kind].shape)
        if isinstance(record, Job):
            return self._with_shared_parts(record)
        return record

    def _with_shared_parts(self, job: Job) -> Job:
        if job.sandboxing != self._last_sandboxing:
            self._last_sandboxing = job.sandboxing
        links = {}
        for field, kind in JOB_LINKS.items():
            if ids := getattr(job, field):
                links[field] = tuple(self._shared_id(kind, each) for each in ids)
        return replace(job, sandboxing=self._last_sandboxing, **links)

    def _shared_id(self, kind: str, record_id: int) -> int:
        if stored := self._stored[kind].get(record_id):
            return int(stored.id)
        return self._new_ids.setdefault(record_id, record_id)
