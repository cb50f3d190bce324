"""What a worker can do to a job, whether it comes by HTTP or over the WebSocket."""

import os
import random
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Literal

from msgspec.structs import replace

from vulcan.api.core.admission import Admission
from vulcan.api.core.jobs import results, wire
from vulcan.api.core.jobs.maskers import Maskers
from vulcan.api.http.identity import Caller
from vulcan.api.http.rate_limit import RateLimit
from vulcan.secrets.masking import Masker
from vulcan.server.settings import Settings
from vulcan_events import remote
from vulcan_events import workload as model
from vulcan_events.envelope import Fact
from vulcan_events.log import Log, numbered_output
from vulcan_events.log.aggregate_cache import AggregateCache
from vulcan_events.log.events import NotFound
from vulcan_events.remote import Worker
from vulcan_events.workload import Progress, Result, Workload

NextAction = Literal["continue", "retry", "cancel"]
Rate = Literal["polls", "status updates", "log uploads", "health reports"]
_MESSAGE_CHARACTERS = 1000


def next_action(workload: Workload) -> NextAction:
    return "cancel" if workload.status == "killed" else "retry" if workload.ready else "continue"


class Jobs:
    def __init__(self, settings: Settings, log: Log, admission: Admission) -> None:
        self._settings = settings
        self._log = log
        self._admission = admission
        self._kept = AggregateCache(log.workloads)
        self._maskers = Maskers(self.secrets)
        self._rates = {
            "polls": (RateLimit(60), settings.worker_polls_per_minute),
            "status updates": (RateLimit(60), settings.worker_statuses_per_minute),
            "log uploads": (RateLimit(60), settings.worker_logs_per_minute),
            "health reports": (RateLimit(300), settings.worker_reports_per_5_minutes),
        }

    def count(self, caller: Caller, node_id: str, what: Rate) -> dict[str, str]:
        rate, limit = self._rates[what]
        return rate.take((caller.tenant, caller.principal.actor, node_id), limit, what)

    async def load(self, tenant: str, job_id: str) -> Workload:
        with suppress(NotFound):
            if (workload := await self._kept.get(tenant, job_id)).is_remote:
                return workload
        raise NotFound("job not found")

    async def secrets(self, workload: Workload) -> dict[str, str]:
        sealed = (await self._log.submission(workload.tenant, workload.id)).secrets if workload.key_id else None
        return self._admission.sealing.open(workload.tenant, sealed) if sealed else {}

    async def masker(self, workload: Workload) -> Masker:
        """Return the masker for all that a worker says of the job, since a worker is not relied on to mask."""
        return await self._maskers.of(workload)

    async def acknowledge(self, caller: Caller, workload: Workload, node_id: str) -> tuple[Workload, str]:
        """With the token that renews the lease."""
        worker, lease_s = Worker(caller.principal.actor, node_id, os.urandom(16).hex()), self._settings.remote_lease_s
        return await self._execute(
            caller, workload, lambda w: remote.acknowledge(w, worker, _now(), lease_s)
        ), worker.token

    async def renew(self, caller: Caller, workload: Workload, worker: Worker, asked: wire.Renewal) -> Workload:
        progress = None
        if asked.progress:
            message = await (await self.masker(workload)).text(asked.progress.message, _MESSAGE_CHARACTERS)
            progress = replace(workload.progress or Progress(), percentage=asked.progress.percentage, message=message)
        return await self._as_holder(
            caller, workload, worker, lambda w: remote.renew(w, worker, _now(), asked.extension_seconds, progress)
        )

    async def update(self, caller: Caller, workload: Workload, worker: Worker, update: wire.StatusUpdate) -> Workload:
        details, masker = update.details or wire.StatusDetails(), await self.masker(workload)
        message = await masker.text(details.message, _MESSAGE_CHARACTERS)
        if update.status in ("acknowledged", "preparing", "running"):
            return await self._as_holder(
                caller, workload, worker, lambda w: remote.report_progress(w, worker, _now(), update.status, message)
            )
        if worker.had(workload) and not workload.claimed:
            return workload
        error = details.error or wire.ErrorDetails(message=details.message)
        result = await self._with_output(
            workload, worker, await results.of(update.status, details.exit_code, error, details.metrics, masker)
        )

        def end(state: Workload) -> Fact | None:
            if update.status == "cancelled":
                return model.Killed(state.attempt, replace(result, reason=None, error=""))
            fact = remote.conclude(state, result, _now(), random.random(), retryable=error.retryable)
            return (
                fact
                if update.status == "timeout" or isinstance(fact, model.Retrying)
                else remote.foretell(state, result, _now())
            )

        return await self._as_holder(caller, workload, worker, end)

    async def complete(
        self, caller: Caller, workload: Workload, worker: Worker, completion: wire.Completion
    ) -> Workload:
        if worker.had(workload) and not workload.claimed:
            return workload
        masker, foretold = await self.masker(workload), worker.require_lease(workload, _now()).result
        error = completion.error or wire.ErrorDetails(
            message=foretold.error if foretold else "", retryable=not foretold
        )
        result = await results.of(completion.status, completion.exit_code, error, completion.metrics, masker)
        if completion.output.truncated:
            result = results.with_limit_on_output(result)
        # All that can be refused is checked before anything is stored.
        given = completion.artifacts or wire.JobArtifacts()
        result = replace(result, variables=await results.variables(given.variables or {}, masker))
        files = await results.checked_files(given.files or [], masker, self._settings.artifacts_mb << 20)
        output = await results.final_output(workload, completion.output, masker)
        async with self._log.blobs.discarding_if_refused() as stored:
            result = replace(result, artifacts=await results.artifacts(self._log, workload, files, masker, stored))
            result = await results.with_final_output(self._log, workload, result, output, stored)
            result = await self._with_output(workload, worker, result)
            ended, is_recorded = await self._conclude(caller, workload, worker, result, retryable=error.retryable)
        if not is_recorded:
            await self._log.blobs.discard(*stored)
        return ended

    async def add_lines(self, workload: Workload, worker: Worker, entries: list[wire.LogEntry], *, final: bool) -> None:
        if not (worker.had(workload) and workload.status == "killed"):
            worker.require_lease(workload, _now())
            masked = await results.entries(entries, await self.masker(workload))
            await numbered_output.append(self._log.output, workload, masked, final=final)

    async def _conclude(
        self, caller: Caller, workload: Workload, worker: Worker, result: Result, *, retryable: bool
    ) -> tuple[Workload, bool]:
        """Return the job, and whether an event holds this result. None does if a repeat or a kill came first."""
        is_recorded = False

        def conclude(state: Workload) -> Fact | None:
            nonlocal is_recorded
            is_recorded = False
            if worker.had(state) and not state.claimed:
                return None
            worker.require_lease(state, _now())
            # Meanwhile the same worker may have taken the next attempt, which this result is not of.
            state.require_attempt(workload.attempt)
            is_recorded = True
            return remote.conclude(state, result, _now(), random.random(), retryable=retryable)

        return await self._execute(caller, workload, conclude), is_recorded

    async def _with_output(self, workload: Workload, worker: Worker, result: Result) -> Result:
        """Lines that wait for a gap to be filled have waited long enough."""
        worker.require_lease(workload, _now())
        ledger, sequence = await numbered_output.append(self._log.output, workload, [], final=True)
        result = replace(result, output_sequence=sequence)
        return results.with_limit_on_output(result) if ledger.truncated else result

    async def _as_holder(
        self, caller: Caller, workload: Workload, worker: Worker, decide: Callable[[Workload], Fact | None]
    ) -> Workload:
        """A worker whose attempt has ended changes nothing, and learns from the state what to do next."""

        def held(state: Workload) -> Fact | None:
            if worker.had(state) and not state.claimed:
                return None
            worker.require_lease(state, _now())
            return decide(state)

        return await self._execute(caller, workload, held)

    async def _execute(self, caller: Caller, workload: Workload, decide: Callable[[Workload], Fact | None]) -> Workload:
        return await self._kept.execute(workload.tenant, workload.id, caller.origin, decide)


def _now() -> datetime:
    return datetime.now(UTC)
