"""A workflow's state, with the indexes that make a completion cost only as much as the job has dependents.

It may hold hundreds of thousands of records, so unlike other aggregates it changes in place.
"""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any, Literal

import msgspec

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.envelope import Event, Fact
from vulcan_events.workflow import facts
from vulcan_events.workflow.facts import Attempt, Header
from vulcan_events.workflow.records import IDS_PER_WORKFLOW, RECORDS, Job, JobStatus, Record

# Nothing waits for a job with one of these.
FINISHED: frozenset[JobStatus] = frozenset({"completed", "failed", "canceled", "terminated", "disabled"})
UNSUCCESSFUL: frozenset[JobStatus] = frozenset({"failed", "canceled", "terminated"})
ACTIVE: frozenset[JobStatus] = frozenset({"pending", "running"})
Summary = Literal["uninitialized", "ready", "running", "blocked", "completed", "failed", "canceled"]
_FIRST = Attempt()
_NONE: dict[int, int] = {}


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
        # How many of each job's upstream jobs have not finished.
        self.waiting: Counter[int] = Counter()
        # Of files and user data.
        self.producers: dict[int, set[int]] = defaultdict(set)
        self.consumers: dict[int, set[int]] = defaultdict(set)
        # What each job's inputs were when it last became ready, was blocked or ended.
        self.seen_inputs: dict[int, object] = {}
        self._attempts: dict[int, Attempt] = {}
        # An edge counts once for each reason that it has.
        self._upstream: dict[int, dict[int, int]] = defaultdict(dict)
        self._downstream: dict[int, dict[int, int]] = defaultdict(dict)
        self._ready: dict[int, OrderedDict[int, None]] = {}
        self._staged: list[str] = []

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

    def as_plain(self) -> dict[str, object]:
        return {"header": self.header, "deleted": self.deleted, "records": self.records, "statuses": self.status}

    def attempt(self, job_id: int) -> Attempt:
        return self._attempts.get(job_id, _FIRST)

    def upstream(self, job_id: int) -> Iterable[int]:
        return self._upstream.get(job_id, _NONE)

    def downstream(self, job_id: int) -> Iterable[int]:
        return self._downstream.get(job_id, _NONE)

    def ready(self) -> Iterator[int]:
        """By priority, and then by how long they have been ready."""
        return (job_id for priority in sorted(self._ready, reverse=True) for job_id in self._ready[priority])

    def inputs_of(self, job: Job) -> object:
        files = (self.records["files"].get(each) for each in job.input_file_ids)
        versions = [(each.path, each.content.sha256 if each.content else each.st_mtime) for each in files if each]
        data = [each.data for each in map(self.records["user_data"].get, job.input_user_data_ids) if each]
        return job.command, job.invocation_script, job.sandboxing, job.depends_on_job_ids, job.outputs, versions, data

    def stage(self, piece: facts.Staged) -> None:
        self._staged[piece.index :] = [piece.text]

    def apply(self, change: facts.Edited) -> None:
        """Changes nothing unless all of it can be read."""
        try:
            if change.staged:
                change = msgspec.json.decode("".join(self._staged), type=facts.Edited)
            known = {kind: RECORDS[kind].shape for kind in change.put if kind in RECORDS}
            put = {kind: [msgspec.convert(each, shape) for each in change.put[kind]] for kind, shape in known.items()}
        except (ValueError, RecursionError) as error:
            raise Refused(f"the change cannot be read: {error}") from None
        self._staged.clear()
        self.header = change.header or self.header
        for kind, records in put.items():
            for record in records:
                self._put(kind, record)
        for kind, ids in change.deleted.items():
            for record_id in ids:
                self._delete(kind, record_id)
        self._attempts |= {job_id: attempt for job_id, attempt in change.attempts.items() if job_id in self.jobs}
        for status, ids in change.statuses.items():
            for job in filter(None, map(self.jobs.get, ids)):
                self._set_status(job, status)
                if status not in ACTIVE:
                    self.seen_inputs[job.id] = self.inputs_of(job)

    def _put(self, kind: str, record: Record) -> None:
        self.last_id = max(self.last_id, record.id)
        if isinstance(record, Job):
            if earlier := self.jobs.get(record.id):
                self._link(earlier, -1)
                self._index(earlier, -1)
            self.status.setdefault(record.id, "uninitialized")
            self._link(record, 1)
            self._index(record, 1)
        self.records[kind][record.id] = record

    def _delete(self, kind: str, record_id: int) -> None:
        if isinstance(job := self.records.get(kind, {}).pop(record_id, None), Job):
            self._link(job, -1)
            self._index(job, -1)
            for each in (self.status, self._attempts, self.seen_inputs):
                each.pop(job.id, None)

    def _set_status(self, job: Job, status: JobStatus) -> None:
        change = (self.status[job.id] in FINISHED) - (status in FINISHED)
        self._index(job, -1)
        self.status[job.id] = status
        self._index(job, 1)
        for dependent in self.downstream(job.id) if change else ():
            self.waiting[dependent] += change

    def _index(self, job: Job, sign: int) -> None:
        status = self.status[job.id]
        self.counts[status] += sign
        if status in ACTIVE:
            self.active.add(job.id) if sign > 0 else self.active.remove(job.id)
        elif status == "ready" and sign > 0:
            self._ready.setdefault(job.priority, OrderedDict())[job.id] = None
        elif status == "ready":
            del self._ready[job.priority][job.id]
            if not self._ready[job.priority]:
                del self._ready[job.priority]

    def _link(self, job: Job, sign: int) -> None:
        inputs, outputs = set(job.inputs), set(job.outputs)
        for before in job.depends_on_job_ids:
            self._edge(before, job.id, sign)
        # A job may read and write the same file.
        for before in [each for item in inputs for each in self.producers.get(item, ()) if each != job.id]:
            self._edge(before, job.id, sign)
        for after in [each for item in outputs for each in self.consumers.get(item, ()) if each != job.id]:
            self._edge(job.id, after, sign)
        for items, index in ((inputs, self.consumers), (outputs, self.producers)):
            for item in items:
                index[item].add(job.id) if sign > 0 else index[item].discard(job.id)

    def _edge(self, before: int, after: int, sign: int) -> None:
        upstream, downstream = self._upstream[after], self._downstream[before]
        if reasons := upstream.get(before, 0) + sign:
            upstream[before] = downstream[after] = reasons
        else:
            del upstream[before], downstream[after]
        if reasons == (sign > 0) and self.status.get(before) not in FINISHED:
            self.waiting[after] += sign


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
