"""One remote job on this worker, from its lease to its result.

Four tasks run side by side, and the first to end cancels the others:

- The work runs the remote job, sends its output, and reports its result.
- The lease is renewed whenever a third of what is left of it has passed.
- The status is reported at intervals. The answer to that is how the worker learns of a kill.
- A timer ends the remote job if the lease runs out, because by then another worker may have it.

Artifacts that were too large to go with the result are uploaded afterwards, and need no lease.
"""

import asyncio
import logging
import time
from datetime import UTC, datetime
from typing import Any, NamedTuple

from vulcan.buffering.spool import Payload, in_memory
from vulcan.remote_worker import completion
from vulcan.remote_worker.api import Api, Rejected
from vulcan.remote_worker.contract import Outcome, RemoteJob, Run
from vulcan.remote_worker.logs import LogSocket, OutputLines
from vulcan.remote_worker.runners import Runners
from vulcan.secrets.masking import Masker
from vulcan.tasks import all_of, first_of
from vulcan.telemetry import metrics
from vulcan_events.workload import Result

_LEASE_EXTENSION_S = 60
_UPLOADS_TIMEOUT_S = 3600

logger = logging.getLogger(__name__)
_jobs = metrics.counter("cronium_jobs", "Total number of jobs processed", "status")
_duration = metrics.histogram(
    "cronium_job_duration_seconds", "Job execution duration", buckets=(1, 10, 30, 60, 300, 1800)
)
# These two series show as 0 from the start.
_jobs.labels("completed")
_jobs.labels("failed")


class _Upload(NamedTuple):
    path_and_query: str
    content: Payload


class LeasedJob:
    """A remote job on which this worker has a lease.

    `granted` is the API's answer that gave the lease. `limit_bytes` bounds each stream of output. `pace_s` is how often
    it may call the API, given how many remote jobs share the worker's rate limits.
    """

    def __init__(
        self, api: Api, socket: LogSocket, job: RemoteJob, granted: dict[str, Any], limit_bytes: int, pace_s: float
    ) -> None:
        self._api = api
        self._job = job
        self._path = f"/api/internal/jobs/{job.id}"
        self._token = granted["lease"]["renewalToken"]
        self._lease_ends_at = _end_of_lease(granted)
        self._pace_s = pace_s
        self._socket = socket
        self._lines = OutputLines(limit_bytes)
        self._uploads: list[_Upload] = []

    async def run(self, runners: Runners) -> str:
        """Run the remote job to its end, and return "completed", "failed", "cancelled" or "lost"."""
        try:
            status = await first_of(self._work(runners), self._renew_lease(), self._until_killed(), self._until_lost())
            await self._upload_large_files()
        except (Rejected, TimeoutError) as error:
            logger.warning("job given up", extra={"job_id": self._job.id, "cause": str(error)})
            status = "lost"
        _jobs.labels(status).inc()
        logger.info("job", extra={"job_id": self._job.id, "status": status})
        return str(status)

    async def _work(self, runners: Runners) -> str:
        outcome = await self._run_and_send_output(runners)
        _duration.observe((outcome.result.duration_ms or 0) / 1000)
        await self._complete(outcome)
        return outcome.status

    async def _run_and_send_output(self, runners: Runners) -> Outcome:
        """Run the remote job, and return its outcome once the API has all of its lines, with the secrets masked."""
        execution = self._job.execution
        secrets = [execution.environment[name] for name in execution.secret_names]
        masker = await Masker.of(secrets, in_urls=bool(execution.http))
        output = masker.output(self._lines.write)
        outcome = Outcome(Result())

        async def run() -> None:
            nonlocal outcome
            outcome = await runners.run(Run(execution, output.write, self._call))
            output.close(cut_short=outcome.result.exit_code is None)
            self._lines.close()

        await all_of(run(), self._send_lines())
        return outcome

    async def _send_lines(self) -> None:
        """Send each batch of lines over the WebSocket, or by HTTP if that fails."""
        async for entries in self._lines.batches(every_s=self._pace_s / 2):
            message = {"jobId": self._job.id, "renewalToken": self._token, "entries": entries}
            if not await self._socket.send(message):
                await self._call("POST", "/logs", {"entries": entries})

    async def _complete(self, outcome: Outcome) -> None:
        """Report the result, and note where the API wants the files that did not fit in the report."""
        files, large_contents = await completion.describe_files(outcome.files)
        answer = await self._call("POST", "/complete", completion.report(outcome, self._lines, files))
        # They are matched by their order, since the API masks their paths. A failure that is retried has none.
        for upload, content in zip(answer["uploads"], large_contents, strict=False):
            # The host is left out: behind a proxy, the API may not know the address that reaches it.
            url = upload["uploadUrl"]
            self._uploads.append(_Upload(url[url.index(self._path) :], content))

    async def _upload_large_files(self) -> None:
        async with asyncio.timeout(_UPLOADS_TIMEOUT_S):
            for upload in self._uploads:
                await self._api.call("PUT", upload.path_and_query, await in_memory(upload.content))

    async def _renew_lease(self) -> None:
        """Renew the lease for as long as this runs. Raise Rejected if it has been taken away."""
        request = {"renewalToken": self._token, "extensionSeconds": _LEASE_EXTENSION_S}
        while True:
            await asyncio.sleep(self._lease_left_s() / 3)
            granted = await self._call("POST", "/lease/renew", request)
            self._lease_ends_at = _end_of_lease(granted)

    async def _until_killed(self) -> str:
        while True:
            await asyncio.sleep(self._pace_s)
            answer = await self._call("PUT", "/status", {"status": "running", "timestamp": datetime.now(UTC)})
            if answer["nextAction"] == "cancel":
                return "cancelled"

    async def _until_lost(self) -> str:
        # The lease may be renewed during each sleep.
        while self._lease_left_s() > 0:  # noqa: ASYNC110
            await asyncio.sleep(self._lease_left_s())
        return "lost"

    def _lease_left_s(self) -> float:
        return self._lease_ends_at - time.monotonic()

    async def _call(self, method: str, path: str, body: object) -> Any:
        return await self._api.call(method, self._path + path, body, headers={"X-Renewal-Token": self._token})


def _end_of_lease(granted: dict[str, Any]) -> float:
    """Return when a lease ends, on this host's monotonic clock. The API's own clock may be set differently."""
    left = datetime.fromisoformat(granted["lease"]["expiresAt"]) - datetime.fromisoformat(granted["timestamp"])
    return time.monotonic() + left.total_seconds()
