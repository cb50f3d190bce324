"""The options for a submission's limits: their defaults, their bounds, and the limits that they come to."""

import math

from msgspec import Struct
from msgspec.structs import replace

from vulcan import catalog
from vulcan.api.core.admission import Admission
from vulcan.api.http.errors import BadRequest
from vulcan.server.settings import MIN_MEM_MB, Settings
from vulcan_events.program import Limits

MAX_BATCH = 20
_KB_PER_MB = 1024
_DEFAULT_CPU_S = 5
_DEFAULT_WALL_S = 10
_SHORTEST_S = 0.001


class Options(Struct, kw_only=True):
    # Times are in seconds, and sizes in KiB. An option that is null has its default.
    cpu_time_limit: float | None = None
    wall_time_limit: float | None = None
    memory_limit: float | None = None
    max_processes_and_or_threads: int | None = None
    # Vulcan cannot vary the rest. Each may be given only with the value that `config` reports.
    cpu_extra_time: float | None = None
    stack_limit: int | None = None
    max_file_size: int | None = None
    number_of_runs: int | None = None
    enable_per_process_and_thread_time_limit: bool | None = None
    enable_per_process_and_thread_memory_limit: bool | None = None
    redirect_stderr_to_stdout: bool | None = None
    enable_network: bool | None = None


class Config(Struct, kw_only=True):
    cpu_time_limit: float
    max_cpu_time_limit: float
    wall_time_limit: float
    max_wall_time_limit: float
    memory_limit: int
    max_memory_limit: int
    max_processes_and_or_threads: int
    max_max_processes_and_or_threads: int
    stack_limit: int
    max_stack_limit: int
    max_file_size: int
    max_max_file_size: int
    max_extract_size: int
    max_queue_size: int
    allowed_languages_for_compile_options: list[str]
    max_submission_batch_size: int = MAX_BATCH
    cpu_extra_time: float = 0
    max_cpu_extra_time: float = 0
    number_of_runs: int = 1
    max_number_of_runs: int = 1
    enable_per_process_and_thread_time_limit: bool = False
    allow_enable_per_process_and_thread_time_limit: bool = False
    enable_per_process_and_thread_memory_limit: bool = False
    allow_enable_per_process_and_thread_memory_limit: bool = False
    redirect_stderr_to_stdout: bool = False
    enable_network: bool = False
    allow_enable_network: bool = False
    enable_callbacks: bool = False
    callbacks_max_tries: int = 0
    callbacks_timeout: float = 0
    enable_additional_files: bool = True
    enable_batched_submissions: bool = True
    enable_command_line_arguments: bool = True
    enable_compiler_options: bool = True
    enable_wait_result: bool = True
    enable_submission_delete: bool = False
    maintenance_mode: bool = False
    submission_cache_duration: float = 0
    use_docs_as_homepage: bool = False


_VARIABLE = ("cpu_time_limit", "wall_time_limit", "memory_limit", "max_processes_and_or_threads")
FIXED = tuple(name for name in Options.__struct_fields__ if name not in _VARIABLE)


def config(settings: Settings) -> Config:
    """Return the operator's settings under Judge0's names."""
    memory_kb = settings.default_mem_mb * _KB_PER_MB
    return Config(
        cpu_time_limit=min(_DEFAULT_CPU_S, settings.max_timeout_s),
        max_cpu_time_limit=settings.max_timeout_s,
        wall_time_limit=min(_DEFAULT_WALL_S, settings.max_timeout_s),
        max_wall_time_limit=settings.max_timeout_s,
        memory_limit=memory_kb,
        max_memory_limit=settings.max_mem_mb * _KB_PER_MB,
        max_processes_and_or_threads=settings.max_processes,
        max_max_processes_and_or_threads=settings.max_processes,
        # A compiled program's stack is bounded by its memory, and a file by the disk.
        stack_limit=memory_kb,
        max_stack_limit=memory_kb,
        max_file_size=settings.disk_mb * _KB_PER_MB,
        max_max_file_size=settings.disk_mb * _KB_PER_MB,
        max_extract_size=settings.max_request_bytes // _KB_PER_MB,
        max_queue_size=settings.max_queued,
        allowed_languages_for_compile_options=[each.title for each in catalog.all_runtimes() if each.compiler_flags],
    )


def to_limits(asked: Options, usual: Config, admission: Admission) -> Limits:
    """Return the limits that a submission asks for. Refuse, by its name, an option that cannot be honoured."""
    for name in FIXED:
        if getattr(asked, name) not in (None, getattr(usual, name)):
            only = str(getattr(usual, name)).lower()
            raise BadRequest(f"{name} cannot be changed on this server: leave it out, or give {only}")

    def value(name: str, least: float) -> float:
        given: float | None = getattr(asked, name)
        most = getattr(usual, f"max_{name}")
        if given is None:
            return float(getattr(usual, name))
        if not least <= given <= most:
            raise BadRequest(f"{name} must be from {least} to {most}")
        return given

    limits = admission.limits(
        cpus=None,
        mem_mb=math.ceil(value("memory_limit", MIN_MEM_MB * _KB_PER_MB) / _KB_PER_MB),
        timeout_s=None,
        cpu_time_ms=round(value("cpu_time_limit", _SHORTEST_S) * 1000),
    )
    limits = replace(limits, processes=int(value("max_processes_and_or_threads", 1)))
    return limits.with_wall_s(value("wall_time_limit", _SHORTEST_S))


def of_limits(limits: Limits, usual: Config) -> dict[str, object]:
    """Return the value of each option, for a submission that has these limits."""
    return {name: getattr(usual, name) for name in FIXED} | {
        "cpu_time_limit": str((limits.cpu_time_ms or 0) / 1000),
        "wall_time_limit": str(float(limits.wall_s)),
        "memory_limit": limits.mem_mb * _KB_PER_MB,
        "max_processes_and_or_threads": limits.processes,
        "stack_limit": limits.mem_mb * _KB_PER_MB,
    }
