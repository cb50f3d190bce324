"""The face for SandboxFusion's clients: `POST /run_code`, which runs one workload and waits for it."""

import posixpath
import signal
from typing import Annotated, Literal

from litestar import post
from litestar.types import ASGIApp
from msgspec import Meta, Struct, field
from msgspec.structs import replace

from vulcan import catalog
from vulcan.api.core import programs
from vulcan.api.core.context import Context, context_of
from vulcan.api.http import buffers, inputs, long_json
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan.api.http.streaming import as_json
from vulcan.catalog import routing
from vulcan.catalog.plans import WORKSPACE
from vulcan.server.settings import MIN_MEM_MB
from vulcan.text.choices import BadChoice
from vulcan_events.order import Order
from vulcan_events.output import StreamName
from vulcan_events.program import Limits, output_artifact
from vulcan_events.workload import MAX_ARTIFACT_PATH_BYTES, MAX_ARTIFACTS, Result, Workload

# A request may wait for its turn for this long, and then for as long as it may run.
_MAX_QUEUE_S = 3600
_NO_MEMORY_LIMIT = -1
_ENVIRONMENT = Parameter("environment", str, "The environment of packages to run in.")

_Seconds = Annotated[float, Meta(ge=0.001)]
_Path = Annotated[str, Meta(min_length=1, max_length=MAX_ARTIFACT_PATH_BYTES)]


class RunCodeRequest(Struct, forbid_unknown_fields=True, kw_only=True):
    code: str
    language: str
    stdin: str | None = None
    compile_timeout: _Seconds = 10
    run_timeout: _Seconds = 10
    memory_limit_mb: int | None = field(default=None, name="memory_limit_MB")
    # Each content is base64, and null stands for no file.
    files: Annotated[dict[str, str | None], Meta(max_length=programs.MAX_FILES)] | None = None
    fetch_files: Annotated[list[_Path], Meta(max_length=MAX_ARTIFACTS)] | None = None


class CommandResult(Struct, kw_only=True):
    status: Literal["Finished", "TimeLimitExceeded"]
    execution_time: float | None = None
    cpu_time: float | None = None
    return_code: int | None = None
    stdout: str = ""
    stderr: str = ""


class RunCodeResponse(Struct, kw_only=True):
    status: Literal["Success", "Failed", "SandboxError"]
    message: str = ""
    compile_result: CommandResult | None = None
    run_result: CommandResult | None = None
    executor_pod_name: str | None = None
    files: dict[str, str] = {}


@post("/run_code", access=Access.USER, contract=Contract({200: RunCodeResponse}, RunCodeRequest, [_ENVIRONMENT]))
async def sandbox_fusion_run_code(request: HttpRequest) -> ASGIApp:
    """Run a program as SandboxFusion does. On a busy server the request waits for its turn."""
    context = context_of(request)
    caller = identify(request)
    body = await inputs.body(request, RunCodeRequest, few_values=True)
    order = await _to_order(body, request.query_params.get(_ENVIRONMENT.name), context)
    fetch_files = body.fetch_files or []
    [created] = await context.workloads.submit(caller, [order], idempotency=None)
    # These may be large, and the room for them is released next.
    del body, order
    buffers.release()
    workload = await context.workloads.settle(created, _MAX_QUEUE_S + created.state.limits.wall_s)
    if not workload.finished:
        # This is the one status after which these clients try again.
        raise ApiError(504, f"the workload {workload.id} has not finished, and goes on")
    return as_json(200, await _response(workload, fetch_files, context), location=f"/v1/workloads/{workload.id}")


async def _to_order(request: RunCodeRequest, environment: str | None, context: Context) -> Order:
    with_code = [name for name in catalog.workload_runtimes() if catalog.entry_file(name)]
    try:
        runtime = routing.runtime_name(request.language, with_code)
    except BadChoice as error:
        raise BadRequest(f"language: {error}") from None
    files: dict[str, str | programs.BinaryFile] = {}
    for path, content in (request.files or {}).items():
        if content is not None:
            files[path] = programs.BinaryFile(await programs.decode_base64(content, f"files: {path[:80]!r}"))
    source = programs.ProgramRequest(code=request.code, files=files, environment=environment)
    program = replace(
        programs.program(source, runtime, request.stdin or ""),
        outputs=tuple(dict.fromkeys(map(_output_path, request.fetch_files or ()))),
        keeps_outputs_of_failure=True,
    )
    return Order(needs=programs.needs(source, runtime), program=program, limits=_limits(request, context), labels={})


