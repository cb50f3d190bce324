"""Every kind of record that a workflow has, and how the kinds refer to each other.

The kinds and their fields are Torc's. Vulcan acts on jobs, files, user data, requirements, failure handlers, results
and actions. It only stores the other kinds for outside workers.
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple, get_args

import msgspec
from msgspec import Meta, Struct

from vulcan_events.content import Blob
from vulcan_events.workflow import units
from vulcan_events.workflow.statuses import JobStatus

# A record's id is its workflow's id, followed by eight digits.
IDS_PER_WORKFLOW = 10**8
# A job has each of its parameters in a variable whose name starts with this.
PARAMETER_PREFIX = "PARAM_"
_MAX_DEPTH = 64

Int = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
Size = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Name = Annotated[str, Meta(min_length=1, max_length=1024)]
Text = Annotated[str, Meta(max_length=1 << 15)]
Trigger = Literal[
    "on_workflow_start",
    "on_workflow_complete",
    "on_worker_start",
    "on_worker_complete",
    "on_jobs_ready",
    "on_jobs_complete",
]


class Settings(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The fields of a workflow itself, as its creator gives them."""

    # These describe the workflow, and have nothing to do with the server's settings.
    name: Name
    # This is only a label. Access goes by the owner in the workflow's header.
    user: Text = ""
    description: Text | None = None
    project: Text | None = None
    metadata: Text | None = None
    # This is an ISO 8601 time, which is that of the workflow's creation unless its creator gives another.
    timestamp: Text | None = None

    # This is the only field that Vulcan acts on. If it is set, a failure that no handler's rule matches becomes
    # `pending_failed`, and the job's dependents wait until someone decides whether to retry it.
    use_pending_failed: bool | None = None

    # The rest configure Torc's own workers. Vulcan stores them and gives them back.
    enable_ro_crate: bool | None = None
    execution_config: Text | None = None
    resource_monitor_config: Text | None = None
    slurm_config: Text | None = None
    slurm_defaults: Text | None = None
    compute_node_expiration_buffer_seconds: Int | None = None
    compute_node_ignore_workflow_completion: bool | None = None
    compute_node_min_time_for_new_jobs_seconds: Int | None = None
    compute_node_wait_for_healthy_database_minutes: Int | None = None
    compute_node_wait_for_new_jobs_seconds: Int | None = None


