"""Every kind of record that a workflow holds, and how the kinds refer to each other."""

from typing import Annotated, Any, Literal, NamedTuple, get_args

import msgspec
from msgspec import Meta, Struct

from vulcan_events.content import Blob
from vulcan_events.workflow import units

# A record's id is its workflow's id, followed by eight digits.
IDS_PER_WORKFLOW = 10**8
_MAX_DEPTH = 64

Int = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
Size = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Name = Annotated[str, Meta(min_length=1, max_length=1024)]
Text = Annotated[str, Meta(max_length=1 << 15)]
# In the order of their numbers.
JobStatus = Literal[
    "uninitialized",
    "blocked",
    "ready",
    "pending",
    "running",
    "completed",
    "failed",
    "canceled",
    "terminated",
    "disabled",
    "pending_failed",
]
STATUSES: tuple[JobStatus, ...] = get_args(JobStatus)
Trigger = Literal[
    "on_workflow_start",
    "on_workflow_complete",
    "on_worker_start",
    "on_worker_complete",
    "on_jobs_ready",
    "on_jobs_complete",
]


class Settings(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A workflow's own fields. Vulcan acts on `use_pending_failed`; the rest are for its workers."""

    name: Name
    user: Text = ""
    description: Text | None = None
    project: Text | None = None
    metadata: Text | None = None
    timestamp: Text | None = None
    use_pending_failed: bool | None = None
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


class Record(Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """No record is part of a cycle, so the garbage collector is spared going through them all."""

    id: Int = 0

    def check(self) -> None:
        """Raises ValueError, starting with the field's name, where a value has the right type and no meaning."""


class Sandboxing(Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """How Vulcan runs a job, whose `command` is then the code."""

    runtime: str = "bash"
    isolation: str = "auto"
    environment: str | None = None
    image: str | None = None
    env: dict[str, str] = {}


class NodeSchedule(Struct, frozen=True):
    num_jobs: Int
    scheduler_id: Int
    max_parallel_jobs: Int | None = None
    start_one_worker_per_node: bool | None = None


class Job(Record, frozen=True, kw_only=True):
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

    @property
    def inputs(self) -> tuple[int, ...]:
        return self.input_file_ids + self.input_user_data_ids

    @property
    def outputs(self) -> tuple[int, ...]:
        return self.output_file_ids + self.output_user_data_ids


class File(Record, frozen=True, kw_only=True):
    name: Name
    path: Text
    st_mtime: float | None = None
    # Where Vulcan has its bytes.
    content: Blob | None = None


class UserData(Record, frozen=True, kw_only=True):
    name: Name
    data: Any = None
    is_ephemeral: bool = False


class Note(Record, frozen=True, kw_only=True):
    """What the contract calls an event. `timestamp` is in milliseconds."""

    timestamp: Int
    data: Any = None


class Requirements(Record, frozen=True, kw_only=True):
    name: Name
    num_cpus: Size = 1
    num_gpus: Size = 0
    num_nodes: Size = 1
    memory: str = "1m"
    runtime: str = "PT1M"

    def check(self) -> None:
        _parse("memory", units.size_bytes, self.memory)
        _parse("runtime", units.seconds, self.runtime)


class Result(Record, frozen=True, kw_only=True):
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
    scheduler_id: Int
    scheduler_config_id: Int
    scheduler_type: Text
    status: Text


class LocalScheduler(Record, frozen=True, kw_only=True):
    name: Text | None = None
    memory: str | None = None
    num_cpus: Size | None = None

    def check(self) -> None:
        _parse("memory", units.size_bytes, self.memory or "0")


class SlurmScheduler(Record, frozen=True, kw_only=True):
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
    exit_codes: tuple[int, ...] = ()
    match_all_exit_codes: bool = False
    recovery_script: str | None = None
    max_retries: Size = 3


class FailureHandler(Record, frozen=True, kw_only=True):
    name: Name
    # JSON.
    rules: str

    def check(self) -> None:
        _parse("rules", _decode_rules, self.rules)

    def rule_for(self, exit_code: int) -> Rule | None:
        """One that names the code goes before one that matches all."""
        rules = _decode_rules(self.rules)
        named = [rule for rule in rules if exit_code in rule.exit_codes]
        return next(iter(named + [rule for rule in rules if rule.match_all_exit_codes]), None)


class CrateEntity(Record, frozen=True, kw_only=True):
    entity_id: Text
    entity_type: Text
    metadata: str
    file_id: Int | None = None


class RemoteWorker(Record, frozen=True, kw_only=True):
    worker: Name


class Action(Record, frozen=True, kw_only=True):
    trigger_type: str
    action_type: Name
    action_config: Any = None
    job_ids: tuple[Int, ...] = ()
    persistent: bool = False
    is_recovery: bool = False
    executed: bool = False
    executed_at: str | None = None
    executed_by: Int | None = None

    def check(self) -> None:
        if self.trigger_type not in get_args(Trigger):
            raise ValueError(f"trigger_type: expected one of {', '.join(get_args(Trigger))}")
        if self.trigger_type.startswith("on_jobs") and not self.job_ids:
            raise ValueError(f"job_ids: {self.trigger_type} needs at least one")


class RecordKind(NamedTuple):
    shape: type[Record]
    # For people.
    noun: str
    # Each field that holds ids, with the kind that they are of. What loses a required one is deleted with it.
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
_decode_rules = msgspec.json.Decoder(list[Rule]).decode


def _parse(field: str, parse: Any, text: str) -> None:
    try:
        parse(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{field}: {error}") from None


def require_shallow(value: object) -> None:
    """Raises ValueError. JSON that only just parses here might not in an event, or in another process."""
    level = [value]
    for _ in range(_MAX_DEPTH):
        level = [
            each
            for held in level
            if isinstance(held, dict | list)
            for each in (held.values() if isinstance(held, dict) else held)
        ]
        if not level:
            return
    raise ValueError(f"it is nested more than {_MAX_DEPTH} deep")
