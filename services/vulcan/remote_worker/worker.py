"""The agent's loop: poll, take what there is room for, and report its health."""

import asyncio
import logging
import resource
import signal
import tempfile
import time
from collections import Counter
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

import httpx
import msgspec
from prometheus_client import start_http_server

from vulcan.client.connection import Address
from vulcan.executor.role import open_runner
from vulcan.network.guard import AllowedHosts
from vulcan.remote_worker.api import Api, Rejected
from vulcan.remote_worker.contract import Job
from vulcan.remote_worker.job import HeldJob
from vulcan.remote_worker.logs import Socket
from vulcan.remote_worker.runners import Runners
from vulcan.server.settings import Settings
from vulcan.tasks import Tasks, first_of

_POLL_WAIT_S, _POLL_LIMIT = 20, 50
_HEALTH_S = 30

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options:
    address: Address
    name: str
    concurrency: int
    types: tuple[str, ...]
    allowed: AllowedHosts
    known_hosts: Path
    metrics: tuple[str, int]
    grace_s: float


class _Worker:
    def __init__(self, options: Options, settings: Settings, api: Api, socket: Socket, runners: Runners) -> None:
        self._options = options
        self._limit_bytes = settings.max_output_bytes
        self._api = api
        self._socket = socket
        self._runners = runners
        self._slots = asyncio.Semaphore(options.concurrency)
        self._started = time.monotonic()
        self._counts = Counter[str]()
        self.jobs = Tasks()

    async def take_jobs(self) -> None:
        options = self._options
        query = {
            "orchestratorId": options.name,
            "limit": _POLL_LIMIT,
            "wait": _POLL_WAIT_S,
            "types": ",".join(options.types),
        }
        while True:
            async with self._slots:
                polled = await self._api.call("GET", "/api/internal/jobs/queue", params=query)
            times = [datetime.fromisoformat(polled["metadata"][name]) for name in ("nextPollAfter", "timestamp")]
            next_poll_at = time.monotonic() + (times[0] - times[1]).total_seconds()
            self._counts["queued"] = polled["metadata"]["queueSize"]
            for position, job in enumerate(msgspec.convert(polled["jobs"], list[Job])):
                # Once another poll is allowed, something more urgent may have come.
                if position and time.monotonic() > next_poll_at:
                    break
                await self._take(job)
            await asyncio.sleep(next_poll_at - time.monotonic())

    async def report_health(self) -> None:
        while True:
            self._runners.ssh.close_idle()
            await self._api.call("POST", "/api/internal/orchestrator/health", self._health())
            await asyncio.sleep(_HEALTH_S)

    async def _take(self, job: Job) -> None:
        await self._slots.acquire()
        try:
            body = {"orchestratorId": self._options.name, "timestamp": datetime.now(UTC)}
            leased = await self._api.call("POST", f"/api/internal/jobs/{job.id}/acknowledge", body)
        except Rejected as error:
            self._slots.release()
            if error.status != 404:
                raise
            return
        pace_s = max(0.5, self._options.concurrency / 7)
        self.jobs.spawn(self._run(HeldJob(self._api, self._socket, job, leased, self._limit_bytes, pace_s)))

    async def _run(self, job: HeldJob) -> None:
        self._counts["active"] += 1
        try:
            status = await job.run(self._runners)
            self._counts["completed" if status == "completed" else "failed"] += 1
        finally:
            self._counts["active"] -= 1
            self._slots.release()

    def _health(self) -> dict[str, object]:
        now = datetime.now(UTC)
        uptime_s = time.monotonic() - self._started
        used = resource.getrusage(resource.RUSAGE_SELF)
        failing = {"api": self._api.breaker.is_open, "websocket": self._socket.is_failing, "sshPools": False}
        return {
            "orchestratorId": self._options.name,
            "timestamp": now,
            "status": "degraded" if any(failing.values()) else "healthy",
            "version": metadata.version("vulcan-engine"),
            "uptime": round(uptime_s),
            "components": {
                name: {"status": "degraded" if bad else "healthy", "lastCheck": now} for name, bad in failing.items()
            },
            "metrics": {f"{name}Jobs": self._counts[name] for name in ("active", "completed", "failed", "queued")}
            | {
                "cpuUsage": round(100 * (used.ru_utime + used.ru_stime) / max(1, uptime_s), 1),
                "memoryUsage": used.ru_maxrss << 10,
            }
            | {"goroutines": len(asyncio.all_tasks()), "sshConnections": self._runners.ssh.connections},
        }


async def work(options: Options, settings: Settings) -> None:
    """Until SIGINT or SIGTERM. Raises Rejected where the API will not have this agent."""
    stop, address, version = asyncio.Event(), options.address, metadata.version("vulcan-engine")
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    headers = {"X-Service-Name": "vulcan-agent", "X-Service-Version": version, "Accept": "application/json; version=1"}
    async with AsyncExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="vulcan-agent-")))
        _, registry, runner = await stack.enter_async_context(open_runner(settings, directory))
        runners = Runners(settings, registry, runner, options.allowed, options.known_hosts)
        stack.callback(runners.ssh.close_idle, 0)
        http = await stack.enter_async_context(httpx.AsyncClient(**address.httpx_options(headers)))
        handshake = {"token": address.key, "orchestratorId": options.name, "version": version}
        socket = Socket(address.url, handshake, address.headers, address.tls())
        stack.push_async_callback(socket.close)
        worker = _Worker(options, settings, Api(http), socket, runners)
        stack.push_async_callback(worker.jobs.cancel)
        logger.info("working", extra={"agent": options.name, "metrics_url": _serve_metrics(*options.metrics)})
        await first_of(stop.wait(), worker.take_jobs(), worker.report_health(), runner.pool.review())
        logger.info("shutting down")
        stop.clear()
        await first_of(worker.jobs.wait(options.grace_s), stop.wait())


def _serve_metrics(host: str, port: int) -> str | None:
    """Several agents on one machine should all work, whichever gets the port."""
    with suppress(OSError):
        return f"http://{host}:{start_http_server(port, host)[0].server_port}/metrics"
    logger.warning("cannot serve metrics; set another --metrics-addr", extra={"port": port})
    return None
