"""Polling for jobs, and taking one."""

import base64
import logging
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, get_args

import msgspec
from litestar import get, post

from vulcan.api.core.context import Context, context_of
from vulcan.api.core.jobs import NextAction, next_action, wire
from vulcan.api.faces.remote import callers
from vulcan.api.faces.remote.callers import FOR_WORKERS, JobId
from vulcan.api.http import buffers, inputs
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan.secrets import http_calls
from vulcan.secrets.sealing import CannotUnseal
from vulcan.text.choices import one_of
from vulcan_events import remote, workload
from vulcan_events.log.errors import BlobMissing
from vulcan_events.program import HttpCall, Server
from vulcan_events.workload import Workload
from vulcan_projections.changes import any_of

_DEFAULT_JOBS, _MAX_JOBS = 10, 50
_MAX_WAIT_S = 30
_ANSWER_BYTES = 16 << 20
_LOOK_S = 0.5
_POLLING = [
    Parameter("orchestratorId", str, "The worker's name."),
    Parameter("limit", int, f"{_DEFAULT_JOBS} by default, at most {_MAX_JOBS}."),
    Parameter("priority", int, "The lowest priority to take."),
    Parameter("types", list[remote.JobType], "Only these."),
    Parameter("wait", float, f"Seconds to wait for a job, at most {_MAX_WAIT_S}."),
]

logger = logging.getLogger(__name__)


class QueuedJob(wire.Camel, omit_defaults=True):
    id: str
    type: remote.JobType
    priority: int
    created_at: datetime
    attempts: int
    execution: dict[str, Any]
    metadata: dict[str, str]
    scheduled_for: datetime | None = None


class QueueMetadata(wire.Camel):
    timestamp: datetime
    next_poll_after: datetime
    queue_size: int


class Polled(wire.Camel):
    jobs: list[QueuedJob]
    metadata: QueueMetadata


class JobLease(wire.Camel):
    expires_at: datetime
    renewal_token: str


class Leased(wire.Camel):
    success: bool
    lease: JobLease
    next_action: NextAction
    # By this server's clock, which a worker's need not agree with.
    timestamp: datetime

    @classmethod
    def of(cls, job: Workload, token: str) -> "Leased":
        assert job.lease
        return cls(job.claimed, JobLease(job.lease.expires_at, token), next_action(job), datetime.now(UTC))


def _target(server: Server | None, secrets: dict[str, str]) -> dict[str, Any]:
    if server is None:
        return {"type": "local"}
    details = msgspec.structs.asdict(server) | {
        "privateKey": base64.b64encode(secrets.pop(remote.PRIVATE_KEY).encode()).decode()
    }
    if remote.PASSPHRASE in secrets:
        details["passphrase"] = secrets.pop(remote.PASSPHRASE)
    return {"type": "server", "serverId": server.id, "serverDetails": details}


def _http(call: HttpCall, secrets: dict[str, str]) -> dict[str, Any]:
    call = http_calls.with_secrets(call, secrets)
    described: dict[str, Any] = {"method": call.method, "url": call.url, "headers": call.headers}
    if call.body_json:
        described["body"] = msgspec.Raw(call.body_json)
    return described


async def _queued(context: Context, job: Workload, submitted: workload.Submitted) -> QueuedJob:
    secrets = await context.jobs.secrets(job)
    program = await context.log.program(submitted)
    limits, retry, job_type = job.limits, job.retry, remote.JOB_TYPES[job.runtime]
    execution: dict[str, Any] = {
        "target": _target(program.server, secrets),
        "environment": program.env | secrets,
        "secretNames": sorted(secrets),
        "timeout": limits.timeout_s,
        "resources": {"cpuLimit": limits.cpus, "memoryLimit": limits.mem_mb << 20, "diskLimit": limits.disk_mb << 20},
        "retryPolicy": {"maxAttempts": retry.max_attempts, "backoffType": retry.backoff, "backoffDelay": retry.delay_s},
    }
    if program.http:
        execution["http"] = _http(program.http, secrets)
    elif job_type == "workflow":
        execution["workflow"] = {"id": program.workflow}
    else:
        execution["script"] = {"type": job.runtime, "content": program.code} | (
            {"workingDirectory": program.cwd} if program.cwd else {}
        )
    return QueuedJob(job.id, job_type, job.priority, job.created_at, job.attempt, execution, job.labels, job.not_before)


