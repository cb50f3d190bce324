"""The statuses of a job, and the moves between them that a caller may ask for."""

from typing import Literal, get_args

# The order matters: a status's position is its number in the Torc API.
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

# The job has been claimed, and has not ended yet.
ACTIVE: frozenset[JobStatus] = frozenset({"pending", "running"})
# No other job waits for it any more.
FINISHED: frozenset[JobStatus] = frozenset({"completed", "failed", "canceled", "terminated", "disabled"})
# It has finished without success.
UNSUCCESSFUL: frozenset[JobStatus] = frozenset({"failed", "canceled", "terminated"})
# The same, or it has failed and waits for someone to decide whether it is retried.
UNSUCCESSFUL_OR_UNDECIDED: frozenset[JobStatus] = UNSUCCESSFUL | {"pending_failed"}
# A change to its inputs, or to a job before it, leaves it as it is.
NEVER_INVALIDATED: frozenset[JobStatus] = ACTIVE | {"disabled", "uninitialized"}
# A result may report one of these.
ENDINGS: tuple[JobStatus, ...] = ("completed", "failed", "canceled", "terminated", "pending_failed")

TRANSITIONS: dict[JobStatus, tuple[JobStatus, ...]] = {
    "uninitialized": ("blocked", "ready", "canceled", "disabled"),
    "blocked": ("uninitialized", "ready", "canceled", "disabled"),
    "ready": ("uninitialized", "pending", "running", "disabled", *ENDINGS),
    "pending": ("uninitialized", "ready", "running", *ENDINGS),
    "running": ("uninitialized", "ready", *ENDINGS),
    "completed": ("uninitialized",),
    "failed": ("uninitialized", "ready"),
    "canceled": ("uninitialized",),
    "terminated": ("uninitialized", "ready"),
    "disabled": ("uninitialized",),
    "pending_failed": ("uninitialized", "ready", "failed", "canceled"),
}
