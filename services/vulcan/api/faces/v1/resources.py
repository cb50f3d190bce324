"""The `resources` of a request for a workload, and the limits that they come to."""

import math
from typing import Annotated, TypeVar

from msgspec import UNSET, Meta, Struct, UnsetType, field
from msgspec.structs import replace

from vulcan.api.core.admission import Admission
from vulcan.api.http.errors import BadRequest
from vulcan_events.program import Limits

T = TypeVar("T")
_MB = 1 << 20
_MAX_REMOTE_DISK_MB = 1 << 20
_Bytes = Annotated[int, Meta(ge=1, le=2**53)]


class Resources(Struct, forbid_unknown_fields=True):
    cpus: int | float | None = None
    mem_mb: int | None = None
    timeout_s: int | None = None
    # The rest are UNSET by default, which leaves them out of an idempotent request's hash.
    cpu_time_ms: int | UnsetType | None = UNSET
    # From here on they are for remote jobs.
    disk_mb: int | UnsetType | None = UNSET
    # These are the names and units in which a remote worker is given the same limits.
    cpu_limit: int | float | UnsetType | None = field(default=UNSET, name="cpuLimit")
    memory_limit: _Bytes | UnsetType | None = field(default=UNSET, name="memoryLimit")
    disk_limit: _Bytes | UnsetType | None = field(default=UNSET, name="diskLimit")


def local_limits(asked: Resources, admission: Admission) -> Limits:
    """Return the limits of a workload that an executor runs, or refuse them."""
    for_remote_jobs = {
        "disk_mb": asked.disk_mb,
        "cpuLimit": asked.cpu_limit,
        "memoryLimit": asked.memory_limit,
        "diskLimit": asked.disk_limit,
    }
    for name, value in for_remote_jobs.items():
        if _given(value) is not None:
            raise BadRequest(f'resources.{name} needs "queue": "remote"')
    if isinstance(asked.cpus, float):
        raise BadRequest('resources.cpus must be an integer; a fraction needs "queue": "remote"')
    return admission.limits(asked.cpus, asked.mem_mb, asked.timeout_s, _given(asked.cpu_time_ms))


def remote_limits(asked: Resources, admission: Admission, *, is_workflow: bool) -> Limits:
    """Return the limits of a remote job, or refuse them."""
    if _given(asked.cpu_time_ms) is not None:
        raise BadRequest("a remote job cannot have resources.cpu_time_ms")
    cpus = _either(asked.cpus, _given(asked.cpu_limit), "cpus and cpuLimit")
    mem_mb = _either(asked.mem_mb, _in_mb(asked.memory_limit), "mem_mb and memoryLimit")
    disk_mb = _either(_given(asked.disk_mb), _in_mb(asked.disk_limit), "disk_mb and diskLimit")
    if cpus is not None and cpus <= 0:
        raise BadRequest("resources.cpus must be above 0")
    if disk_mb is not None and not 1 <= disk_mb <= _MAX_REMOTE_DISK_MB:
        raise BadRequest(f"resources.disk_mb must be from 1 to {_MAX_REMOTE_DISK_MB}")
    timeout_s = asked.timeout_s
    if is_workflow and timeout_s is None:
        # A whole graph would hardly fit the default time.
        timeout_s = admission.max_timeout_s
    limits = admission.limits(None if cpus is None else math.ceil(cpus), mem_mb, timeout_s)
    return replace(limits, disk_mb=disk_mb or limits.disk_mb, fractional_cpus=None if cpus == limits.cpus else cpus)


def _given(value: T | UnsetType | None) -> T | None:
    return None if isinstance(value, UnsetType) else value


def _in_mb(size_bytes: int | UnsetType | None) -> int | None:
    return math.ceil(size_bytes / _MB) if isinstance(size_bytes, int) else None


def _either(ours: T | None, contracts: T | None, names: str) -> T | None:
    if ours is not None and contracts is not None:
        raise BadRequest(f"resources: {names} are the same limit; give only one of them")
    return contracts if ours is None else ours
