"""The HTTP server: the faces and middleware, on uvicorn."""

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
from vulcan.api.faces import dashboard, probes, remote, sandboxes, services, torc, v1
from vulcan.api.faces.probes import Probes
from vulcan.api.faces.sandboxes.finding import route_by_id
from vulcan.api.http import deprecation, errors
from vulcan.api.http.identity import certificates
from vulcan.api.http.identity.gate import unguarded
from vulcan.api.http.listen import BACKLOG
from vulcan.api.http.middleware import LONGEST_CACHED_URL_BYTES, Observe, OriginGuard, StartupGate, note_failure
from vulcan.api.http.protocol import MAX_MESSAGE_BYTES, BoundedProtocol
from vulcan.api.http.websocket_protocol import BoundedWebSocket
from vulcan.server.settings import Settings, listed
from vulcan_events.log.errors import LogUnavailable
from vulcan_projections.database import ViewsUnavailable

_LAST_ANSWERS_S = 1
_KEEP_ALIVE_S = 75
_EXPOSED_HEADERS = [
    "X-Request-Id",
    "Retry-After",
    "Location",
    *(f"X-RateLimit-{n}" for n in ("Limit", "Remaining", "Reset")),
]


def routes_of(roles: Set[str]) -> list[ControllerRouterHandler]:
    """Every role serves the probes."""
    routes: list[ControllerRouterHandler] = [*probes.ROUTES]
    if roles & {"api", "executor"}:
        routes += [*sandboxes.WORKER_ROUTES, *services.WORKER_ROUTES]
    if "api" in roles:
        routes += [*v1.ROUTES, *sandboxes.BROKER_ROUTES, *services.ROUTES, *remote.ROUTES, *torc.ROUTES]
        routes += dashboard.ROUTES
    return routes


def build_app(context: NodeContext, roles: Set[str], probed: Probes) -> Litestar:
    cors = CORSConfig(allow_origins=_origins(context.settings), expose_headers=_EXPOSED_HEADERS)
    app = Litestar(
        routes_of(roles),
        state=State({"context": context, "probes": probed}),
        middleware=[deprecation.announce, route_by_id, context.gate.middleware, context.buffers.middleware],
        after_exception=[note_failure],
        exception_handlers={Exception: errors.render},
        cors_config=cors if cors.allow_origins else None,
        openapi_config=None,
        logging_config=None,
    )
    if open_routes := unguarded(app.routes):
        raise AssertionError(f"these routes state no access rule: {', '.join(open_routes)}")
    app.asgi_router.handle_routing = _finding_proxies(app.asgi_router.handle_routing)
    return app


def _finding_proxies(find: Any) -> Any:
    """Litestar looks up a route's path parameters by method, and a route that takes any method has them under none."""

    def finding(path: str, method: str | None) -> Any:
        # Litestar's cache of routes would keep a thousand long paths.
        look_up = find if len(path) <= LONGEST_CACHED_URL_BYTES else find.__wrapped__
        try:
            return look_up(path=path, method=method)
        except KeyError:
            return look_up(path=path, method=None)

    return finding


def _origins(settings: Settings) -> list[str]:
    return [origin.rstrip("/") for origin in listed(settings.cors_origins.lower())]


class ApiServer:
    def __init__(self, context: NodeContext, app: ASGIApp, *, loopback_only: bool) -> None:
        self._settings = settings = context.settings
        self._opened = asyncio.Event()
        self._context = context

        class Protocol(BoundedProtocol):
            header_timeout_s = settings.header_timeout_s
            body_timeout_s = settings.body_timeout_s
            write_timeout_s = settings.write_timeout_s

        class WebSocket(BoundedWebSocket):
            buffers = context.buffers

        config = uvicorn.Config(
            Observe(OriginGuard(StartupGate(app, self._opened), _origins(settings), loopback_only=loopback_only)),
            http=Protocol,
            ws=WebSocket,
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
        self._server = uvicorn.Server(config)
        self._connection = partial(Protocol, config, self._server.server_state, {})

    async def start(self, sockets: list[socket.socket]) -> None:
        """Only /healthz is answered until `run`."""
        listen = partial(asyncio.get_running_loop().create_server, self._connection, backlog=BACKLOG)
        if tls := certificates.server_context(self._settings):
            # uvicorn's own start would wait a minute for a handshake.
            listen = partial(listen, ssl=tls, ssl_handshake_timeout=self._settings.header_timeout_s)
        self._server.servers = [await listen(sock=each) for each in sockets]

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
        if state.tasks and isinstance(self._context, Context):
            with suppress(TimeoutError, LogUnavailable, ViewsUnavailable):
                await asyncio.wait_for(self._context.views.current(), _LAST_ANSWERS_S)
        self._context.streams.close()
        if state.tasks:
            await asyncio.wait(state.tasks, timeout=_LAST_ANSWERS_S)
        for connection in list(state.connections):
            connection.transport.abort()
        for task in state.tasks:
            task.cancel()
