"""Composes any set of roles into one process, and takes them down in order.

Start-up opens what the roles need, in this order: the data directory, the log, the views, the listening sockets and
the executor. Each is entered on one exit stack, so they are closed in reverse, also if a later step fails. The steps
collect *duties*, which are the coroutines that run for the life of the process. Those start together once everything
is open, and the first that fails ends the process.
"""

import asyncio
import logging
import signal
import socket
from collections.abc import Callable, Coroutine, Set
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

from ulid import ULID

from vulcan.api.core.context import Context, NodeContext, make_context
from vulcan.api.faces.probes import Probes
from vulcan.api.http import listen
from vulcan.api.server import ApiServer, build_app
from vulcan.catalog.routing import Router
from vulcan.executor.heartbeat import beating
from vulcan.executor.role import Executor
from vulcan.executor.startup import Engine, open_engine
from vulcan.scheduler.role import Scheduler
from vulcan.secrets.sealing import SealingKeys
from vulcan.server import data_directory, interpreter, monitoring, storage
from vulcan.server.binaries import Missing
from vulcan.server.embedded_nats import run_embedded_nats
from vulcan.server.settings import BadSetting, Settings
from vulcan.tasks import all_of
from vulcan.telemetry import loop_lag
from vulcan_events.log import Log, integrity
from vulcan_events.log.connection import Connection
from vulcan_events.log.errors import LogDamaged, LogReplaced, LogUnavailable
from vulcan_projections import role as projector_role
from vulcan_projections.database import ViewsUnavailable, WrongDatabase
from vulcan_projections.relay import Relay
from vulcan_projections.views import Views, open_views

ROLES = frozenset({"api", "scheduler", "executor", "projector"})
# The message of each of these errors tells the operator what is wrong, so they need no traceback.
CANNOT_SERVE = (BadSetting, Missing, LogDamaged, LogReplaced, LogUnavailable, ViewsUnavailable, WrongDatabase)

Duty = Callable[[], Coroutine[Any, Any, None]]

logger = logging.getLogger(__name__)


