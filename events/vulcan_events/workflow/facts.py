"""A workflow's events.

All but `Deleted` and `Staged` have the fields of `Edited`, which say what changed. Their types only say why.
"""

from datetime import datetime
from typing import Any, ClassVar

from msgspec import Struct

from vulcan_events.envelope import Fact
from vulcan_events.workflow.records import Int, Settings, Size
from vulcan_events.workflow.statuses import JobStatus


class Standing(Struct, frozen=True, kw_only=True):
    """The number of a workflow's current run, and its flags. Torc calls this the workflow's status."""

    run_id: Size = 0
    is_canceled: bool = False
    is_archived: bool = False
    has_detected_need_to_run_completion_script: bool = False


class Header(Struct, frozen=True, kw_only=True):
    """The part of a workflow that is not its records. It is all that a list of workflows and an access check need."""

    settings: Settings
    owner: str
    standing: Standing = Standing()
    # The id of each group that the workflow is shared with, and the time at which it was shared.
    groups: dict[Int, datetime] = {}
    has_started: bool = False
    # While Vulcan itself runs the jobs, this is how many may run at once. Otherwise it is 0.
    conducted: Size = 0
    # Until its definition has been recorded, a workflow only reserves an id: nobody sees it, and no quota counts it.
    is_hidden: bool = False


class Attempt(Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """The latest attempt to run a job."""

    number: Size = 1
    compute_node_id: Int | None = None
    # If Vulcan itself has claimed the job, this is the workload that runs it.
    workload_id: str = ""
    # If a remote job has claimed it, this is that remote job's id and attempt, as `ID/ATTEMPT`.
    holder: str = ""
    # A failure handler's script, which is to run before the job's command.
    recovery_script: str | None = None
    error: str = ""


class Edited(Fact, frozen=True, kw_only=True, omit_defaults=True):
    """The workflow's header or records have changed."""

    type: ClassVar[str] = "workflow.edited"
    header: Header | None = None
    # The new and the changed records of each kind, whole.
    put: dict[str, list[Any]] = {}
    # The ids of the deleted records of each kind.
    deleted: dict[str, list[Int]] = {}
    # The ids of the jobs that now have each status.
    statuses: dict[JobStatus, list[Int]] = {}
    # The new attempts, by the id of the job.
    attempts: dict[Int, Attempt] = {}
    # If this is set, the four fields above are in the staged events just before this one.
    staged: bool = False


class Created(Edited, frozen=True):
    """The workflow has taken its id."""

    type: ClassVar[str] = "workflow.created"


class Initialized(Edited, frozen=True):
    """Jobs have been made ready or blocked."""

    type: ClassVar[str] = "workflow.initialized"


class Claimed(Edited, frozen=True):
    """A worker has claimed ready jobs."""

    type: ClassVar[str] = "workflow.claimed"


class Progressed(Edited, frozen=True):
    """Jobs have started, ended or been put back, with all that follows from that."""

    type: ClassVar[str] = "workflow.progressed"


class Canceled(Edited, frozen=True):
    """Every job that had not finished has been canceled."""

    type: ClassVar[str] = "workflow.canceled"


class Reset(Edited, frozen=True):
    """Jobs have been made uninitialized again."""

    type: ClassVar[str] = "workflow.reset"


class RunStarted(Edited, frozen=True):
    """Vulcan has been asked to run the workflow's jobs itself."""

    type: ClassVar[str] = "workflow.run_started"


class Deleted(Fact, frozen=True):
    """The workflow has been deleted with all its records."""

    type: ClassVar[str] = "workflow.deleted"


class Staged(Fact, frozen=True):
    """A piece of the JSON of a change that is too large for one event. It has no effect until that event follows."""

    type: ClassVar[str] = "workflow.staged"
    index: int
    text: str
