"""What a worker can do to a remote job, whether it comes by HTTP or over the WebSocket."""

import os
import random
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Literal

from msgspec.structs import replace

from vulcan.api.core.admission import Admission
from vulcan.api.core.jobs import artifacts, late_lines, output, results, wire
from vulcan.api.core.jobs.maskers import Maskers
from vulcan.api.http.identity import Caller
from vulcan.api.http.rate_limit import RateLimit
from vulcan.secrets.masking import Masker
from vulcan.server.settings import Settings
from vulcan_events import remote
from vulcan_events import workload as model
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Fact
from vulcan_events.log import Log, numbered_output
from vulcan_events.log.aggregate_cache import AggregateCache
from vulcan_events.log.errors import NotFound
from vulcan_events.remote import Worker
from vulcan_events.workload import Progress, Result, Workload

NextAction = Literal["continue", "retry", "cancel"]
Rate = Literal["polls", "status updates", "log uploads", "health reports"]
_Decide = Callable[[Workload], Fact | None]

_MAX_MESSAGE_CHARACTERS = 1000
_TOKEN_BYTES = 16
_MINUTE_S = 60
_UNFINISHED_STAGES = ("acknowledged", "preparing", "running")


def next_action(job: Workload) -> NextAction:
    """Return what a worker should do about a job in this state."""
    if job.status == "killed":
        return "cancel"
    if job.ready:
        return "retry"
    return "continue"


