"""Reaching a workflow as a caller, beneath every face: its tenant always, and its owner and groups if enforced."""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from typing import TypeVar
from weakref import WeakValueDictionary

from msgspec.structs import replace

from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity import Caller
from vulcan.api.http.identity.caller import ANONYMOUS
from vulcan.server.settings import Settings, listed
from vulcan_events.envelope import Fact
from vulcan_events.groups import Groups
from vulcan_events.log import Log
from vulcan_events.log.aggregate_cache import AggregateCache
from vulcan_events.log.errors import Conflict
from vulcan_events.log.events import NotFound
from vulcan_events.log.workflows import Effort, not_found
from vulcan_events.workflow import Workflow, facts, records
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.facts import Header
from vulcan_projections.views import Views
from vulcan_projections.workflows import Listed

T = TypeVar("T")
U = TypeVar("U")


class Forbidden(ApiError):
    def __init__(self, message: str) -> None:
        super().__init__(403, message)


class Foreign(Forbidden):
    """Another tenant's. /v1 does not admit that it exists."""


class Workflows:
    def __init__(self, settings: Settings, log: Log, views: Views) -> None:
        self._settings = settings
        self._log = log
        self._views = views
        self._admins = frozenset(listed(settings.admins))
        self.enforces = settings.enforce_access_control
        self._groups = AggregateCache(
            log.groups, weigh=lambda each: each.weight, max_weight=settings.workflow_bounds.max_bytes
        )
        # By tenant: the definitions that this process is recording, which the views do not count yet.
        self._under_way: Counter[str] = Counter()
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        log.workflows.configure(settings.workflow_bounds, settings.workflow_cache_bytes)

    def is_admin(self, caller: Caller) -> bool:
        """Without authentication everyone has every scope, so there it goes by the name."""
        return self.names_admin(caller.tenant, caller.principal.user) or (
            caller.is_admin and not caller.principal.is_claimed
        )

    def names_admin(self, tenant: str, user: str) -> bool:
        return f"{tenant}/{user}" in self._admins or (user in self._admins and tenant in (user, "default"))

    def grounds(self, header: Header, user: str, member_of: set[int], *, is_admin: bool) -> str:
        """Why a user of its tenant may use a workflow, or ""."""
        reasons = {
            "access control is not enforced": not self.enforces,
            "owner": user == header.owner,
            "administrator": is_admin,
            "shared with a group of the user": not member_of.isdisjoint(header.groups),
        }
        return next((reason for reason, holds in reasons.items() if holds), "")

    async def groups(self, tenant: str) -> Groups:
        try:
            return await self._groups.get(tenant, tenant)
        except NotFound:
            return Groups()

    async def change_groups(self, caller: Caller, decide: Callable[[Groups], Fact]) -> Groups:
        tenant = caller.tenant
        if not (await self.groups(tenant)).last_id:
            with suppress(Conflict):
                return (await self._log.groups.create(tenant, tenant, caller.origin, decide(Groups()))).state
        return await self._groups.execute(tenant, tenant, caller.origin, decide)

    async def visible(self, caller: Caller) -> AsyncGenerator[Listed, None]:
        """Yield the workflows that the caller may use, oldest first."""
        await self._views.current()
        allows = await self._test(caller)
        async for each in self._views.workflows.with_ids(await self._views.workflows.ids(caller.tenant)):
            if allows(each.header):
                yield each

    async def visible_ids(self, caller: Caller) -> list[int]:
        """Return the ids of `visible`. No header is read for a caller who may use them all."""
        if self.enforces and not self.is_admin(caller):
            return [each.id async for each in self.visible(caller)]
        await self._views.current()
        return await self._views.workflows.ids(caller.tenant)

    @asynccontextmanager
    async def room_for_one(self, tenant: str) -> AsyncIterator[None]:
        """Hold a place in the tenant's quota while a workflow is made, or refuse."""
        await self._views.current()
        count = await self._views.workflows.count(tenant) + self._under_way[tenant]
        if count >= (most := self._settings.tenant_max_workflows):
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
        return self._turns.setdefault(tenant, asyncio.Lock())

    async def create(self, caller: Caller, settings: records.Settings, *, hidden: bool = False) -> int:
        """Create an empty workflow, inside `room_for_one`. A hidden one only holds its id, and counts for nothing."""
        owner = caller.principal.user
        user = owner if (self.enforces and owner != ANONYMOUS) or not settings.user else settings.user
        header = Header(
            settings=replace(settings, user=user, timestamp=settings.timestamp or datetime.now(UTC).isoformat()),
            owner=owner,
            is_hidden=hidden,
        )
        return await self._log.workflows.create(
            caller.tenant, caller.origin, header, await self._views.workflows.last_id() + 1
        )

    async def read(self, caller: Caller, workflow_id: int) -> Workflow:
        """Return the workflow for a quick look. It changes in place, so use it before the next await."""
        require = await self._guard(caller, workflow_id)
        return require(await self._log.workflows.get(caller.tenant, workflow_id))

    async def look(self, caller: Caller, workflow_id: int, look: Callable[[Workflow], T]) -> T:
        """Return what `look` makes of the workflow. It may go through all of it."""
        require = await self._guard(caller, workflow_id)
        return await self._log.workflows.look(caller.tenant, workflow_id, lambda each: look(require(each)))

    async def change(
        self,
        caller: Caller,
        workflow_id: int,
        kind: type[facts.Edited],
        work: Callable[[Draft], T],
        show: Callable[[Workflow, T], U],
        effort: Effort = Effort.BY_SIZE,
    ) -> U:
        """Record what `work` writes to a draft, and return what `show` makes of the workflow and of work's result."""
        require = await self._guard(caller, workflow_id)

        def checked(draft: Draft) -> T:
            require(draft.workflow)
            return work(draft)

        return await self._log.workflows.change(caller.tenant, workflow_id, caller.origin, kind, checked, show, effort)

    async def delete(self, caller: Caller, workflow_id: int) -> Workflow:
        require = await self._guard(caller, workflow_id)
        return await self._log.workflows.delete(
            caller.tenant, workflow_id, caller.origin, lambda each: self.require_owner(caller, require(each).header)
        )

    def require_owner(self, caller: Caller, header: Header) -> None:
        if not self.grounds(header, caller.principal.user, set(), is_admin=self.is_admin(caller)):
            raise Forbidden("only the workflow's owner or an administrator may do this")

    async def _guard(self, caller: Caller, workflow_id: int) -> Callable[[Workflow], Workflow]:
        if await self._log.workflows.tenant_of(workflow_id) != caller.tenant:
            raise Foreign(f"Workflow {workflow_id} belongs to another tenant")
        allows = await self._test(caller)

        def require(workflow: Workflow) -> Workflow:
            if workflow.header.is_hidden:
                raise not_found(workflow_id)
            if not allows(workflow.header):
                raise Forbidden(f"the user {caller.principal.user} has no access to workflow {workflow_id}")
            return workflow

        return require

    async def _test(self, caller: Caller) -> Callable[[Header], str]:
        user, is_admin = caller.principal.user, self.is_admin(caller)
        member_of = {group.id for group in (await self.groups(caller.tenant)).of(user)} if self.enforces else set()
        return lambda header: self.grounds(header, user, member_of, is_admin=is_admin)
