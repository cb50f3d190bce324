"""A workflow's job as a program in a sandbox, and that program's end as the job's."""

import logging
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import PurePosixPath
from urllib.parse import quote

import msgspec
from msgspec import Struct
from msgspec.structs import asdict, replace

from vulcan.catalog import exit_codes, routing
from vulcan.server.settings import MIN_MEM_MB, Settings
from vulcan.text.choices import BadChoice
from vulcan_events import image, workload
from vulcan_events.aggregate import Refused
from vulcan_events.content import Blob
from vulcan_events.node import Needs
from vulcan_events.program import ENTRY_FILES, Limits, Program, is_variable, output_artifact
from vulcan_events.workflow import Workflow, graph, records, sizes, units
from vulcan_events.workflow.draft import BYTES_PER_STEP, Draft, OutOfSteps
from vulcan_events.workflow.records import Job, Sandboxing

DATA_DIRECTORY, MAX_DATA_BYTES = "user_data/", 1 << 20
_MAX_ERROR_CHARACTERS = 1000
# Checking one path is as much work as encoding this many bytes.
_BYTES_PER_PATH = 2000

logger = logging.getLogger(__name__)


class CannotRun(Exception):
    pass


class Unrecordable(Exception):
    """A job's end cannot be recorded as it is. The draft is spoilt, and `instead` is to be recorded on a new one."""

    def __init__(self, job_id: int, cause: str) -> None:
        super().__init__(cause)
        self.instead = replace(failure(job_id, f"its result cannot be recorded: {cause}"), is_abandoned=True)


class Runnable(Struct, frozen=True):
    # Its isolation may be `auto`.
    needs: Needs
    program: Program
    limits: Limits


class Ended(Struct, frozen=True, kw_only=True):
    job_id: int
    result: workload.Result
    killed: bool = False
    # Whether it fails with no result and no retry.
    is_abandoned: bool = False
    # Its artifacts by name, and the bytes of those that may be user data.
    files: Mapping[str, Blob] = {}
    data: Mapping[str, bytes] = {}


def checked_path(text: str) -> str:
    path = PurePosixPath(text.removeprefix("/workspace/"))
    inside = not path.is_absolute() or (path.is_relative_to("/tmp") and len(path.parts) > 2)
    if not (inside and path.parts) or ".." in path.parts or "\0" in text or len(text.encode()) > 240:
        raise CannotRun(
            f"{text[:80]!r} must be relative to /workspace or below /tmp, without '..', in at most 240 bytes"
        )
    return str(path)


def data_path(name: str) -> str:
    return f"{DATA_DIRECTORY}{quote(name, safe=' ')}.json"


def machine(workflow: Workflow, job: Job, settings: Settings) -> tuple[Needs, Limits]:
    """Return what a job is to run on, after checking its variables too. Raises CannotRun."""
    how = job.sandboxing or Sandboxing()
    try:
        runtime, isolation = routing.runtime_name(how.runtime), routing.isolation_name(how.isolation)
        needs = Needs(isolation, runtime, how.environment, image.canonical(how.image) if how.image else None)
    except (BadChoice, image.BadReference) as error:
        raise CannotRun(str(error)[:_MAX_ERROR_CHARACTERS]) from None
    for name, value in how.env.items():
        if not is_variable(name) or "\0" in value:
            raise CannotRun(f"env: {name[:80]!r} is not a variable's name, or its value holds NUL")
    return needs, _limits(workflow, job, settings)


def require_room_for_code(runtime: str, input_paths: Iterable[str]) -> None:
    if runtime in ENTRY_FILES and ENTRY_FILES[runtime] in input_paths:
        raise CannotRun(f"input_files: {ENTRY_FILES[runtime]} is where the job's own code goes")


