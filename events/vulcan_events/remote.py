"""Commands on a remote job, which is a workload that a worker outside the cluster runs.

A remote worker is not on NATS, so the scheduler cannot ask it what it is running. Its claim therefore carries a lease,
which it renews through the API. The scheduler takes back an attempt whose lease has run out.

A worker reports an attempt's end in up to three ways, in any order: a final status, its last lines, and a completion.
The first status or completion decides how the attempt ended. What comes after that *supplements* the result.
"""

import hashlib
import hmac
from datetime import datetime, timedelta
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from vulcan_events import workload as model
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Fact
from vulcan_events.workload import Lease, Progress, Result, Workload

JobType = Literal["script", "http", "workflow"]
# The type that the remote workers' contract gives a job of each runtime.
JOB_TYPES: dict[str, JobType] = {
    "bash": "script",
    "node": "script",
    "python": "script",
    "http": "http",
    "workflow": "workflow",
}
# A job's SSH credentials are among its secrets under these names, which no environment variable can have.
PRIVATE_KEY = "ssh.private_key"
PASSPHRASE = "ssh.passphrase"
# A worker may say that a job has ended just before it hands in the output. The job goes on for this long, so that
# a client who waits for it gets the output with the end.
_COMPLETION_S = 1.5
# Lines and a completion are still taken for this long after a job has finished.
_LATE_MINUTES = 15


class Worker(Struct, frozen=True):
    """The sender of a request about a remote job.

    The contract's requests say little about their sender, so the node's id and the token are checked only if given.
    """

    actor: str
    node_id: str = ""
    token: str = ""

    def had(self, workload: Workload) -> bool:
        """Return whether the latest attempt is, or was, this worker's, and has not been taken from it."""
        lease = workload.lease
        if lease is None:
            return False
        if self.node_id and self.node_id != workload.node_id:
            return False
        if self.token:
            return hmac.compare_digest(lease.sha256, digest(self.token))
        return lease.actor == self.actor

    def require_lease(self, workload: Workload, now: datetime) -> Lease:
        """Return this worker's lease on the job, or raise Refused if it has none that is valid now."""
        lease = workload.lease
        # An attempt with a provisional result cannot be lost, so its lease holds until the end is recorded.
        if lease and workload.claimed and self.had(workload) and (lease.result or now < lease.expires_at):
            return lease
        raise Refused("this worker does not hold the job: it has ended, or the lease has expired")

    def has_ended(self, workload: Workload) -> bool:
        """Return whether the latest attempt was this worker's, and is over."""
        return self.had(workload) and not workload.claimed

    def require_right_to_report(self, workload: Workload, now: datetime) -> None:
        """Raise Refused unless this worker may send lines or a completion: under its lease, or soon after the end."""
        if not self.has_ended(workload):
            self.require_lease(workload, now)
        elif workload.finished_at and now > workload.finished_at + timedelta(minutes=_LATE_MINUTES):
            raise Refused(f"the job ended more than {_LATE_MINUTES} minutes ago, so nothing more of it is kept")


def digest(token: str) -> str:
    """Return the hash of a lease's token, as the log stores it."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def acknowledge(workload: Workload, worker: Worker, now: datetime, lease_s: float) -> model.Started:
    """Claim the job's next attempt for a worker, under a new lease."""
    if not workload.ready:
        raise Refused("the job has been taken, or has ended")
    if workload.not_before and now < workload.not_before:
        raise Refused(f"the job is not due until {workload.not_before.isoformat()}")
    lease = Lease(actor=worker.actor, sha256=digest(worker.token), expires_at=now + timedelta(seconds=lease_s))
    return model.Started(workload.attempt + 1, worker.node_id, lease)


def renew(
    workload: Workload, worker: Worker, now: datetime, extension_s: float, progress: Progress | None
) -> model.Renewed:
    """Make the worker's lease last at least `extension_s` from now, unless it has already said that the job ended."""
    lease = worker.require_lease(workload, now)
    expires_at = max(lease.expires_at, now + timedelta(seconds=extension_s))
    if lease.result:
        expires_at = lease.expires_at
    return model.Renewed(workload.attempt, expires_at, progress)


def report_progress(
    workload: Workload, worker: Worker, now: datetime, stage: str, message: str
) -> model.Renewed | None:
    """Record the job's stage and message without extending the lease. Return None if neither has changed."""
    lease = worker.require_lease(workload, now)
    before = workload.progress or Progress()
    progress = replace(before, stage=stage, message=message or before.message)
    if progress == before:
        return None
    return model.Renewed(workload.attempt, lease.expires_at, progress)


def conclude(
    workload: Workload, result: Result, now: datetime, jitter: float, *, retryable: bool
) -> model.Retrying | model.Ending:
    """End the current attempt with this result. A failure is tried again only if the worker calls it `retryable`."""
    if retryable:
        return model.report(workload, workload.attempt, result, now, jitter)
    return model.finish(workload, workload.attempt, result)


def hand_in(workload: Workload, result: Result, now: datetime, jitter: float, *, retryable: bool) -> Fact:
    """Record a worker's completion. It ends the attempt, or supplements one that is over."""
    if not workload.claimed:
        return model.Supplemented(workload.attempt, _late_part(workload, result), handed_in=True)
    if workload.lease and workload.lease.result:
        status = workload.lease.result
        result = replace(result, duration_ms=status.duration_ms, peak_mem_mb=status.peak_mem_mb).joined_by(result)
    return replace(conclude(workload, result, now, jitter, retryable=retryable), handed_in=True)


def add_late_output(workload: Workload, attempt: int, output: Result) -> model.Supplemented | None:
    """Add output to the result of an attempt that is over. Return None unless it is the latest, and gains by this."""
    if workload.lease is None or workload.claimed or workload.attempt != attempt:
        return None
    if output.output_sequence <= workload.result.output_sequence and not output.streams:
        return None
    return model.Supplemented(attempt, output)


def _late_part(workload: Workload, result: Result) -> Result:
    """Return what a late completion adds to a job's result. It cannot change how a finished job ended."""
    if not workload.finished or result.reason == workload.result.reason:
        return result
    late = replace(result, reason=None, error="")
    if workload.status == "completed":
        return replace(late, exit_code=None, error=f"after its end, its worker reported a failure: {result.error}")
    return late


def record_provisional_result(workload: Workload, result: Result, now: datetime) -> model.Renewed | None:
    """Record a provisional result, which becomes final unless the worker completes the job within a moment.

    Return None if there is a provisional result already.
    """
    if workload.lease and workload.lease.result:
        return None
    return model.Renewed(workload.attempt, now + timedelta(seconds=_COMPLETION_S), result=result)


def expire(workload: Workload, now: datetime, output_sequence: int) -> Fact | None:
    """End an attempt whose lease has run out: with its provisional result if it has one, and otherwise as lost.

    Return None if no lease has run out.
    """
    lease = workload.lease
    if lease is None or not workload.claimed or now < lease.expires_at:
        return None
    if lease.result:
        return model.finish(workload, workload.attempt, replace(lease.result, output_sequence=output_sequence))
    return workload.lose(workload.attempt, f"the lease of its worker {workload.node_id} expired", output_sequence)
