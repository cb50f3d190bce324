"""A workflow's state, with the indexes that make a completion cost only as much as the job has dependents.

A workflow may have hundreds of thousands of records, so unlike other aggregates it changes in place. `apply` takes the
effects that an event lists, and keeps every index in step with them. It knows none of the graph's rules.

The main index is `waiting`, which counts each job's unfinished dependencies. When a job finishes, the count of each of
its dependents goes down, so a command can tell that a job is unblocked without looking at its other dependencies.
"""

from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator
from datetime import datetime
from typing import Any, Literal

import msgspec

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.envelope import Event, Fact
from vulcan_events.workflow import decoding, digests, facts, sizes
from vulcan_events.workflow.errors import Missing
from vulcan_events.workflow.facts import Attempt, Header
from vulcan_events.workflow.links import Links, have_same_links
from vulcan_events.workflow.ready_queue import ReadyQueue
from vulcan_events.workflow.records import IDS_PER_WORKFLOW, RECORDS, Job, Record, UserData
from vulcan_events.workflow.statuses import ACTIVE, FINISHED, UNSUCCESSFUL, JobStatus

Summary = Literal["uninitialized", "ready", "running", "blocked", "completed", "failed", "canceled"]
_FIRST_ATTEMPT = Attempt()
# Going through all of a workflow that is below both takes a few milliseconds.
_LARGE_BYTES = 1 << 20
_LARGE_DEPENDENCIES = 20_000
_MAX_BYTES_PER_CHARACTER = 4


