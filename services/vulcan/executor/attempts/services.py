"""One instance of a service: an attempt with no time limit, which is watched while it runs and is asked to end."""

import asyncio
import random
import signal
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

import msgspec
from msgspec.structs import replace

from vulcan import catalog
from vulcan.executor.attempts.assignments import Attempt
from vulcan.executor.attempts.runner import Runner
from vulcan.executor.attempts.runs import Ran, RunRequest
from vulcan.executor.attempts.service_output import ServiceOutput
from vulcan.machine import UNLIMITED, Machine
from vulcan.machine.link import GuestError, MachineLost
from vulcan.tasks import Tasks
from vulcan_events import service as model
from vulcan_events.aggregate import Refused
from vulcan_events.log import Log
from vulcan_events.log.aggregates import Versioned
from vulcan_events.log.dispatch import Vitals
from vulcan_events.log.errors import persistently
from vulcan_events.program import Program
from vulcan_events.service import Service
from vulcan_events.workload import Result

# A service that writes faster is made to wait, which costs the node nothing.
OUTPUT_BYTES_PER_S = 128 << 10
_NO_TIMEOUT_S = 2**31
_WATCH_EVERY_S = 2
_VITALS_TIMEOUT_S = 0.7
_MAX_VITALS_BYTES = 1000
# A BEAM aborts at 1,048,576 atoms, and a service is warned at this many.
_MANY_ATOMS = 800_000


class ServiceInstance(Attempt[Service]):
    def __init__(self, log: Log, runner: Runner, node_id: str, offered: Versioned[Service]) -> None:
        super().__init__(log, runner, node_id, offered)
        # It is set only while the program runs.
        self.machine: Machine | None = None
        # The latest count that the program has reported, if its runtime has atoms.
        self.atom_count: int | None = None
        self._release = offered.state.release
        self._vitals_file = catalog.runtime(self.needs.runtime).vitals_file
        self._background = Tasks()
        self._warned_of: set[str] = set()
        self._was_asked_to_end = False

    @property
    def port(self) -> int | None:
        return self._release.port

    async def vitals(self) -> Vitals | None:
        """Return as much as can be learnt quickly of the running program, or None if that is nothing."""
        machine = self.machine
        if machine is None:
            return None
        vitals = None
        with suppress(GuestError, MachineLost, TimeoutError, ValueError):
            async with asyncio.timeout(_VITALS_TIMEOUT_S):
                vitals = Vitals(await machine.memory_bytes())
                if self._vitals_file:
                    content = await machine.read_file(self._vitals_file, _MAX_VITALS_BYTES)
                    vitals = replace(msgspec.json.decode(content, type=Vitals), memory_bytes=vitals.memory_bytes)
                    self.atom_count = vitals.atom_count
        return vitals

    def interrupt(self, why: str, grace_s: float = 0) -> None:
        self._interruption = why
        self._terminate(grace_s)

    def _stop_as_requested(self, work: Service) -> None:
        self._terminate(work.grace_ms / 1000)

    def _terminate(self, grace_s: float) -> None:
        """Send the program SIGTERM, and kill it after a grace period. Of several such deadlines, the earliest holds."""
        if not grace_s or self.machine is None:
            self._stop.set()
            return
        if not self._was_asked_to_end:
            self._was_asked_to_end = True
            self._background.spawn(_ask_to_end(self.machine))
        asyncio.get_running_loop().call_later(grace_s, self._stop.set)

    async def _run_claimed(self) -> str:
        # The release may have changed between the offer and the claim.
        self._release = self._writer.state.release
        self._output = ServiceOutput(self._log, self._writer.state, self.attempt)
        self._background.spawn(self._output.tend(self._origin))
        try:
            ran = await self._run_program()
            self.machine = None
            await self._background.cancel()
            await self._output.finish(self._origin)
        finally:
            self._output.abort()
            await self._background.cancel()
        if self._interruption:
            await self._writer.insist(self._origin, lambda service: service.lose(self.attempt, self._interruption, 0))
            return "lost"
        if isinstance(ran, Ran):
            return await self._record_result(ran.result)
        # A machine that dies counts as a crash. Otherwise a service that can never start would be tried for ever.
        return await self._record_result(Result(reason="lost", error=str(ran)))

    async def _run_request(self) -> RunRequest:
        release = self._release
        return RunRequest(
            tenant=self.name.tenant,
            needs=self.needs,
            program=self._load_program if release.program_blob else await self._load_program(),
            limits=replace(release.limits, timeout_s=_NO_TIMEOUT_S, output_bytes=UNLIMITED),
            on_output=self._output.write,
            stop=self._stop,
            secrets=release.secrets,
            on_machine=self._attend_to,
        )

    async def _load_program(self) -> Program:
        """Return the release's program, with the variables that every service gets unless it sets them itself."""
        env = {"TENANT_ID": self.name.tenant, "SERVICE_ID": self.name.id}
        if self.port:
            env["PORT"] = str(self.port)
        program = await persistently(partial(self._log.program, self._release))
        return replace(program, env=env | program.env)

    def _attend_to(self, machine: Machine) -> None:
        self.machine = machine
        machine.output_bytes_per_s = OUTPUT_BYTES_PER_S
        self._background.spawn(self._watch(machine))

    async def _record_result(self, result: Result) -> str:
        if limit := model.breach(result):
            await self._warn_once(limit, model.LimitExceeded(self.attempt, limit))
        self.occupies_room = False
        now = datetime.now(UTC)
        jitter = random.random()
        await self._writer.insist(self._origin, lambda service: service.report(self.attempt, result, now, jitter))
        return result.reason or "completed"

    async def _watch(self, machine: Machine) -> None:
        """Record the limits that the service reaches and survives, until this is cancelled or the attempt has ended."""
        with suppress(Refused):
            while True:
                await asyncio.sleep(_WATCH_EVERY_S)
                if usage := machine.usage():
                    for limit in usage.limits_reached & {"memory", "processes"}:
                        await self._warn_once(limit, model.LimitExceeded(self.attempt, limit))
                if self._vitals_file:
                    await self._warn_of_many_atoms()

    async def _warn_of_many_atoms(self) -> None:
        if await self.vitals() is None:
            return
        if self.atom_count and self.atom_count > _MANY_ATOMS:
            await self._warn_once("atoms", model.AtomUsageHigh(self.attempt, self.atom_count))

    async def _warn_once(self, subject: str, fact: model.LimitExceeded | model.AtomUsageHigh) -> None:
        if subject not in self._warned_of:
            await self._writer.insist(self._origin, lambda _: fact)
            self._warned_of.add(subject)


async def _ask_to_end(machine: Machine) -> None:
    with suppress(GuestError, MachineLost):
        await machine.signal(signal.SIGTERM)
