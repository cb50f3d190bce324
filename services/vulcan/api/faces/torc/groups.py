"""The routes for groups of users, and for sharing workflows with them."""

from collections.abc import Callable, Collection
from datetime import UTC, datetime
from functools import partial
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import asdict

from vulcan.api.core.workflows import Forbidden
from vulcan.api.faces.torc import listing
from vulcan.api.faces.torc.call import Call
from vulcan.api.faces.torc.parsing import converted
from vulcan.api.faces.torc.routing import Routes
from vulcan_events import groups as model
from vulcan_events.envelope import Fact
from vulcan_events.groups import Group, Groups
from vulcan_events.log.errors import NotFound
from vulcan_events.log.workflows import its_result
from vulcan_events.long_work import in_thread
from vulcan_events.workflow import facts, headers
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import Name, Text

ROUTES = Routes()
_SORTED_ON_THE_LOOP = 1000


class GroupRequest(Struct):
    name: Name
    description: Text | None = None


class MemberRequest(Struct):
    user_name: Name
    role: Literal["member", "admin"] = "member"


def _shown(group: Group) -> dict[str, Any]:
    return {name: value for name, value in asdict(group).items() if name != "members"}


def _shown_share(workflow_id: int, group_id: int, since: datetime) -> dict[str, Any]:
    return {"workflow_id": workflow_id, "group_id": group_id, "created_at": since}


async def _tenant_groups(call: Call) -> Groups:
    return await call.context.workflows.groups.get(call.caller.tenant)


async def _group_in_path(call: Call) -> Group:
    groups = await _tenant_groups(call)
    return groups.find(call.number("id"))


async def _change(call: Call, decide: Callable[[Groups], Fact]) -> Groups:
    return await call.context.workflows.groups.change(call.caller, decide)


async def _page(call: Call, items: Collection[Any], show: Callable[[Any], dict[str, Any]]) -> object:
    page = partial(listing.page, call, items, show)
    if len(items) > _SORTED_ON_THE_LOOP:
        return await in_thread(call.caller.tenant, page)
    return page()


@ROUTES.add("POST /access_groups", body=GroupRequest)
async def create_access_group(call: Call) -> object:
    """Make a group."""
    call.context.workflows.require_admin(call.caller)
    body = converted(call.fields, GroupRequest)
    bounds = call.context.settings.workflow_bounds
    after = await _change(call, lambda groups: model.create(groups, body.name, body.description, bounds))
    return _shown(after.by_id[after.last_id])


@ROUTES.add("GET /access_groups", query=listing.PAGING)
async def list_access_groups(call: Call) -> object:
    """List the tenant's groups."""
    groups = await _tenant_groups(call)
    return await _page(call, groups.by_id.values(), _shown)


@ROUTES.add("GET /access_groups/{id}")
async def get_access_group(call: Call) -> object:
    """Show one group."""
    return _shown(await _group_in_path(call))


@ROUTES.add("DELETE /access_groups/{id}")
async def delete_access_group(call: Call) -> object:
    """Delete a group. Its members lose what was shared with it."""
    call.context.workflows.require_admin(call.caller)
    group = await _group_in_path(call)
    await _change(call, partial(model.delete, group_id=group.id))
    return _shown(group)


@ROUTES.add("POST /access_groups/{id}/members", body=MemberRequest)
async def add_user_to_group(call: Call) -> object:
    """Put a user in a group."""
    body = converted(call.fields, MemberRequest)
    group_id = call.number("id")

    def decide(groups: Groups) -> Fact:
        call.context.workflows.require_admin(call.caller, groups.find(group_id))
        return model.add_member(groups, group_id, body.user_name, body.role, call.context.settings.workflow_bounds)

    after = await _change(call, decide)
    return after.by_id[group_id].members[body.user_name]


@ROUTES.add("GET /access_groups/{id}/members", query=listing.PAGING)
async def list_group_members(call: Call) -> object:
    """List who is in a group."""
    group = await _group_in_path(call)
    return await _page(call, group.members.values(), asdict)


@ROUTES.add("DELETE /access_groups/{id}/members/{user_name}")
async def remove_user_from_group(call: Call) -> object:
    """Take a user out of a group."""
    group = await _group_in_path(call)
    call.context.workflows.require_admin(call.caller, group)
    member = group.members.get(call.text("user_name") or "")
    if member is None:
        raise NotFound("the user is not in the group")
    await _change(call, partial(model.remove_member, group_id=group.id, user_name=member.user_name))
    return member


@ROUTES.add("GET /users/{user_name}/groups", query=listing.PAGING)
async def list_user_groups(call: Call) -> object:
    """List the groups that a user is in."""
    groups = await _tenant_groups(call)
    return await _page(call, groups.of(call.text("user_name") or ""), _shown)


@ROUTES.add("POST /workflows/{id}/access_groups/{group_id}", "POST /workflows/{id}/access_groups")
async def add_workflow_to_group(call: Call) -> object:
    """Share a workflow with a group."""
    groups = await _tenant_groups(call)

    def work(draft: Draft) -> object:
        call.context.workflows.require_owner(call.caller, draft.workflow.header)
        group = groups.find(call.number("group_id"))
        since = headers.share(draft, group.id, datetime.now(UTC))
        return _shown_share(draft.workflow.id, group.id, since)

    return await call.change(facts.Edited, work, its_result)


@ROUTES.add("DELETE /workflows/{id}/access_groups/{group_id}")
async def remove_workflow_from_group(call: Call) -> object:
    """Stop sharing a workflow with a group."""
    group_id = call.number("group_id")

    def work(draft: Draft) -> object:
        call.context.workflows.require_owner(call.caller, draft.workflow.header)
        since = headers.unshare(draft, group_id)
        return _shown_share(draft.workflow.id, group_id, since)

    return await call.change(facts.Edited, work, its_result)


@ROUTES.add("GET /workflows/{id}/access_groups", query=listing.PAGING)
async def list_workflow_groups(call: Call) -> object:
    """List the groups that a workflow is shared with."""
    workflow = await call.read()
    shares = workflow.header.groups
    groups = await _tenant_groups(call)
    return await _page(call, [group for group in groups.by_id.values() if group.id in shares], _shown)


@ROUTES.add("GET /access_check/{id}/{user_name}")
async def check_workflow_access(call: Call) -> object:
    """Say whether a user may use a workflow. It does not know of an administrator's key or token."""
    workflow = await call.read()
    user = call.text("user_name") or ""
    reason = await call.context.workflows.explain_access(call.caller.tenant, workflow.header, user)
    return {
        "workflow_id": call.number("id"),
        "user_name": user,
        "has_access": bool(reason),
        "reason": reason or "it is not shared with the user",
    }


@ROUTES.add("POST /admin/reload-auth")
async def reload_auth(call: Call) -> object:
    """Check the password file now. It is read again whenever it changes, so this is never needed."""
    if not call.caller.is_admin:
        raise Forbidden("only an administrator may do this")
    count = call.context.gate.authenticator.count_passwords(call.caller.tenant)
    return {"message": "The password file is current", "user_count": count}
