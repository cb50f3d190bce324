"""Groups of users, and sharing workflows with them."""

from collections.abc import Callable, Collection
from datetime import UTC, datetime
from functools import partial
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import asdict, replace

from vulcan.api.core.workflows import Forbidden
from vulcan.api.faces.torc import listing
from vulcan.api.faces.torc.routing import Call, Routes, converted
from vulcan.api.http.errors import ApiError
from vulcan_events import groups as model
from vulcan_events.envelope import Fact
from vulcan_events.groups import Group, Groups
from vulcan_events.log.events import NotFound
from vulcan_events.log.workflows import its_result
from vulcan_events.long_work import in_thread
from vulcan_events.workflow import facts
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import Name, Text

ROUTES = Routes()
_MAX_SHARES = 1000
_SORTED_ON_THE_LOOP = 1000


class GroupRequest(Struct):
    name: Name
    description: Text | None = None


class MemberRequest(Struct):
    user_name: Name
    role: Literal["member", "admin"] = "member"


def _shown(group: Group) -> dict[str, Any]:
    return {name: value for name, value in asdict(group).items() if name != "members"}


def _group(groups: Groups, group_id: int) -> Group:
    if group_id not in groups.by_id:
        raise NotFound(f"Access group {group_id} not found")
    return groups.by_id[group_id]


def _require_admin(call: Call, group: Group | None = None) -> None:
    """A group's own administrators may change who is in it."""
    workflows, member = call.context.workflows, group and group.members.get(call.caller.principal.user)
    if workflows.enforces and not workflows.is_admin(call.caller) and not (member and member.role == "admin"):
        raise Forbidden("only an administrator may do this")


async def _all(call: Call) -> Groups:
    return await call.context.workflows.groups(call.caller.tenant)


async def _page(call: Call, items: Collection[Any], show: Callable[[Any], dict[str, Any]]) -> object:
    page = partial(listing.page, call, items, show)
    return await in_thread(call.caller.tenant, page) if len(items) > _SORTED_ON_THE_LOOP else page()


def _require_room(call: Call, groups: Groups, *texts: str | None) -> None:
    """A tenant's groups together may weigh as much as one workflow."""
    bounds = call.context.settings.workflow_bounds
    if groups.weight + model.weigh(*texts) > bounds.max_bytes:
        raise bounds.too_heavy("the tenant's groups", bounds.max_bytes)


async def _change(call: Call, decide: Callable[[Groups], Fact]) -> Groups:
    return await call.context.workflows.change_groups(call.caller, decide)


@ROUTES.add("POST /access_groups", body=GroupRequest)
async def create_access_group(call: Call) -> object:
    """Make a group."""
    _require_admin(call)
    body = converted(call.fields, GroupRequest)

    def decide(groups: Groups) -> Fact:
        if any(each.name == body.name for each in groups.by_id.values()):
            raise ApiError(409, f"there is already a group named {body.name!r}")
        _require_room(call, groups, body.name, body.description)
        return model.Created(groups.last_id + 1, body.name, body.description)

    groups = await _change(call, decide)
    return _shown(groups.by_id[groups.last_id])


@ROUTES.add("GET /access_groups", query=listing.PAGING)
async def list_access_groups(call: Call) -> object:
    """The tenant's groups."""
    return await _page(call, (await _all(call)).by_id.values(), _shown)


@ROUTES.add("GET /access_groups/{id}")
async def get_access_group(call: Call) -> object:
    """One group."""
    return _shown(_group(await _all(call), call.number("id")))


@ROUTES.add("DELETE /access_groups/{id}")
async def delete_access_group(call: Call) -> object:
    """Delete a group. Its members lose what was shared with it."""
    _require_admin(call)
    group = _group(await _all(call), call.number("id"))
    await _change(call, lambda groups: model.Deleted(_group(groups, group.id).id))
    return _shown(group)


