"""Machines started ahead of demand, for every backend. Each serves one program."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from msgspec.structs import replace

from vulcan.executor.backends.base import Backend
from vulcan.executor.node.tools import SetupFailed
from vulcan.machine import Machine, MachineSpec
from vulcan.machine.demand import MAX_KINDS, Demand, allocate
from vulcan.machine.link import GuestError, MachineLost
from vulcan.server.binaries import Missing
from vulcan.tasks import Tasks, unless_stopped
from vulcan.telemetry import metrics

Key = tuple[str, MachineSpec]

_REVIEW_S = 30
_DISPOSAL_DELAY_S = 0.1
# A replacement waits until a short program's answer has left, since starting it takes a core for longer than that.
_RESTOCK_AFTER_S, _RESTOCK_BY_S = 0.008, 0.05
# For this long after a miss, requests are taken to be outrunning the pool.
_OUTRUN_S = 0.1
_KEPT_S, _MAX_KEPT, _MAX_RUNS = 2, 16, 10_000

logger = logging.getLogger(__name__)
_requests = metrics.counter("vulcan_pool_requests", "Machines asked of the warm pool.", "isolation", "result")
_warm = metrics.gauge("vulcan_pool_warm_machines", "Machines waiting in the warm pool.", "isolation")


@dataclass
class _Shelf:
    demand: Demand = field(default_factory=Demand)
    machines: deque[Machine] = field(default_factory=deque)
    starting: bool = False


class Pool:
    def __init__(self, backends: Mapping[str, Backend], budget_mb: int) -> None:
        self._backends = backends
        self._budget_mb = budget_mb
        self._shelves: dict[Key, _Shelf] = {}
        self._spent: list[Machine] = []
        # Oldest first, each with what it ran and until when it waits for that again.
        self._kept: dict[Machine, tuple[Key, str, float]] = {}
        self._sweep: asyncio.TimerHandle | None = None
        self._starts = Tasks()
        self._disposals = Tasks()
        self._missed_at = 0.0
        self._closed = False

    def expect(self, isolation: str, spec: MachineSpec) -> None:
        """Count a request, so that a machine is ready for the next one."""
        if (isolation, spec) in self._shelves or len(self._shelves) < MAX_KINDS:
            self._shelves.setdefault((isolation, spec), _Shelf()).demand.add(time.monotonic())
        asyncio.get_running_loop().call_later(_RESTOCK_BY_S if self.waiting((isolation, spec)) else 0, self._rebalance)

    @asynccontextmanager
    async def machine(
        self, isolation: str, spec: MachineSpec, stop: asyncio.Event, kept: Machine | None = None
    ) -> AsyncIterator[Machine]:
        """A fresh machine, or the kept one. It is destroyed afterwards."""
        machine = kept or self._take((isolation, spec))
        _requests.labels(isolation, "kept" if kept else "hit" if machine else "miss").inc()
        if machine is None:
            self._missed_at = time.monotonic()
            machine = await unless_stopped(stop, self._backends[isolation].start(replace(spec, hurried=True)))
        try:
            if not kept:
                self.expect(isolation, spec)
            yield machine
        except BaseException:
            self._disposals.spawn(machine.destroy())
            raise
        # Its processes have ended, and its result is more urgent than its remains.
        self._spent.append(machine)
        self._sweep_soon()
        if not kept:
            asyncio.get_running_loop().call_later(_RESTOCK_AFTER_S, self._rebalance)

    def keep(self, key: Key, program: str, machine: Machine) -> None:
        """Spare a machine that has just been used, for a moment. `program` names its tenant too."""
        if self._budget_mb and machine.runs < _MAX_RUNS:
            self._spent.remove(machine)
            self._kept[machine] = key, program, time.monotonic() + _KEPT_S

    def take_kept(self, key: Key, program: str) -> Machine | None:
        for machine, (its_key, its_program, _) in reversed(self._kept.items()):
            if its_program == program and its_key == key and machine.alive:
                del self._kept[machine]
                return machine
        return None

    def waiting(self, key: Key) -> list[Machine]:
        """In the order in which they will be handed out."""
        return list(self._shelves[key].machines) if key in self._shelves else []

    async def review(self) -> None:
        """Follow demand as it fades, for ever."""
        while True:
            await asyncio.sleep(_REVIEW_S)
            self._rebalance()

    async def close(self) -> None:
        self._closed = True
        await self._starts.cancel()
        self._rebalance()
        await self._disposals.wait()

    def _take(self, key: Key) -> Machine | None:
        shelf = self._shelves.get(key)
        while shelf and shelf.machines:
            machine = shelf.machines.popleft()
            _warm.labels(key[0]).dec()
            if machine.alive:
                return machine
            self._disposals.spawn(machine.destroy())
        return None

    def _sweep_soon(self) -> None:
        def sweep() -> None:
            self._sweep = None
            self._dispose_of_spent()
            if self._kept:
                self._sweep_soon()

        self._sweep = self._sweep or asyncio.get_running_loop().call_later(_DISPOSAL_DELAY_S, sweep)

    def _dispose_of_spent(self) -> None:
        for machine, (_, _, until) in list(self._kept.items()):
            if self._closed or until < time.monotonic() or len(self._kept) > _MAX_KEPT:
                del self._kept[machine]
                self._spent.append(machine)
        while self._spent:
            self._disposals.spawn(self._spent.pop().destroy())

    def _rebalance(self) -> None:
        self._dispose_of_spent()
        now = time.monotonic()
        wanted = {
            key: (shelf.demand.now(now), self._backends[key[0]].idle_mb(key[1])) for key, shelf in self._shelves.items()
        }
        for key, target in allocate(wanted, 0 if self._closed else self._budget_mb).items():
            shelf = self._shelves[key]
            while len(shelf.machines) > target and (machine := self._take(key)):
                self._disposals.spawn(machine.destroy())
            if len(shelf.machines) < target and not shelf.starting:
                shelf.starting = True
                self._starts.spawn(self._stock(key, shelf))
            elif not target and not shelf.starting and (not wanted[key][0] or len(wanted) >= MAX_KINDS):
                del self._shelves[key]

    async def _stock(self, key: Key, shelf: _Shelf) -> None:
        spec = replace(key[1], hurried=time.monotonic() - self._missed_at < _OUTRUN_S)
        try:
            shelf.machines.append(await self._backends[key[0]].start(spec))
            _warm.labels(key[0]).inc()
        except (MachineLost, GuestError, SetupFailed, Missing) as error:
            logger.warning("cannot warm a machine", extra={"isolation": key[0], "error": str(error)})
            # What it needs may be gone for good. The next request makes it try again.
            shelf.demand = Demand()
        finally:
            shelf.starting = False
        self._rebalance()