async def _due(context: Context, tenant: str, priority: int, types: set[str], limit: int) -> list[QueuedJob]:
    """Return the jobs that are due, as many as fit one answer. The first is returned however large it is."""
    jobs, room, has_claim = list[QueuedJob](), _ANSWER_BYTES, False
    for job in await context.views.remote_queue.due(tenant, datetime.now(UTC), priority, types, limit):
        submitted = await context.log.submission(job.tenant, job.id)
        size_bytes = submitted.program_blob.size_bytes if submitted.program_blob else 0
        if jobs and size_bytes > room:
            break
        # The first large program claims room for a whole answer, since a claim that grows must wait again.
        if size_bytes > buffers.SMALL_BYTES and not has_claim:
            await buffers.hold_document(_ANSWER_BYTES)
            has_claim = True
        try:
            jobs.append(await _queued(context, job, submitted))
        except (BlobMissing, http_calls.UnusableCall) as error:
            await context.workloads.fail(job, str(error))
            continue
        except CannotUnseal as error:
            # Another API node may have the key.
            logger.warning("cannot offer a job", extra={"workload_id": job.id, "error": str(error)})
            continue
        if (room := room - len(msgspec.json.encode(jobs[-1]))) < 0:
            break
    if not jobs:
        buffers.release()
    return jobs


@get("/api/internal/jobs/queue", **FOR_WORKERS, contract=Contract({200: Polled}, parameters=_POLLING))
async def poll_jobs(request: HttpRequest) -> Polled:
    """The jobs that are due, the most urgent first. Polling claims nothing."""
    context, tenant, query = context_of(request), identify(request).tenant, request.query_params
    if not query.get("orchestratorId"):
        raise ApiError(400, "orchestratorId is required", cause="missing")
    callers.count(request, callers.node_id(query["orchestratorId"]), "polls")
    limit, priority = (inputs.whole_number(name, query.get(name) or None) for name in ("limit", "priority"))
    if limit == 0 or (priority or 0) > 10:
        raise BadRequest("limit must be 1 or more, and priority from 0 to 10")
    known = get_args(remote.JobType)
    types = {one_of("type", each, known) for each in inputs.several(request, "types", "types[]")} or set(known)
    wait_s, views = inputs.seconds(request, "wait", 0, _MAX_WAIT_S), await context.views.current()
    due = partial(_due, context, tenant, priority or 0, types, min(limit or _DEFAULT_JOBS, _MAX_JOBS))
    with views.changes.watch(tenant, any_of(workload.KIND.name)) as changed:
        jobs = await context.streams.wait_for(changed, due, bool, wait_s, _LOOK_S)
    now, pause = datetime.now(UTC), timedelta(seconds=60 / context.settings.worker_polls_per_minute)
    return Polled(jobs, QueueMetadata(now, now + pause, await views.remote_queue.size(tenant)))


@post(
    "/api/internal/jobs/{job_id:str}/acknowledge",
    status_code=200,
    **FOR_WORKERS,
    contract=Contract({200: Leased}, wire.Acknowledgement),
)
async def acknowledge_job(request: HttpRequest, job_id: JobId) -> Leased:
    """Claim a job. Of several workers, one gets it."""
    body = await inputs.body(request, wire.Acknowledgement)
    job, worker = await callers.job_and_worker(request, job_id, named=body.orchestrator_id)
    return Leased.of(*await context_of(request).jobs.acknowledge(identify(request), job, worker.node_id))


@post(
    "/api/internal/jobs/{job_id:str}/lease/renew",
    status_code=200,
    **FOR_WORKERS,
    contract=Contract({200: Leased}, wire.Renewal),
)
async def renew_lease(request: HttpRequest, job_id: JobId) -> Leased:
    """Keep a job for at least `extensionSeconds` from now."""
    body = await inputs.body(request, wire.Renewal)
    job, worker = await callers.job_and_worker(request, job_id, token=body.renewal_token)
    return Leased.of(await context_of(request).jobs.renew(identify(request), job, worker, body), body.renewal_token)


ROUTES = [poll_jobs, acknowledge_job, renew_lease]
