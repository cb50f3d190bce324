"""One attempt at a workload: its output goes to the log as it runs, and its artifacts and result when it has ended."""

import asyncio
import random
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

from msgspec.structs import replace

from vulcan.buffering.spool import Payload, Spool, loaded
from vulcan.executor.attempts.assignments import Attempt
from vulcan.executor.attempts.live_input import follow_input
from vulcan.executor.attempts.output import OutputWriter
from vulcan.executor.attempts.runner import Runner
from vulcan.executor.attempts.runs import Ran, RunRequest
from vulcan.machine import LiveStdin
from vulcan.machine.link import MachineLost
from vulcan.telemetry import metrics
from vulcan_events import workload as model
from vulcan_events.aggregate import Refused
from vulcan_events.content import Blob
from vulcan_events.envelope import Fact
from vulcan_events.log import Log
from vulcan_events.log.aggregates import Versioned
from vulcan_events.log.errors import persistently
from vulcan_events.log.input_reader import InputReader
from vulcan_events.program import Program
from vulcan_events.verdicts import Judgement
from vulcan_events.workload import Artifact, Result, Submitted, Workload

_attempts = metrics.counter("vulcan_attempts", "Attempts that ended on this node.", "runtime", "isolation", "outcome")
_run_time = metrics.histogram("vulcan_run_duration_seconds", "How long programs ran.", "runtime", "isolation")


class WorkloadAttempt(Attempt[Workload]):
    def __init__(
        self, log: Log, runner: Runner, node_id: str, offered: Versioned[Workload], submitted: Submitted | None
    ) -> None:
        """Without `submitted`, which an offer may leave out, the attempt reads that from the log."""
        super().__init__(log, runner, node_id, offered)
        self._submitted = submitted
        self._output = OutputWriter(log.output, self.name.tenant, self.name.id, self.attempt)
        # Setting this makes the attempt look for more live input at once.
        self.input_arrived = asyncio.Event()

    async def _run_claimed(self) -> str:
        try:
            ran = await self._run_program()
            await self._output.flush()
        finally:
            self._output.abort()
        if isinstance(ran, MachineLost):
            return await self._record_loss(self._interruption or str(ran))
        # A program that ended by itself has its result, even if the node has given it up meanwhile.
        if self._interruption and ran.result.reason == "signal":
            return await self._record_loss(self._interruption)
        # systemd may send its SIGTERM to every process of a unit. That is no failure of the program's.
        if self.shutdown_reason and ran.result.signal == "SIGTERM":
            return await self._record_loss(self.shutdown_reason)
        return await self._record_result(ran)

    async def _run_request(self) -> RunRequest:
        submitted = await self._submission()

        async def load_program() -> Program:
            return await persistently(partial(self._log.program, submitted))

        return RunRequest(
            tenant=self.name.tenant,
            needs=self.needs,
            program=submitted.program or load_program,
            limits=self._writer.state.limits,
            on_output=self._output.write,
            stop=self._stop,
            secrets=submitted.secrets,
            fetch_input=self._fetch_input,
            live_stdin=self._live_stdin() if submitted.stdin_open else None,
        )

    def _live_stdin(self) -> LiveStdin:
        return follow_input(InputReader(self._log, self.name.tenant, self.name.id), self.input_arrived)

    async def _submission(self) -> Submitted:
        if self._submitted is not None:
            return self._submitted
        return await persistently(partial(self._log.submission, self.name.tenant, self.name.id))

    async def _fetch_input(self, blob: Blob, spool: Spool) -> Payload:
        return await persistently(lambda: spool.add(self._log.blobs.read(blob)))

    async def _record_result(self, ran: Ran) -> str:
        artifacts = [await self._store_artifact(path, content) for path, content in ran.artifacts.items()]
        result = replace(ran.result, artifacts=tuple(artifacts), output_sequence=self._output.last_sequence)
        if ran.cases:
            results = await persistently(partial(self._log.store_case_results, self.name.tenant, ran.cases))
            result = replace(result, judgement=Judgement.of(ran.cases, results))
        report = partial(
            model.report, attempt=self.attempt, result=result, now=datetime.now(UTC), jitter=random.random()
        )
        return await self._record_end(report, result)

    async def _record_loss(self, why: str) -> str:
        lose = partial(Workload.lose, attempt=self.attempt, error=why, output_sequence=self._output.last_sequence)
        return await self._record_end(lose, Result(reason="lost"))

    async def _record_end(self, decide: Callable[[Workload], Fact], result: Result) -> str:
        """Append the event that ends the attempt, count it, and return its outcome."""
        self.occupies_room = False
        try:
            workload = await self._writer.insist(self._origin, decide)
        except Refused:
            # The attempt was taken from this node, so no event will refer to its blobs.
            await self._log.blobs.discard(*(artifact.blob for artifact in result.artifacts))
            if result.judgement:
                await self._log.blobs.discard(result.judgement.results)
            raise
        outcome = _outcome(workload, result)
        _attempts.labels(workload.runtime, workload.isolation, outcome).inc()
        if result.duration_ms is not None:
            _run_time.labels(workload.runtime, workload.isolation).observe(result.duration_ms / 1000)
        return outcome

    async def _store_artifact(self, path: str, content: Payload) -> Artifact:
        async with loaded(content) as data:
            blob = await persistently(partial(self._log.blobs.put, self.name.tenant, data))
        return Artifact(path, blob)


def _outcome(workload: Workload, result: Result) -> str:
    if workload.status == "killed":
        return "killed"
    return result.reason or "completed"
