"""Polling for jobs, and taking one."""

import base64
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, get_args

import msgspec
from litestar import get, post
from msgspec import Meta

from vulcan.api.core.context import context_of
from vulcan.api.core.jobs import NextAction, next_action, offers, wire
from vulcan.api.faces.remote import callers
from vulcan.api.faces.remote.callers import FOR_WORKERS, JobId, WorkerName
from vulcan.api.http import inputs
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan.secrets import http_calls
from vulcan.text.choices import one_of
from vulcan_events import remote
from vulcan_events.program import HttpCall, Program, Server
from vulcan_events.workload import Workload

_DEFAULT_JOBS = 10
_MAX_JOBS = 50
_HIGHEST_PRIORITY = 10
_MAX_WAIT_S = 30
_POLLING = [
    Parameter("orchestratorId", str, "The worker's name."),
    Parameter("limit", int, f"{_DEFAULT_JOBS} by default, at most {_MAX_JOBS}."),
    Parameter("priority", int, "The lowest priority to take."),
    Parameter("types", list[remote.JobType], "Only these."),
    Parameter("wait", float, f"Seconds to wait for a job, at most {_MAX_WAIT_S}."),
]


class Acknowledgement(wire.Camel):
    orchestrator_id: WorkerName


class Renewal(wire.Camel):
    renewal_token: Annotated[str, Meta(min_length=1)]
    extension_seconds: Annotated[float, Meta(gt=0, le=86400)]
    progress: wire.JobProgress | None = None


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
    # This is by the server's clock, which a worker's need not agree with.
    timestamp: datetime

    @classmethod
    def of(cls, job: Workload, token: str) -> "Leased":
        assert job.lease
        lease = JobLease(job.lease.expires_at, token)
        return cls(success=job.claimed, lease=lease, next_action=next_action(job), timestamp=datetime.now(UTC))


def _describe(job: Workload, program: Program, secrets: dict[str, str]) -> QueuedJob:
    return QueuedJob(
        id=job.id,
        type=remote.JOB_TYPES[job.runtime],
        priority=job.priority,
        created_at=job.created_at,
        attempts=job.attempt,
        execution=_execution(job, program, secrets),
        metadata=job.labels,
        scheduled_for=job.not_before,
    )


def _execution(job: Workload, program: Program, secrets: dict[str, str]) -> dict[str, Any]:
    """Return all that a worker needs to run a job."""
    limits = job.limits
    retry = job.retry
    # The SSH key goes with the target. The other secrets are environment variables.
    variables = {name: value for name, value in secrets.items() if name not in (remote.PRIVATE_KEY, remote.PASSPHRASE)}
    execution: dict[str, Any] = {
        "target": _target(program.server, secrets),
        "environment": program.env | variables,
        "secretNames": sorted(variables),
        "timeout": limits.timeout_s,
        "resources": {
            "cpuLimit": limits.fractional_cpus or limits.cpus,
            "memoryLimit": limits.mem_mb << 20,
            "diskLimit": limits.disk_mb << 20,
        },
        "retryPolicy": {"maxAttempts": retry.max_attempts, "backoffType": retry.backoff, "backoffDelay": retry.delay_s},
    }
    if program.http:
        execution["http"] = _http(program.http, variables)
    elif remote.JOB_TYPES[job.runtime] == "workflow":
        execution["workflow"] = {"id": program.workflow}
    else:
        execution["script"] = _script(job.runtime, program)
    return execution


def _target(server: Server | None, secrets: dict[str, str]) -> dict[str, Any]:
    if server is None:
        return {"type": "local"}
    details = msgspec.structs.asdict(server)
    details["privateKey"] = base64.b64encode(secrets[remote.PRIVATE_KEY].encode()).decode()
    if remote.PASSPHRASE in secrets:
        details["passphrase"] = secrets[remote.PASSPHRASE]
    return {"type": "server", "serverId": server.id, "serverDetails": details}


def _http(call: HttpCall, secrets: dict[str, str]) -> dict[str, Any]:
    call = http_calls.with_secrets(call, secrets)
    described: dict[str, Any] = {"method": call.method, "url": call.url, "headers": call.headers}
    if call.body_json:
        described["body"] = msgspec.Raw(call.body_json)
    return described


def _script(runtime: str, program: Program) -> dict[str, str]:
    script = {"type": runtime, "content": program.code}
    if program.cwd:
        script["workingDirectory"] = program.cwd
    return script


def _parse_poll(request: HttpRequest) -> offers.Poll:
    limit = inputs.whole_number("limit", request.query_params.get("limit") or None)
    priority = inputs.whole_number("priority", request.query_params.get("priority") or None) or 0
    if limit == 0 or priority > _HIGHEST_PRIORITY:
        raise BadRequest(f"limit must be 1 or more, and priority from 0 to {_HIGHEST_PRIORITY}")
    every_type = get_args(remote.JobType)
    asked_types = {one_of("type", each, every_type) for each in inputs.several(request, "types", "types[]")}
    return offers.Poll(
        tenant=identify(request).tenant,
        lowest_priority=priority,
        types=asked_types or set(every_type),
        limit=min(limit or _DEFAULT_JOBS, _MAX_JOBS),
        wait_s=inputs.seconds(request, "wait", 0, _MAX_WAIT_S),
    )


@get("/api/internal/jobs/queue", **FOR_WORKERS, contract=Contract({200: Polled}, parameters=_POLLING))
async def poll_jobs(request: HttpRequest) -> Polled:
    """Get the jobs that are due, the most urgent first. Polling claims nothing."""
    context = context_of(request)
    name = request.query_params.get("orchestratorId")
    if not name:
        raise ApiError(400, "orchestratorId is required", cause="missing")
    callers.count(request, callers.node_id(name), "polls")
    poll = _parse_poll(request)
    jobs = await offers.due(context, poll, _describe)
    now = datetime.now(UTC)
    next_poll_after = now + timedelta(minutes=1) / context.settings.worker_polls_per_minute
    queue_size = await context.views.remote_queue.size(poll.tenant)
    return Polled(jobs, QueueMetadata(now, next_poll_after, queue_size))


@post(
    "/api/internal/jobs/{job_id:str}/acknowledge",
    status_code=200,
    **FOR_WORKERS,
    contract=Contract({200: Leased}, Acknowledgement),
)
async def acknowledge_job(request: HttpRequest, job_id: JobId) -> Leased:
    """Claim a job. Of several workers, one gets it."""
    body = await inputs.body(request, Acknowledgement)
    job, worker = await callers.job_and_worker(request, job_id, named=body.orchestrator_id)
    job, token = await context_of(request).jobs.acknowledge(identify(request), job, worker.node_id)
    return Leased.of(job, token)


@post(
    "/api/internal/jobs/{job_id:str}/lease/renew",
    status_code=200,
    **FOR_WORKERS,
    contract=Contract({200: Leased}, Renewal),
)
async def renew_lease(request: HttpRequest, job_id: JobId) -> Leased:
    """Keep a job for at least `extensionSeconds` from now."""
    body = await inputs.body(request, Renewal)
    job, worker = await callers.job_and_worker(request, job_id, token=body.renewal_token)
    job = await context_of(request).jobs.renew(identify(request), job, worker, body.extension_seconds, body.progress)
    return Leased.of(job, body.renewal_token)


ROUTES = [poll_jobs, acknowledge_job, renew_lease]
