"""A workflow's state, with the indexes that make a completion cost only as much as the job has dependents.

It may hold hundreds of thousands of records, so unlike other aggregates it changes in place.
"""

import bisect
from collections import Counter, OrderedDict, deque
from collections.abc import Collection, Iterable, Iterator
from datetime import datetime
from typing import Any, Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.envelope import Event, Fact
from vulcan_events.workflow import facts, pieces, sizes
from vulcan_events.workflow.facts import Attempt, Header
from vulcan_events.workflow.links import Links, have_same_links
from vulcan_events.workflow.records import IDS_PER_WORKFLOW, RECORDS, Job, JobStatus, Record, Sandboxing, UserData

# Nothing waits for a job with one of these.
FINISHED: frozenset[JobStatus] = frozenset({"completed", "failed", "canceled", "terminated", "disabled"})
UNSUCCESSFUL: frozenset[JobStatus] = frozenset({"failed", "canceled", "terminated"})
ACTIVE: frozenset[JobStatus] = frozenset({"pending", "running"})
Summary = Literal["uninitialized", "ready", "running", "blocked", "completed", "failed", "canceled"]
_FIRST = Attempt()
# Going through all of a workflow that is below both takes a few milliseconds.
_LARGE_BYTES, _LARGE_DEPENDENCIES = 1 << 20, 20_000
_LISTS_OF_IDS = {field: kind for field, kind in RECORDS["jobs"].references.items() if field.endswith("_ids")}


class _Measured(NamedTuple):
    """What is known of an item of user data without going through it again."""

    digest: int
    characters: int


