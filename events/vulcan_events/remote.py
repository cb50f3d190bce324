"""Commands on a workload that a worker outside the cluster runs, under a lease that it renews."""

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
JOB_TYPES: dict[str, JobType] = {
    "bash": "script",
    "node": "script",
    "python": "script",
    "http": "http",
    "workflow": "workflow",
}
# Among a job's secrets. No environment variable can have these names.
PRIVATE_KEY, PASSPHRASE = "ssh.private_key", "ssh.passphrase"
# A worker may say that a job has ended just before it hands in the output.
_COMPLETION_S = 1.5


class Worker(Struct, frozen=True):
    """Whoever writes to a job. The contract's requests say little, so each part is checked only if it is given."""

    actor: str
    node_id: str = ""
    token: str = ""

    def had(self, workload: Workload) -> bool:
        """Whether the latest attempt is, or was, this worker's, and has not been taken from it."""
        lease = workload.lease
        if lease is None or self.node_id not in ("", workload.node_id):
            return False
        return hmac.compare_digest(lease.sha256, digest(self.token)) if self.token else lease.actor == self.actor

    def require_lease(self, workload: Workload, now: datetime) -> Lease:
        if not (workload.lease and workload.claimed and self.had(workload) and now < workload.lease.expires_at):
            raise Refused("this worker does not hold the job: it has ended, or the lease has expired")
        return workload.lease


def digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def acknowledge(workload: Workload, worker: Worker, now: datetime, lease_s: float) -> model.Started:
    if not workload.ready:
        raise Refused("the job has been taken, or has ended")
    if workload.not_before and now < workload.not_before:
        raise Refused(f"the job is not due until {workload.not_before.isoformat()}")
    lease = Lease(actor=worker.actor, sha256=digest(worker.token), expires_at=now + timedelta(seconds=lease_s))
    return model.Started(workload.attempt + 1, worker.node_id, lease)


def renew(
    workload: Workload, worker: Worker, now: datetime, extension_s: float, progress: Progress | None
) -> model.Renewed:
    lease = worker.require_lease(workload, now)
    expires_at = max(lease.expires_at, now + timedelta(seconds=extension_s))
    return model.Renewed(workload.attempt, lease.expires_at if lease.result else expires_at, progress)


def report_progress(
    workload: Workload, worker: Worker, now: datetime, stage: str, message: str
) -> model.Renewed | None:
    lease, before = worker.require_lease(workload, now), workload.progress or Progress()
    progress = replace(before, stage=stage, message=message or before.message)
    return None if progress == before else model.Renewed(workload.attempt, lease.expires_at, progress)


def conclude(
    workload: Workload, result: Result, now: datetime, jitter: float, *, retryable: bool
) -> model.Retrying | model.Ending:
    if retryable:
        return model.report(workload, workload.attempt, result, now, jitter)
    return model.finish(workload, workload.attempt, result)


def foretell(workload: Workload, result: Result, now: datetime) -> model.Renewed | None:
    """`result` stands unless the worker completes the job within a moment."""
    if workload.lease and workload.lease.result:
        return None
    return model.Renewed(workload.attempt, now + timedelta(seconds=_COMPLETION_S), result=result)


def expire(workload: Workload, now: datetime, output_sequence: int) -> Fact | None:
    lease = workload.lease
    if not (lease and workload.claimed) or now < lease.expires_at:
        return None
    if lease.result:
        return model.finish(workload, workload.attempt, replace(lease.result, output_sequence=output_sequence))
    return workload.lose(workload.attempt, f"the lease of its worker {workload.node_id} expired", output_sequence)