class Jobs:
    """The commands on remote jobs. Most take the job as the caller has loaded it, and return its new state."""

    def __init__(self, settings: Settings, log: Log, admission: Admission) -> None:
        self._settings = settings
        self._log = log
        self._admission = admission
        self._cache = AggregateCache(log.workloads)
        self._maskers = Maskers(self.secrets)
        self._rates = {
            "polls": (RateLimit(_MINUTE_S), settings.worker_polls_per_minute),
            "status updates": (RateLimit(_MINUTE_S), settings.worker_statuses_per_minute),
            "log uploads": (RateLimit(_MINUTE_S), settings.worker_logs_per_minute),
            "health reports": (RateLimit(5 * _MINUTE_S), settings.worker_reports_per_5_minutes),
        }

    def count(self, caller: Caller, node_id: str, what: Rate) -> dict[str, str]:
        """Count one request against a worker's rate limit. Return the headers that report the limit, or raise a 429."""
        rate, limit = self._rates[what]
        return rate.take((caller.tenant, caller.principal.actor, node_id), limit, what)

    async def load(self, tenant: str, job_id: str) -> Workload:
        """Return a remote job. Any other workload is not found."""
        with suppress(NotFound):
            workload = await self._cache.get(tenant, job_id)
            if workload.is_remote:
                return workload
        raise NotFound("job not found")

    async def secrets(self, job: Workload) -> dict[str, str]:
        """Return a job's secrets in clear."""
        if not job.key_id:
            return {}
        submitted = await self._log.submission(job.tenant, job.id)
        return self._admission.sealing.open(job.tenant, submitted.secrets) if submitted.secrets else {}

    async def masker(self, job: Workload) -> Masker:
        """Return the masker for all that a worker says of the job."""
        return await self._maskers.of(job)

    async def acknowledge(self, caller: Caller, job: Workload, node_id: str) -> tuple[Workload, str]:
        """Claim a job for a worker. Return the job, and the token that renews its lease."""
        worker = Worker(caller.principal.actor, node_id, token=os.urandom(_TOKEN_BYTES).hex())

        def decide(state: Workload) -> Fact:
            return remote.acknowledge(state, worker, _now(), self._settings.remote_lease_s)

        return await self._execute(caller, job, decide), worker.token

    async def renew(
        self, caller: Caller, job: Workload, worker: Worker, extension_s: float, reported: wire.JobProgress | None
    ) -> Workload:
        """Extend a worker's lease, and record the progress that it reports."""
        progress = None
        if reported:
            masker = await self.masker(job)
            message = await masker.text(reported.message, _MAX_MESSAGE_CHARACTERS)
            progress = replace(job.progress or Progress(), percentage=reported.percentage, message=message)

        def decide(state: Workload) -> Fact:
            return remote.renew(state, worker, _now(), extension_s, progress)

        return await self._execute_under_lease(caller, job, worker, decide)

    async def update(self, caller: Caller, job: Workload, worker: Worker, update: wire.StatusUpdate) -> Workload:
        """Record a job's new stage. A final stage ends the attempt, at once or after a moment."""
        details = wire.status_details(update.details)
        masker = await self.masker(job)
        if update.status not in _UNFINISHED_STAGES:
            return await self._end_by_status(caller, job, worker, update.status, details, masker)
        message = await masker.text(details.message, _MAX_MESSAGE_CHARACTERS)

        def decide(state: Workload) -> Fact | None:
            return remote.report_progress(state, worker, _now(), update.status, message)

        return await self._execute_under_lease(caller, job, worker, decide)

    async def complete(self, caller: Caller, job: Workload, worker: Worker, completion: wire.Completion) -> Workload:
        """Record a job's result with its output and artifacts. A repeat changes nothing, and leaves no blob."""
        if worker.had(job) and job.handed_in:
            return job
        worker.require_right_to_report(job, _now())
        masker = await self.masker(job)
        error = results.error_of(completion, job)
        # All that can be refused is checked before anything is stored.
        result = await results.from_completion(completion, error, masker)
        given_files = completion.artifacts.files if completion.artifacts else None
        files = await artifacts.checked(given_files or [], masker, self._settings.artifacts_mb << 20)
        streams = await output.final_streams(job, completion.output, masker)
        async with self._log.blobs.discarding_if_refused() as stored:
            result = replace(result, artifacts=await artifacts.store(self._log, job, files, masker, stored))
            result = await output.store_final_streams(self._log, job, result, streams, stored)
            result = await self._close_output(job, worker, result)
            ended, is_recorded = await self._hand_in(caller, job, worker, result, retryable=error.retryable)
        if not is_recorded:
            await self._log.blobs.discard(*stored)
        await self._include_late_lines(caller, ended)
        return ended

    async def add_lines(
        self, caller: Caller, job: Workload, worker: Worker, entries: list[wire.LogEntry], *, final: bool
    ) -> Workload:
        """Add lines to a job's output. With `final`, lines that wait for a gap before them wait no longer."""
        worker.require_right_to_report(job, _now())
        masked = await output.masked_entries(entries, await self.masker(job))
        try:
            await numbered_output.append(
                self._log.output, job, masked, final=final, only_while=lambda ledger: not ledger.has_unnumbered
            )
        except numbered_output.Overtaken:
            await late_lines.append(self._log, job, masked, partial(self._execute, caller, job))
        job = await self._cache.get(job.tenant, job.id)
        await self._include_late_lines(caller, job)
        return job

    async def _end_by_status(
        self,
        caller: Caller,
        job: Workload,
        worker: Worker,
        stage: wire.Stage,
        details: wire.StatusDetails,
        masker: Masker,
    ) -> Workload:
        if worker.has_ended(job):
            return job
        error = wire.error_details(details.error or details.message)
        result = await results.from_status(stage, details.exit_code, error, details.metrics, masker)
        result = await self._close_output(job, worker, result)

        def decide(state: Workload) -> Fact | None:
            if stage == "cancelled":
                return model.Killed(state.attempt, replace(result, reason=None, error=""))
            fact = remote.conclude(state, result, _now(), random.random(), retryable=error.retryable)
            if stage == "timeout" or isinstance(fact, model.Retrying):
                return fact
            # A completion with the output may still follow, so the job does not end quite yet.
            return remote.record_provisional_result(state, result, _now())

        ended = await self._execute_under_lease(caller, job, worker, decide)
        await self._include_late_lines(caller, ended)
        return ended

    async def _hand_in(
        self, caller: Caller, job: Workload, worker: Worker, result: Result, *, retryable: bool
    ) -> tuple[Workload, bool]:
        """Return the job, and whether an event holds this result. None does if a repeat came first."""
        is_recorded = False

        def decide(state: Workload) -> Fact | None:
            nonlocal is_recorded
            # This runs again after a conflict, and must then forget its earlier decision.
            is_recorded = False
            if worker.had(state) and state.handed_in:
                return None
            worker.require_right_to_report(state, _now())
            # Meanwhile the same worker may have taken the next attempt, which this result is not of.
            if state.attempt != job.attempt:
                raise Refused("this worker does not hold the job: a later attempt has begun")
            is_recorded = True
            return remote.hand_in(state, result, _now(), random.random(), retryable=retryable)

        ended = await self._execute(caller, job, decide)
        return ended, is_recorded

    async def _close_output(self, job: Workload, worker: Worker, result: Result) -> Result:
        """Append the lines that still wait for a gap before them, and return the result with the output's end."""
        worker.require_right_to_report(job, _now())
        return result.joined_by(await numbered_output.close(self._log.output, job))

    async def _include_late_lines(self, caller: Caller, job: Workload) -> None:
        await numbered_output.include_late_lines(self._log.output, job, partial(self._execute, caller, job))

    async def _execute_under_lease(self, caller: Caller, job: Workload, worker: Worker, decide: _Decide) -> Workload:
        """Run a command for the worker that has the job's lease, and refuse any other.

        A worker whose own attempt is over changes nothing, and learns from the state what to do next.
        """

        def guarded(state: Workload) -> Fact | None:
            if worker.has_ended(state):
                return None
            worker.require_lease(state, _now())
            return decide(state)

        return await self._execute(caller, job, guarded)

    async def _execute(self, caller: Caller, job: Workload, decide: _Decide) -> Workload:
        return await self._cache.execute(job.tenant, job.id, caller.origin, decide)


def _now() -> datetime:
    return datetime.now(UTC)
