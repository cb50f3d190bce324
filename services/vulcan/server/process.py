"""Composes any set of roles into one process, and takes them down in order."""

import asyncio
import gc
import logging
import os
import resource
import signal
import socket
import sys
from collections.abc import Callable, Coroutine, Set
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any, get_args

from ulid import ULID

from vulcan.api.core.context import Context, NodeContext, make_context
from vulcan.api.faces.probes import Probes
from vulcan.api.http import listen
from vulcan.api.server import ApiServer, build_app
from vulcan.catalog.routing import Router
from vulcan.executor.heartbeat import beating
from vulcan.executor.role import Executor, open_runner
from vulcan.scheduler.role import Scheduler
from vulcan.secrets.sealing import SealingKeys
from vulcan.server import data_directory, storage
from vulcan.server.binaries import Missing
from vulcan.server.embedded_nats import run_embedded_nats
from vulcan.server.settings import BadSetting, Settings
from vulcan.tasks import all_of
from vulcan.telemetry import loop_lag, metrics
from vulcan_events import passed_over
from vulcan_events.log import Log, integrity
from vulcan_events.log.connection import Connection
from vulcan_events.log.errors import LogDamaged, LogReplaced, LogUnavailable
from vulcan_projections import healing, retention
from vulcan_projections.database import ViewsUnavailable, WrongDatabase
from vulcan_projections.projector import Projector
from vulcan_projections.relay import Relay
from vulcan_projections.views import Views, open_views

ROLES = frozenset({"api", "scheduler", "executor", "projector"})
# Each explains itself to the operator.
CANNOT_SERVE = (BadSetting, Missing, LogDamaged, LogReplaced, LogUnavailable, ViewsUnavailable, WrongDatabase)
# Nearly all that a request makes is freed by counting, so Python's 700 would mostly look at live objects.
_OBJECTS_BETWEEN_COLLECTIONS = 10_000
# After each system call the loop may wait this long for a busy thread to hand the interpreter back.
_THREAD_TURN_S = 0.001

logger = logging.getLogger(__name__)
_lag = metrics.gauge("vulcan_projection_lag_messages", "Messages in the log that the views lack.", "stream")
_passed_over = metrics.gauge("vulcan_events_passed_over", "How often this process could not use an event.", "reason")
_not_in_views = metrics.gauge("vulcan_views_passed_over_events", "Events that the views were built without.", "reason")


