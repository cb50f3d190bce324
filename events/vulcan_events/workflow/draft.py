"""A change to a workflow while it is being worked out.

A command writes to a draft, and the workflow itself is only read. The draft answers for statuses and attempts as they
will be after the change, and `fact` turns it into the event. If a command raises, its draft is thrown away.

A draft enforces two bounds:

- Memory. It weighs each record and counts each dependency that it is given, and refuses growth past the `Bounds`.
- Work. It has a budget of *steps*, of about a microsecond each. Whatever may take long calls `spend` first, which
  raises `OutOfSteps` when the budget is used up. The caller then runs the command again in a thread, with no budget.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, TypeVar

from msgspec.structs import replace

from vulcan_events.aggregate import Refused
from vulcan_events.workflow import facts, sizes
from vulcan_events.workflow.facts import Attempt, Header
from vulcan_events.workflow.links import count_dependencies, has_items
from vulcan_events.workflow.records import IDS_PER_WORKFLOW, RECORDS, FailureHandler, Job, Record
from vulcan_events.workflow.sizes import DEFAULT_BOUNDS, Bounds
from vulcan_events.workflow.state import Workflow
from vulcan_events.workflow.statuses import FINISHED, JobStatus

R = TypeVar("R", bound=Record)
MAX_RECORDS = 2_000_000
# One step follows one link, or goes through this much weight.
BYTES_PER_STEP = 50
_STEPS_PER_STATUS = 10
_SMALL_OUTCOME_BYTES = 1500
# Outside workers note these kinds as they run a workflow. Each may take a part of the limit even in a full workflow.
_NOTED_KINDS = ("compute_nodes", "scheduled_compute_nodes", "events", "slurm_stats", "results")
_PART_FOR_NOTED_KIND = 1 / 10


class OutOfSteps(Exception):
    """The change is more work than its draft may do. It must be worked out again, away from the event loop."""


class Draft:
    """The effects of one command on a workflow."""

    def __init__(self, workflow: Workflow, bounds: Bounds = DEFAULT_BOUNDS, steps: float = math.inf) -> None:
        self.workflow = workflow
        self.bounds = bounds
        self._steps_left = steps

        # These become the fields of the event.
        self.header: Header = workflow.header
        self.put: dict[str, dict[int, Any]] = defaultdict(dict)
        self.deleted: dict[str, set[int]] = defaultdict(set)
        self.statuses: dict[int, JobStatus] = {}
        self.attempts: dict[int, Attempt] = {}

        # These are totals, as they will be after the change.
        self.weight = workflow.weight
        self._dependencies = workflow.links.count
        self._last_id = workflow.last_id
        self._records_left = MAX_RECORDS - workflow.size

        # These are what the change adds to the workflow's own indexes.
        self._added_waiting: Counter[int] = Counter()
        self._added_weights: Counter[str] = Counter()
        self._added_producers: Counter[int] = Counter()
        self._added_consumers: Counter[int] = Counter()
        self._added_priorities: set[int] = set()

    def spend(self, steps: int) -> None:
        """Announce work before it is done. That includes the work of encoding and applying the change."""
        self._steps_left -= steps
        if self._steps_left < 0:
            raise OutOfSteps

    def spend_on_all(self) -> None:
        """Announce work that may go through the whole workflow."""
        self.spend(self.workflow.size * _STEPS_PER_STATUS + self.workflow.links.count)

    def fact(self, fact_type: type[facts.Edited]) -> facts.Edited | None:
        """Return the change as a fact of the given type, or None if nothing changes."""
        jobs_by_status: dict[JobStatus, list[int]] = defaultdict(list)
        for job_id, status in self.statuses.items():
            jobs_by_status[status].append(job_id)
        fact = fact_type(
            header=None if self.header == self.workflow.header else self.header,
            put={kind: list(records.values()) for kind, records in self.put.items() if records},
            deleted={kind: sorted(ids) for kind, ids in self.deleted.items() if ids},
            statuses=dict(jobs_by_status),
            attempts=self.attempts,
        )
        return None if fact == fact_type() else fact

    def status(self, job_id: int) -> JobStatus:
        """Return a job's status as it will be after the change."""
        if job_id in self.statuses:
            return self.statuses[job_id]
        return self.workflow.status.get(job_id, "uninitialized")

    def attempt(self, job_id: int) -> Attempt:
        """Return a job's latest attempt as it will be after the change."""
        if job_id in self.attempts:
            return self.attempts[job_id]
        return self.workflow.attempt(job_id)

    def waiting(self, job_id: int) -> int:
        """Return how many of a job's dependencies will be unfinished after the change."""
        return self.workflow.waiting[job_id] + self._added_waiting[job_id]

    def set_status(self, job_id: int, status: JobStatus) -> None:
        """Give one job a status. Unlike `graph.move`, this checks nothing and moves no other job."""
        self.spend(self._steps_for_status(job_id))
        was_finished = self.status(job_id) in FINISHED
        is_finished = status in FINISHED
        self.statuses[job_id] = status
        if was_finished != is_finished:
            amount = -1 if is_finished else 1
            for dependent in self.workflow.downstream(job_id):
                self._added_waiting[dependent] += amount

    def _steps_for_status(self, job_id: int) -> int:
        """Return the work of a new status, which goes through the job's links and makes a digest of its inputs."""
        steps = _STEPS_PER_STATUS
        if job := self.workflow.jobs.get(job_id):
            steps += self.workflow.links.count_around(job)
            if job.sandboxing:
                steps += len(job.sandboxing.env)
            if job.failure_handler_id:
                steps += len(self.attempt(job_id).recovery_script or "") // BYTES_PER_STEP
        return steps

    def update_attempt(self, job_id: int, **changes: Any) -> None:
        self.attempts[job_id] = replace(self.attempt(job_id), **changes)

    def update_header(self, **changes: Any) -> None:
        self.header = replace(self.header, **changes)

    def update_standing(self, **changes: Any) -> None:
        self.update_header(standing=replace(self.header.standing, **changes))

    def new_id(self) -> int:
        """Return the id for one more record. Raises Refused if the workflow can have no more."""
        self._last_id += 1
        self._records_left -= 1
        is_id_of_next_workflow = self._last_id % IDS_PER_WORKFLOW == 0
        if self._records_left < 0 or is_id_of_next_workflow:
            raise Refused(f"a workflow holds at most {MAX_RECORDS} records, and gives out {IDS_PER_WORKFLOW - 1} ids")
        return self._last_id

    def add(self, kind: str, record: R, *, is_outcome: bool = False) -> R:
        """Store a record under a new id, and return it with that id."""
        return self.store(kind, replace(record, id=self.new_id()), is_outcome=is_outcome)

    def store(self, kind: str, record: R, *, is_outcome: bool = False) -> R:
        """Store a new or changed record, unless it has no meaning or refers to something outside this workflow."""
        if isinstance(record, FailureHandler):
            self.spend(len(record.rules))
            self.bounds.require_parsable(record.rules.encode())
        try:
            record.check()
            self._check_references(kind, record)
        except ValueError as error:
            label = RECORDS[kind].noun
            if name := getattr(record, "name", ""):
                label += f" {name!r}"
            raise Refused(f"{label}: {error}") from None
        self.store_valid(kind, record, is_outcome=is_outcome)
        return record

    def _check_references(self, kind: str, record: Record) -> None:
        for field, other_kind in RECORDS[kind].references.items():
            for other_id in _ids_in(getattr(record, field)):
                if other_id not in self.workflow.records[other_kind] and other_id not in self.put[other_kind]:
                    raise ValueError(f"{field}: {RECORDS[other_kind].noun} {other_id} is not in this workflow")

    def store_valid(self, kind: str, record: Record, *, is_outcome: bool = False) -> None:
        """Store a record that the caller has checked, unless it takes the workflow past its bounds.

        `is_outcome` marks what running a job leaves, such as its result or an output.
        """
        earlier = self.put[kind].get(record.id)
        if earlier is None:
            earlier = self.workflow.records[kind].get(record.id)
        weight = sizes.weigh(record)
        earlier_weight = sizes.weigh(earlier) if earlier else 0
        self.spend((weight + earlier_weight) // BYTES_PER_STEP)
        growth = weight - earlier_weight
        if isinstance(record, Job):
            self._count_links(record, earlier)
            if record.priority not in self.workflow.priorities and record.priority not in self._added_priorities:
                self._added_priorities.add(record.priority)
                growth += sizes.PRIORITY_BYTES
        self._grow(kind, growth, is_outcome=is_outcome)
        self.put[kind][record.id] = record

    def _grow(self, kind: str, growth: int, *, is_outcome: bool) -> None:
        """Add to the weight of a kind of record, or refuse.

        A workflow that is full must still be able to run. So a small outcome of a job always has room, and a larger
        one is measured only against the records of its own kind.
        """
        self.weight += growth
        self._added_weights[kind] += growth
        weight_of_kind = self.workflow.weights[kind] + self._added_weights[kind]
        if is_outcome:
            if growth > _SMALL_OUTCOME_BYTES:
                self.bounds.require_bytes(weight_of_kind)
            return
        has_own_room = kind in _NOTED_KINDS and weight_of_kind <= self.bounds.max_bytes * _PART_FOR_NOTED_KIND
        if growth > 0 and not has_own_room:
            self.bounds.require_bytes(self.weight)

    def count_script(self, script: str | None) -> None:
        """Refuse a further copy of a long recovery script if the copies would together weigh too much."""
        weight = sizes.weigh_script(script)
        self.spend(weight // BYTES_PER_STEP)
        self._added_weights["scripts"] += weight
        if weight > _SMALL_OUTCOME_BYTES:
            self.bounds.require_bytes(self.workflow.weights["scripts"] + self._added_weights["scripts"])

    def _count_links(self, job: Job, earlier: Job | None) -> None:
        """Count a job's dependencies in place of those of its earlier version, and refuse too many."""
        before = self._dependencies
        if earlier:
            # Changing a job's links goes through every list that has the job.
            self.spend_on_all()
            self._added_consumers.subtract(set(earlier.inputs))
            self._added_producers.subtract(set(earlier.outputs))
            self._dependencies -= count_dependencies(earlier, self._count_producers, self._count_consumers)
        added = count_dependencies(job, self._count_producers, self._count_consumers)
        self._dependencies += added
        if self._dependencies > before:
            self.bounds.require_dependencies(self._dependencies)
        self.spend(added)
        if has_items(job):
            self._added_consumers.update(set(job.inputs))
            self._added_producers.update(set(job.outputs))

    def _count_producers(self, item: int) -> int:
        return self.workflow.links.count_producers(item) + self._added_producers[item]

    def _count_consumers(self, item: int) -> int:
        return self.workflow.links.count_consumers(item) + self._added_consumers[item]

    def delete(self, kind: str, ids: Iterable[int]) -> None:
        """Delete records, and every reference to them."""
        self.spend_on_all()
        gone = self.deleted[kind]
        gone.update(ids)
        for referring_kind, description in RECORDS.items():
            for field, target_kind in description.references.items():
                if target_kind == kind:
                    self._drop_references(referring_kind, field, gone)

    def _drop_references(self, kind: str, field: str, gone: set[int]) -> None:
        """Take the ids in `gone` out of one field of all records of a kind."""
        for stored in self.workflow.records[kind].values():
            record = self.put[kind].get(stored.id, stored)
            value = getattr(record, field)
            if record.id in self.deleted[kind] or gone.isdisjoint(_ids_in(value)):
                continue
            if field == "job_id":
                # A record that is about a job means nothing without it.
                self.deleted[kind].add(record.id)
            elif isinstance(value, tuple):
                left = tuple(each for each in value if each not in gone)
                self.put[kind][record.id] = replace(record, **{field: left})
            else:
                self.put[kind][record.id] = replace(record, **{field: None})


def _ids_in(reference: tuple[int, ...] | int | None) -> tuple[int, ...]:
    """Return the ids in a field that refers to any number of records, or to one, or to none."""
    if isinstance(reference, tuple):
        return reference
    if reference is None:
        return ()
    return (reference,)
