"""Reads and changes workflows in the log. Their ids are numbers, and are unique across tenants.

The workflows in use are cached, and each has a lock. Work on a small workflow is done on the event loop. Work on a
large one goes to a thread, under that lock. A change that may be short is first tried on the event loop with a budget
of steps, and is worked out again in a thread if it runs out of them.
"""

from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from functools import partial
from typing import Generic, TypeVar

from vulcan_events import workflow
from vulcan_events.envelope import Fact, Origin
from vulcan_events.log.aggregate_cache import AggregateCache, Slot
from vulcan_events.log.aggregates import Aggregates, Versioned
from vulcan_events.log.errors import Conflict, LogUnavailable, NotFound
from vulcan_events.log.events import EventLog
from vulcan_events.long_work import in_thread
from vulcan_events.workflow import Workflow, facts, pieces
from vulcan_events.workflow.draft import Draft, OutOfSteps
from vulcan_events.workflow.records import default_requirements
from vulcan_events.workflow.sizes import DEFAULT_BOUNDS, Bounds

T = TypeVar("T")
U = TypeVar("U")
_MAX_CACHED_TENANTS = 10_000
_MAX_IDS_TRIED = 1000
# Until `configure` is called, the cache has room for this many full workflows.
_DEFAULT_CACHED_WORKFLOWS = 3
# A step is about a microsecond.
STEPS_ON_THE_LOOP = 15_000


class Effort(Enum):
    """What the caller knows of its work, which decides whether that is tried on the event loop."""

    # All that can be long is announced to the draft, so it is tried there on a workflow of any size.
    ANNOUNCED = auto()
    # It may go through the whole workflow.
    BY_SIZE = auto()
    # It is long whatever the workflow's size, because its input is large.
    LONG = auto()

    def is_long(self, state: Workflow) -> bool:
        """Return whether the work must go straight to a thread."""
        return self is Effort.LONG or (self is Effort.BY_SIZE and state.is_large)


class Workflows:
    """The workflows of all tenants. It checks nobody's access."""

    def __init__(self, events: EventLog) -> None:
        self._events = events
        self._aggregates = Aggregates(events.stream, workflow.KIND)
        self._cache = AggregateCache(
            self._aggregates, weigh=lambda each: each.weight_in_memory, is_large=lambda each: each.is_large
        )
        self._tenants: dict[int, str] = {}
        self.configure(DEFAULT_BOUNDS, cache_bytes=_DEFAULT_CACHED_WORKFLOWS * DEFAULT_BOUNDS.max_bytes)

    def configure(self, bounds: Bounds, cache_bytes: int) -> None:
        """Set what one workflow may grow to, and what all the cached ones may weigh together."""
        self.bounds = bounds
        self._cache.max_weight = cache_bytes

    async def create(self, tenant: str, origin: Origin, header: facts.Header, at_least: int) -> int:
        """Create a workflow under the first free id from `at_least` on, and return that id.

        It starts with the default requirements, unless it is hidden: a definition then brings all of its records.
        """
        for workflow_id in range(at_least, at_least + _MAX_IDS_TRIED):
            put = {} if header.is_hidden else {"resource_requirements": [default_requirements(workflow_id)]}
            created = facts.Created(header=header, put=put)
            try:
                await self._aggregates.create(tenant, str(workflow_id), origin, created, in_any_tenant=True)
            except Conflict:
                continue
            return workflow_id
        raise LogUnavailable("too many workflows are being created at once")

    async def tenant_of(self, workflow_id: int) -> str:
        """Return the tenant that a workflow belongs to. Raises NotFound."""
        if workflow_id not in self._tenants:
            try:
                _, tenant = await self._events.locate(str(workflow_id), workflow.KIND.name)
            except NotFound:
                raise not_found(workflow_id) from None
            if len(self._tenants) >= _MAX_CACHED_TENANTS:
                self._tenants.clear()
            self._tenants[workflow_id] = tenant
        return self._tenants[workflow_id]

    async def get(self, tenant: str, workflow_id: int) -> Workflow:
        """Return the workflow for a quick look. It changes in place, so use it before the next await."""
        return _existing(await self._cache.get(tenant, str(workflow_id)))

    async def look(
        self, tenant: str, workflow_id: int, look: Callable[[Workflow], T], effort: Effort = Effort.BY_SIZE
    ) -> T:
        """Return what `look` makes of the workflow. That may have records, which never change, but no index."""
        async with self._cache.holding(tenant, str(workflow_id)) as state:
            work = partial(look, _existing(state))
            if effort.is_long(state):
                return await in_thread(tenant, work)
            return work()

    async def change(
        self,
        tenant: str,
        workflow_id: int,
        origin: Origin,
        fact_type: type[facts.Edited],
        work: Callable[[Draft], T],
        show: Callable[[Workflow, T], U],
        effort: Effort = Effort.BY_SIZE,
    ) -> U:
        """Record what `work` writes to a draft, and return what `show` makes of the workflow after that.

        `work` may be called several times. `show` is given its last result, and must not be much more work than it.
        """
        command = _Command(self._aggregates, origin, fact_type, work, self.bounds, effort)
        async with self._cache.changing(tenant, str(workflow_id), command.decide, command.record) as state:
            return await command.run(tenant, partial(show, state, command.result))

    async def delete(
        self, tenant: str, workflow_id: int, origin: Origin, check: Callable[[Workflow], object]
    ) -> Workflow:
        """Delete the workflow unless `check` raises, and return it without its records."""

        def decide(state: Workflow) -> Fact:
            check(_existing(state))
            return facts.Deleted()

        return await self._cache.execute(tenant, str(workflow_id), origin, decide)


