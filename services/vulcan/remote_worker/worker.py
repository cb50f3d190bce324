"""The remote worker's main loops: poll for remote jobs, take those that there is room for, and report its health."""

import asyncio
import logging
import resource
import signal
import tempfile
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import httpx
import msgspec
from prometheus_client import start_http_server

from vulcan.client.connection import Address
from vulcan.executor.startup import open_engine
from vulcan.network.guard import AllowedHosts
from vulcan.remote_worker.api import Api, Rejected
from vulcan.remote_worker.contract import RemoteJob
from vulcan.remote_worker.leased_job import LeasedJob
from vulcan.remote_worker.logs import LogSocket
from vulcan.remote_worker.runners import Runners
from vulcan.server.settings import Settings
from vulcan.tasks import Tasks, first_of

_POLL_WAIT_S = 20
_POLL_LIMIT = 50
_HEALTH_EVERY_S = 30
# All of a worker's remote jobs together report their status this often. By default the API allows 10 a second.
_STATUS_REPORTS_PER_S = 7
_FASTEST_PACE_S = 0.5

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options:
    """The options of `vulcan agent`."""

    address: Address
    name: str
    concurrency: int
    # The types of remote job to take. With none, it takes all.
    types: tuple[str, ...]
    allowed: AllowedHosts
    known_hosts: Path
    # The host and the port on which to serve /metrics.
    metrics: tuple[str, int]
    grace_s: float


@dataclass
class _Counts:
    """The numbers of remote jobs that a health report gives."""

    active: int = 0
    completed: int = 0
    failed: int = 0
    queued: int = 0


class _Worker:
    def __init__(self, options: Options, settings: Settings, api: Api, socket: LogSocket, runners: Runners) -> None:
        self._options = options
        self._limit_bytes = settings.max_output_bytes
        self._api = api
        self._socket = socket
        self._runners = runners
        self._slots = asyncio.Semaphore(options.concurrency)
        self._pace_s = max(_FASTEST_PACE_S, options.concurrency / _STATUS_REPORTS_PER_S)
        self._started = time.monotonic()
        self._counts = _Counts()
        self.jobs = Tasks()

    async def take_jobs(self) -> None:
        """Poll as often as the API allows, and start the remote jobs that it offers. This never returns."""
        while True:
            polled = await self._poll()
            next_poll_at = time.monotonic() + _until_next_poll_s(polled["metadata"])
            self._counts.queued = polled["metadata"]["queueSize"]
            for job in msgspec.convert(polled["jobs"], list[RemoteJob]):
                await self._take(job)
                # Once another poll is allowed, something more urgent may have come.
                if time.monotonic() > next_poll_at:
                    break
            await asyncio.sleep(next_poll_at - time.monotonic())

    async def report_health(self) -> None:
        """At intervals, close idle SSH connections and report this worker's health. This never returns."""
        while True:
            self._runners.ssh.close_idle()
            await self._api.call("POST", "/api/internal/orchestrator/health", self._health())
            await asyncio.sleep(_HEALTH_EVERY_S)

    async def _poll(self) -> Any:
        """Wait until a slot is free, and return the API's answer to a long poll."""
        query = {
            "orchestratorId": self._options.name,
            "limit": _POLL_LIMIT,
            "wait": _POLL_WAIT_S,
            "types": ",".join(self._options.types),
        }
        async with self._slots:
            return await self._api.call("GET", "/api/internal/jobs/queue", params=query)

    async def _take(self, job: RemoteJob) -> None:
        """Wait for a slot, ask for the remote job's lease, and start it if that is granted."""
        await self._slots.acquire()
        body = {"orchestratorId": self._options.name, "timestamp": datetime.now(UTC)}
        try:
            granted = await self._api.call("POST", f"/api/internal/jobs/{job.id}/acknowledge", body)
        except Rejected as error:
            self._slots.release()
            # A 404 says that another worker was quicker, or that the remote job was killed.
            if error.status != 404:
                raise
            return
        leased = LeasedJob(self._api, self._socket, job, granted, self._limit_bytes, self._pace_s)
        self.jobs.spawn(self._run_in_slot(leased))

    async def _run_in_slot(self, job: LeasedJob) -> None:
        self._counts.active += 1
        try:
            status = await job.run(self._runners)
        finally:
            self._counts.active -= 1
            self._slots.release()
        if status == "completed":
            self._counts.completed += 1
        else:
            self._counts.failed += 1

    def _health(self) -> dict[str, object]:
        now = datetime.now(UTC)
        uptime_s = time.monotonic() - self._started
        is_failing = {"api": self._api.breaker.is_open, "websocket": self._socket.is_failing, "sshPools": False}
        components = {
            name: {"status": _health_status(failing=failing), "lastCheck": now} for name, failing in is_failing.items()
        }
        return {
            "orchestratorId": self._options.name,
            "timestamp": now,
            "status": _health_status(failing=any(is_failing.values())),
            "version": metadata.version("vulcan-engine"),
            "uptime": round(uptime_s),
            "components": components,
            "metrics": self._health_metrics(uptime_s),
        }

    def _health_metrics(self, uptime_s: float) -> dict[str, float]:
        usage = resource.getrusage(resource.RUSAGE_SELF)
        cpu_percent = 100 * (usage.ru_utime + usage.ru_stime) / max(1, uptime_s)
        return {
            "activeJobs": self._counts.active,
            "completedJobs": self._counts.completed,
            "failedJobs": self._counts.failed,
            "queuedJobs": self._counts.queued,
            "cpuUsage": round(cpu_percent, 1),
            # Linux gives the peak in KiB.
            "memoryUsage": usage.ru_maxrss << 10,
            # The contract has Go's name for concurrent tasks.
            "goroutines": len(asyncio.all_tasks()),
            "sshConnections": self._runners.ssh.connections,
        }


