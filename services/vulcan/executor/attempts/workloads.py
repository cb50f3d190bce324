"""One attempt at a workload."""

import random
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

from msgspec.structs import replace

from vulcan.buffering.spool import Payload, Spool, loaded
from vulcan.executor.attempts.assignments import Attempt
from vulcan.executor.attempts.output import OutputWriter
from vulcan.executor.attempts.runner import Job, Ran, Runner
from vulcan.telemetry import metrics
from vulcan_events import workload as model
from vulcan_events.aggregate import Refused
from vulcan_events.content import Blob
from vulcan_events.envelope import Fact
from vulcan_events.log import Log
from vulcan_events.log.errors import persistently
from vulcan_events.log.events import Versioned
from vulcan_events.workload import Artifact, Result, Submitted, Workload

_attempts = metrics.counter("vulcan_attempts", "Attempts that ended on this node.", "runtime", "isolation", "outcome")
_run_time = metrics.histogram("vulcan_run_duration_seconds", "How long programs ran.", "runtime", "isolation")


class WorkloadAttempt(Attempt[Workload]):
    def __init__(
        self, log: Log, runner: Runner, node_id: str, offered: Versioned[Workload], submitted: Submitted | None
    ) -> None:
        super().__init__(log, runner, node_id, offered)
        self._submitted = submitted
        self._output = OutputWriter(log.output, offered.state.tenant, offered.state.id, self.held.attempt)

    async def _job(self) -> Job:
        workload, log = self._writer.state, self._log
        if (submitted := self._submitted) is None:
            submitted = await persistently(partial(log.submission, workload.tenant, workload.id))
        assert submitted
        load = partial(persistently, partial(log.program, submitted))
        return Job(
            workload.tenant,
            self.needs,
            submitted.program or load,
            workload.limits,
            self._output.write,
            self._stop,
            submitted.secrets,
            fetch_input=self._fetch_input,
        )

    async def _fetch_input(self, blob: Blob, spool: Spool) -> Payload:
        return await persistently(lambda: spool.add(self._log.blobs.read(blob)))

    async def _run_claimed(self) -> str:
        try:
            ran = await self._run_program()
            await self._output.flush()
        finally:
            self._output.abort()
        attempt, output_sequence = self.held.attempt, self._output.last_sequence
        decide: Callable[[Workload], Fact]
        if isinstance(ran, Ran) and not (self._interruption and ran.result.reason in ("signal", "compile")):
            artifacts = tuple([await self._store(path, data) for path, data in ran.artifacts.items()])
            result = replace(ran.result, artifacts=artifacts, output_sequence=output_sequence)
            decide = partial(
                model.report, attempt=attempt, result=result, now=datetime.now(UTC), jitter=random.random()
            )
        else:
            result, why = Result(reason="lost"), self._interruption or str(ran)
            decide = partial(Workload.lose, attempt=attempt, error=why, output_sequence=output_sequence)
        # The scheduler offers the slot again as soon as it sees this event.
        self.occupies_room = False
        try:
            return self._counted(await self._writer.insist(self._origin, decide), result)
        except Refused:
            # The attempt was taken from this node, so no event will refer to its artifacts.
            await self._log.blobs.discard(*(each.blob for each in result.artifacts))
            raise

    async def _store(self, path: str, content: Payload) -> Artifact:
        async with loaded(content) as data:
            return Artifact(path, await persistently(partial(self._log.blobs.put, self.held.name.tenant, data)))

    def _counted(self, workload: Workload, result: Result) -> str:
        outcome = "killed" if workload.status == "killed" else result.reason or "completed"
        _attempts.labels(workload.runtime, workload.isolation, outcome).inc()
        if result.duration_ms is not None:
            _run_time.labels(workload.runtime, workload.isolation).observe(result.duration_ms / 1000)
        return outcome
