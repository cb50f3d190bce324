"""The commands on a workflow's header: its settings, its standing, and the groups that it is shared with."""

from datetime import datetime

from msgspec.structs import replace

from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.errors import Missing, TooManyShares
from vulcan_events.workflow.facts import Header, Standing
from vulcan_events.workflow.records import Settings

MAX_SHARES = 1000


def new(settings: Settings, owner: str, now: datetime, *, may_name_user: bool, is_hidden: bool = False) -> Header:
    """Return the header of a new workflow. Its user is its owner, unless the settings name one and may do so."""
    if not (may_name_user and settings.user):
        settings = replace(settings, user=owner)
    if not settings.timestamp:
        settings = replace(settings, timestamp=now.isoformat())
    return Header(settings=settings, owner=owner, is_hidden=is_hidden)


def set_settings(draft: Draft, settings: Settings, *, may_name_user: bool) -> None:
    """Replace the settings. The timestamp stays unless one is given, and the user unless one is given and may be."""
    before = draft.header.settings
    if not (may_name_user and settings.user):
        settings = replace(settings, user=before.user)
    if not settings.timestamp:
        settings = replace(settings, timestamp=before.timestamp)
    draft.update_header(settings=settings)


def set_standing(draft: Draft, standing: Standing) -> None:
    """Replace the number of the run and the flags. No job changes its status."""
    draft.update_header(standing=standing)


def share(draft: Draft, group_id: int, now: datetime) -> datetime:
    """Share the workflow with a group, and return since when it has been shared with it."""
    if len(draft.header.groups) >= MAX_SHARES:
        raise TooManyShares(f"a workflow can be shared with {MAX_SHARES} groups")
    # A share that already exists keeps its time.
    shares = {group_id: now} | draft.header.groups
    draft.update_header(groups=shares)
    return shares[group_id]


def unshare(draft: Draft, group_id: int) -> datetime:
    """Stop sharing the workflow with a group, and return since when it was shared with it. Raises Missing."""
    shares = dict(draft.header.groups)
    if group_id not in shares:
        raise Missing("the workflow is not shared with that group")
    since = shares.pop(group_id)
    draft.update_header(groups=shares)
    return since
