"""The one command that claims ready jobs, and the three kinds of claimant that it serves.

| Claimant | The job becomes | Its attempt names | If the claimant is lost |
| --- | --- | --- | --- |
| `OutsideWorker` | `pending` | nobody | A user puts the job back. |
| `RemoteJob` | `running` | the remote job, as `holder` | Its next attempt, or a new run, takes the job back. |
| `Conductor` | `running` | a new workload, as `workload_id` | The next conductor looks at that workload. |

Whoever the attempt names *owns* the job for as long as it is active. A remote job or a conductor records the end of a
job only if it still owns that job.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import ClassVar

from vulcan_events.workflow import capacity, graph, queries
from vulcan_events.workflow.capacity import Capacity
from vulcan_events.workflow.draft import BYTES_PER_STEP, Draft
from vulcan_events.workflow.state import Workflow
from vulcan_events.workflow.statuses import JobStatus

# A remote job's claim takes no further job once the programs and their inputs have reached this size.
_MAX_REMOTE_CLAIM_BYTES = 16 << 20


def claim(draft: Draft, claimant: "Claimant", limit: int) -> list[int]:
    """Give up to `limit` ready jobs to the claimant, and return their ids."""
    claimant.prepare(draft)
    claimed = []
    for job_id in islice(claimant.choose(draft), limit):
        draft.set_status(job_id, claimant.status)
        claimant.sign(draft, job_id)
        claimed.append(job_id)
    return claimed


def claimable(draft: Draft) -> Iterator[int]:
    """Return the ready jobs in the order of claiming, followed by those that this very change has made ready."""
    if draft.header.standing.is_canceled:
        return iter(())
    newly_ready = [job_id for job_id, status in draft.statuses.items() if status == "ready"]
    return (job_id for job_id in chain(draft.workflow.ready(), newly_ready) if draft.status(job_id) == "ready")


class Claimant(ABC):
    """Someone who claims jobs."""

    # A job gets this status when it is claimed.
    status: ClassVar[JobStatus] = "running"

    def prepare(self, draft: Draft) -> None:  # noqa: B027
        """Make the changes that must come before a claim. Most claimants need none."""

    def choose(self, draft: Draft) -> Iterator[int]:
        """Return the jobs that the claimant would take, in order."""
        return claimable(draft)

    @abstractmethod
    def sign(self, draft: Draft, job_id: int) -> None:
        """Write into a job's attempt who owns it now, in the place of any earlier owner."""


@dataclass(frozen=True)
class OutsideWorker(Claimant):
    """A worker that uses the Torc API. It has no name and no lease, and says later that it has started a job."""

    status: ClassVar[JobStatus] = "pending"
    # If this is given, the worker takes only jobs that fit it together.
    free: Capacity | None = None
    strict_scheduler: bool = False

    def choose(self, draft: Draft) -> Iterator[int]:
        if self.free is None:
            return claimable(draft)
        return capacity.fitting(draft, claimable(draft), self.free, strict_scheduler=self.strict_scheduler)

    def sign(self, draft: Draft, job_id: int) -> None:
        attempt = draft.attempt(job_id)
        if attempt.workload_id or attempt.holder:
            draft.update_attempt(job_id, workload_id="", holder="")


@dataclass(frozen=True)
class RemoteJob(Claimant):
    """One attempt of a remote job of the type `workflow`, whose worker runs the workflow's jobs."""

    id: str
    attempt: int
    # These are the workflow's jobs that the worker says it is running.
    running: Collection[int] = ()

    @property
    def holder(self) -> str:
        return f"{self.id}/{self.attempt}"

    def owns(self, workflow: Workflow, job_id: int) -> bool:
        return job_id in workflow.active and workflow.attempt(job_id).holder == self.holder

    def prepare(self, draft: Draft) -> None:
        """Take back the jobs that the worker has lost, and initialize those that nobody has yet."""
        self._take_back_lost_jobs(draft)
        if draft.workflow.counts["uninitialized"]:
            graph.initialize(draft, only_uninitialized=True)
            draft.update_header(has_started=True)

    def _take_back_lost_jobs(self, draft: Draft) -> None:
        """Make ready what an earlier attempt claimed, and what this one was given but is not running."""
        workflow = draft.workflow
        running = set(self.running)
        draft.spend(len(workflow.active))
        for job_id in workflow.active:
            remote_job_id, _, _ = workflow.attempt(job_id).holder.partition("/")
            if remote_job_id != self.id:
                continue
            if not (job_id in running and self.owns(workflow, job_id)):
                draft.set_status(job_id, "ready")

    def choose(self, draft: Draft) -> Iterator[int]:
        workflow = draft.workflow
        claimed_bytes = 0
        for job_id in claimable(draft):
            if claimed_bytes >= _MAX_REMOTE_CLAIM_BYTES:
                return
            job = workflow.jobs[job_id]
            program_bytes = queries.program_bytes(workflow, job)
            # The program is made as soon as the claim has been recorded.
            draft.spend(program_bytes // BYTES_PER_STEP)
            contents = (workflow.records["files"][each].content for each in job.input_file_ids)
            claimed_bytes += program_bytes + sum(content.size_bytes for content in contents if content)
            yield job_id

    def sign(self, draft: Draft, job_id: int) -> None:
        draft.update_attempt(job_id, workload_id="", holder=self.holder)


@dataclass(frozen=True)
class Conductor(Claimant):
    """Vulcan's own scheduler. It claims each job under the id of a workload that it submits afterwards."""

    new_workload_id: Callable[[], str]

    def sign(self, draft: Draft, job_id: int) -> None:
        draft.update_attempt(job_id, workload_id=self.new_workload_id(), holder="")


def workload_owns(workflow: Workflow, workload_id: str, job_id: int) -> bool:
    """Return whether a job is active, and is this workload's to run."""
    return job_id in workflow.active and workflow.attempt(job_id).workload_id == workload_id


def jobs_by_workload(workflow: Workflow, job_ids: Iterable[int]) -> dict[str, int]:
    """Return those of the jobs that a conductor has claimed, by the id of their workload."""
    found = {}
    for job_id in job_ids:
        if workload_id := workflow.attempt(job_id).workload_id:
            found[workload_id] = job_id
    return found