@ROUTES.add("POST /access_groups/{id}/members", body=MemberRequest)
async def add_user_to_group(call: Call) -> object:
    """Put a user in a group."""
    body, group_id = converted(call.fields, MemberRequest), call.number("id")

    def decide(groups: Groups) -> Fact:
        _require_admin(call, group := _group(groups, group_id))
        if body.user_name in group.members:
            raise ApiError(409, f"{body.user_name} is already in the group")
        _require_room(call, groups, body.user_name)
        return model.MemberAdded(group_id, body.user_name, body.role)

    return (await _change(call, decide)).by_id[group_id].members[body.user_name]


@ROUTES.add("GET /access_groups/{id}/members", query=listing.PAGING)
async def list_group_members(call: Call) -> object:
    """Who is in a group."""
    return await _page(call, _group(await _all(call), call.number("id")).members.values(), asdict)


@ROUTES.add("DELETE /access_groups/{id}/members/{user_name}")
async def remove_user_from_group(call: Call) -> object:
    """Take a user out of a group."""
    _require_admin(call, group := _group(await _all(call), call.number("id")))
    if (member := group.members.get(call.text("user_name") or "")) is None:
        raise NotFound("the user is not in the group")
    await _change(call, lambda groups: model.MemberRemoved(_group(groups, group.id).id, member.user_name))
    return member


@ROUTES.add("GET /users/{user_name}/groups", query=listing.PAGING)
async def list_user_groups(call: Call) -> object:
    """The groups that a user is in."""
    return await _page(call, (await _all(call)).of(call.text("user_name") or ""), _shown)


@ROUTES.add("POST /workflows/{id}/access_groups/{group_id}", "POST /workflows/{id}/access_groups")
async def add_workflow_to_group(call: Call) -> object:
    """Share a workflow with a group."""
    groups = await _all(call)

    def work(draft: Draft) -> object:
        call.context.workflows.require_owner(call.caller, draft.header)
        if len(draft.header.groups) >= _MAX_SHARES:
            raise ApiError(429, f"a workflow can be shared with {_MAX_SHARES} groups")
        group_id = _group(groups, call.number("group_id")).id
        draft.header = replace(draft.header, groups={group_id: datetime.now(UTC)} | draft.header.groups)
        return {"workflow_id": draft.workflow.id, "group_id": group_id, "created_at": draft.header.groups[group_id]}

    return await call.change(facts.Edited, work, its_result)


@ROUTES.add("DELETE /workflows/{id}/access_groups/{group_id}")
async def remove_workflow_from_group(call: Call) -> object:
    """Stop sharing a workflow with a group."""
    group_id = call.number("group_id")

    def work(draft: Draft) -> object:
        call.context.workflows.require_owner(call.caller, draft.header)
        shares = dict(draft.header.groups)
        if (since := shares.pop(group_id, None)) is None:
            raise NotFound("the workflow is not shared with that group")
        draft.header = replace(draft.header, groups=shares)
        return {"workflow_id": draft.workflow.id, "group_id": group_id, "created_at": since}

    return await call.change(facts.Edited, work, its_result)


@ROUTES.add("GET /workflows/{id}/access_groups", query=listing.PAGING)
async def list_workflow_groups(call: Call) -> object:
    """The groups that a workflow is shared with."""
    shares = (await call.read()).header.groups
    return await _page(call, [each for each in (await _all(call)).by_id.values() if each.id in shares], _shown)


@ROUTES.add("GET /access_check/{id}/{user_name}")
async def check_workflow_access(call: Call) -> object:
    """Whether a user may use a workflow. It does not know of an administrator's key or token."""
    header, user, workflows = (await call.read()).header, call.text("user_name") or "", call.context.workflows
    member_of = {group.id for group in (await _all(call)).of(user)}
    reason = workflows.grounds(header, user, member_of, is_admin=workflows.names_admin(call.caller.tenant, user))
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