async def serve(settings: Settings, roles: Set[str]) -> None:
    """Until SIGINT or SIGTERM."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    # Every machine and every connection takes descriptors.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    Router(settings)
    async with AsyncExitStack() as stack:
        process = _Process(settings, roles, stack)
        await process.assemble()
        running = asyncio.create_task(all_of(*(duty() for duty in process.duties)))
        running.add_done_callback(lambda _: stop.set())
        # What exists now lives for good; the collector need not walk it again.
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        sys.setswitchinterval(_THREAD_TURN_S)
        url = settings.url(*process.sockets[0].getsockname()[:2]) if process.sockets else None
        dashboard = {"dashboard": f"{url}/ui/"} if "api" in roles else {}
        logger.info(
            "listening", extra={"url": url, **dashboard, "roles": sorted(roles), "data_dir": str(settings.data_path)}
        )
        try:
            await stop.wait()
            logger.info("shutting down")
            await process.wind_down()
        finally:
            running.cancel()
            await asyncio.wait([running])
        if not running.cancelled():
            running.result()
    logger.info("stopped")


class _Process:
    def __init__(self, settings: Settings, roles: Set[str], stack: AsyncExitStack) -> None:
        self._settings = settings
        self._roles = roles
        self._stack = stack
        self._name = str(ULID())
        self._probes = Probes()
        self._connection = storage.external(settings)
        self._executor: Executor | None = None
        self.sockets: list[socket.socket] = []
        self.duties: list[Callable[[], Coroutine[Any, Any, None]]] = []

    async def assemble(self) -> None:
        settings, roles, stack = self._settings, self._roles, self._stack
        if "executor" in roles or not settings.nats_url:
            stack.enter_context(data_directory.claim(settings.data_path))
            self._name = data_directory.node_id(settings.data_path)
        _export_spans(stack, roles)
        self.duties.append(loop_lag.measure)
        for reason in get_args(passed_over.Reason):
            _passed_over.labels(reason).set_function(partial(passed_over.counts.__getitem__, reason))
        # A file that cannot be read should stop the start, not the first workload with a secret.
        SealingKeys(settings.secret_keys_path).ids()
        if "executor" in roles:
            # Trying the backends takes about as long as starting NATS, so both go on at once.
            machines = await stack.enter_async_context(AsyncExitStack())
            trying = asyncio.create_task(machines.enter_async_context(open_runner(settings, settings.data_path)))
            stack.push_async_callback(asyncio.wait, [trying])
        log = await self._open_log()
        context = await self._listen(log, await self._open_views(log) if roles & {"api", "projector"} else None)
        if "executor" in roles:
            heartbeat = await stack.enter_async_context(beating(self._connection, settings.lease_s))
            url = listen.advertised(settings, self.sockets)
            self._executor = Executor(*await trying, log, heartbeat, self._name, url)
            await self._executor.join(stack)
            context.executor = self._executor.sandboxes
            self._probes.checks.setdefault("backends", self._executor.check)
            self.duties.append(self._executor.run)
        if "scheduler" in roles:
            self.duties.append(
                partial(log.leaders.lead, "scheduler", self._name, lambda: Scheduler(log, settings).run())
            )
        if roles & {"api", "scheduler"} or self.sockets:
            await log.nodes.refresh()
            self.duties.append(log.nodes.watch)

    async def wind_down(self) -> None:
        # Requests that wait for a running workload still get its result while the executor drains.
        self._http.stop_accepting()
        if self._executor:
            await self._executor.drain()
        await self._http.finish()

    async def _open_log(self) -> Log:
        settings, enter = self._settings, self._stack.enter_async_context
        if not settings.nats_url:
            given_up: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            self._connection = Connection(await enter(run_embedded_nats(settings, on_failure=given_up.set_exception)))
            self.duties.append(partial(asyncio.wait_for, given_up, None))
        log = await enter(storage.configured_log(settings, self._connection))
        await integrity.require_whole(log)
        self.duties.append(partial(integrity.watch, log, moves_mark="scheduler" in self._roles))

        async def check() -> None:
            await log.events.head()

        self._probes.checks["log"] = check
        return log

    async def _listen(self, log: Log, views: Views | None) -> NodeContext:
        settings, is_api = self._settings, "api" in self._roles
        context = make_context(settings, log, views if is_api else None)
        authenticates = await context.gate.authenticator.is_required()
        anywhere = authenticates or settings.allow_anonymous
        # Other roles listen only where asked to, so that many can share a host.
        if is_api or settings.listen_addr:
            self.sockets = self._stack.enter_context(listen.bind(settings, anywhere=anywhere))
        if isinstance(context, Context):
            self._probes.checks["backends"] = context.check_backends
        if self.sockets and self._roles & {"api", "executor"} and not authenticates:
            logger.warning(
                "authentication is off: whoever can connect can run code as any tenant", extra={"auth_mode": "dev"}
            )
        self._http = ApiServer(context, build_app(context, self._roles, self._probes), loopback_only=not anywhere)
        await self._http.start(self.sockets)
        self.duties += [self._http.run, context.gate.authenticator.keys.review]
        return context

    async def _open_views(self, log: Log) -> Views:
        settings = self._settings
        views = await self._stack.enter_async_context(
            open_views(log, database_url=settings.database_url, path=settings.db_path)
        )
        relay = Relay(log, views)
        self._probes.checks["views"] = partial(_check_views, views)
        self._probes.gauges.extend([partial(_measure_lag, log, views), partial(_measure_omissions, views)])
        if "projector" in self._roles:
            duty = f"projector-{views.identity}"
            self.duties.append(partial(log.leaders.lead, duty, self._name, partial(_project, log, views, relay)))
        if "api" in self._roles:
            self.duties.append(relay.listen)
        return views


def _export_spans(stack: AsyncExitStack, roles: Set[str]) -> None:
    if any(os.environ.get(f"OTEL_EXPORTER_OTLP_{name}") for name in ("ENDPOINT", "TRACES_ENDPOINT")):
        try:
            from vulcan.telemetry import otel
        except ImportError:
            logger.warning("spans are not exported: install Vulcan with the `otel` extra")
        else:
            stack.enter_context(otel.exporting(roles))


async def _check_views(views: Views) -> None:
    await views.events_applied.reload()
    with suppress(LogUnavailable):
        await views.current()


async def _measure_lag(log: Log, views: Views) -> None:
    for name, checkpoint, head in (
        ("events", views.events_applied, log.events.head),
        ("output", views.output_applied, log.output.head),
    ):
        last = await head()
        with suppress(ViewsUnavailable):
            await checkpoint.reload()
        _lag.labels(name).set(max(0, last - checkpoint.sequence))


async def _measure_omissions(views: Views) -> None:
    counts = await views.omissions.count()
    for reason in get_args(passed_over.Reason):
        _not_in_views.labels(reason).set(counts.get(reason, 0))


async def _project(log: Log, views: Views, relay: Relay) -> None:
    projector = Projector(log, views, relay)
    await all_of(
        projector.project_events(),
        projector.project_output(),
        projector.expire_output(),
        relay.answer_readers(),
        healing.keep_healing(log, views),
        retention.keep_expiring_blobs(log, views),
    )