async def serve(settings: Settings, roles: Set[str]) -> None:
    """Run the roles until SIGINT or SIGTERM, or until one of them fails."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    interpreter.raise_descriptor_limit()
    # Making a router checks the settings for routing, before anything has been started.
    Router(settings)
    async with AsyncExitStack() as stack:
        process = _Process(settings, roles, stack)
        http = await process.assemble()
        await process.run(http, stop)
    logger.info("stopped")


class _Process:
    def __init__(self, settings: Settings, roles: Set[str], stack: AsyncExitStack) -> None:
        self._settings = settings
        self._roles = roles
        self._stack = stack
        # Other processes know this one by this name. If it has a data directory, the name stored there replaces it.
        self._name = str(ULID())
        self._probes = Probes()
        self._connection = storage.external(settings)
        self._executor: Executor | None = None
        self._sockets: list[socket.socket] = []
        self._duties: list[Duty] = [loop_lag.measure]

    async def assemble(self) -> ApiServer:
        """Open all that the roles need and collect their duties. Return the HTTP server, which is listening."""
        settings = self._settings
        if self._has_role("executor") or not settings.nats_url:
            self._stack.enter_context(data_directory.claim(settings.data_path))
            self._name = data_directory.node_id(settings.data_path)
        self._stack.enter_context(monitoring.exporting_spans(self._roles))
        # A file of keys that cannot be read should stop the start, not the first workload with a secret.
        SealingKeys(settings.secret_keys_path).ids()
        # Trying the backends takes about as long as starting NATS, so both go on at once.
        opening_engine = await self._begin_opening_engine() if self._has_role("executor") else None

        log = await self._open_log()
        views = await self._open_views(log) if self._has_role("api", "projector") else None
        context = make_context(settings, log, views if self._has_role("api") else None)
        http = await self._listen(context)
        if opening_engine:
            await self._start_executor(log, context, opening_engine)
        if self._has_role("scheduler"):
            self._add_leader_duty(log, "scheduler", lambda: Scheduler(log, settings).run())
        if self._has_role("api", "scheduler") or self._sockets:
            await log.nodes.refresh()
            self._duties.append(log.nodes.watch)
        return http

    async def run(self, http: ApiServer, stop: asyncio.Event) -> None:
        """Run the duties until `stop` is set or one of them fails. Then wind down, and raise any such failure."""
        running = asyncio.create_task(all_of(*(duty() for duty in self._duties)))
        running.add_done_callback(lambda _: stop.set())
        interpreter.tune_for_serving()
        self._log_listening()
        try:
            await stop.wait()
            logger.info("shutting down")
            await self._wind_down(http)
        finally:
            running.cancel()
            await asyncio.wait([running])
        if not running.cancelled():
            running.result()

    def _has_role(self, *any_of: str) -> bool:
        return not self._roles.isdisjoint(any_of)

    def _add_leader_duty(self, log: Log, seat: str, duty: Duty) -> None:
        """Stand as a candidate for the seat, and run `duty` whenever this process leads."""
        self._duties.append(partial(log.leaders.lead, seat, self._name, duty))

    async def _begin_opening_engine(self) -> asyncio.Task[Engine]:
        """Start to try the backends in the background, and return the task that does so."""
        # The engine has a stack of its own, so that its place in the order of closing is fixed now.
        engine_stack = await self._stack.enter_async_context(AsyncExitStack())
        engine = open_engine(self._settings, self._settings.data_path)
        opening = asyncio.create_task(engine_stack.enter_async_context(engine))
        self._stack.push_async_callback(asyncio.wait, [opening])
        return opening

    async def _open_log(self) -> Log:
        if not self._settings.nats_url:
            self._connection = await self._start_embedded_nats()
        log = await self._stack.enter_async_context(storage.configured_log(self._settings, self._connection))
        await integrity.require_whole(log)
        self._duties.append(partial(integrity.watch, log, moves_mark=self._has_role("scheduler")))
        monitoring.report_on_log(self._probes, log)
        return log

    async def _start_embedded_nats(self) -> Connection:
        failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        async def raise_if_given_up() -> None:
            await failure

        url = await self._stack.enter_async_context(run_embedded_nats(self._settings, on_failure=failure.set_exception))
        self._duties.append(raise_if_given_up)
        return Connection(url)

    async def _open_views(self, log: Log) -> Views:
        settings = self._settings
        views = await self._stack.enter_async_context(
            open_views(log, database_url=settings.database_url, path=settings.db_path)
        )
        monitoring.report_on_views(self._probes, log, views)
        relay = Relay(log, views)

        async def project() -> None:
            await all_of(*projector_role.duties(log, views, relay))

        if self._has_role("projector"):
            # Each database has a leader of its own.
            self._add_leader_duty(log, f"projector-{views.identity}", project)
        if self._has_role("api"):
            self._duties.append(relay.listen)
        return views

    async def _listen(self, context: NodeContext) -> ApiServer:
        settings = self._settings
        authenticates = await context.gate.authenticator.is_required()
        may_listen_anywhere = authenticates or settings.allow_anonymous
        # Other roles listen only where asked to, so that many can share a host.
        if self._has_role("api") or settings.listen_addr:
            self._sockets = self._stack.enter_context(listen.bind(settings, anywhere=may_listen_anywhere))
        if isinstance(context, Context):
            self._probes.checks["backends"] = context.check_backends
        if self._sockets and self._has_role("api", "executor") and not authenticates:
            logger.warning(
                "authentication is off: whoever can connect can run code as any tenant", extra={"auth_mode": "dev"}
            )
        app = build_app(context, self._roles, self._probes)
        http = ApiServer(context, app, loopback_only=not may_listen_anywhere)
        await http.start(self._sockets)
        self._duties += [http.run, context.gate.authenticator.keys.review]
        return http

    async def _start_executor(self, log: Log, context: NodeContext, opening_engine: asyncio.Task[Engine]) -> None:
        heartbeat = await self._stack.enter_async_context(beating(self._connection, self._settings.lease_s))
        url = listen.advertised(self._settings, self._sockets)
        self._executor = Executor(await opening_engine, log, heartbeat, self._name, url)
        await self._executor.join(self._stack)
        context.executor = self._executor.sandboxes
        # An API node already checks the backends of the whole cluster.
        self._probes.checks.setdefault("backends", self._executor.check)
        self._duties.append(self._executor.run)

    def _log_listening(self) -> None:
        url = None
        if self._sockets:
            host, port, *_ = self._sockets[0].getsockname()
            url = self._settings.url(host, port)
        details: dict[str, object] = {"url": url}
        if self._has_role("api"):
            details["dashboard"] = f"{url}/ui/"
        details["roles"] = sorted(self._roles)
        details["data_dir"] = str(self._settings.data_path)
        logger.info("listening", extra=details)

    async def _wind_down(self, http: ApiServer) -> None:
        # Requests that wait for a running workload still get its result while the executor drains.
        http.stop_accepting()
        if self._executor:
            await self._executor.drain()
        await http.finish()
