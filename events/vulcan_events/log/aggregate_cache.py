"""Aggregates with long histories, kept in memory so that each use reads only what is new.

Each has a lock, which is held while it is read from the log, decided on or changed. Only the holder of that lock may
hand the state to a thread. So a state that changes in place is safe to use inside `holding` and `changing`, and after
`get` or `execute` until the caller's next await.
"""

import asyncio
import random
from collections import OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

from vulcan_events.aggregate import State
from vulcan_events.envelope import Fact, Origin, Recorded
from vulcan_events.log.errors import Conflict, LogUnavailable
from vulcan_events.log.events import Aggregates, Versioned
from vulcan_events.long_work import in_thread, paced

F = TypeVar("F", bound=Fact)
# Many workers may be claiming from one workflow through several nodes.
_MAX_CONFLICTS = 200
_MAX_KEPT = 2000
# A larger event than this is not folded on the event loop.
_SMALL_EVENT_BYTES = 8 << 10


@dataclass
class Slot(Generic[State]):
    known: Versioned[State] | None = None
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    # How many callers hold the lock or wait for it.
    users: int = 0
    weight: int = 0


class AggregateCache(Generic[State]):
    def __init__(
        self,
        aggregates: Aggregates[State],
        *,
        weigh: Callable[[State], int] = lambda _: 0,
        max_weight: int = 0,
        is_large: Callable[[State], bool] = lambda _: False,
    ) -> None:
        """`is_large` tells the states for which even one event may be too much work for the event loop."""
        self._aggregates = aggregates
        self._weigh = weigh
        self._is_large = is_large
        self._slots: OrderedDict[tuple[str, str], Slot[State]] = OrderedDict()
        self.max_weight = max_weight
        self.weight = 0

    async def get(self, tenant: str, aggregate: str) -> State:
        """Return the state as of every write acknowledged so far."""
        async with self.holding(tenant, aggregate) as state:
            return state

    async def execute(
        self, tenant: str, aggregate: str, origin: Origin, decide: Callable[[State], Fact | None]
    ) -> State:
        """Append what `decide` says, and return the state after it. It runs on the event loop, so it must be quick."""

        async def decided(state: State) -> Fact | None:
            return decide(state)

        async def record(slot: Slot[State], known: Versioned[State], fact: Fact) -> None:
            slot.known = await self._aggregates.append(tenant, aggregate, origin, fact, known)

        async with self.changing(tenant, aggregate, decided, record) as state:
            return state

    @asynccontextmanager
    async def holding(self, tenant: str, aggregate: str) -> AsyncIterator[State]:
        """Yield the current state, which nothing changes until the block ends."""
        async with self._turn(tenant, aggregate) as slot:
            yield (await self._refresh(slot, tenant, aggregate)).state

    @asynccontextmanager
    async def changing(
        self,
        tenant: str,
        aggregate: str,
        decide: Callable[[State], Awaitable[F | None]],
        record: Callable[[Slot[State], Versioned[State], F], Awaitable[None]],
    ) -> AsyncIterator[State]:
        """Decide, record, and yield the state after that, which nothing changes until the block ends.

        It decides on what is kept. The append shows whether that was current, and a refusal is checked by a read.
        `record` appends the fact and leaves the new state in the slot, or raises Conflict.
        """
        async with self._turn(tenant, aggregate) as slot:
            must_read = slot.known is None
            for conflicts in range(_MAX_CONFLICTS):
                known = await self._refresh(slot, tenant, aggregate) if must_read or not slot.known else slot.known
                try:
                    fact = await decide(known.state)
                except Exception:
                    if must_read or not await self._has_moved(slot, tenant, aggregate, known):
                        raise
                    must_read = True
                    continue
                if fact is None:
                    if must_read or not await self._has_moved(slot, tenant, aggregate, known):
                        break
                else:
                    try:
                        await record(slot, known, fact)
                        break
                    except Conflict:
                        await asyncio.sleep(random.random() * min(conflicts, 10) / 1000)
                must_read = True
            else:
                raise LogUnavailable("it is being changed by too many commands at once")
            yield (slot.known or known).state

    async def _has_moved(self, slot: Slot[State], tenant: str, aggregate: str, known: Versioned[State]) -> bool:
        return (await self._refresh(slot, tenant, aggregate)).sequence != known.sequence

    async def _refresh(self, slot: Slot[State], tenant: str, aggregate: str) -> Versioned[State]:
        after = slot.known.sequence if slot.known else 0
        async with aclosing(self._aggregates.batches(tenant, aggregate, after)) as batches:
            async for batch in batches:
                state = slot.known.state if slot.known else None
                # A state that was left half changed must be read afresh.
                slot.known = None
                state = await self._fold(tenant, state, batch.events)
                if state is not None:
                    slot.known = Versioned(state, batch.last_sequence)
                    self._reweigh(slot)
        if slot.known is None:
            raise self._aggregates.not_found()
        return slot.known

    async def _fold(self, tenant: str, state: State | None, events: list[Recorded]) -> State | None:
        """Fold on the event loop, in turns, up to the first event that may be long. The rest go to a thread."""
        async for position, recorded in paced(enumerate(events)):
            if len(recorded.event.data) > _SMALL_EVENT_BYTES or (state is not None and self._is_large(state)):
                return await in_thread(tenant, partial(self._aggregates.fold, state, events[position:]))
            state = self._aggregates.fold(state, [recorded])
        return state

    @asynccontextmanager
    async def _turn(self, tenant: str, aggregate: str) -> AsyncIterator[Slot[State]]:
        slot = self._slots.setdefault((tenant, aggregate), Slot())
        self._slots.move_to_end((tenant, aggregate))
        slot.users += 1
        try:
            async with slot.turn:
                try:
                    yield slot
                finally:
                    self._reweigh(slot)
        finally:
            slot.users -= 1

    def _reweigh(self, slot: Slot[State]) -> None:
        """Note the slot's weight, and forget the states that were used longest ago until the rest fit."""
        weight = self._weigh(slot.known.state) if slot.known else 0
        self.weight += weight - slot.weight
        slot.weight = weight
        while self.weight > self.max_weight or len(self._slots) > _MAX_KEPT:
            idle = next((name for name, each in self._slots.items() if not each.users), None)
            if idle is None:
                return
            self.weight -= self._slots.pop(idle).weight
