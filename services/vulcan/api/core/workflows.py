"""Reads and changes workflows on behalf of a caller, beneath every face.

A caller only ever reaches the workflows of its own tenant. Where access control is enforced, it must also be the
workflow's owner, an administrator, or a member of a group that the workflow is shared with.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import TypeVar
from weakref import WeakValueDictionary

from vulcan.api.core.workflow_groups import GroupStore
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity import Caller
from vulcan.api.http.identity.caller import ANONYMOUS
from vulcan.server.settings import Settings, listed
from vulcan_events.groups import Group
from vulcan_events.log import Log
from vulcan_events.log.workflows import Effort, not_found
from vulcan_events.workflow import Workflow, facts, headers, records
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.facts import Header
from vulcan_projections.views import Views
from vulcan_projections.workflows import Listed

T = TypeVar("T")
U = TypeVar("U")


class Forbidden(ApiError):
    """The caller may not do this."""

    def __init__(self, message: str) -> None:
        super().__init__(403, message)


class Foreign(Forbidden):
    """The workflow belongs to another tenant. /v1 does not admit that it exists."""


class Workflows:
    """The commands and queries on workflows, each with its check of the caller's access."""

    def __init__(self, settings: Settings, log: Log, views: Views) -> None:
        self._settings = settings
        self._log = log
        self._views = views
        self._admins = frozenset(listed(settings.admins))
        self.enforces = settings.enforce_access_control
        self.groups = GroupStore(log, max_cached_bytes=settings.workflow_bounds.max_bytes)
        # This counts, by tenant, the workflows that this process is making and the views do not count yet.
        self._under_way: Counter[str] = Counter()
        self._large_input_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        log.workflows.configure(settings.workflow_bounds, settings.workflow_cache_bytes)

    def is_admin(self, caller: Caller) -> bool:
        """Return whether the caller is an administrator, by the operator's list or by a proven scope."""
        if self._is_listed_admin(caller.tenant, caller.principal.user):
            return True
        # Without authentication everyone has every scope, so there only the list counts.
        return caller.is_admin and not caller.principal.is_claimed

    def _is_listed_admin(self, tenant: str, user: str) -> bool:
        if f"{tenant}/{user}" in self._admins:
            return True
        # A name without a tenant holds in the default tenant, in the tenant of that name, and in that of passwords.
        return user in self._admins and tenant in (user, "default", self._settings.htpasswd_tenant)

    def require_owner(self, caller: Caller, header: Header) -> None:
        """Raise Forbidden unless the caller may delete or share the workflow."""
        if not self._reason_for_access(header, caller.principal.user, set(), is_admin=self.is_admin(caller)):
            raise Forbidden("only the workflow's owner or an administrator may do this")

    def require_admin(self, caller: Caller, group: Group | None = None) -> None:
        """Raise Forbidden unless the caller may change the tenant's groups, or who is in the given group."""
        if not self.enforces or self.is_admin(caller):
            return
        member = group.members.get(caller.principal.user) if group else None
        if member is None or member.role != "admin":
            raise Forbidden("only an administrator may do this")

    async def explain_access(self, tenant: str, header: Header, user: str) -> str:
        """Return why a user may use a workflow, or "". An administrator's key or token is not known here."""
        member_of = await self._group_ids_of(tenant, user)
        return self._reason_for_access(header, user, member_of, is_admin=self._is_listed_admin(tenant, user))

    async def visible(self, caller: Caller) -> AsyncGenerator[Listed, None]:
        """Yield the workflows that the caller may use, oldest first."""
        await self._views.current()
        may_use = await self._access_test(caller)
        ids = await self._views.workflows.ids(caller.tenant)
        async for each in self._views.workflows.with_ids(ids):
            if may_use(each.header):
                yield each

    async def visible_ids(self, caller: Caller) -> list[int]:
        """Return the ids of `visible`. No header is read for a caller who may use them all."""
        if self.enforces and not self.is_admin(caller):
            return [each.id async for each in self.visible(caller)]
        await self._views.current()
        return await self._views.workflows.ids(caller.tenant)

    @asynccontextmanager
    async def room_for_one(self, tenant: str) -> AsyncIterator[None]:
        """Reserve a place in the tenant's quota while a workflow is made, or refuse."""
        await self._views.current()
        count = await self._views.workflows.count(tenant) + self._under_way[tenant]
        most = self._settings.tenant_max_workflows
        if count >= most:
            raise ApiError(429, f"the tenant already has its limit of {most} workflows; delete some")
        self._under_way[tenant] += 1
        try:
            yield
        finally:
            self._under_way[tenant] -= 1
            if not self._under_way[tenant]:
                del self._under_way[tenant]

    def turn_for_large_input(self, tenant: str) -> asyncio.Lock:
        """Return the lock that a tenant's request holds for as long as a large input of it is decoded in memory."""
        return self._large_input_locks.setdefault(tenant, asyncio.Lock())

    async def create(self, caller: Caller, settings: records.Settings, *, hidden: bool = False) -> int:
        """Create an empty workflow, inside `room_for_one`, and return its id. A hidden one only reserves that id."""
        owner = caller.principal.user
        may_name_user = not self.enforces or owner == ANONYMOUS
        header = headers.new(settings, owner, datetime.now(UTC), may_name_user=may_name_user, is_hidden=hidden)
        next_id = await self._views.workflows.last_id() + 1
        return await self._log.workflows.create(caller.tenant, caller.origin, header, at_least=next_id)

    async def read(self, caller: Caller, workflow_id: int) -> Workflow:
        """Return the workflow for a quick look. It changes in place, so use it before the next await."""
        require_access = await self._guard(caller, workflow_id)
        workflow = await self._log.workflows.get(caller.tenant, workflow_id)
        require_access(workflow)
        return workflow

    async def look(self, caller: Caller, workflow_id: int, look: Callable[[Workflow], T]) -> T:
        """Return what `look` makes of the workflow. It may go through all of it."""
        require_access = await self._guard(caller, workflow_id)

        def checked(workflow: Workflow) -> T:
            require_access(workflow)
            return look(workflow)

        return await self._log.workflows.look(caller.tenant, workflow_id, checked)

    async def change(
        self,
        caller: Caller,
        workflow_id: int,
        fact_type: type[facts.Edited],
        work: Callable[[Draft], T],
        show: Callable[[Workflow, T], U],
        effort: Effort = Effort.BY_SIZE,
    ) -> U:
        """Record what `work` writes to a draft, and return what `show` makes of the workflow and of work's result."""
        require_access = await self._guard(caller, workflow_id)

        def checked(draft: Draft) -> T:
            require_access(draft.workflow)
            return work(draft)

        return await self._log.workflows.change(
            caller.tenant, workflow_id, caller.origin, fact_type, checked, show, effort
        )

    async def delete(self, caller: Caller, workflow_id: int) -> Workflow:
        """Delete a workflow, and return it without its records."""
        require_access = await self._guard(caller, workflow_id)

        def check(workflow: Workflow) -> None:
            require_access(workflow)
            self.require_owner(caller, workflow.header)

        return await self._log.workflows.delete(caller.tenant, workflow_id, caller.origin, check)

    async def _guard(self, caller: Caller, workflow_id: int) -> Callable[[Workflow], None]:
        """Refuse another tenant's workflow, and return the rest of the check, to be run on the workflow's state."""
        if await self._log.workflows.tenant_of(workflow_id) != caller.tenant:
            raise Foreign(f"Workflow {workflow_id} belongs to another tenant")
        may_use = await self._access_test(caller)

        def require_access(workflow: Workflow) -> None:
            if workflow.header.is_hidden:
                raise not_found(workflow_id)
            if not may_use(workflow.header):
                raise Forbidden(f"the user {caller.principal.user} has no access to workflow {workflow_id}")

        return require_access

    async def _access_test(self, caller: Caller) -> Callable[[Header], bool]:
        """Read the caller's groups once, and return a test of whether it may use a workflow of its tenant."""
        user = caller.principal.user
        is_admin = self.is_admin(caller)
        member_of: set[int] = set()
        if self.enforces:
            member_of = await self._group_ids_of(caller.tenant, user)
        return lambda header: bool(self._reason_for_access(header, user, member_of, is_admin=is_admin))

    async def _group_ids_of(self, tenant: str, user: str) -> set[int]:
        groups = await self.groups.get(tenant)
        return {group.id for group in groups.of(user)}

    def _reason_for_access(self, header: Header, user: str, member_of: set[int], *, is_admin: bool) -> str:
        """Return why a user of its tenant may use a workflow, or "" if the user may not."""
        if not self.enforces:
            return "access control is not enforced"
        if user == header.owner:
            return "owner"
        if is_admin:
            return "administrator"
        if not member_of.isdisjoint(header.groups):
            return "shared with a group of the user"
        return ""
