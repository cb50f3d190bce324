"""The workload: one program, run to its end, in one or more attempts.

A workload is `pending` until a node claims its first attempt. It then stays `running`, between attempts too, until it
is `completed`, `failed` or `killed`. Another attempt follows one that was lost with its node, or that failed under a
retry policy. A *held* workload is pending, but no node may claim it until a client starts it.
A final status never changes, but a remote worker may still add to the result for a while.

`facts` has what can happen, `state` what that adds up to, and `commands` the decisions. Nothing here does I/O.
"""

from vulcan_events.aggregate import Refused
from vulcan_events.workload.commands import abandon, fail_waiting, kill, report, start
from vulcan_events.workload.facts import (
    MAX_ARTIFACT_PATH_BYTES,
    MAX_ARTIFACTS,
    Artifact,
    Completed,
    Ending,
    Failed,
    Killed,
    KillRequested,
    LabelKey,
    Labels,
    LabelValue,
    Lease,
    Lost,
    Priority,
    Progress,
    Queued,
    Renewed,
    Result,
    Retry,
    Retrying,
    Started,
    Submitted,
    Supplemented,
)
from vulcan_events.workload.state import (
    KIND,
    MAX_RERUNS_AFTER_LOSS,
    REMOTE,
    TRANSITIONS,
    Status,
    Workload,
    evolve,
    finish,
)

__all__ = [
    "KIND",
    "MAX_ARTIFACTS",
    "MAX_ARTIFACT_PATH_BYTES",
    "MAX_RERUNS_AFTER_LOSS",
    "REMOTE",
    "TRANSITIONS",
    "Artifact",
    "Completed",
    "Ending",
    "Failed",
    "KillRequested",
    "Killed",
    "LabelKey",
    "LabelValue",
    "Labels",
    "Lease",
    "Lost",
    "Priority",
    "Progress",
    "Queued",
    "Refused",
    "Renewed",
    "Result",
    "Retry",
    "Retrying",
    "Started",
    "Status",
    "Submitted",
    "Supplemented",
    "Workload",
    "abandon",
    "evolve",
    "fail_waiting",
    "finish",
    "kill",
    "report",
    "start",
]
