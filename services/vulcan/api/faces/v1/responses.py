"""A workload as /v1 shows it."""

from collections.abc import AsyncIterator, Sequence
from datetime import datetime
from typing import Literal

from msgspec import Raw, Struct
from msgspec.structs import asdict, replace

from vulcan.api.core import waiting
from vulcan.api.core.context import Context
from vulcan.api.http import buffers
from vulcan.api.http.long_json import decoded, long_base64, long_list, long_text, text
from vulcan_events import workload as model
from vulcan_events.content import Blob
from vulcan_events.log.errors import BlobMissing
from vulcan_events.output import StreamName
from vulcan_events.verdicts import CaseResult, Verdict


class JudgedCase(Struct, kw_only=True):
    name: str
    verdict: Verdict
    message: str
    exit_code: int | None
    signal: str | None
    cpu_ms: int | None
    duration_ms: int | None
    peak_mem_mb: int | None
    stdout: str
    stderr: str
    truncated: bool


class Workload(Struct, kw_only=True):
    id: str
    status: model.Status
    isolation: str
    runtime: str
    node_id: str
    input_hash: str
    stdin: Literal["open", "closed"]
    live_input_bytes: int
    output: bytes | None
    exit_code: int | None
    error: str
    cpu_limit: int
    mem_limit: int
    timeout_s: int
    duration_ms: int | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    stdout: str | None
    stderr: str | None
    truncated: bool
    reason: str | None
    signal: str | None
    limits_reached: tuple[str, ...]
    output_expired: bool
    priority: int
    not_before: datetime | None
    retry: model.Retry
    attempt: int
    cpu_ms: int | None
    peak_mem_mb: int | None
    tenant: str
    labels: dict[str, str]
    environment: str | None
    image: str | None
    rerun_of: str | None
    queue: Literal["local", "remote"]
    progress: model.Progress | None
    variables: dict[str, Raw]
    # This tells people why it is not running now. It is null while it runs, and once it has finished.
    waiting_for: str | None
    cpu_time_ms: int | None
    case_count: int
    # These three are null until a workload that has cases has finished. In a list, `cases` is always null.
    verdict: Verdict | None
    cases_passed: int | None
    cases: list[JudgedCase] | None


class Program(Struct):
    code: str
    command: tuple[str, ...]
    args: tuple[str, ...]
    env: dict[str, str]
    # Only the files' paths are shown.
    files: list[str]
    # This is null unless the request named another file than its runtime's usual one.
    entry: str | None
    compiler_args: tuple[str, ...]


class WorkloadPage(Struct):
    workloads: list[Workload]
    total: int
    limit: int
    offset: int


class WorkloadBatch(Struct):
    workloads: list[Workload]


def summary(workload: model.Workload) -> Workload:
    """Return a workload as /v1 shows it, without its output."""
    result = workload.result
    return Workload(
        id=workload.id,
        status=workload.status,
        isolation=workload.isolation,
        runtime=workload.runtime,
        node_id=workload.node_id,
        input_hash=workload.input_hash,
        stdin="open" if workload.takes_input else "closed",
        live_input_bytes=workload.live_input.size_bytes if workload.live_input else 0,
        output=None,
        exit_code=result.exit_code,
        error=result.error,
        cpu_limit=workload.limits.cpus,
        mem_limit=workload.limits.mem_mb,
        timeout_s=workload.limits.timeout_s,
        duration_ms=result.duration_ms,
        created_at=workload.created_at,
        started_at=workload.started_at,
        finished_at=workload.finished_at,
        stdout=None,
        stderr=None,
        truncated="output" in result.limits_reached,
        reason=result.reason,
        signal=result.signal,
        limits_reached=result.limits_reached,
        output_expired=False,
        priority=workload.priority,
        not_before=workload.not_before,
        retry=workload.retry,
        attempt=workload.attempt,
        cpu_ms=result.cpu_ms,
        peak_mem_mb=result.peak_mem_mb,
        tenant=workload.tenant,
        labels=workload.labels,
        environment=workload.environment,
        image=workload.image,
        rerun_of=workload.rerun_of,
        queue="remote" if workload.is_remote else "local",
        progress=workload.progress,
        variables={name: Raw(value) for name, value in result.variables.items()},
        waiting_for=waiting.evident_reason(workload),
        cpu_time_ms=workload.limits.cpu_time_ms,
        case_count=workload.case_count,
        verdict=result.judgement.verdict if result.judgement else None,
        cases_passed=result.judgement.cases_passed if result.judgement else None,
        cases=None,
    )


async def whole(workload: model.Workload, context: Context) -> Workload:
    """Return a workload with its output and its cases, for `as_json`."""
    shown = await _with_output(workload, context)
    if workload.result.judgement is None:
        return shown
    cases = await context.workloads.cases(workload)
    if cases is None:
        return replace(shown, output_expired=True)
    return replace(shown, cases=long_list(map(_shown_case, cases)))


def _shown_case(case: CaseResult) -> JudgedCase:
    streams = {name: text(getattr(case, name).decode(errors="replace")) for name in ("stdout", "stderr")}
    return JudgedCase(**asdict(case) | streams)


async def _with_output(workload: model.Workload, context: Context) -> Workload:
    """Return a workload with its output. Large output is read only while the answer is sent."""
    view = context.views.output
    # The view returns None if the output is too large to be read at once.
    small = await view.streams(workload) if workload.attempt else (b"", b"")
    stored = await _stored_streams(workload, context)
    if small is None or stored:
        return await _with_long_output(workload, stored, context)
    stdout, stderr = small
    shown = summary(workload)
    if workload.attempt:
        shown.output = stdout
    shown.stdout = stdout.decode(errors="replace")
    shown.stderr = stderr.decode(errors="replace")
    if not stdout and not stderr:
        shown.output_expired = await view.has_expired(workload)
    return shown


async def _with_long_output(workload: model.Workload, stored: dict[StreamName, Blob], context: Context) -> Workload:
    view = context.views.output
    # A running workload's three fields are to show the same moment.
    through = await view.last_sequence(workload)

    def read(name: StreamName) -> AsyncIterator[bytes]:
        if name in stored:
            return context.log.blobs.read(stored[name])
        return view.stream(workload, name, through, buffers.before_large_piece)

    return replace(
        summary(workload),
        output=long_base64(read("stdout")),
        stdout=long_text(decoded(read("stdout"))),
        stderr=long_text(decoded(read("stderr"))),
    )


async def _stored_streams(workload: model.Workload, context: Context) -> dict[StreamName, Blob]:
    """Return the streams that a remote worker handed in whole, unless they have expired."""
    try:
        for blob in workload.result.streams.values():
            await context.log.blobs.describe(blob)
    except BlobMissing:
        return {}
    return workload.result.streams


async def explain_waits(shown: Sequence[Workload], workloads: Sequence[model.Workload], context: Context) -> None:
    """Have the scheduler say more exactly what the workloads wait for."""
    reasons = await waiting.reasons(context.log.dispatch, workloads)
    for each in shown:
        each.waiting_for = reasons[each.id]
