"""A change to a workflow while it is being worked out. The workflow itself is only read."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, TypeVar

from msgspec.structs import replace

from vulcan_events.aggregate import Refused
from vulcan_events.workflow import facts, sizes
from vulcan_events.workflow.facts import Attempt, Header
from vulcan_events.workflow.links import count_dependencies, has_items
from vulcan_events.workflow.records import IDS_PER_WORKFLOW, RECORDS, FailureHandler, Job, JobStatus, Record
from vulcan_events.workflow.sizes import DEFAULT_BOUNDS, Bounds
from vulcan_events.workflow.state import FINISHED, Workflow

R = TypeVar("R", bound=Record)
MAX_RECORDS = 2_000_000
# A step is about a microsecond: following one link, or going through this much weight.
BYTES_PER_STEP = 50
_STEPS_PER_STATUS = 10
_SMALL_OUTCOME_BYTES = 1500
# What outside workers note as they run a workflow. Each kind may take this part of the limit even in a full workflow.
_NOTES, _PART_FOR_NOTES = ("compute_nodes", "scheduled_compute_nodes", "events", "slurm_stats", "results"), 1 / 10


class OutOfSteps(Exception):
    """The change is more work than its draft may do. It must be worked out again, away from the event loop."""


class Draft:
    def __init__(self, workflow: Workflow, bounds: Bounds = DEFAULT_BOUNDS, steps: float = math.inf) -> None:
        self.workflow = workflow
        self.bounds = bounds
        self.header: Header = workflow.header
        self.put: dict[str, dict[int, Any]] = defaultdict(dict)
        self.deleted: dict[str, set[int]] = defaultdict(set)
        self.statuses: dict[int, JobStatus] = {}
        self.attempts: dict[int, Attempt] = {}
        self._waiting: Counter[int] = Counter()
        self._last_id = workflow.last_id
        self._room = MAX_RECORDS - workflow.size
        self._steps = steps
        # As they will be after the change.
        self.weight = workflow.weight
        self._dependencies = workflow.links.count
        # What the change adds to the workflow's own counts.
        self._weights: Counter[str] = Counter()
        self._producers: Counter[int] = Counter()
        self._consumers: Counter[int] = Counter()
        self._priorities: set[int] = set()

    def spend(self, steps: int) -> None:
        """Announce work before it is done. That includes the work of encoding and applying the change."""
        self._steps -= steps
        if self._steps < 0:
            raise OutOfSteps

    def spend_on_all(self) -> None:
        """Announce work that may go through the whole workflow."""
        self.spend(self.workflow.size * _STEPS_PER_STATUS + self.workflow.links.count)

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
        steps = _STEPS_PER_STATUS
        if job := self.workflow.jobs.get(job_id):
            steps += self.workflow.links.count_around(job)
            if job.sandboxing:
                steps += len(job.sandboxing.env)
            if job.failure_handler_id:
                steps += len(self.attempt(job_id).recovery_script or "") // BYTES_PER_STEP
        self.spend(steps)
        was_finished = self.status(job_id) in FINISHED
        self.statuses[job_id] = status
        if was_finished != (status in FINISHED):
            for dependent in self.workflow.downstream(job_id):
                self._waiting[dependent] += 1 if was_finished else -1

    def set_standing(self, **changes: Any) -> None:
        self.header = replace(self.header, standing=replace(self.header.standing, **changes))

    def new_id(self) -> int:
        self._last_id, self._room = self._last_id + 1, self._room - 1
        if self._room < 0 or self._last_id % IDS_PER_WORKFLOW == 0:
            raise Refused(f"a workflow holds at most {MAX_RECORDS} records, and gives out {IDS_PER_WORKFLOW - 1} ids")
        return self._last_id

    def add(self, kind: str, record: R, *, is_outcome: bool = False) -> R:
        return self.store(kind, replace(record, id=self.new_id()), is_outcome=is_outcome)

    def store(self, kind: str, record: R, *, is_outcome: bool = False) -> R:
        """Refuse a record without meaning, or one that refers to what this workflow has not got, and else keep it."""
        if isinstance(record, FailureHandler):
            self.spend(len(record.rules))
            self.bounds.require_parsable(record.rules.encode())
        try:
            record.check()
            for field, other in RECORDS[kind].references.items():
                if (value := getattr(record, field)) in ((), None):
                    continue
                known = self.workflow.records[other]
                for each in _ids(value):
                    if each not in known and each not in self.put[other]:
                        raise ValueError(f"{field}: {RECORDS[other].noun} {each} is not in this workflow")
        except ValueError as error:
            name = getattr(record, "name", "")
            label = f"{RECORDS[kind].noun} {name!r}" if name else RECORDS[kind].noun
            raise Refused(f"{label}: {error}") from None
        self.keep(kind, record, is_outcome=is_outcome)
        return record

    def keep(self, kind: str, record: Record, *, is_outcome: bool = False) -> None:
        """Make a record part of the change, unless it takes the workflow past its bounds.

        A workflow that is full must still be able to run. So a small outcome of a job always has room, and a larger
        one is measured only against the records of its own kind.
        """
        earlier = self.put[kind].get(record.id) or self.workflow.records[kind].get(record.id)
        weight, earlier_weight = sizes.weigh(record), sizes.weigh(earlier) if earlier else 0
        self.spend((weight + earlier_weight) // BYTES_PER_STEP)
        growth = weight - earlier_weight
        if isinstance(record, Job):
            self._count_links(record, earlier)
            if record.priority not in self.workflow.priorities and record.priority not in self._priorities:
                self._priorities.add(record.priority)
                growth += sizes.PRIORITY_BYTES
        self.weight += growth
        self._weights[kind] += growth
        of_kind = self.workflow.weights[kind] + self._weights[kind]
        is_note = kind in _NOTES and of_kind <= self.bounds.max_bytes * _PART_FOR_NOTES
        if is_outcome and growth > _SMALL_OUTCOME_BYTES:
            self.bounds.require_bytes(of_kind)
        elif growth > 0 and not (is_outcome or is_note):
            self.bounds.require_bytes(self.weight)
        self.put[kind][record.id] = record

    def count_script(self, script: str | None) -> None:
        """Refuse a further copy of a long recovery script if the copies would together weigh too much."""
        weight = sizes.weigh_script(script)
        self.spend(weight // BYTES_PER_STEP)
        self._weights["scripts"] += weight
        if weight > _SMALL_OUTCOME_BYTES:
            self.bounds.require_bytes(self.workflow.weights["scripts"] + self._weights["scripts"])

    def _count_links(self, job: Job, earlier: Job | None) -> None:
        before = self._dependencies
        if earlier:
            # Changing a job's links goes through every list that holds the job.
            self.spend_on_all()
            self._consumers.subtract(set(earlier.inputs))
            self._producers.subtract(set(earlier.outputs))
            self._dependencies -= count_dependencies(earlier, self._count_producers, self._count_consumers)
        added = count_dependencies(job, self._count_producers, self._count_consumers)
        self._dependencies += added
        if self._dependencies > before:
            self.bounds.require_dependencies(self._dependencies)
        self.spend(added)
        if has_items(job):
            self._consumers.update(set(job.inputs))
            self._producers.update(set(job.outputs))

    def _count_producers(self, item: int) -> int:
        return self.workflow.links.count_producers(item) + self._producers[item]

    def _count_consumers(self, item: int) -> int:
        return self.workflow.links.count_consumers(item) + self._consumers[item]

    def delete(self, kind: str, ids: Iterable[int]) -> None:
        """Delete records, and every reference to them."""
        self.spend_on_all()
        gone = self.deleted[kind]
        gone.update(ids)
        for name, other in RECORDS.items():
            for field, target in other.references.items():
                if target == kind:
                    self._drop_references(name, field, gone)

    def _drop_references(self, kind: str, field: str, gone: set[int]) -> None:
        for stored in self.workflow.records[kind].values():
            record = self.put[kind].get(stored.id, stored)
            value = getattr(record, field)
            if record.id in self.deleted[kind] or gone.isdisjoint(_ids(value)):
                continue
            if field == "job_id":
                self.deleted[kind].add(record.id)
            else:
                left = tuple(each for each in value if each not in gone) if isinstance(value, tuple) else None
                self.put[kind][record.id] = replace(record, **{field: left})


def _ids(value: tuple[int, ...] | int | None) -> tuple[int, ...]:
    return value if isinstance(value, tuple) else () if value is None else (value,)
