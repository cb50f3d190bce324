"""A sandbox on its own node: its machine, its lease and its end."""

import asyncio
import hmac
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from vulcan.machine import Machine
from vulcan.sandbox.execs import Execs
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Origin
from vulcan_events.log.writer import Writer
from vulcan_events.sandbox import Destroyed, Expired, LeaseChanged, Lost, Sandbox


class LiveSandbox:
    def __init__(self, machine: Machine, log: Writer[Sandbox], env: Mapping[str, str], cwd: str) -> None:
        self.machine = machine
        self.execs = Execs(machine, log, env, cwd)
        self.gone = asyncio.Event()
        self._log = log
        # It never leaves this process, so a signed URL dies with its sandbox.
        self._signing_key = os.urandom(32)
        # With the fact that is still to be recorded, if any.
        self._ending: asyncio.Future[Expired | Lost | None] = asyncio.get_running_loop().create_future()
        self._timer: asyncio.TimerHandle | None = None
        self._expire_at(log.state.expires_at)

    @property
    def state(self) -> Sandbox:
        return self._log.state

    @property
    def is_ending(self) -> bool:
        return self._ending.done() or not self.machine.alive

    async def renew(self, origin: Origin, ttl_s: int) -> Sandbox:
        expires_at = datetime.now(UTC) + timedelta(seconds=ttl_s)
        # First, so that the old lease cannot end it once the new one is recorded.
        self._expire_at(max(expires_at, self.state.expires_at))
        try:
            return await self._log.record(origin, lambda _: LeaseChanged(expires_at))
        finally:
            self._expire_at(self.state.expires_at)

    async def destroy(self, origin: Origin) -> None:
        with suppress(Refused):
            await self._log.record(origin, lambda _: Destroyed())
        self.end(None)
        await self.gone.wait()

    def end(self, fact: Expired | Lost | None) -> None:
        if not self._ending.done():
            self._ending.set_result(fact)

    async def recheck(self) -> None:
        if (await self._log.look()).finished:
            self.end(None)

    async def supervise(self, origin: Origin) -> None:
        """Returns when the machine is gone and the log says so."""
        watching = asyncio.create_task(self._watch_machine())
        try:
            fact = await self._ending
            await self.machine.destroy()
            with suppress(Refused):
                await self._log.insist(origin, lambda _: fact)
        finally:
            watching.cancel()
            if self._timer:
                self._timer.cancel()
            await self.execs.close()

    def sign(self, port: int, expires: int) -> str:
        return hmac.digest(self._signing_key, b"%d %d" % (port, expires), "sha256")[:20].hex()

    def has_signed(self, port: int, expires: int, signature: str) -> bool:
        return hmac.compare_digest(self.sign(port, expires).encode(), signature.encode()) and time.time() < expires

    async def _watch_machine(self) -> None:
        why = await self.machine.until_lost()
        memory = f"it ran out of its {self.state.limits.mem_mb} MiB of memory"
        self.end(Lost(memory if self.machine.ran_out_of_memory() else why))

    def _expire_at(self, instant: datetime) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(instant.timestamp() - time.time(), self.end, Expired())