class Workflow:
    def __init__(self, tenant: str, workflow_id: int, header: Header, created_at: datetime) -> None:
        self.tenant = tenant
        self.id = workflow_id
        self.header = header
        self.created_at = created_at
        self.deleted = False
        self.last_id = workflow_id * IDS_PER_WORKFLOW
        self.records: dict[str, dict[int, Any]] = {kind: {} for kind in RECORDS}
        self.jobs: dict[int, Job] = self.records["jobs"]
        self.status: dict[int, JobStatus] = {}
        self.counts: Counter[JobStatus] = Counter()
        self.active: set[int] = set()
        self.links = Links()
        # How many of each job's dependencies have not finished.
        self.waiting: Counter[int] = Counter()
        # A digest of what each job's inputs were when it last became ready, was blocked or ended.
        self.seen_inputs: dict[int, int] = {}
        # The weight of each kind of record and of the attempts' `scripts`, and how many jobs have each priority.
        self.weights: Counter[str] = Counter()
        self.priorities: Counter[int] = Counter()
        self._attempts: dict[int, Attempt] = {}
        self._data: dict[int, _Measured] = {}
        self._ready: dict[int, OrderedDict[int, None]] = {}
        self._ready_priorities: list[int] = []
        self._staged: deque[str] = deque()

    @property
    def is_complete(self) -> bool:
        return sum(self.counts[each] for each in FINISHED) == len(self.jobs)

    @property
    def is_initialized(self) -> bool:
        return self.counts["uninitialized"] + self.counts["disabled"] < len(self.jobs)

    @property
    def summary(self) -> Summary:
        if self.header.standing.is_canceled:
            return "canceled"
        if not self.is_initialized:
            return "uninitialized"
        if self.is_complete:
            return "failed" if any(self.counts[each] for each in UNSUCCESSFUL) else "completed"
        return "running" if self.active or self.header.conducted else "ready" if self.counts["ready"] else "blocked"

    @property
    def size(self) -> int:
        return sum(map(len, self.records.values()))

    @property
    def weight(self) -> int:
        return self.weights.total() + sizes.PRIORITY_BYTES * len(self.priorities)

    @property
    def weight_in_memory(self) -> int:
        """The weight with what no limit on records counts: its own fields, and pieces that no change has used."""
        own = sum(len(each) for each in msgspec.structs.astuple(self.header.settings) if isinstance(each, str))
        return self.weight + sizes.RECORD_BYTES * len(RECORDS) + 4 * own + sum(map(len, self._staged))

    @property
    def is_large(self) -> bool:
        """Whether going through all of it, or reading its next change, would take too long for the event loop."""
        return self.weight > _LARGE_BYTES or self.links.count > _LARGE_DEPENDENCIES or bool(self._staged)

    def as_plain(self) -> dict[str, object]:
        return {"header": self.header, "deleted": self.deleted, "records": self.records, "statuses": self.status}

    def attempt(self, job_id: int) -> Attempt:
        return self._attempts.get(job_id, _FIRST)

    def upstream(self, job_id: int) -> Iterator[int]:
        """Yield the jobs that a job waits for, each once for every reason."""
        job = self.jobs.get(job_id)
        return filter(self.jobs.__contains__, self.links.upstream(job)) if job else iter(())

    def downstream(self, job_id: int) -> Iterable[int]:
        """Return the jobs that wait for a job, each once for every reason."""
        job = self.jobs.get(job_id)
        return self.links.downstream(job) if job else ()

    def ready(self) -> Iterator[int]:
        """By priority, and then by how long they have been ready."""
        return (job_id for priority in reversed(self._ready_priorities) for job_id in self._ready[priority])

    def data_characters(self, data_id: int) -> int:
        """Return about how long an item of user data is as JSON."""
        return self._data[data_id].characters

    def inputs_of(self, job: Job) -> int:
        """Return a digest of all that decides what the job does. It can only be compared within one process."""
        parts: list[object] = [job.command, job.invocation_script, job.depends_on_job_ids, job.outputs]
        if how := job.sandboxing:
            parts += (how.runtime, how.isolation, how.environment, how.image, frozenset(how.env.items()))
        for file in filter(None, map(self.records["files"].get, job.input_file_ids)):
            parts.append(hash((file.path, file.content.sha256 if file.content else repr(file.st_mtime))))
        for measured in filter(None, map(self._data.get, job.input_user_data_ids)):
            parts.append(measured.digest)
        return hash(tuple(parts))

    def stage(self, piece: facts.Staged) -> None:
        while len(self._staged) > max(0, piece.index):
            self._staged.pop()
        self._staged.append(piece.text)

    def apply(self, change: facts.Edited) -> None:
        """Changes nothing unless all of it can be read."""
        change = self._read(change)
        self._staged.clear()
        self.header = change.header or self.header
        for kind, records in change.put.items():
            if kind == "jobs":
                self._put_jobs(records)
            else:
                for record in records:
                    self._put(kind, record)
        for kind, ids in change.deleted.items():
            if kind == "jobs":
                self._delete_jobs(ids)
            elif kind in RECORDS:
                for record_id in ids:
                    self._delete(kind, record_id)
        for job_id, attempt in change.attempts.items():
            if job_id in self.jobs:
                self._set_attempt(job_id, attempt)
        for status, ids in change.statuses.items():
            for job in filter(None, map(self.jobs.get, ids)):
                self._set_status(job, status)
                if status not in ACTIVE:
                    self.seen_inputs[job.id] = self.inputs_of(job)

    def _read(self, change: facts.Edited) -> facts.Edited:
        """Return the change with its records in their own types, and without those of kinds that are not known."""
        to_record = _Decoded(self.records).record
        try:
            if change.staged:
                change = pieces.from_pieces(self._staged, to_record)
            put = {kind: [to_record(kind, each) for each in change.put[kind]] for kind in change.put if kind in RECORDS}
        except (ValueError, RecursionError) as error:
            raise Refused(f"the change cannot be read: {error}") from None
        return replace(change, put=put)

    def _put(self, kind: str, record: Record) -> None:
        self.last_id = max(self.last_id, record.id)
        if earlier := self.records[kind].get(record.id):
            self.weights[kind] -= sizes.weigh(earlier)
        self.weights[kind] += sizes.weigh(record)
        self.records[kind][record.id] = record
        if isinstance(record, UserData):
            self._data[record.id] = _Measured(_digest(record.data), len(msgspec.json.encode(record.data)))

    def _delete(self, kind: str, record_id: int) -> None:
        if record := self.records[kind].pop(record_id, None):
            self.weights[kind] -= sizes.weigh(record)
            self._data.pop(record_id, None)

    def _put_jobs(self, jobs: list[Job]) -> None:
        if len({job.id for job in jobs}) < len(jobs):
            jobs = list({job.id: job for job in jobs}.values())
        relinked = [job for job in jobs if job.id not in self.jobs or not have_same_links(self.jobs[job.id], job)]
        self._unlink([self.jobs[job.id] for job in relinked if job.id in self.jobs])
        for job in jobs:
            if earlier := self.jobs.get(job.id):
                self._forget(earlier)
            self._put("jobs", job)
            self.status.setdefault(job.id, "uninitialized")
            self.priorities[job.priority] += 1
            self._enter_status(job)
        self._link(relinked)

    def _delete_jobs(self, ids: list[int]) -> None:
        jobs = [self.jobs[each] for each in dict.fromkeys(ids) if each in self.jobs]
        self._unlink(jobs)
        for job in jobs:
            self._forget(job)
            self._set_attempt(job.id, _FIRST)
            self._delete("jobs", job.id)
            for index in (self.status, self.waiting, self._attempts, self.seen_inputs):
                index.pop(job.id, None)

    def _set_attempt(self, job_id: int, attempt: Attempt) -> None:
        earlier = self.attempt(job_id).recovery_script
        self.weights["scripts"] += sizes.weigh_script(attempt.recovery_script) - sizes.weigh_script(earlier)
        self._attempts[job_id] = attempt

    def _forget(self, job: Job) -> None:
        self._leave_status(job)
        self.priorities[job.priority] -= 1
        if not self.priorities[job.priority]:
            del self.priorities[job.priority]

    def _unlink(self, jobs: Collection[Job]) -> None:
        if not jobs:
            return
        self.links.remove(jobs)
        for job in jobs:
            if self.status[job.id] not in FINISHED:
                self._add_to_waiting(job, -1)

    def _link(self, jobs: Collection[Job]) -> None:
        # Before they are linked, this reaches only the other jobs. Their own counts are made afresh below.
        for job in jobs:
            if self.status[job.id] not in FINISHED:
                self._add_to_waiting(job, 1)
        for job in jobs:
            self.links.add(job)
        for job in jobs:
            if unfinished := self._count_unfinished(self.links.upstream(job)):
                self.waiting[job.id] = unfinished
            else:
                self.waiting.pop(job.id, None)

    def _count_unfinished(self, ids: Iterable[int]) -> int:
        return len([each for each in map(self.status.get, ids) if each and each not in FINISHED])

    def _add_to_waiting(self, job: Job, change: int) -> None:
        for dependent in self.links.downstream(job):
            self.waiting[dependent] += change

    def _set_status(self, job: Job, status: JobStatus) -> None:
        was_finished = self.status[job.id] in FINISHED
        self._leave_status(job)
        self.status[job.id] = status
        self._enter_status(job)
        if was_finished != (status in FINISHED):
            self._add_to_waiting(job, 1 if was_finished else -1)

    def _enter_status(self, job: Job) -> None:
        status = self.status[job.id]
        self.counts[status] += 1
        if status in ACTIVE:
            self.active.add(job.id)
        elif status == "ready":
            if job.priority not in self._ready:
                self._ready[job.priority] = OrderedDict()
                bisect.insort(self._ready_priorities, job.priority)
            self._ready[job.priority][job.id] = None

    def _leave_status(self, job: Job) -> None:
        status = self.status[job.id]
        self.counts[status] -= 1
        if status in ACTIVE:
            self.active.remove(job.id)
        elif status == "ready":
            del self._ready[job.priority][job.id]
            if not self._ready[job.priority]:
                del self._ready[job.priority]
                del self._ready_priorities[bisect.bisect_left(self._ready_priorities, job.priority)]