async def work(options: Options, settings: Settings) -> None:
    """Take and run remote jobs until SIGINT or SIGTERM. Raise Rejected if the API will not have this worker.

    After the signal, the remote jobs that are running get `grace_s` to end. A second signal cuts that short.
    """
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with AsyncExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="vulcan-agent-")))
        engine = await stack.enter_async_context(open_engine(settings, directory))
        runners = Runners(settings, engine.registry, engine.runner, options.allowed, options.known_hosts)
        stack.callback(runners.ssh.close_idle, idle_s=0)
        http = await stack.enter_async_context(_http_client(options.address))
        socket = _log_socket(options)
        stack.push_async_callback(socket.close)
        worker = _Worker(options, settings, Api(http), socket, runners)
        stack.push_async_callback(worker.jobs.cancel)

        metrics_url = _serve_metrics(*options.metrics)
        logger.info("working", extra={"agent": options.name, "metrics_url": metrics_url})
        await first_of(stop.wait(), worker.take_jobs(), worker.report_health(), engine.tend())

        logger.info("shutting down")
        stop.clear()
        await first_of(worker.jobs.wait(options.grace_s), stop.wait())


def _http_client(address: Address) -> httpx.AsyncClient:
    headers = {
        "X-Service-Name": "vulcan-agent",
        "X-Service-Version": metadata.version("vulcan-engine"),
        "Accept": "application/json; version=1",
    }
    return httpx.AsyncClient(**address.httpx_options(headers))


def _log_socket(options: Options) -> LogSocket:
    address = options.address
    handshake = {"token": address.key, "orchestratorId": options.name, "version": metadata.version("vulcan-engine")}
    return LogSocket(address.url, handshake, address.headers, address.tls())


def _serve_metrics(host: str, port: int) -> str | None:
    """Serve /metrics and return its URL, or None if the port is taken.

    That is no error, since several remote workers on one host should all work, whichever gets the port.
    """
    try:
        server, _ = start_http_server(port, host)
    except OSError:
        logger.warning("cannot serve metrics; set another --metrics-addr", extra={"port": port})
        return None
    return f"http://{host}:{server.server_port}/metrics"


def _until_next_poll_s(poll_metadata: dict[str, Any]) -> float:
    """Return how long the API wants between this poll and the next. Both of its times are by its own clock."""
    wait = datetime.fromisoformat(poll_metadata["nextPollAfter"]) - datetime.fromisoformat(poll_metadata["timestamp"])
    return wait.total_seconds()


def _health_status(*, failing: bool) -> str:
    return "degraded" if failing else "healthy"
