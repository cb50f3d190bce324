"""Composes the roles into one server, and takes them down in order."""

import asyncio
import gc
import logging
import resource
import signal
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from vulcan import data_directory
from vulcan.api import listen
from vulcan.api.server import ApiServer
from vulcan.binaries import Missing
from vulcan.embedded_nats import run_embedded_nats
from vulcan.executor.role import Executor, open_runner
from vulcan.routing import Router
from vulcan.scheduler.role import Scheduler
from vulcan.settings import BadSetting, Settings
from vulcan.tasks import all_of
from vulcan_events.log import open_log
from vulcan_events.log.errors import LogReplaced, LogUnavailable
from vulcan_projections.database import ViewsUnavailable, WrongDatabase
from vulcan_projections.projector import Projector
from vulcan_projections.views import open_views

# Each explains itself to the operator.
CANNOT_SERVE = (BadSetting, Missing, LogReplaced, LogUnavailable, ViewsUnavailable, WrongDatabase)

logger = logging.getLogger(__name__)


async def serve(settings: Settings) -> None:
    """Until SIGINT or SIGTERM."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    # Every machine and every connection takes descriptors.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    router = Router(settings)
    with data_directory.claim(settings.data_path), listen.bind(settings) as sockets:
        async with _running(settings, router, sockets) as roles:
            # What exists now lives for good; the collector need not walk it again.
            gc.freeze()
            logger.info("listening", extra={"url": listen.url(sockets[0]), "data_dir": str(settings.data_path)})
            roles.add_done_callback(lambda _: stop.set())
            await stop.wait()
            logger.info("shutting down")
    logger.info("stopped")


@asynccontextmanager
async def _running(
    settings: Settings, router: Router, sockets: list[socket.socket]
) -> AsyncIterator[asyncio.Task[None]]:
    async with AsyncExitStack() as stack:
        # Trying the backends takes about as long as starting NATS, so both go on at once.
        machines = await stack.enter_async_context(AsyncExitStack())
        trying = asyncio.create_task(machines.enter_async_context(open_runner(settings, settings.data_path)))
        stack.push_async_callback(asyncio.wait, [trying])
        url = settings.nats_url or await stack.enter_async_context(run_embedded_nats(settings))
        log = await stack.enter_async_context(open_log(url))
        views = await stack.enter_async_context(
            open_views(log, database_url=settings.database_url, path=settings.db_path)
        )
        api = ApiServer(settings, log, views, router)
        await api.start(sockets)
        executor = Executor(*await trying, log, data_directory.node_id(settings.data_path))
        await executor.join()
        await log.nodes.refresh()
        projector = Projector(log, views)
        roles = asyncio.create_task(
            all_of(
                log.nodes.watch(),
                projector.project_events(),
                projector.project_output(),
                Scheduler(log).run(),
                executor.run(),
                api.run(),
            )
        )
        try:
            yield roles
        finally:
            # Requests that wait for a running workload still get its result while the executor drains.
            api.stop_accepting()
            await executor.drain()
            await api.finish()
            roles.cancel()
            await asyncio.wait([roles])
        if not roles.cancelled():
            roles.result()
