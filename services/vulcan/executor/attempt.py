"""One attempt on this node: claim, run, report."""

import asyncio
import logging
import random
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

from msgspec.structs import replace
from ulid import ULID

from vulcan import metrics, tracing
from vulcan.executor.link import MachineLost
from vulcan.executor.output import OutputWriter
from vulcan.executor.runner import Job, Ran, Runner
from vulcan_events import workload as model
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Fact, Origin
from vulcan_events.log import Log
from vulcan_events.log.dispatch import Held, Offer
from vulcan_events.log.errors import BlobMissing, LogUnavailable, persistently
from vulcan_events.log.events import NotFound, Versioned
from vulcan_events.workload import Artifact, Result, Workload

logger = logging.getLogger(__name__)
_attempts = metrics.counter("vulcan_attempts", "Attempts that ended on this node.", "runtime", "isolation", "outcome")
_run_time = metrics.histogram("vulcan_run_duration_seconds", "How long programs ran.", "runtime", "isolation")


class Attempt:
    def __init__(self, log: Log, runner: Runner, node_id: str, offer: Offer) -> None:
        self._log = log
        self._runner = runner
        self._node_id = node_id
        self._submitted = offer.submitted
        self._known = Versioned(offer.workload, offer.sequence)
        self._origin = Origin(f"node:{node_id}")
        self._stop = asyncio.Event()
        self._interruption = ""
        self.held = Held(offer.workload.tenant, offer.workload.id, offer.workload.attempt + 1)
        self.needs = offer.workload.needs
        self.occupies_slot = True

    async def run(self) -> None:
        with tracing.span(f"run {self.needs.runtime}", "consumer", self._known.state.trace) as span:
            span.attributes = {"vulcan.id": self.held.id, "vulcan.attempt": self.held.attempt}
            span.attributes |= {"vulcan.isolation": self.needs.isolation, "vulcan.node": self._node_id}
            self._origin = replace(self._origin, trace=span.context())
            try:
                await self._command(self._claim)
                if self._known.state.is_on(self.held.attempt):
                    self._record(span, await self._run_claimed())
            except (Refused, NotFound) as error:
                logger.debug("attempt dropped", extra={"workload_id": self.held.id, "cause": str(error)})

    async def recheck(self) -> None:
        """Stop the program if the log says that it is killed or that another attempt replaced this one."""
        latest = await persistently(partial(self._log.workloads.load, self.held.tenant, self.held.id))
        state = latest.state
        if state.kill_requested or (state.attempt >= self.held.attempt and not state.is_on(self.held.attempt)):
            self._stop.set()

    def interrupt(self, why: str) -> None:
        """Stop the program, and give the workload back to be run again."""
        self._interruption = why
        self._stop.set()

    def _claim(self, workload: Workload) -> Fact:
        if self._stop.is_set() or workload.attempt + 1 != self.held.attempt:
            raise Refused("another attempt came first, or this node has given it up")
        return model.claim(workload, self._node_id)

    def _record(self, span: tracing.Span, result: Result) -> None:
        outcome = "killed" if self._known.state.status == "killed" else result.reason or "completed"
        span.attributes["vulcan.outcome"], span.failed = outcome, outcome != "completed"
        _attempts.labels(self.needs.runtime, self.needs.isolation, outcome).inc()
        if result.duration_ms is not None:
            _run_time.labels(self.needs.runtime, self.needs.isolation).observe(result.duration_ms / 1000)
        logger.info("attempt", extra={"workload_id": self.held.id, "attempt": self.held.attempt, "outcome": outcome})

    async def _run_claimed(self) -> Result:
        output = OutputWriter(self._log.output, self._known.state)
        try:
            ran = await self._run_program(output)
            await output.flush()
        finally:
            output.abort()
        if isinstance(ran, str):
            result = Result(reason="lost")
            decide: Callable[[Workload], Fact] = partial(
                model.lose, attempt=self.held.attempt, error=ran, output_sequence=output.last_sequence
            )
        else:
            artifacts = tuple([await self._store(path, data) for path, data in ran.artifacts.items()])
            result = replace(ran.result, artifacts=artifacts, output_sequence=output.last_sequence)
            now, jitter = datetime.now(UTC), random.random()
            decide = partial(model.report, attempt=self.held.attempt, result=result, now=now, jitter=jitter)
        # The scheduler offers the slot again as soon as it sees this event.
        self.occupies_slot = False
        await self._command(decide)
        return result

    async def _run_program(self, output: OutputWriter) -> Ran | str:
        """How the program ended, or why the attempt is lost."""
        workload = self._known.state
        try:
            submitted = await persistently(self._submission)
            program = await persistently(partial(self._log.program, submitted))
            job = Job(
                workload.tenant, workload.needs, program, workload.limits, output.write, self._stop, submitted.secrets
            )
            ran = await self._runner.run(job)
        except MachineLost as error:
            logger.warning("machine lost", extra={"workload_id": workload.id, "error": str(error)})
            return f"the {workload.isolation} machine was lost: {error}"
        except BlobMissing as error:
            return Ran(Result(reason="setup", error=f"cannot read the program: {error}"))
        except Exception as error:
            logger.exception("attempt crashed", extra={"workload_id": workload.id})
            return Ran(Result(reason="setup", error=f"the executor failed: {error!r:.500}"))
        if self._interruption and ran.result.reason in ("signal", "compile"):
            return self._interruption
        return ran

    async def _submission(self) -> model.Submitted:
        return self._submitted or await self._log.submission(self.held.tenant, self.held.id)

    async def _store(self, path: str, data: bytes) -> Artifact:
        return Artifact(path, await persistently(partial(self._log.blobs.put, self.held.tenant, data)))

    async def _command(self, decide: Callable[[Workload], Fact]) -> None:
        execute = partial(
            self._log.workloads.execute, self.held.tenant, self.held.id, self._origin, decide, command_id=str(ULID())
        )
        try:
            self._known = await execute(known=self._known)
        except LogUnavailable:
            self._known = await persistently(execute)