class Workflow:
    """The state of one workflow. Commands only read it, and only its events change it."""

    def __init__(self, tenant: str, workflow_id: int, header: Header, created_at: datetime) -> None:
        self.tenant = tenant
        self.id = workflow_id
        self.header = header
        self.created_at = created_at
        self.deleted = False
        # This is the highest id that a record has ever had.
        self.last_id = workflow_id * IDS_PER_WORKFLOW
        # The records are stored by kind and then by id.
        self.records: dict[str, dict[int, Any]] = {kind: {} for kind in RECORDS}
        self.jobs: dict[int, Job] = self.records["jobs"]
        self.status: dict[int, JobStatus] = {}
        # This counts the jobs that have each status.
        self.counts: Counter[JobStatus] = Counter()
        # These are the ids of the jobs that are pending or running.
        self.active: set[int] = set()
        self.links = Links()
        # This counts each job's dependencies that have not finished.
        self.waiting: Counter[int] = Counter()
        # Each job has a digest of what its inputs were when it last became ready, was blocked or ended.
        self.seen_inputs: dict[int, int] = {}
        # This has the weight of each kind of record, and under `scripts` that of the attempts' recovery scripts.
        self.weights: Counter[str] = Counter()
        # This counts the jobs that have each priority.
        self.priorities: Counter[int] = Counter()
        self._attempts: dict[int, Attempt] = {}
        self._measured_data: dict[int, digests.MeasuredData] = {}
        self._ready = ReadyQueue()
        # These are the pieces of a large change whose last event has not come yet.
        self._staged: deque[str] = deque()

    @property
    def is_complete(self) -> bool:
        """Whether every job has finished, with or without success."""
        return sum(self.counts[each] for each in FINISHED) == len(self.jobs)

    @property
    def is_initialized(self) -> bool:
        """Whether any job is neither uninitialized nor disabled."""
        return self.counts["uninitialized"] + self.counts["disabled"] < len(self.jobs)

    @property
    def summary(self) -> Summary:
        """One word for how the whole workflow stands."""
        if self.header.standing.is_canceled:
            return "canceled"
        if not self.is_initialized:
            return "uninitialized"
        if self.is_complete:
            return "failed" if any(self.counts[each] for each in UNSUCCESSFUL) else "completed"
        if self.active or self.header.conducted:
            return "running"
        return "ready" if self.counts["ready"] else "blocked"

    @property
    def size(self) -> int:
        """The number of records of all kinds."""
        return sum(map(len, self.records.values()))

    @property
    def weight(self) -> int:
        """The estimate of memory that the operator's limit applies to."""
        return self.weights.total() + sizes.PRIORITY_BYTES * len(self.priorities)

    @property
    def weight_in_memory(self) -> int:
        """The weight with what that limit does not count: the empty indexes, the settings and the staged pieces."""
        settings = msgspec.structs.astuple(self.header.settings)
        settings_bytes = _MAX_BYTES_PER_CHARACTER * sum(len(each) for each in settings if isinstance(each, str))
        indexes_bytes = sizes.RECORD_BYTES * len(RECORDS)
        return self.weight + indexes_bytes + settings_bytes + sum(map(len, self._staged))

    @property
    def is_large(self) -> bool:
        """Whether going through all of it, or reading its next change, would take too long for the event loop."""
        return self.weight > _LARGE_BYTES or self.links.count > _LARGE_DEPENDENCIES or bool(self._staged)

    def as_plain(self) -> dict[str, object]:
        """Return the state without its indexes, in a form that can be compared and encoded."""
        return {"header": self.header, "deleted": self.deleted, "records": self.records, "statuses": self.status}

    def find(self, kind: str, record_id: int) -> Any:
        """Return a record. Raises Missing."""
        record = self.records[kind].get(record_id)
        if record is None:
            raise missing_record(kind, record_id)
        return record

    def attempt(self, job_id: int) -> Attempt:
        """Return a job's latest attempt."""
        return self._attempts.get(job_id, _FIRST_ATTEMPT)

    def upstream(self, job_id: int) -> Iterator[int]:
        """Yield the jobs that a job waits for, each once for every reason."""
        job = self.jobs.get(job_id)
        if job is None:
            return iter(())
        return filter(self.jobs.__contains__, self.links.upstream(job))

    def downstream(self, job_id: int) -> Iterable[int]:
        """Return the jobs that wait for a job, each once for every reason."""
        job = self.jobs.get(job_id)
        return self.links.downstream(job) if job else ()

    def ready(self) -> Iterator[int]:
        """Yield the ready jobs by priority, and then by how long they have been ready."""
        return iter(self._ready)

    def data_characters(self, data_id: int) -> int:
        """Return about how long a piece of user data is as JSON."""
        return self._measured_data[data_id].characters

    def inputs_of(self, job: Job) -> int:
        """Return a digest of all that decides what the job does now, to be compared with `seen_inputs`."""
        return digests.of_inputs(job, self.records["files"], self._measured_data)

    def stage(self, piece: facts.Staged) -> None:
        """Set a piece aside for the event that follows. It displaces the pieces of a change that was never ended."""
        while len(self._staged) > max(0, piece.index):
            self._staged.pop()
        self._staged.append(piece.text)

    def apply(self, change: facts.Edited) -> None:
        """Make a change. If any of it cannot be read, raise Refused and change nothing."""
        change = decoding.read_change(change, self._staged, self.records)
        self._staged.clear()
        if change.header:
            self.header = change.header
        for kind, records in change.put.items():
            self._put_all(kind, records)
        for kind, ids in change.deleted.items():
            self._delete_all(kind, ids)
        for job_id, attempt in change.attempts.items():
            if job_id in self.jobs:
                self._set_attempt(job_id, attempt)
        for status, ids in change.statuses.items():
            for job_id in ids:
                if job := self.jobs.get(job_id):
                    self._set_status(job, status)

    def _put_all(self, kind: str, records: list[Any]) -> None:
        if kind == "jobs":
            self._put_jobs(records)
        else:
            for record in records:
                self._put(kind, record)

    def _delete_all(self, kind: str, ids: list[int]) -> None:
        if kind == "jobs":
            self._delete_jobs(ids)
        elif kind in RECORDS:
            for record_id in ids:
                self._delete(kind, record_id)

    def _put(self, kind: str, record: Record) -> None:
        self.last_id = max(self.last_id, record.id)
        if earlier := self.records[kind].get(record.id):
            self.weights[kind] -= sizes.weigh(earlier)
        self.weights[kind] += sizes.weigh(record)
        self.records[kind][record.id] = record
        if isinstance(record, UserData):
            self._measured_data[record.id] = digests.measure(record.data)

    def _delete(self, kind: str, record_id: int) -> None:
        if record := self.records[kind].pop(record_id, None):
            self.weights[kind] -= sizes.weigh(record)
            self._measured_data.pop(record_id, None)

    def _put_jobs(self, jobs: list[Job]) -> None:
        if len({job.id for job in jobs}) < len(jobs):
            # Where a change has a job twice, the last one counts.
            jobs = list({job.id: job for job in jobs}.values())
        relinked = [job for job in jobs if job.id not in self.jobs or not have_same_links(self.jobs[job.id], job)]
        self._unlink([self.jobs[job.id] for job in relinked if job.id in self.jobs])
        for job in jobs:
            if earlier := self.jobs.get(job.id):
                self._uncount(earlier)
            self._put("jobs", job)
            self.status.setdefault(job.id, "uninitialized")
            self.priorities[job.priority] += 1
            self._enter_status(job)
        self._link(relinked)

    def _delete_jobs(self, ids: list[int]) -> None:
        jobs = [self.jobs[each] for each in dict.fromkeys(ids) if each in self.jobs]
        self._unlink(jobs)
        for job in jobs:
            self._uncount(job)
            # This gives back the weight of its recovery script.
            self._set_attempt(job.id, _FIRST_ATTEMPT)
            self._delete("jobs", job.id)
            for index in (self.status, self.waiting, self._attempts, self.seen_inputs):
                index.pop(job.id, None)

    def _set_attempt(self, job_id: int, attempt: Attempt) -> None:
        earlier = self.attempt(job_id).recovery_script
        self.weights["scripts"] += sizes.weigh_script(attempt.recovery_script) - sizes.weigh_script(earlier)
        self._attempts[job_id] = attempt

    def _uncount(self, job: Job) -> None:
        """Take a job out of the indexes of statuses and priorities."""
        self._leave_status(job)
        self.priorities[job.priority] -= 1
        if not self.priorities[job.priority]:
            del self.priorities[job.priority]

    def _unlink(self, jobs: Collection[Job]) -> None:
        """Remove the jobs' links, so that their dependents no longer wait for them."""
        if not jobs:
            return
        self.links.remove(jobs)
        for job in jobs:
            if self.status[job.id] not in FINISHED:
                self._add_to_waiting_of_dependents(job, -1)

    def _link(self, jobs: Collection[Job]) -> None:
        """Add the jobs' links, and count what they wait for and what waits for them."""
        # Before they are linked, this reaches only the other jobs. Their own counts are made afresh below.
        for job in jobs:
            if self.status[job.id] not in FINISHED:
                self._add_to_waiting_of_dependents(job, 1)
        for job in jobs:
            self.links.add(job)
        for job in jobs:
            if unfinished := self._count_unfinished(self.links.upstream(job)):
                self.waiting[job.id] = unfinished
            else:
                self.waiting.pop(job.id, None)

    def _count_unfinished(self, ids: Iterable[int]) -> int:
        statuses = map(self.status.get, ids)
        return len([status for status in statuses if status is not None and status not in FINISHED])

    def _add_to_waiting_of_dependents(self, job: Job, amount: int) -> None:
        for dependent in self.links.downstream(job):
            self.waiting[dependent] += amount

    def _set_status(self, job: Job, status: JobStatus) -> None:
        was_finished = self.status[job.id] in FINISHED
        is_finished = status in FINISHED
        self._leave_status(job)
        self.status[job.id] = status
        self._enter_status(job)
        if is_finished and not was_finished:
            self._add_to_waiting_of_dependents(job, -1)
        elif was_finished and not is_finished:
            self._add_to_waiting_of_dependents(job, 1)
        if status not in ACTIVE:
            self.seen_inputs[job.id] = self.inputs_of(job)

    def _enter_status(self, job: Job) -> None:
        status = self.status[job.id]
        self.counts[status] += 1
        if status in ACTIVE:
            self.active.add(job.id)
        elif status == "ready":
            self._ready.add(job)

    def _leave_status(self, job: Job) -> None:
        status = self.status[job.id]
        self.counts[status] -= 1
        if status in ACTIVE:
            self.active.remove(job.id)
        elif status == "ready":
            self._ready.remove(job)


