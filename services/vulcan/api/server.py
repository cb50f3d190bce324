"""The HTTP server: the faces and the middleware, on uvicorn.

`ApiServer` drives uvicorn itself, and not through `uvicorn.run`, because the process starts and stops in steps. It
listens before it is ready, so that /healthz answers. It stops accepting before it ends the streams that are open.
"""

import asyncio
import socket
from collections.abc import Set
from contextlib import suppress
from functools import partial
from typing import Any

import uvicorn
from litestar import Litestar
from litestar.config.cors import CORSConfig
from litestar.datastructures import State
from litestar.types import ASGIApp, ControllerRouterHandler

from vulcan.api.core.context import Context, NodeContext
from vulcan.api.faces import dashboard, judge0, probes, remote, sandbox_fusion, sandboxes, services, torc, v1
from vulcan.api.faces.probes import Probes
from vulcan.api.faces.sandboxes.finding import route_by_id
from vulcan.api.faces.services.links import admit_signed
from vulcan.api.http import deprecation, errors, litestar_internals
from vulcan.api.http.identity import certificates
from vulcan.api.http.identity.gate import unguarded
from vulcan.api.http.listen import BACKLOG
from vulcan.api.http.middleware import Observe, OriginGuard, StartupGate, note_failure
from vulcan.api.http.protocol import MAX_MESSAGE_BYTES, BoundedProtocol
from vulcan.api.http.websocket_protocol import BoundedWebSocket
from vulcan.server.settings import Settings, listed
from vulcan_events.log.errors import LogUnavailable
from vulcan_projections.database import ViewsUnavailable

_LAST_ANSWERS_S = 1
_KEEP_ALIVE_S = 75
# A page of another origin may read these headers of an answer.
_EXPOSED_HEADERS = [
    "X-Request-Id",
    "Retry-After",
    "Location",
    "X-RateLimit-Limit",
    "X-RateLimit-Remaining",
    "X-RateLimit-Reset",
]


def routes_of(roles: Set[str]) -> list[ControllerRouterHandler]:
    """Return the routes that a process with these roles serves. Every process serves the probes."""
    routes: list[ControllerRouterHandler] = [*probes.ROUTES]
    if "api" in roles or "executor" in roles:
        routes += [*sandboxes.WORKER_ROUTES, *services.WORKER_ROUTES]
    if "api" in roles:
        routes += [*v1.ROUTES, *sandboxes.BROKER_ROUTES, *services.ROUTES, *remote.ROUTES, *torc.ROUTES]
        routes += [*judge0.ROUTES, *sandbox_fusion.ROUTES, *dashboard.ROUTES]
    return routes


def build_app(context: NodeContext, roles: Set[str], probed: Probes) -> Litestar:
    """Return the application of a process with these roles. Every route in it must state an access rule."""
    settings = context.settings
    app = Litestar(
        routes_of(roles),
        state=State({"context": context, "probes": probed, "max_request_bytes": settings.max_request_bytes}),
        middleware=[
            deprecation.announce,
            route_by_id,
            admit_signed,
            context.gate.middleware,
            context.buffers.middleware,
        ],
        after_exception=[note_failure],
        exception_handlers={Exception: errors.render},
        cors_config=_cors_config(settings),
        openapi_config=None,
        logging_config=None,
    )
    if open_routes := unguarded(app.routes):
        raise AssertionError(f"these routes state no access rule: {', '.join(open_routes)}")
    litestar_internals.patch_router(app)
    return app


def _cors_config(settings: Settings) -> CORSConfig | None:
    origins = _allowed_origins(settings)
    if not origins:
        return None
    return CORSConfig(allow_origins=origins, expose_headers=_EXPOSED_HEADERS)


def _allowed_origins(settings: Settings) -> list[str]:
    """Return VULCAN_CORS_ORIGINS as browsers spell origins: in lower case, and without a final slash."""
    return [origin.rstrip("/") for origin in listed(settings.cors_origins.lower())]


def _uvicorn_config(context: NodeContext, app: ASGIApp) -> uvicorn.Config:
    settings = context.settings

    class HttpProtocol(BoundedProtocol):
        header_timeout_s = settings.header_timeout_s
        body_timeout_s = settings.body_timeout_s
        write_timeout_s = settings.write_timeout_s

    class WebSocketProtocol(BoundedWebSocket):
        buffers = context.buffers

    config = uvicorn.Config(
        app,
        http=HttpProtocol,
        ws=WebSocketProtocol,
        ws_max_size=MAX_MESSAGE_BYTES,
        ws_per_message_deflate=False,
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=_KEEP_ALIVE_S,
    )
    config.load()
    return config


class ApiServer:
    """The HTTP server of one process. Call `start`, `run`, `stop_accepting` and `finish`, in that order."""

    def __init__(self, context: NodeContext, app: ASGIApp, *, loopback_only: bool) -> None:
        self._context = context
        self._opened = asyncio.Event()
        app = StartupGate(app, self._opened)
        app = OriginGuard(app, _allowed_origins(context.settings), loopback_only=loopback_only)
        app = Observe(app)
        self._server = uvicorn.Server(_uvicorn_config(context, app))

    async def start(self, sockets: list[socket.socket]) -> None:
        """Accept connections. Only /healthz is answered until `run` is called."""
        settings = self._context.settings
        config = self._server.config
        protocol: Any = config.http_protocol_class
        new_connection = partial(protocol, config=config, server_state=self._server.server_state, app_state={})
        listen = partial(asyncio.get_running_loop().create_server, new_connection, backlog=BACKLOG)
        if tls := certificates.server_context(settings):
            # uvicorn's own start would wait a minute for a handshake.
            listen = partial(listen, ssl=tls, ssl_handshake_timeout=settings.header_timeout_s)
        self._server.servers = [await listen(sock=each) for each in sockets]

    async def run(self) -> None:
        """Answer every request, until this is cancelled."""
        self._opened.set()
        await self._server.main_loop()

    def stop_accepting(self) -> None:
        """Stop listening, and have each connection close once its current answer has been sent."""
        for listener in self._server.servers:
            listener.close()
        for connection in list(self._server.server_state.connections):
            connection.shutdown()

    async def finish(self) -> None:
        """End streams and long polls, give their last answers a moment to leave, and cut what remains."""
        state = self._server.server_state
        if state.tasks and isinstance(self._context, Context):
            # Let the views catch up, so that the last answers show all that has happened.
            with suppress(TimeoutError, LogUnavailable, ViewsUnavailable):
                await asyncio.wait_for(self._context.views.current(), _LAST_ANSWERS_S)
        self._context.streams.close()
        if state.tasks:
            await asyncio.wait(state.tasks, timeout=_LAST_ANSWERS_S)
        for connection in list(state.connections):
            connection.transport.abort()
        for task in state.tasks:
            task.cancel()
