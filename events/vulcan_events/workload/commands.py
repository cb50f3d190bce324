"""The commands on a workload. Each returns the fact that it adds to a state, or None if there is nothing to add."""

from datetime import datetime, timedelta

from vulcan_events.aggregate import Refused
from vulcan_events.workload.facts import (
    Ending,
    Failed,
    Killed,
    KillRequested,
    Queued,
    Result,
    Retrying,
)
from vulcan_events.workload.state import (
    Workload,
    describe,
    finish,
)


def start(workload: Workload) -> Queued:
    """Let a held workload queue for a node."""
    if workload.finished or not workload.held:
        raise Refused(f"only a held workload can be started, and this one is {describe(workload)}")
    return Queued()


def report(workload: Workload, attempt: int, result: Result, now: datetime, jitter: float) -> Retrying | Ending:
    """End an attempt with its result. The workload ends too, unless it failed and its policy allows another attempt."""
    ending = finish(workload, attempt, result)
    failures = attempt - workload.losses
    # What does not compile now will not compile next time.
    may_succeed_later = isinstance(ending, Failed) and result.reason != "compile"
    if may_succeed_later and failures < workload.retry.max_attempts:
        pause = timedelta(seconds=workload.retry.pause_s(failures, jitter))
        return Retrying(attempt, result, not_before=now + pause)
    return ending


def kill(workload: Workload) -> KillRequested | Killed | None:
    """Kill the workload at once if no node has it. Otherwise ask its node to, unless that has been asked already."""
    if not workload.claimed:
        return abandon(workload, output_sequence=0)
    if workload.kill_requested:
        return None
    return KillRequested()


def fail_waiting(workload: Workload, why: str) -> Failed | None:
    """Fail a workload that can never be run, unless it has started or ended meanwhile."""
    if not workload.ready:
        return None
    return Failed(workload.attempt, Result(reason="setup", error=why))


def abandon(workload: Workload, output_sequence: int) -> Killed:
    """Kill the workload without waiting for a node to hand in its result."""
    return Killed(workload.attempt, Result(output_sequence=output_sequence))
