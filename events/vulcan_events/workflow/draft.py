"""A change to a workflow while it is being worked out. The workflow itself is only read."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, TypeVar

from msgspec.structs import replace

from vulcan_events.aggregate import Refused
from vulcan_events.workflow import facts
from vulcan_events.workflow.facts import Attempt, Header
from vulcan_events.workflow.records import IDS_PER_WORKFLOW, RECORDS, JobStatus, Record
from vulcan_events.workflow.state import FINISHED, Workflow

R = TypeVar("R", bound=Record)
MAX_RECORDS = 2_000_000


class Draft:
    def __init__(self, workflow: Workflow) -> None:
        self.workflow = workflow
        self.header: Header = workflow.header
        self.put: dict[str, dict[int, Any]] = defaultdict(dict)
        self.deleted: dict[str, set[int]] = defaultdict(set)
        self.statuses: dict[int, JobStatus] = {}
        self.attempts: dict[int, Attempt] = {}
        self._waiting: Counter[int] = Counter()
        self._last_id = workflow.last_id
        self._room = MAX_RECORDS - workflow.size

    def fact(self, kind: type[facts.Edited]) -> facts.Edited | None:
        """None where nothing changes."""
        statuses: dict[JobStatus, list[int]] = defaultdict(list)
        for job_id, status in self.statuses.items():
            statuses[status].append(job_id)
        made = kind(
            header=None if self.header == self.workflow.header else self.header,
            put={name: list(records.values()) for name, records in self.put.items() if records},
            deleted={name: sorted(ids) for name, ids in self.deleted.items() if ids},
            statuses=dict(statuses),
            attempts=self.attempts,
        )
        return None if made == kind() else made

    def status(self, job_id: int) -> JobStatus:
        return self.statuses.get(job_id) or self.workflow.status.get(job_id, "uninitialized")

    def attempt(self, job_id: int) -> Attempt:
        return self.attempts.get(job_id) or self.workflow.attempt(job_id)

    def waiting(self, job_id: int) -> int:
        return self.workflow.waiting[job_id] + self._waiting[job_id]

    def set_status(self, job_id: int, status: JobStatus) -> None:
        change = (self.status(job_id) in FINISHED) - (status in FINISHED)
        self.statuses[job_id] = status
        for dependent in self.workflow.downstream(job_id) if change else ():
            self._waiting[dependent] += change

    def set_standing(self, **changes: Any) -> None:
        self.header = replace(self.header, standing=replace(self.header.standing, **changes))

    def new_id(self) -> int:
        self._last_id, self._room = self._last_id + 1, self._room - 1
        if self._room < 0 or self._last_id % IDS_PER_WORKFLOW == 0:
            raise Refused(f"a workflow holds at most {MAX_RECORDS} records, and gives out {IDS_PER_WORKFLOW - 1} ids")
        return self._last_id

    def add(self, kind: str, record: R) -> R:
        return self.store(kind, replace(record, id=self.new_id()))

    def store(self, kind: str, record: R) -> R:
        """Refuses a record without meaning, or one that refers to what this workflow has not got."""
        try:
            record.check()
            for field, other in RECORDS[kind].references.items():
                for each in _ids(getattr(record, field)):
                    if each not in self.workflow.records[other] and each not in self.put[other]:
                        raise ValueError(f"{field}: {RECORDS[other].noun} {each} is not in this workflow")
        except ValueError as error:
            raise Refused(
                f"{RECORDS[kind].noun} {getattr(record, 'name', '')!r}: {error}".replace(" '':", ":")
            ) from None
        self.put[kind][record.id] = record
        return record

    def delete(self, kind: str, ids: Iterable[int]) -> None:
        """With every reference to them."""
        gone = self.deleted[kind] = self.deleted[kind] | set(ids)
        for name, other in RECORDS.items():
            for field in (field for field, target in other.references.items() if target == kind):
                for record in (self.put[name].get(each.id, each) for each in self.workflow.records[name].values()):
                    value = getattr(record, field)
                    if record.id in self.deleted[name] or gone.isdisjoint(_ids(value)):
                        continue
                    if field == "job_id":
                        self.deleted[name].add(record.id)
                    else:
                        kept = tuple(each for each in value if each not in gone) if isinstance(value, tuple) else None
                        self.put[name][record.id] = replace(record, **{field: kept})


def _ids(value: tuple[int, ...] | int | None) -> tuple[int, ...]:
    return value if isinstance(value, tuple) else () if value is None else (value,)
