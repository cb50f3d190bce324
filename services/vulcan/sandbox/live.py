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

_SIGNING_KEY_BYTES = 32
_SIGNATURE_BYTES = 20


class LiveSandbox:
    """A running sandbox.

    It ends when it is destroyed, when its lease runs out or when its machine dies. Each of those calls `end`, and the
    first one counts. `supervise` waits for that, destroys the machine and sees that the end is in the log.
    """

    def __init__(self, machine: Machine, log: Writer[Sandbox], env: Mapping[str, str], cwd: str) -> None:
        self.machine = machine
        self.execs = Execs(machine, log, env, cwd)
        # The executor sets this once the sandbox has ended and its room is free again.
        self.gone = asyncio.Event()
        self._log = log
        # The key never leaves this process, so a signed URL dies with its sandbox.
        self._signing_key = os.urandom(_SIGNING_KEY_BYTES)
        # The result is the fact that is still to be recorded, or None if the log already has the end.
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
        """Make the lease run out `ttl_s` from now, and return the sandbox's new state."""
        expires_at = datetime.now(UTC) + timedelta(seconds=ttl_s)
        # The timer is moved first, so that the old lease cannot end the sandbox once the new one is recorded.
        self._expire_at(max(expires_at, self.state.expires_at))
        try:
            return await self._log.record(origin, lambda _: LeaseChanged(expires_at))
        finally:
            self._expire_at(self.state.expires_at)

    async def destroy(self, origin: Origin) -> None:
        """Record that the sandbox is destroyed, and wait until it is gone."""
        with suppress(Refused):
            await self._log.record(origin, lambda _: Destroyed())
        self.end(None)
        await self.gone.wait()

    def end(self, fact: Expired | Lost | None) -> None:
        """Begin to end the sandbox, unless that has begun. `fact` is to be recorded, if there is one."""
        if not self._ending.done():
            self._ending.set_result(fact)

    async def recheck(self) -> None:
        """End the sandbox if the log says that it has ended, which another node may have recorded."""
        recorded = await self._log.look()
        if recorded.finished:
            self.end(None)

    async def supervise(self, origin: Origin) -> None:
        """Wait for the sandbox to end, and return when its machine is gone and the log says so."""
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
        """Return the signature that opens one of the sandbox's ports until the Unix time `expires`."""
        digest = hmac.digest(self._signing_key, b"%d %d" % (port, expires), "sha256")
        return digest[:_SIGNATURE_BYTES].hex()

    def has_signed(self, port: int, expires: int, signature: str) -> bool:
        """Return whether a signature is this sandbox's own for the port, and has not expired."""
        is_genuine = hmac.compare_digest(self.sign(port, expires).encode(), signature.encode())
        return is_genuine and time.time() < expires

    async def _watch_machine(self) -> None:
        reason = await self.machine.until_lost()
        if self.machine.ran_out_of_memory():
            reason = f"it ran out of its {self.state.limits.mem_mb} MiB of memory"
        self.end(Lost(reason))

    def _expire_at(self, instant: datetime) -> None:
        if self._timer:
            self._timer.cancel()
        delay_s = instant.timestamp() - time.time()
        self._timer = asyncio.get_running_loop().call_later(delay_s, self.end, Expired())
