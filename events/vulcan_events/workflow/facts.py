"""A workflow's events. Each type says why, and all but two say what in the same way."""

from datetime import datetime
from typing import Any, ClassVar

from msgspec import Struct

from vulcan_events.envelope import Fact
from vulcan_events.workflow.records import Int, JobStatus, Settings, Size


class Standing(Struct, frozen=True, kw_only=True):
    run_id: Size = 0
    is_canceled: bool = False
    is_archived: bool = False
    has_detected_need_to_run_completion_script: bool = False


class Header(Struct, frozen=True, kw_only=True):
    """All that a list of workflows and an access check need."""

    settings: Settings
    owner: str
    standing: Standing = Standing()
    # The groups that it is shared with, and since when.
    groups: dict[Int, datetime] = {}
    has_started: bool = False
    # While Vulcan itself runs its jobs: how many at once. Else 0.
    conducted: Size = 0
    # Until its definition has been recorded it only holds an id: nobody sees it, and no quota counts it.
    # The view of workflows relies on this being the last field.
    is_hidden: bool = False


class Attempt(Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """A job's latest."""

    number: Size = 1
    compute_node_id: Int | None = None
    # The workload that runs it, or the attempt of a remote `workflow` job that has claimed it.
    workload_id: str = ""
    holder: str = ""
    # To be run first.
    recovery_script: str | None = None
    error: str = ""


class Edited(Fact, frozen=True, kw_only=True, omit_defaults=True):
    type: ClassVar[str] = "workflow.edited"
    header: Header | None = None
    # By kind: whole records, new or changed; and ids.
    put: dict[str, list[Any]] = {}
    deleted: dict[str, list[Int]] = {}
    statuses: dict[JobStatus, list[Int]] = {}
    attempts: dict[Int, Attempt] = {}
    # Whether those four are in the staged events just before this one.
    staged: bool = False


class Created(Edited, frozen=True):
    type: ClassVar[str] = "workflow.created"


class Initialized(Edited, frozen=True):
    type: ClassVar[str] = "workflow.initialized"


class Claimed(Edited, frozen=True):
    type: ClassVar[str] = "workflow.claimed"


class Progressed(Edited, frozen=True):
    """Jobs have started, ended or been put back, with all that follows from that."""

    type: ClassVar[str] = "workflow.progressed"


class Canceled(Edited, frozen=True):
    type: ClassVar[str] = "workflow.canceled"


class Reset(Edited, frozen=True):
    type: ClassVar[str] = "workflow.reset"


class RunStarted(Edited, frozen=True):
    type: ClassVar[str] = "workflow.run_started"


class Deleted(Fact, frozen=True):
    type: ClassVar[str] = "workflow.deleted"


class Staged(Fact, frozen=True):
    """A piece of the JSON of a change too large for one event. Without the event that follows, it is nothing."""

    type: ClassVar[str] = "workflow.staged"
    index: int
    text: str
