"""One job on this agent, from its lease to its result."""

import asyncio
import base64
import logging
import mimetypes
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from vulcan.buffering.spool import Payload, in_memory
from vulcan.remote_worker.api import Api, Rejected
from vulcan.remote_worker.contract import Job, Outcome, Run
from vulcan.remote_worker.logs import Lines, Socket
from vulcan.remote_worker.runners import Runners
from vulcan.secrets.masking import Masker
from vulcan.tasks import all_of, first_of
from vulcan.telemetry import metrics
from vulcan_events.workload import Result

_EXTENSION_S = 60
# With base64, both together stay below the API's default limit on a request.
_INLINE_FILE_BYTES, _EXACT_OUTPUT_BYTES = 1 << 20, 10 << 20
_UPLOAD_S = 3600

logger = logging.getLogger(__name__)
_jobs = metrics.counter("cronium_jobs", "Total number of jobs processed", "status")
_duration = metrics.histogram(
    "cronium_job_duration_seconds", "Job execution duration", buckets=(1, 10, 30, 60, 300, 1800)
)
_jobs.labels("completed"), _jobs.labels("failed")


class HeldJob:
    def __init__(
        self, api: Api, socket: Socket, job: Job, leased: dict[str, Any], limit_bytes: int, pace_s: float
    ) -> None:
        """`pace_s` is how often it may call the API, given how many jobs share the agent's rate limits."""
        self._api = api
        self._job = job
        self._path = f"/api/internal/jobs/{job.id}"
        self._token = leased["lease"]["renewalToken"]
        self._pace_s = pace_s
        self._lines = Lines(api, socket, job.id, self._token, limit_bytes)
        self._uploads: list[tuple[str, Payload]] = []
        self._note(leased)

    async def run(self, runners: Runners) -> str:
        """Returns how it ended."""
        try:
            status = str(
                await first_of(self._work(runners), self._keep_lease(), self._watch_status(), self._until_expired())
            )
            async with asyncio.timeout(_UPLOAD_S):
                for url, content in self._uploads:
                    await self._api.call("PUT", url, await in_memory(content))
        except (Rejected, TimeoutError) as error:
            logger.warning("job given up", extra={"job_id": self._job.id, "cause": str(error)})
            status = "lost"
        _jobs.labels(status).inc()
        logger.info("job", extra={"job_id": self._job.id, "status": status})
        return status

    async def _work(self, runners: Runners) -> str:
        execution, outcome = self._job.execution, Outcome(Result())
        secrets = [execution.environment[name] for name in execution.secret_names]
        output = (await Masker.of(secrets, in_urls=bool(execution.http))).output(self._lines.write)

        async def run() -> None:
            nonlocal outcome
            outcome = await runners.run(Run(self._job.id, execution, output.write, self._call))
            output.close(cut_short=outcome.result.exit_code is None)
            self._lines.close()

        await all_of(run(), self._lines.ship(self._pace_s / 2))
        _duration.observe((outcome.result.duration_ms or 0) / 1000)
        files, announced = await _described(outcome.files)
        answer = await self._call("POST", "/complete", self._completion(outcome, files))
        # They are matched by their order, since the API masks their paths. A job that was killed has none.
        for upload, content in zip(answer["uploads"], announced, strict=False):
            # Only the path is used: behind a proxy, the API may not know the address that reaches it.
            url = upload["uploadUrl"]
            self._uploads.append((url[url.index(self._path) :], content))
        return "failed" if outcome.result.reason else "completed"

    def _completion(self, outcome: Outcome, files: list[dict[str, object]]) -> dict[str, object]:
        result = outcome.result
        return {
            "status": "failed" if result.reason else "completed",
            "exitCode": result.exit_code,
            "output": self._exact_output(truncated=self._lines.truncated or "output" in result.limits_reached),
            "artifacts": {"variables": outcome.variables, "files": files},
            "metrics": {
                "duration": result.duration_ms,
                "resourceUsage": {"peakMemory": (result.peak_mem_mb or 0) << 20},
            },
            "error": {"type": result.reason, "message": result.error, "retryable": outcome.retryable}
            if result.reason
            else None,
            "timestamp": datetime.now(UTC),
        }

    def _exact_output(self, *, truncated: bool) -> dict[str, object]:
        """The lines already say all of a stream that is text."""
        output: dict[str, object] = {"stdout": "", "stderr": "", "encoding": "base64", "truncated": truncated}
        room = _EXACT_OUTPUT_BYTES
        for stream, data in self._lines.exact.items():
            with suppress(UnicodeDecodeError):
                data.decode()
                continue
            if (room := room - len(data)) >= 0:
                output[stream] = base64.b64encode(data).decode()
            else:
                # Only its lines arrive, in which the bytes that are not text have been replaced.
                output["truncated"] = True
        return output

    async def _keep_lease(self) -> None:
        while True:
            await asyncio.sleep((self._expires - time.monotonic()) / 3)
            self._note(
                await self._call(
                    "POST", "/lease/renew", {"renewalToken": self._token, "extensionSeconds": _EXTENSION_S}
                )
            )

    async def _watch_status(self) -> str:
        """Returns if the job is killed."""
        while True:
            await asyncio.sleep(self._pace_s)
            if (await self._call("PUT", "/status", {"status": "running", "timestamp": datetime.now(UTC)}))[
                "nextAction"
            ] == "cancel":
                return "cancelled"

    async def _until_expired(self) -> str:
        """By then another worker may have the job."""
        while (left_s := self._expires - time.monotonic()) > 0:  # noqa: ASYNC110
            await asyncio.sleep(left_s)
        return "lost"

    def _note(self, leased: dict[str, Any]) -> None:
        left = datetime.fromisoformat(leased["lease"]["expiresAt"]) - datetime.fromisoformat(leased["timestamp"])
        self._expires = time.monotonic() + left.total_seconds()

    async def _call(self, method: str, path: str, body: object) -> Any:
        return await self._api.call(method, self._path + path, body, headers={"X-Renewal-Token": self._token})


async def _described(files: Mapping[str, Payload]) -> tuple[list[dict[str, object]], list[Payload]]:
    """Return the files as `complete` takes them, and the contents of those that are too large to go with it."""
    described, announced, room = list[dict[str, object]](), list[Payload](), _INLINE_FILE_BYTES
    for path, content in files.items():
        name, mime_type = path.rpartition("/")[2], mimetypes.guess_type(path)[0]
        described.append({"name": name, "path": path, "size": len(content), "mimeType": mime_type})
        if len(content) <= room:
            room -= len(content)
            described[-1]["content"] = await in_memory(content)
        else:
            announced.append(content)
    return described, announced