class _Command(Generic[T]):
    """One change. It starts on the event loop where it may, and stays in threads once it has proved to be long."""

    # This is what the work returned when it was last called.
    result: T

    def __init__(
        self,
        aggregates: Aggregates[Workflow],
        origin: Origin,
        fact_type: type[facts.Edited],
        work: Callable[[Draft], T],
        bounds: Bounds,
        effort: Effort,
    ) -> None:
        self._aggregates = aggregates
        self._origin = origin
        self._fact_type = fact_type
        self._work = work
        self._bounds = bounds
        self._effort = effort

    async def run(self, tenant: str, work: Callable[[], U]) -> U:
        """Do a part of the change: in a thread if the change is long, and otherwise at once."""
        if self._effort is Effort.LONG:
            return await in_thread(tenant, work)
        return work()

    async def decide(self, state: Workflow) -> facts.Edited | None:
        """Work out the change, and return its fact, or None if nothing changes."""
        if not self._effort.is_long(_existing(state)):
            with suppress(OutOfSteps):
                return self._work_out(Draft(state, self._bounds, STEPS_ON_THE_LOOP))
        self._effort = Effort.LONG
        return await in_thread(state.tenant, partial(self._work_out, Draft(state, self._bounds)))

    async def record(self, slot: Slot[Workflow], known: Versioned[Workflow], change: facts.Edited) -> None:
        """Append the change, in pieces if it is large, and then apply it to the cached state. Raises Conflict."""
        state = known.state
        sequence = known.sequence
        unwritten = pieces.in_pieces(change)
        while True:
            fact = await self.run(state.tenant, partial(next, unwritten))
            sequence = await self._aggregates.write(state.tenant, str(state.id), self._origin, fact, sequence)
            if not isinstance(fact, facts.Staged):
                break
        # If applying fails, the half-changed state must not stay in the cache.
        slot.known = None
        await self.run(state.tenant, partial(state.apply, change))
        slot.known = Versioned(state, sequence)

    def _work_out(self, draft: Draft) -> facts.Edited | None:
        self.result = self._work(draft)
        return draft.fact(self._fact_type)


def its_result(_: Workflow, result: T) -> T:
    """Serve as the `show` of a change whose caller wants only what its work returned."""
    return result


def not_found(workflow_id: int) -> NotFound:
    return NotFound(f"Workflow {workflow_id} not found")


def _existing(state: Workflow) -> Workflow:
    if state.deleted:
        raise not_found(state.id)
    return state
