"""Names how a command ended: with a reason for programs, and a sentence for people."""

import math
import signal

from vulcan.machine import Exit, Limit
from vulcan_events.program import Limits
from vulcan_events.workload import Result

_BYTES_PER_MB = 1 << 20


def result_of(ended: Exit, limits: Limits, duration_s: float) -> Result:
    """Return the result of a command that has ended."""
    signal_name = _signal_name(-ended.status) if ended.status < 0 else None
    reason, error = _reason_and_error(ended, signal_name, limits)
    return Result(
        reason=reason,
        error=error,
        exit_code=None if signal_name else ended.status,
        signal=signal_name,
        duration_ms=round(duration_s * 1000),
        cpu_ms=ended.cpu_ms,
        peak_mem_mb=math.ceil(ended.peak_bytes / _BYTES_PER_MB),
        limits_reached=tuple(sorted(ended.limits_reached)),
    )


def _reason_and_error(ended: Exit, signal_name: str | None, limits: Limits) -> tuple[str | None, str]:
    reached = ended.limits_reached
    if "cpu_time" in reached:
        return "timeout", f"timeout: the program used more than the CPU time limit of {limits.cpu_time_ms} ms"
    if "time" in reached:
        clock = "wall time" if limits.cpu_time_ms else "time"
        return "timeout", f"timeout: the program timed out, and was stopped at the {clock} limit of {limits.wall_s} s"
    if ended.status == 0:
        return None, ""
    if "memory" in reached:
        return "oom", f"out of memory: the program was stopped at the memory limit of {limits.mem_mb} MB"
    if signal_name:
        return "signal", f"the program was ended by {signal_name}{_likely_causes(reached, limits)}"
    return "exit", f"the program exited with code {ended.status}{_likely_causes(reached, limits)}"


def _likely_causes(reached: frozenset[Limit], limits: Limits) -> str:
    """Return a clause on the limits that only make a call fail, after which a program ends in its own way."""
    causes = []
    if "disk" in reached:
        causes.append(f"the disk limit of {limits.disk_mb} MB")
    if "processes" in reached:
        causes.append(f"the limit of {limits.processes} processes")
    if not causes:
        return ""
    return f" after it reached {' and '.join(causes)}"


def _signal_name(number: int) -> str:
    try:
        return signal.Signals(number).name
    except ValueError:
        return f"SIG{number}"