# No record is part of a cycle of references, so the garbage collector is spared going through them all.
class Record(Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """Anything that a workflow stores under an id. A record never changes; a new one takes its place."""

    id: Int = 0

    def check(self) -> None:
        """Raise ValueError, starting with the field's name, if a value has the right type but no meaning."""


class Sandboxing(Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """The machine in which Vulcan runs a job. The job's `command` is then code for this runtime."""

    runtime: str = "bash"
    isolation: str = "auto"
    environment: str | None = None
    image: str | None = None
    env: dict[str, str] = {}


class NodeSchedule(Struct, frozen=True):
    """The compute nodes that a Torc worker is to ask its scheduler for, for the sake of a job."""

    num_jobs: Int
    scheduler_id: Int
    max_parallel_jobs: Int | None = None
    start_one_worker_per_node: bool | None = None


class Job(Record, frozen=True, kw_only=True):
    """A command in the graph. Its status and its latest attempt are stored beside it."""

    name: Name
    command: str
    invocation_script: str | None = None
    priority: Size = 0
    cancel_on_blocking_job_failure: bool = True
    supports_termination: bool = False
    depends_on_job_ids: tuple[Int, ...] = ()
    input_file_ids: tuple[Int, ...] = ()
    output_file_ids: tuple[Int, ...] = ()
    input_user_data_ids: tuple[Int, ...] = ()
    output_user_data_ids: tuple[Int, ...] = ()
    resource_requirements_id: Int | None = None
    failure_handler_id: Int | None = None
    scheduler_id: Int | None = None
    schedule_compute_nodes: NodeSchedule | None = None
    sandboxing: Sandboxing | None = None
    # These are the job's values of a sweep, each as NAME=VALUE, which takes less memory than a dictionary.
    parameters: tuple[str, ...] = ()

    @property
    def inputs(self) -> tuple[int, ...]:
        """The ids of the files and user data that the job reads."""
        return self.input_file_ids + self.input_user_data_ids

    @property
    def outputs(self) -> tuple[int, ...]:
        """The ids of the files and user data that the job writes."""
        return self.output_file_ids + self.output_user_data_ids


class File(Record, frozen=True, kw_only=True):
    """A file that jobs read or write."""

    name: Name
    path: Text
    st_mtime: float | None = None
    # This is set if Vulcan has the file's bytes.
    content: Blob | None = None


class UserData(Record, frozen=True, kw_only=True):
    """A JSON value that jobs read or write."""

    name: Name
    data: Any = None
    is_ephemeral: bool = False


class Note(Record, frozen=True, kw_only=True):
    """An entry that a worker notes about a workflow, which Torc calls an event. Its time is in milliseconds."""

    timestamp: Int
    data: Any = None


class Requirements(Record, frozen=True, kw_only=True):
    """The resources that a job needs. Its `runtime` is a time limit, as an ISO 8601 duration."""

    name: Name
    num_cpus: Size = 1
    num_gpus: Size = 0
    num_nodes: Size = 1
    memory: str = "1m"
    runtime: str = "PT1M"

    def check(self) -> None:
        _require_parsable("memory", units.size_bytes, self.memory)
        _require_parsable("runtime", units.seconds, self.runtime)


class Result(Record, frozen=True, kw_only=True):
    """The outcome of one attempt to run a job."""

    job_id: Int
    run_id: Int
    status: JobStatus
    return_code: Int
    compute_node_id: Int = 0
    attempt_id: Int | None = None
    exec_time_minutes: float = 0
    completion_time: str
    peak_memory_bytes: Int | None = None
    avg_memory_bytes: Int | None = None
    peak_cpu_percent: float | None = None
    avg_cpu_percent: float | None = None


class ComputeNode(Record, frozen=True, kw_only=True):
    """A Torc worker that has reported itself, with its resources."""

    hostname: Text
    pid: Int
    start_time: str
    compute_node_type: Text
    num_cpus: Size
    memory_gb: float
    num_gpus: Size
    num_nodes: Size
    is_active: bool | None = None
    duration_seconds: float | None = None
    time_limit: str | None = None
    scheduler_config_id: Int | None = None
    scheduler: Any = None


class ScheduledNode(Record, frozen=True, kw_only=True):
    """A compute node that has been requested from a scheduler such as Slurm."""

    scheduler_id: Int
    scheduler_config_id: Int
    scheduler_type: Text
    status: Text


class LocalScheduler(Record, frozen=True, kw_only=True):
    """The resources of a Torc worker that runs without a cluster."""

    name: Text | None = None
    memory: str | None = None
    num_cpus: Size | None = None

    def check(self) -> None:
        _require_parsable("memory", units.size_bytes, self.memory or "0")


class SlurmScheduler(Record, frozen=True, kw_only=True):
    """The options with which Torc asks Slurm for compute nodes."""

    account: Text
    nodes: Size
    walltime: Text
    name: Text | None = None
    gres: Text | None = None
    mem: Text | None = None
    ntasks_per_node: Size | None = None
    partition: Text | None = None
    qos: Text | None = None
    tmp: Text | None = None
    extra: Text | None = None


class SlurmStats(Record, frozen=True, kw_only=True):
    """Slurm's measurements of one attempt to run a job."""

    job_id: Int
    run_id: Int
    attempt_id: Int
    slurm_job_id: Text | None = None
    node_list: Text | None = None
    ave_cpu_seconds: float | None = None
    max_rss_bytes: Int | None = None
    max_vm_size_bytes: Int | None = None
    max_disk_read_bytes: Int | None = None
    max_disk_write_bytes: Int | None = None


class Rule(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The exit codes after which a job is retried, and how."""

    exit_codes: tuple[int, ...] = ()
    match_all_exit_codes: bool = False
    recovery_script: str | None = None
    max_retries: Size = 3


class FailureHandler(Record, frozen=True, kw_only=True):
    """The rules by which failed jobs are retried."""

    name: Name
    # This is the JSON of a list of `Rule`.
    rules: str

    def check(self) -> None:
        _require_parsable("rules", _decode_rules, self.rules)

    def rule_for(self, exit_code: int) -> Rule | None:
        """Return the first rule that names the exit code, or else the first that matches all codes."""
        rules = _decode_rules(self.rules)
        for rule in rules:
            if exit_code in rule.exit_codes:
                return rule
        for rule in rules:
            if rule.match_all_exit_codes:
                return rule
        return None


class CrateEntity(Record, frozen=True, kw_only=True):
    """An entity of the workflow's provenance, in the RO-Crate format."""

    entity_id: Text
    entity_type: Text
    metadata: str
    file_id: Int | None = None


class RemoteWorker(Record, frozen=True, kw_only=True):
    """The name of a host on which Torc starts its own workers. It is not one of Vulcan's remote workers."""

    worker: Name


class Action(Record, frozen=True, kw_only=True):
    """Something that a worker is to carry out once its trigger has happened."""

    trigger_type: str
    action_type: Name
    action_config: Any = None
    job_ids: tuple[Int, ...] = ()
    persistent: bool = False
    is_recovery: bool = False
    executed: bool = False
    executed_at: str | None = None
    executed_by: Int | None = None

    @property
    def is_triggered_by_jobs(self) -> bool:
        return self.trigger_type.startswith("on_jobs")

    def check(self) -> None:
        if self.trigger_type not in get_args(Trigger):
            raise ValueError(f"trigger_type: expected one of {', '.join(get_args(Trigger))}")
        if self.is_triggered_by_jobs and not self.job_ids:
            raise ValueError(f"job_ids: {self.trigger_type} needs at least one")


class RecordKind(NamedTuple):
    """The description of one kind of record."""

    shape: type[Record]
    # Messages call a record of the kind by this name.
    noun: str
    # Each field that has ids is listed with the kind of those ids. A record whose `job_id` is deleted goes with it.
    references: dict[str, str] = {}


RECORDS = {
    "jobs": RecordKind(
        Job,
        "Job",
        {
            "depends_on_job_ids": "jobs",
            "input_file_ids": "files",
            "output_file_ids": "files",
            "input_user_data_ids": "user_data",
            "output_user_data_ids": "user_data",
            "resource_requirements_id": "resource_requirements",
            "failure_handler_id": "failure_handlers",
        },
    ),
    "files": RecordKind(File, "File"),
    "user_data": RecordKind(UserData, "User data"),
    "events": RecordKind(Note, "Event"),
    "resource_requirements": RecordKind(Requirements, "Resource requirements"),
    "results": RecordKind(Result, "Result", {"job_id": "jobs"}),
    "compute_nodes": RecordKind(ComputeNode, "Compute node"),
    "scheduled_compute_nodes": RecordKind(ScheduledNode, "Scheduled compute node"),
    "local_schedulers": RecordKind(LocalScheduler, "Local scheduler"),
    "slurm_schedulers": RecordKind(SlurmScheduler, "Slurm scheduler"),
    "slurm_stats": RecordKind(SlurmStats, "Slurm stats", {"job_id": "jobs"}),
    "failure_handlers": RecordKind(FailureHandler, "Failure handler"),
    "ro_crate_entities": RecordKind(CrateEntity, "RO-Crate entity", {"file_id": "files"}),
    "remote_workers": RecordKind(RemoteWorker, "Remote worker"),
    "actions": RecordKind(Action, "Action", {"job_ids": "jobs"}),
}
# These are the fields of a job that are lists of ids, each with the kind of those ids.
JOB_LINKS = {field: kind for field, kind in RECORDS["jobs"].references.items() if field.endswith("_ids")}
_decode_rules = msgspec.json.Decoder(list[Rule]).decode


def default_requirements(workflow_id: int) -> Requirements:
    """Return the requirements that a workflow of the Torc API starts with. Their id is one that is never given out."""
    return Requirements(id=workflow_id * IDS_PER_WORKFLOW, name="default")


def require_shallow(value: object) -> None:
    """Raise ValueError if a JSON value is nested too deeply.

    JSON that only just parses here might not parse inside an event, or in another process.
    """
    level = [value]
    for _ in range(_MAX_DEPTH):
        level = _children(level)
        if not level:
            return
    raise ValueError(f"it is nested more than {_MAX_DEPTH} deep")


def _children(values: list[object]) -> list[object]:
    children: list[object] = []
    for value in values:
        if isinstance(value, dict):
            children.extend(value.values())
        elif isinstance(value, list):
            children.extend(value)
    return children


def _require_parsable(field: str, parse: Callable[[str], object], text: str) -> None:
    try:
        parse(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{field}: {error}") from None
