"""A worker's status updates, logs and results, over HTTP."""

from datetime import UTC, datetime

from litestar import post, put
from msgspec import field

from vulcan.api.core.context import context_of
from vulcan.api.core.jobs import NextAction, next_action, wire
from vulcan.api.faces.remote import callers, uploads
from vulcan.api.faces.remote.callers import FOR_WORKERS, LEASE_TOKEN, JobId, WorkerName
from vulcan.api.http import inputs
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity import identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract
from vulcan_events.workload import Workload

# This is enough for 100,000 entries with all of the contract's fields.
_MAX_BATCH_VALUES = 600_000


class BatchMetadata(wire.Camel):
    orchestrator_id: WorkerName | None = None
    is_complete: bool = False


class LogBatch(wire.Camel):
    entries: list[wire.LogEntry]
    metadata: BatchMetadata = field(default_factory=BatchMetadata)


class Noted(wire.Camel):
    success: bool
    timestamp: datetime
    next_action: NextAction

    @classmethod
    def of(cls, job: Workload) -> "Noted":
        return cls(success=True, timestamp=datetime.now(UTC), next_action=next_action(job))


class Completed(Noted):
    # These are the files that came without `content`.
    uploads: list[uploads.Upload]


async def require_small_batch(document: bytes) -> None:
    """Refuse a batch of lines that would take too long to decode."""
    # Every value takes at least a byte, so a short document need not be counted.
    if len(document) > _MAX_BATCH_VALUES and await inputs.count_values(document) > _MAX_BATCH_VALUES:
        raise ApiError(413, f"a batch of lines may hold {_MAX_BATCH_VALUES} JSON values; send fewer entries at a time")


@put(
    "/api/internal/jobs/{job_id:str}/status",
    **FOR_WORKERS,
    contract=Contract({200: Noted}, wire.StatusUpdate, [LEASE_TOKEN]),
)
async def update_status(request: HttpRequest, job_id: JobId) -> Noted:
    """Say how a job stands, and learn whether to go on with it."""
    body = await inputs.body(request, wire.StatusUpdate)
    job, worker = await callers.job_and_worker(request, job_id)
    callers.count(request, job.node_id, "status updates")
    job = await context_of(request).jobs.update(identify(request), job, worker, body)
    return Noted.of(job)


@post(
    "/api/internal/jobs/{job_id:str}/logs",
    status_code=200,
    **FOR_WORKERS,
    contract=Contract({200: Noted}, LogBatch, [LEASE_TOKEN]),
)
async def upload_logs(request: HttpRequest, job_id: JobId) -> Noted:
    """Add lines. Each sequence counts once, and they are shown in its order."""
    document = await inputs.read_body(request, context_of(request).settings.max_request_bytes)
    await require_small_batch(document)
    body = inputs.parse(document, LogBatch)
    job, worker = await callers.job_and_worker(request, job_id, named=body.metadata.orchestrator_id)
    callers.count(request, job.node_id, "log uploads")
    jobs = context_of(request).jobs
    job = await jobs.add_lines(identify(request), job, worker, body.entries, final=body.metadata.is_complete)
    return Noted.of(job)


@post(
    "/api/internal/jobs/{job_id:str}/complete",
    status_code=200,
    **FOR_WORKERS,
    contract=Contract({200: Completed}, wire.Completion, [LEASE_TOKEN]),
)
async def complete_job(request: HttpRequest, job_id: JobId) -> Completed:
    """Hand in the result. A repeat changes nothing."""
    body = await inputs.body(request, wire.Completion, few_values=True)
    job, worker = await callers.job_and_worker(request, job_id)
    job = await context_of(request).jobs.complete(identify(request), job, worker, body)
    expected = uploads.expected(str(request.base_url), job)
    return Completed(success=True, timestamp=datetime.now(UTC), next_action=next_action(job), uploads=expected)


ROUTES = [update_status, upload_logs, complete_job]