def size_bytes(workflow: Workflow, job: Job) -> int:
    """Return about how large the job's `runnable` is, which also tells how much work it is to make it."""
    how, needs = job.sandboxing or Sandboxing(), graph.requirements(workflow, job)
    code = (job.command, job.invocation_script, workflow.attempt(job.id).recovery_script)
    choices = (how.runtime, how.isolation, how.environment, how.image, needs.memory, needs.runtime)
    return (
        sum(len(each or "") for each in (*code, *choices, *how.env, *how.env.values()))
        + sum(map(workflow.data_characters, job.input_user_data_ids))
        + _BYTES_PER_PATH * (1 + len(job.inputs) + len(job.outputs) + len(how.env) // 10)
    )


def runnable(workflow: Workflow, job: Job, settings: Settings) -> Runnable:
    """Return a job as a program. Raises CannotRun, also if one of its inputs is missing."""
    _require_inputs(workflow, job)
    how, attempt = job.sandboxing or Sandboxing(), workflow.attempt(job.id)
    needs, limits = machine(workflow, job, settings)
    runtime = needs.runtime
    files, data = workflow.records["files"], workflow.records["user_data"]
    code = " ".join(filter(None, (job.invocation_script, job.command)))
    if attempt.recovery_script and runtime in ("bash", "oci"):
        code = f"(\n{attempt.recovery_script}\n) || exit\n{code}"
    names = {
        "WORKFLOW_ID": workflow.id,
        "JOB_ID": job.id,
        "JOB_NAME": job.name.replace("\0", ""),
        "ATTEMPT_ID": attempt.number,
    }
    program = Program(
        code="" if runtime == "oci" else code,
        command=("/bin/sh", "-c", f"cd /workspace\n{code}") if runtime == "oci" else (),
        env={f"TORC_{name}": str(value) for name, value in names.items()} | how.env,
        files={
            data_path(data[each].name): msgspec.json.encode(data[each].data).decode()
            for each in dict.fromkeys(job.input_user_data_ids)
        },
        inputs={
            checked_path(files[each].path): files[each].content for each in job.input_file_ids if files[each].content
        },
        outputs=(
            *(checked_path(files[each].path) for each in job.output_file_ids),
            *(data_path(data[each].name) for each in job.output_user_data_ids),
        ),
    )
    require_room_for_code(runtime, program.inputs)
    return Runnable(needs, program, limits)


def _require_inputs(workflow: Workflow, job: Job) -> None:
    """A job that runs whatever became of those before it may find their files missing."""
    for file in (workflow.records["files"][each] for each in job.input_file_ids):
        if file.content is None and (job.cancel_on_blocking_job_failure or file.id not in workflow.links.producers):
            raise CannotRun(f"Vulcan has no content for its input file {file.name!r}")


def failure(job_id: int, why: str) -> Ended:
    return Ended(job_id=job_id, result=workload.Result(reason="setup", error=why))


def file_artifacts(workflow: Workflow, job: Job) -> set[str]:
    """Return the names of the artifacts that hold the files which the job is to write."""
    names = set()
    for each in job.output_file_ids:
        # A job with such a path fails when its end is recorded.
        with suppress(CannotRun):
            names.add(output_artifact(checked_path(workflow.records["files"][each].path)))
    return names


def record(draft: Draft, ended: Ended) -> None:
    """Write the job's result to the draft, and its outputs if it succeeded. Raises Unrecordable."""
    if ended.is_abandoned:
        graph.abandon(draft, ended.job_id, ended.result.error[:_MAX_ERROR_CHARACTERS])
        return
    try:
        _record(draft, ended)
    except OutOfSteps:
        raise
    except (Refused, msgspec.ValidationError) as error:
        raise Unrecordable(ended.job_id, str(error)) from None
    except Exception as error:
        logger.exception("cannot record the end of a workflow's job", extra={"job": ended.job_id})
        raise Unrecordable(ended.job_id, f"internal error: {type(error).__name__}") from None


def _record(draft: Draft, ended: Ended) -> None:
    workflow, result, now = draft.workflow, ended.result, datetime.now(UTC)
    code, error = _return_code(result), result.error
    if ended.killed and not error:
        error = "its workload was killed"
    if not (code or ended.killed):
        try:
            for kind, output in _outputs(draft, workflow.jobs[ended.job_id], ended, now):
                draft.store(kind, output, is_outcome=True)
        except CannotRun as problem:
            code, error = 1, str(problem)
    summary = records.Result(
        job_id=ended.job_id,
        run_id=workflow.header.standing.run_id,
        status="terminated" if ended.killed else "failed" if code else "completed",
        return_code=code,
        exec_time_minutes=(result.duration_ms or 0) / 60_000,
        completion_time=now.isoformat(),
        peak_memory_bytes=result.peak_mem_mb and result.peak_mem_mb << 20,
    )
    # A remote worker's numbers may be too large for a record, which could then not be read from the log.
    graph.complete(draft, msgspec.convert(asdict(summary), records.Result), error[:_MAX_ERROR_CHARACTERS])


def _outputs(draft: Draft, job: Job, ended: Ended, now: datetime) -> list[tuple[str, records.Record]]:
    draft.spend(len(job.outputs) * _BYTES_PER_PATH // BYTES_PER_STEP)
    workflow, outputs, weight = draft.workflow, list[tuple[str, records.Record]](), 0
    for file in (workflow.records["files"][each] for each in job.output_file_ids):
        if (content := ended.files.get(output_artifact(checked_path(file.path)))) is None:
            raise CannotRun(f"it left no file at {file.path}, or one above the limit on artifacts")
        outputs.append(("files", replace(file, content=content, st_mtime=now.timestamp())))
    for item in (workflow.records["user_data"][each] for each in dict.fromkeys(job.output_user_data_ids)):
        try:
            encoded = ended.data[output_artifact(data_path(item.name))].removeprefix(b"\xef\xbb\xbf")
            draft.spend(len(encoded))
            weight += sizes.weigh_text(encoded) + sizes.weigh_values(encoded)
            draft.bounds.require_bytes(weight)
            value = msgspec.json.decode(encoded)
            records.require_shallow(value)
        except (KeyError, ValueError, RecursionError):
            raise CannotRun(f"it left no JSON of at most {MAX_DATA_BYTES} bytes at {data_path(item.name)}") from None
        outputs.append(("user_data", replace(item, data=value)))
    return outputs


def _return_code(result: workload.Result) -> int:
    if result.reason == "timeout":
        return exit_codes.TIMED_OUT
    if result.signal:
        return exit_codes.by_signal(result.signal)
    return result.exit_code or (1 if result.reason else 0)


def _limits(workflow: Workflow, job: Job, settings: Settings) -> Limits:
    needs, limits = graph.requirements(workflow, job), settings.default_limits()
    if needs is graph.NO_REQUIREMENTS:
        return limits
    mem_mb, timeout_s = math.ceil(units.size_bytes(needs.memory) / 2**20), math.ceil(units.seconds(needs.runtime))
    if needs.num_gpus or needs.num_nodes > 1:
        raise CannotRun("resource_requirements: Vulcan gives a job one node and no GPU")
    if needs.num_cpus > settings.max_cpus or mem_mb > settings.max_mem_mb or timeout_s > settings.max_timeout_s:
        most = f"{settings.max_cpus} CPUs, {settings.max_mem_mb} MB and {settings.max_timeout_s} s"
        raise CannotRun(f"resource_requirements: a job may have at most {most}")
    # Torc's own default of 1m is a placeholder that nothing could run in.
    return replace(
        limits,
        cpus=max(1, needs.num_cpus),
        mem_mb=mem_mb if mem_mb >= MIN_MEM_MB else limits.mem_mb,
        timeout_s=max(1, timeout_s),
    )
