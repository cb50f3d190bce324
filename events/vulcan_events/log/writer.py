"""Commands on one aggregate from a process that holds it, and so usually knows its latest state."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Generic

from ulid import ULID

from vulcan_events.aggregate import State
from vulcan_events.envelope import Fact, Origin
from vulcan_events.log.errors import persistently
from vulcan_events.log.events import Aggregates, Versioned


class Writer(Generic[State]):
    def __init__(self, aggregates: Aggregates[State], tenant: str, aggregate: str, known: Versioned[State]) -> None:
        self._aggregates = aggregates
        self._name = tenant, aggregate
        self._turn = asyncio.Lock()
        self.known = known

    @property
    def state(self) -> State:
        return self.known.state

    async def record(
        self, origin: Origin, decide: Callable[[State], Fact | None], command_id: str | None = None
    ) -> State:
        async with self._turn:
            self.known = await self._aggregates.execute(
                *self._name, origin, decide, known=self.known, command_id=command_id
            )
        return self.state

    async def insist(self, origin: Origin, decide: Callable[[State], Fact | None]) -> State:
        """`record`, for as long as the log is away."""
        return await persistently(partial(self.record, origin, decide, str(ULID())))

    async def look(self) -> State:
        """The latest state. It is not kept, or `insist` could miss that its own write has landed."""
        return (await persistently(partial(self._aggregates.refresh, *self._name, self.known))).state
