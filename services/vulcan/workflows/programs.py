"""Turns a workflow's job into a program, with the machine and the limits to run it in."""

import math
from collections.abc import Iterable
from pathlib import PurePosixPath
from urllib.parse import quote

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from vulcan import catalog
from vulcan.catalog import routing
from vulcan.server.settings import MIN_MEM_MB, Settings
from vulcan.text.choices import BadChoice
from vulcan_events import image
from vulcan_events.content import Blob, Content
from vulcan_events.node import Needs
from vulcan_events.program import Limits, Program, is_variable
from vulcan_events.workflow import Workflow, queries, units
from vulcan_events.workflow.records import PARAMETER_PREFIX, Job, Sandboxing

# A job reads and writes its user data as JSON files in this directory of its workspace.
DATA_DIRECTORY = "user_data/"
MAX_ERROR_CHARACTERS = 1000
_MAX_PATH_BYTES = 240
# A job that names no runtime is a shell line.
_USUAL_SANDBOXING = Sandboxing()


class CannotRun(Exception):
    """A job cannot be run as it is. The message is for the workflow's owner."""


class Runnable(Struct, frozen=True):
    """A job's program, with all else that it takes to run it."""

    # The isolation in here may be `auto`.
    needs: Needs
    program: Program
    limits: Limits


def checked_path(text: str) -> str:
    """Return the path of a job's file, relative to /workspace unless it is below /tmp. Raises CannotRun."""
    path = PurePosixPath(text.removeprefix("/workspace/"))
    if path.is_absolute():
        is_inside = path.is_relative_to("/tmp") and path != PurePosixPath("/tmp")
    else:
        is_inside = bool(path.parts)
    if not is_inside or ".." in path.parts or "\0" in text or len(text.encode()) > _MAX_PATH_BYTES:
        raise CannotRun(
            f"{text[:80]!r} must be relative to /workspace or below /tmp, without '..',"
            f" in at most {_MAX_PATH_BYTES} bytes"
        )
    return str(path)


def data_path(name: str) -> str:
    """Return the path at which a job reads or writes the user data of this name."""
    return f"{DATA_DIRECTORY}{quote(name, safe=' ')}.json"


def image_runtime() -> str:
    """Return the name of the runtime of a job that names an image."""
    return next(each.name for each in catalog.all_runtimes() if each.takes_image)


def takes_shell_line(runtime: str) -> bool:
    """Return whether a job's `command` is given to a shell in this runtime."""
    return runtime == _USUAL_SANDBOXING.runtime or runtime == image_runtime()


def machine(workflow: Workflow, job: Job, settings: Settings) -> tuple[Needs, Limits]:
    """Return what a job is to run on, after checking its variables too. Raises CannotRun."""
    how = job.sandboxing or _USUAL_SANDBOXING
    try:
        runtime = routing.runtime_name(how.runtime)
        isolation = routing.isolation_name(how.isolation)
        reference = image.canonical(how.image) if how.image else None
    except (BadChoice, image.BadReference) as error:
        raise CannotRun(str(error)[:MAX_ERROR_CHARACTERS]) from None
    for name, value in how.env.items():
        if not is_variable(name) or "\0" in value:
            raise CannotRun(f"env: {name[:80]!r} is not a variable's name, or its value holds NUL")
    return Needs(isolation, runtime, how.environment, reference), _limits(workflow, job, settings)


def _limits(workflow: Workflow, job: Job, settings: Settings) -> Limits:
    needs = queries.requirements(workflow, job)
    defaults = settings.default_limits()
    if needs is queries.NO_REQUIREMENTS:
        return replace(defaults, timeout_s=min(settings.default_job_timeout_s, settings.max_timeout_s))
    mem_mb = math.ceil(units.size_bytes(needs.memory) / units.MIB)
    timeout_s = math.ceil(units.seconds(needs.runtime))
    if needs.num_gpus or needs.num_nodes > 1:
        raise CannotRun("resource_requirements: Vulcan gives a job one node and no GPU")
    if needs.num_cpus > settings.max_cpus or mem_mb > settings.max_mem_mb or timeout_s > settings.max_timeout_s:
        most = f"{settings.max_cpus} CPUs, {settings.max_mem_mb} MB and {settings.max_timeout_s} s"
        raise CannotRun(
            f"resource_requirements: a job may have at most {most};"
            " VULCAN_MAX_CPUS, VULCAN_MAX_MEM_MB and VULCAN_MAX_TIMEOUT_S set those limits"
        )
    if mem_mb < MIN_MEM_MB:
        # Torc's own default of 1m is a placeholder that nothing could run in.
        mem_mb = defaults.mem_mb
    return replace(defaults, cpus=max(1, needs.num_cpus), mem_mb=mem_mb, timeout_s=max(1, timeout_s))


