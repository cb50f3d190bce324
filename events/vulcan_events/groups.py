"""A tenant's groups of users, which workflows are shared with. The aggregate's id is the tenant's name."""

from datetime import datetime
from typing import ClassVar

from msgspec import Struct
from msgspec.structs import replace

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.envelope import Event, Fact

MAX_GROUPS = MAX_MEMBERS = 10_000
_ENTRY_BYTES = 400


class Member(Struct, frozen=True, kw_only=True, gc=False):
    id: int
    group_id: int
    user_name: str
    role: str
    created_at: datetime


class Group(Struct, frozen=True, kw_only=True):
    id: int
    name: str
    description: str | None
    created_at: datetime
    members: dict[str, Member] = {}


class Groups(Struct, frozen=True):
    by_id: dict[int, Group] = {}
    last_id: int = 0
    # About how many bytes of memory the groups and their members take.
    weight: int = 0

    def of(self, user: str) -> list[Group]:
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


def weigh(*texts: str | None) -> int:
    """Return about how many bytes of memory a group or a member with these texts takes."""
    return _ENTRY_BYTES + sum(len(each) * (1 if each.isascii() else 4) for each in texts if each)


def evolve(groups: Groups | None, event: Event, fact: Fact) -> Groups:
    groups = groups or Groups()
    by_id, last_id, weight = groups.by_id.copy(), groups.last_id, groups.weight
    group = by_id.get(getattr(fact, "group_id", 0))
    match fact:
        case Created() if fact.group_id > last_id and len(by_id) < MAX_GROUPS:
            last_id = fact.group_id
            by_id[last_id] = Group(id=last_id, name=fact.name, description=fact.description, created_at=event.time)
            weight += weigh(fact.name, fact.description)
        case Deleted() if group:
            del by_id[group.id]
            weight -= weigh(group.name, group.description) + sum(map(weigh, group.members))
        case MemberAdded() if group and len(group.members) < MAX_MEMBERS:
            last_id += 1
            member = Member(
                id=last_id, group_id=group.id, user_name=fact.user_name, role=fact.role, created_at=event.time
            )
            by_id[group.id] = replace(group, members=group.members | {fact.user_name: member})
            weight += weigh(fact.user_name)
        case MemberRemoved() if group:
            members = group.members.copy()
            if members.pop(fact.user_name, None):
                weight -= weigh(fact.user_name)
            by_id[group.id] = replace(group, members=members)
        case _:
            raise Refused(f"{fact.type} cannot happen: there is no such group, or the limit of {MAX_GROUPS} is reached")
    return Groups(by_id, last_id, weight)


KIND = Kind("groups", evolve)
