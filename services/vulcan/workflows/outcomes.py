"""Records the end of a job's program as the end of the job, with the files and user data that it wrote."""

import codecs
import logging
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime

import msgspec
from msgspec import Struct
from msgspec.structs import asdict, replace

from vulcan.catalog import exit_codes
from vulcan.workflows.programs import DATA_DIRECTORY, MAX_ERROR_CHARACTERS, CannotRun, checked_path, data_path
from vulcan_events import workload
from vulcan_events.aggregate import Refused
from vulcan_events.content import Blob
from vulcan_events.program import output_artifact
from vulcan_events.workflow import Workflow, progress, queries, records, sizes, units
from vulcan_events.workflow.draft import BYTES_PER_STEP, Draft, OutOfSteps
from vulcan_events.workflow.records import File, Job, UserData
from vulcan_events.workflow.statuses import JobStatus

MAX_DATA_BYTES = 1 << 20
_MS_PER_MINUTE = 60_000

logger = logging.getLogger(__name__)


class Ended(Struct, frozen=True, kw_only=True):
    """The end of the program that ran a job, with all that it left."""

    job_id: int
    result: workload.Result
    killed: bool = False
    # If this is set, the job fails with no result and no retry.
    is_abandoned: bool = False
    # These are the program's artifacts by name, and the bytes of those that may be user data.
    files: Mapping[str, Blob] = {}
    data: Mapping[str, bytes] = {}


class Unrecordable(Exception):
    """A job's end cannot be recorded as it is. The draft is spoilt, and `instead` is to be recorded on a new one."""

    def __init__(self, job_id: int, cause: str) -> None:
        super().__init__(cause)
        self.instead = replace(failure(job_id, f"its result cannot be recorded: {cause}"), is_abandoned=True)


def failure(job_id: int, why: str) -> Ended:
    """Return the end of a job whose program could not be started."""
    return Ended(job_id=job_id, result=workload.Result(reason="setup", error=why))


def may_be_user_data(artifact_name: str, size_bytes: int) -> bool:
    """Return whether an artifact lies where user data is written, and is small enough."""
    return artifact_name.startswith(output_artifact(DATA_DIRECTORY)) and size_bytes <= MAX_DATA_BYTES


def file_artifacts(workflow: Workflow, job: Job) -> set[str]:
    """Return the artifacts' names for the files that the job is to write."""
    names = set()
    for file_id in job.output_file_ids:
        # A job with such a path fails when its end is recorded.
        with suppress(CannotRun):
            names.add(output_artifact(checked_path(workflow.records["files"][file_id].path)))
    return names


def record(draft: Draft, ended: Ended) -> None:
    """Write the job's result to the draft, and its outputs if it succeeded. Raises Unrecordable."""
    if ended.is_abandoned:
        progress.abandon(draft, ended.job_id, ended.result.error[:MAX_ERROR_CHARACTERS])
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
    now = datetime.now(UTC)
    return_code = _return_code(ended.result)
    error = ended.result.error
    if ended.killed:
        if not error:
            error = "its workload was killed"
    elif return_code == 0:
        try:
            _store_outputs(draft, ended, now)
        except CannotRun as problem:
            return_code = 1
            error = str(problem)
    progress.complete(draft, _result(draft.workflow, ended, return_code, now), error[:MAX_ERROR_CHARACTERS])


def _return_code(result: workload.Result) -> int:
    """Return the code that a shell would report for the program."""
    if result.reason == "timeout":
        return exit_codes.TIMED_OUT
    if result.signal:
        return exit_codes.by_signal(result.signal)
    if result.exit_code:
        return result.exit_code
    return 1 if result.reason else 0


def _result(workflow: Workflow, ended: Ended, return_code: int, now: datetime) -> records.Result:
    """Return the job's result as a record. Raises msgspec.ValidationError."""
    status: JobStatus = "completed"
    if ended.killed:
        status = "terminated"
    elif return_code:
        status = "failed"
    peak_mem_mb = ended.result.peak_mem_mb
    unchecked = records.Result(
        job_id=ended.job_id,
        run_id=workflow.header.standing.run_id,
        status=status,
        return_code=return_code,
        exec_time_minutes=(ended.result.duration_ms or 0) / _MS_PER_MINUTE,
        completion_time=now.isoformat(),
        peak_memory_bytes=None if peak_mem_mb is None else peak_mem_mb * units.MIB,
    )
    # A remote worker's numbers may be too large for a record, which could then not be read from the log.
    return msgspec.convert(asdict(unchecked), records.Result)


def _store_outputs(draft: Draft, ended: Ended, now: datetime) -> None:
    """Store all that the job was to write. If it left any of that out, store nothing and raise CannotRun."""
    job = draft.workflow.jobs[ended.job_id]
    draft.spend(len(job.outputs) * queries.BYTES_PER_PATH // BYTES_PER_STEP)
    files = _written_files(draft.workflow, job, ended, now)
    data = _written_data(draft, job, ended)
    for file in files:
        draft.store("files", file, is_outcome=True)
    for item in data:
        draft.store("user_data", item, is_outcome=True)


def _written_files(workflow: Workflow, job: Job, ended: Ended, now: datetime) -> list[File]:
    written = []
    for file_id in job.output_file_ids:
        file: File = workflow.records["files"][file_id]
        content = ended.files.get(output_artifact(checked_path(file.path)))
        if content is None:
            raise CannotRun(f"it left no file at {file.path}, or one above the limit on artifacts")
        written.append(replace(file, content=content, st_mtime=now.timestamp()))
    return written


def _written_data(draft: Draft, job: Job, ended: Ended) -> list[UserData]:
    """Return the job's user data with its new values. Each is weighed, with those before it, before it is decoded."""
    written = []
    weight = 0
    for data_id in dict.fromkeys(job.output_user_data_ids):
        item: UserData = draft.workflow.records["user_data"][data_id]
        path = data_path(item.name)
        try:
            encoded = ended.data[output_artifact(path)].removeprefix(codecs.BOM_UTF8)
            draft.spend(len(encoded))
            weight += sizes.weigh_text(encoded) + sizes.weigh_values(encoded)
            draft.bounds.require_bytes(weight)
            value = msgspec.json.decode(encoded)
            records.require_shallow(value)
        except (KeyError, ValueError, RecursionError):
            raise CannotRun(f"it left no JSON of at most {MAX_DATA_BYTES} bytes at {path}") from None
        written.append(replace(item, data=value))
    return written