def require_room_for_code(runtime: str, input_paths: Iterable[str]) -> None:
    """Raise CannotRun if an input file would take the place of the job's own code."""
    entry_file = catalog.entry_file(runtime)
    if entry_file is not None and entry_file in input_paths:
        raise CannotRun(f"input_files: {entry_file} is where the job's own code goes")


def runnable(workflow: Workflow, job: Job, settings: Settings) -> Runnable:
    """Return a job as a program. Raises CannotRun, also if one of its inputs is missing."""
    _require_inputs(workflow, job)
    needs, limits = machine(workflow, job, settings)
    code = _code(workflow, job, needs.runtime)
    command: tuple[str, ...] = ()
    if catalog.runtime(needs.runtime).takes_image:
        # An image takes no code, and has a working directory of its own.
        command = ("/bin/sh", "-c", f"cd /workspace\n{code}")
        code = ""
    program = Program(
        code=code,
        command=command,
        env=_variables(workflow, job),
        files=_input_data(workflow, job),
        inputs=_input_files(workflow, job),
        outputs=_output_paths(workflow, job),
    )
    require_room_for_code(needs.runtime, program.inputs)
    return Runnable(needs, program, limits)


def _require_inputs(workflow: Workflow, job: Job) -> None:
    for file_id in job.input_file_ids:
        file = workflow.records["files"][file_id]
        # A job that runs whatever became of those before it may find their files missing.
        may_be_missing = not job.cancel_on_blocking_job_failure and file_id in workflow.links.producers
        if file.content is None and not may_be_missing:
            raise CannotRun(f"Vulcan has no content for its input file {file.name!r}")


def _code(workflow: Workflow, job: Job, runtime: str) -> str:
    code = " ".join(part for part in (job.invocation_script, job.command) if part)
    recovery_script = workflow.attempt(job.id).recovery_script
    if recovery_script and takes_shell_line(runtime):
        return f"(\n{recovery_script}\n) || exit\n{code}"
    return code


def _variables(workflow: Workflow, job: Job) -> dict[str, str]:
    variables = {
        "TORC_WORKFLOW_ID": str(workflow.id),
        "TORC_JOB_ID": str(job.id),
        "TORC_JOB_NAME": job.name.replace("\0", ""),
        "TORC_ATTEMPT_ID": str(workflow.attempt(job.id).number),
    }
    for parameter in job.parameters:
        name, _, value = parameter.partition("=")
        variables[PARAMETER_PREFIX + name] = value
    if job.sandboxing:
        variables |= job.sandboxing.env
    return variables


def _input_data(workflow: Workflow, job: Job) -> dict[str, Content]:
    """Return the JSON of each piece of user data that the job reads, by its path."""
    items = (workflow.records["user_data"][each] for each in dict.fromkeys(job.input_user_data_ids))
    return {data_path(item.name): msgspec.json.encode(item.data).decode() for item in items}


def _input_files(workflow: Workflow, job: Job) -> dict[str, Blob]:
    """Return the content of each file that the job reads and Vulcan has, by its path."""
    files = (workflow.records["files"][each] for each in job.input_file_ids)
    return {checked_path(file.path): file.content for file in files if file.content}


def _output_paths(workflow: Workflow, job: Job) -> tuple[str, ...]:
    files = [checked_path(workflow.records["files"][each].path) for each in job.output_file_ids]
    data = [data_path(workflow.records["user_data"][each].name) for each in job.output_user_data_ids]
    return (*files, *data)
