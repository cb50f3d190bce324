"""Caches aggregates with long histories in memory, so that each use reads only the events that are new.

Each aggregate has a lock, which is held while it is read from the log, decided on or changed. Only the holder of that
lock may hand the state to a thread. So a state that changes in place is safe to use inside `holding` and `changing`,
and after `get` or `execute` until the caller's next await.

A command first decides on the cached state without reading the log, since its conditional append shows whether that
state was current. If it refuses, or has nothing to append, a read shows that instead.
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
from vulcan_events.log.aggregates import Aggregates, Versioned
from vulcan_events.log.errors import Conflict, LogUnavailable
from vulcan_events.long_work import in_thread, paced

F = TypeVar("F", bound=Fact)
# Many workers may be claiming from one workflow through several nodes.
_MAX_TRIES = 200
# The random pause after a conflict may be a millisecond longer with each try, up to this.
_MAX_PAUSE_MS = 10
_MAX_CACHED = 2000
# A larger event than this is not folded on the event loop.
_SMALL_EVENT_BYTES = 8 << 10


@dataclass
class Slot(Generic[State]):
    """The place of one aggregate in the cache."""

    tenant: str
    aggregate: str
    # This is None until the aggregate has been read, and while its state is being changed in place.
    known: Versioned[State] | None = None
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    # This counts the callers that hold the lock or wait for it. A slot with any is never evicted.
    users: int = 0
    weight: int = 0


class AggregateCache(Generic[State]):
    """The states of the aggregates of one kind that were used most recently."""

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

        async def decide_at_once(state: State) -> Fact | None:
            return decide(state)

        async def record(slot: Slot[State], known: Versioned[State], fact: Fact) -> None:
            slot.known = await self._aggregates.append(tenant, aggregate, origin, fact, known)

        async with self.changing(tenant, aggregate, decide_at_once, record) as state:
            return state

    @asynccontextmanager
    async def holding(self, tenant: str, aggregate: str) -> AsyncIterator[State]:
        """Yield the current state, which nothing changes until the block ends."""
        async with self._locked(tenant, aggregate) as slot:
            known = await self._refresh(slot)
            yield known.state

    @asynccontextmanager
    async def changing(
        self,
        tenant: str,
        aggregate: str,
        decide: Callable[[State], Awaitable[F | None]],
        record: Callable[[Slot[State], Versioned[State], F], Awaitable[None]],
    ) -> AsyncIterator[State]:
        """Decide, record, and yield the state after that, which nothing changes until the block ends.

        `record` appends the fact and leaves the new state in the slot, or raises Conflict.
        """
        async with self._locked(tenant, aggregate) as slot:
            await self._change(slot, decide, record)
            assert slot.known is not None
            yield slot.known.state

    async def _change(
        self,
        slot: Slot[State],
        decide: Callable[[State], Awaitable[F | None]],
        record: Callable[[Slot[State], Versioned[State], F], Awaitable[None]],
    ) -> None:
        """Decide until a decision has been recorded, or has proved to be made on the current state."""
        for tries in range(_MAX_TRIES):
            if tries == 0 and slot.known is not None:
                known = slot.known
                may_be_stale = True
            else:
                known = await self._refresh(slot)
                may_be_stale = False
            try:
                fact = await decide(known.state)
            except Exception:
                if may_be_stale and await self._has_moved(slot, known):
                    continue
                raise
            if fact is None:
                if may_be_stale and await self._has_moved(slot, known):
                    continue
                return
            try:
                await record(slot, known, fact)
                return
            except Conflict:
                await asyncio.sleep(random.random() * min(tries, _MAX_PAUSE_MS) / 1000)
        raise LogUnavailable("it is being changed by too many commands at once")

    async def _has_moved(self, slot: Slot[State], known: Versioned[State]) -> bool:
        """Return whether the log has events of the aggregate that came after `known`."""
        current = await self._refresh(slot)
        return current.sequence != known.sequence

    async def _refresh(self, slot: Slot[State]) -> Versioned[State]:
        """Fold the aggregate's new events into its slot, and return the result. Raises NotFound."""
        after = slot.known.sequence if slot.known else 0
        async with aclosing(self._aggregates.batches(slot.tenant, slot.aggregate, after)) as batches:
            async for batch in batches:
                state = slot.known.state if slot.known else None
                # If folding fails, the half-changed state must not stay in the cache.
                slot.known = None
                state = await self._fold(slot.tenant, state, batch.events)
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
    async def _locked(self, tenant: str, aggregate: str) -> AsyncIterator[Slot[State]]:
        """Yield an aggregate's slot under its lock."""
        key = (tenant, aggregate)
        if key not in self._slots:
            self._slots[key] = Slot(tenant, aggregate)
        self._slots.move_to_end(key)
        slot = self._slots[key]
        slot.users += 1
        try:
            async with slot.lock:
                try:
                    yield slot
                finally:
                    self._reweigh(slot)
        finally:
            slot.users -= 1

    def _reweigh(self, slot: Slot[State]) -> None:
        """Note the slot's weight, and evict the states that were used longest ago until the rest fit."""
        weight = self._weigh(slot.known.state) if slot.known else 0
        self.weight += weight - slot.weight
        slot.weight = weight
        while self.weight > self.max_weight or len(self._slots) > _MAX_CACHED:
            idle_key = next((key for key, each in self._slots.items() if not each.users), None)
            if idle_key is None:
                return
            self.weight -= self._slots.pop(idle_key).weight
