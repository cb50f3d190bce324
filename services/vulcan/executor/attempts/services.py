"""One instance of a service."""

import asyncio
import random
import signal
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

import msgspec
from msgspec.structs import replace

from vulcan.executor.attempts.assignments import Attempt
from vulcan.executor.attempts.runner import Job, Ran, Runner
from vulcan.executor.attempts.service_output import ServiceOutput
from vulcan.executor.runtimes import elixir
from vulcan.machine import UNLIMITED, Machine
from vulcan.machine.link import GuestError, MachineLost
from vulcan.tasks import Tasks
from vulcan_events import service as model
from vulcan_events.aggregate import Refused
from vulcan_events.log import Log
from vulcan_events.log.dispatch import Vitals
from vulcan_events.log.errors import persistently
from vulcan_events.log.events import Versioned
from vulcan_events.program import Program
from vulcan_events.service import Service
from vulcan_events.workload import Result

# A service that writes faster is made to wait, which costs the node nothing.
OUTPUT_BYTES_PER_S = 128 << 10
_FOR_EVER_S = 2**31
_WATCH_S = 2
_ANSWER_S = 0.7
# Of the BEAM's 1,048,576, past which it aborts.
_MANY_ATOMS = 800_000


class Instance(Attempt[Service]):
    def __init__(self, log: Log, runner: Runner, node_id: str, offered: Versioned[Service]) -> None:
        super().__init__(log, runner, node_id, offered)
        self.machine: Machine | None = None
        self.atom_count: int | None = None
        self._release = offered.state.release
        self._helpers = Tasks()
        self._told: set[str] = set()
        self._terminating = False

    @property
    def port(self) -> int | None:
        return self._release.port

    async def vitals(self) -> Vitals | None:
        vitals = None
        with suppress(GuestError, MachineLost, TimeoutError, ValueError):
            async with asyncio.timeout(_ANSWER_S):
                if machine := self.machine:
                    vitals = Vitals(await machine.memory_bytes())
                    if self.needs.runtime == "elixir":
                        beam = msgspec.json.decode(await machine.read_file(elixir.VITALS, 1000), type=Vitals)
                        vitals, self.atom_count = replace(beam, memory_bytes=vitals.memory_bytes), beam.atom_count
        return vitals

    def interrupt(self, why: str, grace_s: float = 0) -> None:
        self._interruption = why
        self._terminate(grace_s)

    def _wind_up(self, work: Service) -> None:
        self._terminate(work.grace_ms / 1000)

    def _terminate(self, grace_s: float) -> None:
        if not (grace_s and self.machine):
            self._stop.set()
        elif not self._terminating:
            self._terminating = True
            self._helpers.spawn(self._ask_to_end(self.machine))
        # Asked again, it keeps the earliest deadline.
        asyncio.get_running_loop().call_later(grace_s, self._stop.set)

    async def _ask_to_end(self, machine: Machine) -> None:
        with suppress(GuestError, MachineLost):
            await machine.signal(signal.SIGTERM)

    async def _job(self) -> Job:
        service, release = self._writer.state, self._release
        env = {"TENANT_ID": service.tenant, "SERVICE_ID": service.id}
        if release.port:
            env["PORT"] = str(release.port)

        async def load() -> Program:
            program = await persistently(partial(self._log.program, release))
            return replace(program, env=env | program.env)

        limits = replace(release.limits, timeout_s=_FOR_EVER_S, output_bytes=UNLIMITED)
        program = load if release.program_blob else await load()
        return Job(
            service.tenant, self.needs, program, limits, self._output.write, self._stop, release.secrets, self._attend
        )

    def _attend(self, machine: Machine) -> None:
        self.machine = machine
        machine.output_bytes_per_s = OUTPUT_BYTES_PER_S
        self._helpers.spawn(self._watch(machine))

    async def _run_claimed(self) -> str:
        self._release = self._writer.state.release
        self._output = ServiceOutput(self._log, self._writer.state, self.held.attempt)
        self._helpers.spawn(self._output.tend(self._origin))
        try:
            ran = await self._run_program()
            self.machine = None
            await self._helpers.cancel()
            await self._output.finish(self._origin)
        finally:
            self._output.abort()
            await self._helpers.cancel()
        attempt = self.held.attempt
        if self._interruption:
            await self._writer.insist(self._origin, lambda service: service.lose(attempt, self._interruption, 0))
            return "lost"
        # A machine that dies counts as a crash, or one that can never start would be tried for ever.
        result = ran.result if isinstance(ran, Ran) else Result(reason="lost", error=str(ran))
        if limit := model.breach(result):
            await self._tell_once(limit, model.LimitExceeded(attempt, limit))
        self.occupies_room = False
        now, jitter = datetime.now(UTC), random.random()
        await self._writer.insist(self._origin, lambda service: service.report(attempt, result, now, jitter))
        return result.reason or "completed"

    async def _watch(self, machine: Machine) -> None:
        """For a breach that the service survives."""
        with suppress(Refused):
            while True:
                await asyncio.sleep(_WATCH_S)
                usage = machine.usage()
                for limit in usage.limits_reached & {"memory", "processes"} if usage else ():
                    await self._tell_once(limit, model.LimitExceeded(self.held.attempt, limit))
                if self.needs.runtime == "elixir" and await self.vitals() and (self.atom_count or 0) > _MANY_ATOMS:
                    await self._tell_once("atoms", model.AtomUsageHigh(self.held.attempt, self.atom_count or 0))

    async def _tell_once(self, subject: str, fact: model.LimitExceeded | model.AtomUsageHigh) -> None:
        if subject not in self._told:
            await self._writer.insist(self._origin, lambda _: fact)
            self._told.add(subject)