class _Decoded:
    """Makes records of plain values. Equal ids and equal sandboxing share one object, where decoding made many."""

    def __init__(self, known: dict[str, dict[int, Any]]) -> None:
        self._known = known
        self._new_ids: dict[int, int] = {}
        self._sandboxing: Sandboxing | None = None

    def record(self, kind: str, given: Any) -> Record | None:
        if kind not in RECORDS:
            return None
        if isinstance(given, Record):
            return given
        record = msgspec.convert(given, RECORDS[kind].shape)
        if not isinstance(record, Job):
            return record
        if record.sandboxing != self._sandboxing:
            self._sandboxing = record.sandboxing
        shared = {
            field: tuple(self._shared_id(other, each) for each in ids)
            for field, other in _LISTS_OF_IDS.items()
            if (ids := getattr(record, field))
        }
        return replace(record, sandboxing=self._sandboxing, **shared)

    def _shared_id(self, kind: str, record_id: int) -> int:
        known = self._known[kind].get(record_id)
        return int(known.id) if known else self._new_ids.setdefault(record_id, record_id)


def _digest(data: object) -> int:
    """Go through JSON data in small steps. The order of an object's fields makes no difference."""
    if isinstance(data, dict):
        return hash(("object", sum(hash(f"{_digest(each)} {name}") for name, each in data.items())))
    if isinstance(data, list):
        return hash(("list", sum(hash(f"{_digest(each)} {position}") for position, each in enumerate(data))))
    # The hash of a text is keyed, and that of a number is not: -1 and -2 have the same.
    return hash(("text", data)) if isinstance(data, str) else hash(repr(data))


def evolve(workflow: Workflow | None, event: Event, fact: Fact) -> Workflow:
    if workflow is None:
        if not (isinstance(fact, facts.Created) and fact.header and event.aggregate.isdecimal()):
            raise Refused("the workflow does not exist")
        workflow = Workflow(event.tenant, int(event.aggregate), fact.header, event.time)
    elif workflow.deleted or isinstance(fact, facts.Created):
        raise Refused(f"{fact.type} cannot happen to a workflow that {'was deleted' if workflow.deleted else 'exists'}")
    match fact:
        case facts.Edited():
            workflow.apply(fact)
        case facts.Staged():
            workflow.stage(fact)
        case facts.Deleted():
            workflow = Workflow(workflow.tenant, workflow.id, workflow.header, workflow.created_at)
            workflow.deleted = True
        case _:
            raise Refused(f"{fact.type} cannot happen to a workflow")
    return workflow


KIND = Kind("workflow", evolve, in_place=True)