def _output_path(path: str) -> str:
    """Return a path to fetch as a program's `outputs` have it: relative if it is in /workspace, and else absolute."""
    normal = posixpath.normpath(posixpath.join(WORKSPACE, path)).removeprefix(f"{WORKSPACE}/")
    if "\0" in normal or len(output_artifact(normal).encode()) > MAX_ARTIFACT_PATH_BYTES:
        raise BadRequest(f"fetch_files: the path {path[:80]!r} is too long, or holds NUL")
    return normal


def _limits(request: RunCodeRequest, context: Context) -> Limits:
    settings = context.settings
    for name, most_s in (("run_timeout", settings.max_timeout_s), ("compile_timeout", settings.build_timeout_s)):
        if getattr(request, name) > most_s:
            raise BadRequest(f"{name} may be {most_s} seconds at most on this server")
    mem_mb = None if request.memory_limit_mb == _NO_MEMORY_LIMIT else request.memory_limit_mb
    if mem_mb is not None and not MIN_MEM_MB <= mem_mb <= settings.max_mem_mb:
        raise BadRequest(f"memory_limit_MB must be from {MIN_MEM_MB} to {settings.max_mem_mb}")
    limits = context.admission.limits(cpus=None, mem_mb=mem_mb, timeout_s=None).with_wall_s(request.run_timeout)
    # With a limit on its CPU time, a program is not charged for waiting while others use the cores.
    cpu_time_ms = round(request.run_timeout * 1000) * limits.cpus
    return replace(limits, cpu_time_ms=cpu_time_ms, build_timeout_s=request.compile_timeout)


async def _response(workload: Workload, fetch_files: list[str], context: Context) -> RunCodeResponse:
    result = workload.result
    if workload.status == "killed" or result.reason in ("setup", "lost"):
        return RunCodeResponse(status="SandboxError", message=result.error or "the workload was killed")

    def text(stream: StreamName) -> long_json.LongValue:
        return long_json.long_text(long_json.decoded(context.workloads.stream(workload, stream)))

    ended = replace(_command_result(result), stdout=text("stdout"), stderr=text("stderr"))
    if result.reason == "compile":
        return RunCodeResponse(status="Failed", compile_result=ended, executor_pod_name=workload.node_id)
    artifacts = {artifact.path: artifact.blob for artifact in result.artifacts}
    blobs = {path: artifacts.get(output_artifact(_output_path(path))) for path in fetch_files}
    notes = [] if result.reason in (None, "exit") else [result.error]
    if "output" in result.limits_reached:
        notes.append(f"the output was cut at {workload.limits.output_bytes} bytes")
    if absent := [path for path, blob in blobs.items() if blob is None]:
        notes.append(f"these files are missing or too large: {', '.join(absent)}")
    was_compiled = catalog.runtime(workload.runtime).is_compiled
    response = RunCodeResponse(
        status="Failed" if result.reason else "Success",
        message="; ".join(notes),
        compile_result=CommandResult(status="Finished", return_code=0) if was_compiled else None,
        run_result=ended,
        executor_pod_name=workload.node_id,
    )
    files = {path: long_json.long_base64(context.log.blobs.read(blob)) for path, blob in blobs.items() if blob}
    return replace(response, files=files)


def _command_result(result: Result) -> CommandResult:
    """Return how a compiler or a program has ended, still without its output."""
    seconds = {
        "execution_time": None if result.duration_ms is None else result.duration_ms / 1000,
        "cpu_time": None if result.cpu_ms is None else result.cpu_ms / 1000,
    }
    if {"time", "cpu_time"}.intersection(result.limits_reached):
        return replace(CommandResult(status="TimeLimitExceeded"), **seconds)
    return_code = result.exit_code
    if return_code is None or (result.reason and return_code == 0):
        return_code = -getattr(signal.Signals, result.signal or "", signal.SIGKILL)
    return replace(CommandResult(status="Finished", return_code=return_code), **seconds)


ROUTES = [sandbox_fusion_run_code]
