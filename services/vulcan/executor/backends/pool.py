"""The warm pool: machines that are started ahead of demand, for every backend.

Machines of the same isolation and spec are interchangeable, and wait on one *shelf*. Each shelf counts the recent
requests for its kind, and `machine/demand.py` turns those counts and the pool's budget of memory into a target for each
shelf. `_rebalance` moves every shelf towards its target, by starting one machine at a time or by destroying spare ones.
It runs shortly after each request, after each start, and now and then as demand fades.

A machine serves one program and is then destroyed. Both destroying it and starting its replacement are put off for a
moment, so that they do not take a core from the program's answer.

There is one exception. A machine whose standby has stayed, as WebAssembly's can, is *reusable* for a few seconds, but
only for the same program of the same tenant.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from vulcan.executor.backends.base import Backend
from vulcan.executor.node.tools import SetupFailed
from vulcan.machine import GuestError, Machine, MachineLost, MachineSpec
from vulcan.machine.demand import MAX_KINDS, Demand, allocate
from vulcan.server.binaries import Missing
from vulcan.tasks import Tasks, unless_stopped
from vulcan.telemetry import metrics

# A kind of machine is an isolation and a spec.
Key = tuple[str, MachineSpec]

_REVIEW_S = 30
_DISPOSAL_DELAY_S = 0.1
# Starting a machine takes a core for longer than a short program does. So a replacement waits until just after the
# program's end, when its answer has left, but no longer than a little while after the request.
_RESTOCK_AFTER_END_S = 0.008
_RESTOCK_AFTER_REQUEST_S = 0.05
# For this long after a miss, requests are taken to be outrunning the pool.
_OUTRUN_S = 0.1
_REUSABLE_S = 2
_MAX_REUSABLE = 16
_MAX_RUNS_OF_A_MACHINE = 10_000

logger = logging.getLogger(__name__)
_requests = metrics.counter("vulcan_pool_requests", "Machines asked of the warm pool.", "isolation", "result")
_warm = metrics.gauge("vulcan_pool_warm_machines", "Machines waiting in the warm pool.", "isolation")


@dataclass
class _Shelf:
    """The waiting machines of one kind, oldest first, and the demand for them."""

    demand: Demand = field(default_factory=Demand)
    machines: deque[Machine] = field(default_factory=deque)
    is_starting: bool = False


class _Reuse(NamedTuple):
    """The terms on which a machine may be used again."""

    key: Key
    program: str
    until: float


class Pool:
    def __init__(self, backends: Mapping[str, Backend], budget_mb: int, *, has_metrics: bool = True) -> None:
        self.budget_mb = budget_mb
        self._backends = backends
        self._has_metrics = has_metrics
        self._shelves: dict[Key, _Shelf] = {}
        # These machines have served their programs, and wait to be destroyed.
        self._used: list[Machine] = []
        # The oldest comes first.
        self._reusable: dict[Machine, _Reuse] = {}
        self._sweep_timer: asyncio.TimerHandle | None = None
        self._starts = Tasks()
        self._disposals = Tasks()
        self._missed_at = 0.0
        self._closed = False
        # This counts the times that the warm machines were discarded.
        self._generation = 0

    def expect(self, isolation: str, spec: MachineSpec) -> None:
        """Count a request, so that a machine is ready for the next one."""
        key = (isolation, spec)
        shelf = self._shelves.get(key)
        if shelf is None and len(self._shelves) < MAX_KINDS:
            shelf = _Shelf()
            self._shelves[key] = shelf
        if shelf:
            shelf.demand.add(time.monotonic())
        # An empty shelf is restocked at once.
        delay_s = _RESTOCK_AFTER_REQUEST_S if shelf and shelf.machines else 0
        asyncio.get_running_loop().call_later(delay_s, self._rebalance)

    @asynccontextmanager
    async def machine(
        self, isolation: str, spec: MachineSpec, stop: asyncio.Event, reused: Machine | None = None
    ) -> AsyncIterator[Machine]:
        """Lend a fresh machine, or the one given as `reused`, and destroy it afterwards.

        If none is waiting, one is started, unless `stop` is set first.
        """
        if reused:
            self._count(isolation, "kept")
            machine = reused
        elif warm := self._take((isolation, spec)):
            self._count(isolation, "hit")
            machine = warm
        else:
            self._count(isolation, "miss")
            self._missed_at = time.monotonic()
            machine = await unless_stopped(stop, self._backends[isolation].start(replace(spec, hurried=True)))
        try:
            if not reused:
                self.expect(isolation, spec)
            yield machine
        except BaseException:
            self._dispose_of(machine)
            raise
        # Its processes have ended, and its result is more urgent than its remains.
        self._used.append(machine)
        self._sweep_soon()
        if not reused:
            asyncio.get_running_loop().call_later(_RESTOCK_AFTER_END_S, self._rebalance)

    def offer_for_reuse(self, key: Key, program: str, machine: Machine) -> None:
        """Spare a machine for a moment, in case the same program comes again. `program` must name its tenant too.

        Call this straight after the machine's use, with no `await` in between.
        """
        if self.budget_mb and machine.runs < _MAX_RUNS_OF_A_MACHINE:
            self._used.remove(machine)
            self._reusable[machine] = _Reuse(key, program, until=time.monotonic() + _REUSABLE_S)

    def take_reusable(self, key: Key, program: str) -> Machine | None:
        """Return the latest machine that was spared for this program, if there is one. Pass it on to `machine`."""
        for machine, reuse in reversed(self._reusable.items()):
            if reuse.program == program and reuse.key == key and machine.alive:
                del self._reusable[machine]
                return machine
        return None

    def waiting(self, key: Key) -> list[Machine]:
        """Return the warm machines of one kind, in the order in which they will be handed out."""
        shelf = self._shelves.get(key)
        return list(shelf.machines) if shelf else []

    def discard_waiting(self) -> None:
        """Replace the warm machines, because new ones would differ from them."""
        self._generation += 1
        for key in self._shelves:
            while stale := self._take(key):
                self._dispose_of(stale)
        self._rebalance()

    async def review(self) -> None:
        """Shrink the shelves as their demand fades. This runs until it is cancelled."""
        while True:
            await asyncio.sleep(_REVIEW_S)
            self._rebalance()

    async def close(self) -> None:
        """Destroy every machine that is not lent out."""
        self._closed = True
        await self._starts.cancel()
        self._rebalance()
        await self._disposals.wait()

    def _count(self, isolation: str, result: str) -> None:
        if self._has_metrics:
            _requests.labels(isolation, result).inc()

    def _take(self, key: Key) -> Machine | None:
        """Remove and return the oldest machine on a shelf that is still alive."""
        isolation, _ = key
        shelf = self._shelves.get(key)
        while shelf and shelf.machines:
            machine = shelf.machines.popleft()
            _warm.labels(isolation).dec()
            if machine.alive:
                return machine
            self._dispose_of(machine)
        return None

    def _dispose_of(self, machine: Machine) -> None:
        self._disposals.spawn(machine.destroy())

    def _sweep_soon(self) -> None:
        if self._sweep_timer is None:
            self._sweep_timer = asyncio.get_running_loop().call_later(_DISPOSAL_DELAY_S, self._sweep)

    def _sweep(self) -> None:
        self._sweep_timer = None
        self._dispose_of_used()
        if self._reusable:
            self._sweep_soon()

    def _dispose_of_used(self) -> None:
        """Destroy the used machines, and the reusable ones that are too old or too many."""
        for machine, reuse in list(self._reusable.items()):
            if self._closed or reuse.until < time.monotonic() or len(self._reusable) > _MAX_REUSABLE:
                del self._reusable[machine]
                self._used.append(machine)
        while self._used:
            self._dispose_of(self._used.pop())

    def _rebalance(self) -> None:
        self._dispose_of_used()
        now = time.monotonic()
        wanted: dict[Key, tuple[float, int]] = {}
        for key, shelf in self._shelves.items():
            isolation, spec = key
            wanted[key] = (shelf.demand.now(now), self._backends[isolation].idle_mb(spec))
        budget_mb = 0 if self._closed else self.budget_mb
        is_full = len(self._shelves) >= MAX_KINDS
        for key, target in allocate(wanted, budget_mb).items():
            shelf = self._shelves[key]
            self._move_towards(key, shelf, target)
            # A shelf that has earned no machine goes on counting demand, unless another kind needs its place.
            demand, _ = wanted[key]
            if target == 0 and not shelf.is_starting and (demand == 0 or is_full):
                del self._shelves[key]

    def _move_towards(self, key: Key, shelf: _Shelf, target: int) -> None:
        while len(shelf.machines) > target:
            if spare := self._take(key):
                self._dispose_of(spare)
        if len(shelf.machines) < target and not shelf.is_starting:
            shelf.is_starting = True
            self._starts.spawn(self._stock(key, shelf))

    async def _stock(self, key: Key, shelf: _Shelf) -> None:
        """Start one machine and put it on its shelf."""
        isolation, spec = key
        is_outrun = time.monotonic() - self._missed_at < _OUTRUN_S
        generation = self._generation
        try:
            machine = await self._backends[isolation].start(replace(spec, hurried=is_outrun))
            if generation == self._generation:
                shelf.machines.append(machine)
                _warm.labels(isolation).inc()
            else:
                self._dispose_of(machine)
        except (MachineLost, GuestError, SetupFailed, Missing) as error:
            logger.warning("cannot warm a machine", extra={"isolation": isolation, "error": str(error)})
            # What it needs may be gone for good. The next request makes it try again.
            shelf.demand = Demand()
        finally:
            shelf.is_starting = False
        self._rebalance()
