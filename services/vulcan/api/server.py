"""The HTTP server: the faces and middleware, on uvicorn."""

import asyncio
import socket
from contextlib import suppress

import uvicorn
from litestar import Litestar
from litestar.config.cors import CORSConfig
from litestar.datastructures import State
from litestar.types import ASGIApp

from vulcan.api import errors, probes, v1
from vulcan.api.context import Context
from vulcan.api.middleware import Observe, OriginGuard, StartupGate
from vulcan.api.protocol import BoundedProtocol
from vulcan.settings import Settings, listed
from vulcan_events.log.errors import LogUnavailable
from vulcan_projections.database import ViewsUnavailable

_LAST_ANSWERS_S = 1
_KEEP_ALIVE_S = 75


def build_app(settings: Settings, context: Context | None, checks: probes.Checks, opened: asyncio.Event) -> ASGIApp:
    origins = [origin.rstrip("/") for origin in listed(settings.cors_origins.lower())]
    cors = CORSConfig(allow_origins=origins, expose_headers=["X-Request-Id", "Retry-After", "Location"])
    app = Litestar(
        [*probes.ROUTES, *(v1.ROUTES if context else ())],
        state=State({"context": context, "checks": checks}),
        exception_handlers={Exception: errors.render},
        cors_config=cors if origins else None,
        openapi_config=None,
        logging_config=None,
    )
    return Observe(OriginGuard(StartupGate(app, opened), origins, loopback_only=not settings.allow_anonymous))


class ApiServer:
    def __init__(self, settings: Settings, context: Context | None, checks: probes.Checks) -> None:
        """Without a context it serves only the probes, as the other roles do."""
        self._opened = asyncio.Event()
        self._context = context

        class Protocol(BoundedProtocol):
            header_timeout_s = settings.header_timeout_s
            body_timeout_s = settings.body_timeout_s
            write_timeout_s = settings.write_timeout_s

        config = uvicorn.Config(
            build_app(settings, context, checks, self._opened),
            http=Protocol,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            timeout_keep_alive=_KEEP_ALIVE_S,
        )
        config.load()
        self._server = uvicorn.Server(config)
        self._server.lifespan = config.lifespan_class(config)

    async def start(self, sockets: list[socket.socket]) -> None:
        """Only /healthz is answered until `run`."""
        await self._server.startup(sockets)

    async def run(self) -> None:
        self._opened.set()
        await self._server.main_loop()

    def stop_accepting(self) -> None:
        for listener in self._server.servers:
            listener.close()
        for connection in list(self._server.server_state.connections):
            connection.shutdown()

    async def finish(self) -> None:
        """End streams and waits, give their last answers a moment to leave, and cut what remains."""
        state = self._server.server_state
        if state.tasks and self._context:
            with suppress(TimeoutError, LogUnavailable, ViewsUnavailable):
                await asyncio.wait_for(self._context.current_views(), _LAST_ANSWERS_S)
        if self._context:
            self._context.streams.close()
        if state.tasks:
            await asyncio.wait(state.tasks, timeout=_LAST_ANSWERS_S)
        for connection in list(state.connections):
            connection.transport.abort()
        for task in state.tasks:
            task.cancel()
