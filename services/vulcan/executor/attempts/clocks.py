"""The two ways to hold a command to its limits on time. Either sets an event when the time is up.

`WallClock` simply waits, so on a busy host a program gets less done within its limit. `FairClock` is for builds and for
judged programs. It can limit their CPU time, and does not count the time in which they wait for a core.
"""

import asyncio
import time
from typing import Literal

from vulcan.machine import Activity, Machine
from vulcan_events.program import Limits

# A fair clock looks at its machine about this many times within the wall limit, but within the bounds that follow.
_LOOKS_PER_LIMIT = 25
_SHORTEST_INTERVAL_S = 0.02
_LONGEST_INTERVAL_S = 0.25
# As a limit comes near it looks sooner, but not sooner than this.
_LAST_INTERVAL_S = 0.005
# A program can seem to wait for the host without end, as the parent of a vfork does. So there is a real deadline too.
_DEADLINE_FACTOR = 10
_DEADLINE_MARGIN_S = 60


class WallClock:
    """A clock that runs as real time does."""

    def __init__(self, limits: Limits, stop: asyncio.Event) -> None:
        self._limits = limits
        self._stop = stop
        self._started_at = time.monotonic()
        self._watcher: asyncio.TimerHandle | asyncio.Task[None] | None = None
        # The limit at which it has stopped the command, if it has.
        self.ran_out: Literal["time", "cpu_time"] | None = None

    async def start(self) -> None:
        self._started_at = time.monotonic()
        self._watcher = asyncio.get_running_loop().call_later(self._limits.wall_s, self._run_out, "time")

    def cancel(self) -> None:
        if self._watcher:
            self._watcher.cancel()

    def elapsed_s(self) -> float:
        """Return the real time since the start."""
        return time.monotonic() - self._started_at

    async def settle_cpu_ms(self, measured_ms: int) -> int:
        """Return the CPU time of the command that has ended, given what its machine has measured."""
        return measured_ms

    def _run_out(self, limit: Literal["time", "cpu_time"]) -> None:
        self.ran_out = limit
        self._stop.set()


class FairClock(WallClock):
    """A clock that counts the time in which a program computes or sleeps, as if it had the host to itself.

    It looks at the machine at intervals. If a thread is busy then, only the CPU time since the last look counts, and
    otherwise the whole interval does.
    """

    def __init__(self, limits: Limits, stop: asyncio.Event, machine: Machine) -> None:
        super().__init__(limits, stop)
        self._machine = machine
        self._interval_s = min(max(limits.wall_s / _LOOKS_PER_LIMIT, _SHORTEST_INTERVAL_S), _LONGEST_INTERVAL_S)
        self._cpu_ms_at_start = 0

    async def start(self) -> None:
        self._cpu_ms_at_start = await self._machine.total_cpu_ms()
        self._started_at = time.monotonic()
        self._watcher = asyncio.create_task(self._watch())

    async def settle_cpu_ms(self, measured_ms: int) -> int:
        """Return the CPU time as the host has seen it. The agent's figure would include the standby's start."""
        cpu_ms = max(0, await self._machine.total_cpu_ms() - self._cpu_ms_at_start)
        if self._is_over_cpu_limit(cpu_ms):
            self.ran_out = "cpu_time"
        return cpu_ms

    async def _watch(self) -> None:
        wall_s = self._limits.wall_s
        counted_s = 0.0
        cpu_ms = 0
        looked_at = self._started_at
        while counted_s < wall_s and self.elapsed_s() < wall_s * _DEADLINE_FACTOR + _DEADLINE_MARGIN_S:
            await asyncio.sleep(self._pause_s(counted_s, cpu_ms))
            try:
                activity = await self._machine.activity()
            except OSError:
                # The host may be out of descriptors. The clock must go on, or nothing would ever stop the program.
                activity = Activity(cpu_ms=self._cpu_ms_at_start + cpu_ms, is_busy=False)
            now = time.monotonic()
            cpu_ms_before = cpu_ms
            cpu_ms = activity.cpu_ms - self._cpu_ms_at_start
            if self._is_over_cpu_limit(cpu_ms):
                self._run_out("cpu_time")
                return
            # If this process was kept from looking, the program may have been waiting for it to read or to write.
            asleep_s = 0 if activity.is_busy else 2 * self._interval_s
            counted_s += min(now - looked_at, asleep_s + (cpu_ms - cpu_ms_before) / 1000)
            looked_at = now
        self._run_out("time")

    def _pause_s(self, counted_s: float, cpu_ms: int) -> float:
        """Return how long to wait for the next look, which is not much longer than it could take to reach a limit."""
        pause_s = min(self._interval_s, self._limits.wall_s - counted_s)
        if self._limits.cpu_time_ms:
            pause_s = min(pause_s, (self._limits.cpu_time_ms - cpu_ms) / 1000 / self._limits.cpus)
        return max(pause_s, _LAST_INTERVAL_S)

    def _is_over_cpu_limit(self, cpu_ms: int) -> bool:
        return self._limits.cpu_time_ms is not None and cpu_ms > self._limits.cpu_time_ms
