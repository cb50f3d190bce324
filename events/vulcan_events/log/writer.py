"""Commands on one aggregate from the process that runs it, which therefore usually knows its latest state."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Generic

from ulid import ULID

from vulcan_events.aggregate import State
from vulcan_events.envelope import Fact, Origin
from vulcan_events.log.aggregates import Aggregates, Versioned
from vulcan_events.log.errors import persistently


class Writer(Generic[State]):
    """A handle that runs one aggregate's commands in turn, each from the state that the one before it left."""

    def __init__(self, aggregates: Aggregates[State], tenant: str, aggregate: str, known: Versioned[State]) -> None:
        self._aggregates = aggregates
        self._tenant = tenant
        self._aggregate = aggregate
        self._turn = asyncio.Lock()
        self.known = known

    @property
    def state(self) -> State:
        """The state after this writer's latest command. Other writers may have changed the aggregate since."""
        return self.known.state

    async def record(
        self, origin: Origin, decide: Callable[[State], Fact | None], command_id: str | None = None
    ) -> State:
        """Append the fact that `decide` returns, as `Aggregates.execute` does, and return the state after it."""
        async with self._turn:
            self.known = await self._aggregates.execute(
                self._tenant, self._aggregate, origin, decide, known=self.known, command_id=command_id
            )
        return self.state

    async def insist(self, origin: Origin, decide: Callable[[State], Fact | None]) -> State:
        """Do as `record` does, but keep trying for as long as the log is away. The fact is appended at most once."""
        return await persistently(partial(self.record, origin, decide, command_id=str(ULID())))

    async def look(self) -> State:
        """Return the latest state from the log, and keep trying for as long as the log is away.

        This leaves `known` as it is. Otherwise `insist` could miss the event which shows that its own write has landed.
        """
        latest = await persistently(partial(self._aggregates.refresh, self._tenant, self._aggregate, self.known))
        return latest.state
