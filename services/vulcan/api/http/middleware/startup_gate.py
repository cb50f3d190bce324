"""Making requests wait while the server starts."""

import asyncio

from litestar.types import ASGIApp, Receive, Scope, Send


class StartupGate:
    """The middleware that delays all but /healthz until `opened` is set.

    By then the server knows its backends, so the first request is routed like the rest.
    """

    def __init__(self, app: ASGIApp, opened: asyncio.Event) -> None:
        self._app = app
        self._opened = opened

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] != "/healthz":
            await self._opened.wait()
        await self._app(scope, receive, send)
