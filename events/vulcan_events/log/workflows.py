"""Workflows in the log. Their ids are numbers, and are unique across tenants."""

from collections.abc import Callable
from functools import partial

from vulcan_events import workflow
from vulcan_events.envelope import Fact, Origin
from vulcan_events.log.errors import Conflict, LogUnavailable
from vulcan_events.log.events import Aggregates, EventLog, NotFound
from vulcan_events.log.kept import Kept
from vulcan_events.workflow import Workflow, facts

_RECORDS_KEPT = 500_000
_TENANTS_REMEMBERED = 10_000
_MAX_CONFLICTS = 1000


class Workflows:
    def __init__(self, events: EventLog) -> None:
        self._events = events
        self._aggregates = Aggregates(events.stream, workflow.KIND)
        self._kept = Kept(
            self._aggregates, weigh=lambda each: each.size, max_weight=_RECORDS_KEPT, split=facts.in_pieces
        )
        self._tenants: dict[int, str] = {}

    async def create(self, tenant: str, origin: Origin, header: facts.Header, at_least: int) -> int:
        """Takes the first free id from `at_least` on."""
        for workflow_id in range(at_least, at_least + _MAX_CONFLICTS):
            try:
                await self._aggregates.create(
                    tenant, str(workflow_id), origin, facts.Created(header=header), in_any_tenant=True
                )
            except Conflict:
                continue
            return workflow_id
        raise LogUnavailable("too many workflows are being created at once")

    async def tenant_of(self, workflow_id: int) -> str:
        if workflow_id not in self._tenants:
            try:
                _, tenant = await self._events.locate(str(workflow_id), workflow.KIND.name)
            except NotFound:
                raise not_found(workflow_id) from None
            if len(self._tenants) >= _TENANTS_REMEMBERED:
                self._tenants.clear()
            self._tenants[workflow_id] = tenant
        return self._tenants[workflow_id]

    async def get(self, tenant: str, workflow_id: int) -> Workflow:
        return _existing(await self._kept.get(tenant, str(workflow_id)))

    async def execute(
        self, tenant: str, workflow_id: int, origin: Origin, decide: Callable[[Workflow], Fact | None]
    ) -> Workflow:
        return await self._kept.execute(tenant, str(workflow_id), origin, partial(_if_existing, decide))


def not_found(workflow_id: int) -> NotFound:
    return NotFound(f"Workflow {workflow_id} not found")


def _existing(state: Workflow) -> Workflow:
    if state.deleted:
        raise not_found(state.id)
    return state


def _if_existing(decide: Callable[[Workflow], Fact | None], state: Workflow) -> Fact | None:
    return decide(_existing(state))
