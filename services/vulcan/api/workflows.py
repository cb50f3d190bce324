"""Reaching a workflow as a caller, beneath every face: its tenant always, and its owner and groups if enforced."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import TypeVar

from msgspec.structs import replace

from vulcan.api.errors import ApiError
from vulcan.api.identity import Caller
from vulcan.api.identity.caller import ANONYMOUS
from vulcan.settings import Settings, listed
from vulcan_events.envelope import Fact
from vulcan_events.groups import Groups
from vulcan_events.log import Log
from vulcan_events.log.errors import Conflict
from vulcan_events.log.events import NotFound
from vulcan_events.log.kept import Kept
from vulcan_events.log.workflows import not_found
from vulcan_events.workflow import Workflow, facts, records
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.facts import Header
from vulcan_projections.views import Views
from vulcan_projections.workflows import Listed

T = TypeVar("T")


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
        self._groups = Kept(log.groups)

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

    async def visible(self, caller: Caller) -> list[Listed]:
        await self._views.current()
        allows = await self._test(caller)
        return [
            each
            for each in await self._views.workflows.of(caller.tenant)
            if allows(each.header) and not each.header.is_hidden
        ]

    async def create(self, caller: Caller, settings: records.Settings, *, hidden: bool = False) -> int:
        await self._views.current()
        if await self._views.workflows.count(caller.tenant) >= (most := self._settings.tenant_max_workflows):
            raise ApiError(429, f"the tenant already has its limit of {most} workflows; delete some")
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
        """It changes in place: use it before the next await."""
        require = await self._guard(caller, workflow_id)
        return require(await self._log.workflows.get(caller.tenant, workflow_id))

    async def change(
        self, caller: Caller, workflow_id: int, kind: type[facts.Edited], work: Callable[[Draft], T]
    ) -> tuple[Workflow, T]:
        """`work` may be called several times. What it returned last is given back, with the state after the change."""
        results: list[T] = []

        def decide(workflow: Workflow) -> Fact | None:
            results[:] = [work(draft := Draft(workflow))]
            return draft.fact(kind)

        return await self.execute(caller, workflow_id, decide), results[0]

    async def execute(self, caller: Caller, workflow_id: int, decide: Callable[[Workflow], Fact | None]) -> Workflow:
        require = await self._guard(caller, workflow_id)
        return await self._log.workflows.execute(
            caller.tenant, workflow_id, caller.origin, lambda each: decide(require(each))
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
