"""Aggregates with long histories, kept in memory so that each use reads only what is new."""

import asyncio
import random
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic

from vulcan_events.aggregate import State
from vulcan_events.envelope import Fact, Origin
from vulcan_events.log.errors import Conflict, LogUnavailable
from vulcan_events.log.events import Aggregates, Versioned

# Many workers may be claiming from one workflow through several nodes.
_MAX_CONFLICTS = 200
_MAX_KEPT = 2000


@dataclass
class _Slot(Generic[State]):
    known: Versioned[State] | None = None
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class Kept(Generic[State]):
    """A state may change in place, so use it before the next await."""

    def __init__(
        self,
        aggregates: Aggregates[State],
        *,
        weigh: Callable[[State], int] = lambda _: 0,
        max_weight: int = 0,
        split: Callable[[Fact], list[Fact]] = lambda fact: [fact],
    ) -> None:
        self._aggregates = aggregates
        self._weigh = weigh
        self._max_weight = max_weight
        self._split = split
        self._slots: OrderedDict[tuple[str, str], _Slot[State]] = OrderedDict()

    async def get(self, tenant: str, aggregate: str) -> State:
        """As of every write acknowledged so far."""
        slot = self._slot(tenant, aggregate)
        async with slot.turn:
            return (await self._refresh(slot, tenant, aggregate)).state

    async def execute(
        self, tenant: str, aggregate: str, origin: Origin, decide: Callable[[State], Fact | None]
    ) -> State:
        """Decides on what is kept. The append shows whether that was current; a refusal is checked by a read."""
        slot = self._slot(tenant, aggregate)
        async with slot.turn:
            known, is_current = slot.known, False
            for conflicts in range(_MAX_CONFLICTS):
                if known is None:
                    known, is_current = await self._refresh(slot, tenant, aggregate), True
                try:
                    fact = decide(known.state)
                except Exception:
                    if is_current:
                        raise
                    fact = None
                if fact is None and is_current:
                    return known.state
                try:
                    for piece in self._split(fact) if fact else ():
                        known = slot.known = await self._aggregates.append(tenant, aggregate, origin, piece, known)
                    if fact:
                        return known.state
                except Conflict:
                    await asyncio.sleep(random.random() * min(conflicts, 10) / 1000)
                known = None
        raise LogUnavailable("it is being changed by too many commands at once")

    async def _refresh(self, slot: _Slot[State], tenant: str, aggregate: str) -> Versioned[State]:
        if slot.known:
            slot.known = await self._aggregates.refresh(tenant, aggregate, slot.known)
        else:
            slot.known = await self._aggregates.load(tenant, aggregate)
            self._lighten()
        return slot.known

    def _slot(self, tenant: str, aggregate: str) -> _Slot[State]:
        slot = self._slots.setdefault((tenant, aggregate), _Slot())
        self._slots.move_to_end((tenant, aggregate))
        if len(self._slots) > _MAX_KEPT:
            self._slots.popitem(last=False)
        return slot

    def _lighten(self) -> None:
        weights = (
            [self._weigh(slot.known.state) if slot.known else 0 for slot in self._slots.values()]
            if self._max_weight
            else []
        )
        total = sum(weights)
        for weight in weights[:-1]:
            if total <= self._max_weight:
                return
            self._slots.popitem(last=False)
            total -= weight
