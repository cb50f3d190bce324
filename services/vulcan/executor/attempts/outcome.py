"""Names how a command ended, for programs and for people."""

import signal

from vulcan.machine import Exit, Limit
from vulcan_events.program import Limits
from vulcan_events.workload import Result


def judge(ended: Exit, limits: Limits, duration_s: float) -> Result:
    reached = ended.limits_reached
    signal_name = _signal_name(-ended.status) if ended.status < 0 else None
    if "time" in reached:
        reason, error = ("timeout", f"timeout: the program was stopped at the time limit of {limits.timeout_s} s")
    elif ended.status == 0:
        reason, error = None, ""
    elif "memory" in reached:
        reason, error = ("oom", f"out of memory: the program was stopped at the memory limit of {limits.mem_mb} MB")
    elif signal_name:
        reason, error = "signal", f"the program was ended by {signal_name}{_likely_causes(reached, limits)}"
    else:
        reason, error = ("exit", f"the program exited with code {ended.status}{_likely_causes(reached, limits)}")
    return Result(
        reason=reason,
        error=error,
        exit_code=None if signal_name else ended.status,
        signal=signal_name,
        duration_ms=round(duration_s * 1000),
        cpu_ms=ended.cpu_ms,
        peak_mem_mb=-(-ended.peak_bytes // (1 << 20)),
        limits_reached=tuple(sorted(reached)),
    )


def _likely_causes(reached: frozenset[Limit], limits: Limits) -> str:
    """These limits make a call fail, and the program then ends in its own way."""
    named = {
        "disk": f"the disk limit of {limits.disk_mb} MB",
        "processes": f"the limit of {limits.processes} processes",
    }
    causes = [text for limit, text in named.items() if limit in reached]
    return f" after it reached {' and '.join(causes)}" if causes else ""


def _signal_name(number: int) -> str:
    try:
        return signal.Signals(number).name
    except ValueError:
        return f"SIG{number}"