def missing_record(kind: str, record_id: int) -> Missing:
    return Missing(f"{RECORDS[kind].noun} {record_id} not found")


def evolve(workflow: Workflow | None, event: Event, fact: Fact) -> Workflow:
    """Return the workflow after a fact, which is mostly the same object. Raises Refused if the fact cannot follow."""
    if workflow is None:
        if not (isinstance(fact, facts.Created) and fact.header and event.aggregate.isdecimal()):
            raise Refused("the workflow does not exist")
        workflow = Workflow(event.tenant, int(event.aggregate), fact.header, event.time)
    elif workflow.deleted:
        raise Refused(f"{fact.type} cannot happen to a workflow that was deleted")
    elif isinstance(fact, facts.Created):
        raise Refused(f"{fact.type} cannot happen to a workflow that exists")
    match fact:
        case facts.Edited():
            workflow.apply(fact)
        case facts.Staged():
            workflow.stage(fact)
        case facts.Deleted():
            # An empty state takes its place, so that its records can be freed.
            workflow = Workflow(workflow.tenant, workflow.id, workflow.header, workflow.created_at)
            workflow.deleted = True
        case _:
            raise Refused(f"{fact.type} cannot happen to a workflow")
    return workflow


KIND = Kind("workflow", evolve, in_place=True)
