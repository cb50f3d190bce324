"""The fair clock, on a machine that the host cannot look at."""

import asyncio
import errno

from vulcan.executor.attempts.clocks import FairClock
from vulcan.server.settings import Settings


class Unobservable:
    async def total_cpu_ms(self):
        return 0

    async def activity(self):
        raise OSError(errno.EMFILE, "Too many open files")


async def test_a_program_that_cannot_be_looked_at_is_still_stopped():
    stop = asyncio.Event()
    clock = FairClock(Settings().default_limits().with_wall_s(0.1), stop, Unobservable())
    await clock.start()
    await asyncio.wait_for(stop.wait(), 60)
    assert clock.ran_out == "time"
