"""A tenant's groups of users, which workflows are shared with. The aggregate's id is the tenant's name."""

from datetime import datetime
from typing import ClassVar

from msgspec import Struct
from msgspec.structs import replace

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.envelope import Event, Fact
from vulcan_events.workflow.errors import Missing, Taken
from vulcan_events.workflow.sizes import Bounds

MAX_GROUPS = 10_000
MAX_MEMBERS = 10_000
# A group or a member weighs this much besides its texts.
_ENTRY_BYTES = 400
_MAX_BYTES_PER_CHARACTER = 4


class Member(Struct, frozen=True, kw_only=True, gc=False):
    """One user's membership of a group. With the role `admin`, the user may change who is in that group."""

    id: int
    group_id: int
    user_name: str
    role: str
    created_at: datetime


class Group(Struct, frozen=True, kw_only=True):
    """A named set of users, whose memberships are stored by the user's name."""

    id: int
    name: str
    description: str | None
    created_at: datetime
    members: dict[str, Member] = {}


class Groups(Struct, frozen=True):
    """All the groups of one tenant."""

    by_id: dict[int, Group] = {}
    # Groups and members take their ids from this one counter.
    last_id: int = 0
    # This is about how many bytes of memory the groups and their members take.
    weight: int = 0

    def find(self, group_id: int) -> Group:
        """Return a group. Raises Missing."""
        if group_id not in self.by_id:
            raise Missing(f"Access group {group_id} not found")
        return self.by_id[group_id]

    def of(self, user: str) -> list[Group]:
        """Return the groups that a user is in."""
        return [group for group in self.by_id.values() if user in group.members]


class Created(Fact, frozen=True):
    type: ClassVar[str] = "groups.created"
    group_id: int
    name: str
    description: str | None = None


class Deleted(Fact, frozen=True):
    type: ClassVar[str] = "groups.deleted"
    group_id: int


class MemberAdded(Fact, frozen=True):
    type: ClassVar[str] = "groups.member_added"
    group_id: int
    user_name: str
    role: str


class MemberRemoved(Fact, frozen=True):
    type: ClassVar[str] = "groups.member_removed"
    group_id: int
    user_name: str


def create(groups: Groups, name: str, description: str | None, bounds: Bounds) -> Created:
    """Return the fact that makes a group. Raises Taken or Refused."""
    if any(group.name == name for group in groups.by_id.values()):
        raise Taken(f"there is already a group named {name!r}")
    _require_room(groups, _weigh(name, description), bounds)
    return Created(groups.last_id + 1, name, description)


def delete(groups: Groups, group_id: int) -> Deleted:
    """Return the fact that deletes a group. Raises Missing."""
    return Deleted(groups.find(group_id).id)


def add_member(groups: Groups, group_id: int, user_name: str, role: str, bounds: Bounds) -> MemberAdded:
    """Return the fact that puts a user in a group. Raises Missing, Taken or Refused."""
    if user_name in groups.find(group_id).members:
        raise Taken(f"{user_name} is already in the group")
    _require_room(groups, _weigh(user_name), bounds)
    return MemberAdded(group_id, user_name, role)


def remove_member(groups: Groups, group_id: int, user_name: str) -> MemberRemoved:
    """Return the fact that takes a user out of a group. Raises Missing if there is no such group."""
    return MemberRemoved(groups.find(group_id).id, user_name)


def _require_room(groups: Groups, growth: int, bounds: Bounds) -> None:
    """Refuse to let a tenant's groups together weigh more than one workflow may."""
    if groups.weight + growth > bounds.max_bytes:
        raise bounds.too_heavy("the tenant's groups", bounds.max_bytes)


def _weigh(*texts: str | None) -> int:
    """Return about how many bytes of memory a group or a member with these texts takes."""
    weight = _ENTRY_BYTES
    for text in filter(None, texts):
        weight += len(text) if text.isascii() else _MAX_BYTES_PER_CHARACTER * len(text)
    return weight


def evolve(groups: Groups | None, event: Event, fact: Fact) -> Groups:
    """Return the groups after a fact. Raises Refused if the fact cannot follow."""
    if groups is None:
        groups = Groups()
    by_id = groups.by_id.copy()
    last_id = groups.last_id
    weight = groups.weight
    group = by_id.get(getattr(fact, "group_id", 0))
    match fact:
        case Created() if fact.group_id > last_id and len(by_id) < MAX_GROUPS:
            last_id = fact.group_id
            by_id[last_id] = Group(id=last_id, name=fact.name, description=fact.description, created_at=event.time)
            weight += _weigh(fact.name, fact.description)
        case Deleted() if group:
            del by_id[group.id]
            weight -= _weigh(group.name, group.description) + sum(map(_weigh, group.members))
        case MemberAdded() if group and len(group.members) < MAX_MEMBERS:
            last_id += 1
            member = Member(
                id=last_id, group_id=group.id, user_name=fact.user_name, role=fact.role, created_at=event.time
            )
            by_id[group.id] = replace(group, members=group.members | {fact.user_name: member})
            weight += _weigh(fact.user_name)
        case MemberRemoved() if group:
            members = group.members.copy()
            if fact.user_name in members:
                del members[fact.user_name]
                weight -= _weigh(fact.user_name)
            by_id[group.id] = replace(group, members=members)
        case _:
            raise Refused(f"{fact.type} cannot happen: there is no such group, or the limit of {MAX_GROUPS} is reached")
    return Groups(by_id, last_id, weight)


KIND = Kind("groups", evolve)
