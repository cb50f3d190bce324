"""A program that has been planned and built, and needs nothing more but its machine."""

import asyncio
from dataclasses import dataclass

from vulcan.catalog.plans import Step
from vulcan.executor.attempts.step import Finished, OnOutput, run_step
from vulcan.executor.backends.pool import Pool
from vulcan.machine import Machine, MachineSpec
from vulcan.tasks import following
from vulcan_events.program import Limits


@dataclass(frozen=True)
class Launch:
    isolation: str
    spec: MachineSpec
    step: Step
    limits: Limits
    # A machine that has just run the same build's product. Without one, the program gets a fresh machine.
    reused: Machine | None = None

    async def run_judged(self, pool: Pool, on_output: OnOutput, stop: asyncio.Event) -> Finished:
        """Run it once under a fair clock, in a machine that nothing else uses. A timeout does not set `stop`."""
        async with following(stop) as own_stop, pool.machine(self.isolation, self.spec, stop) as machine:
            return await run_step(machine, self.step, self.limits, on_output, own_stop, fair_clock=True)
