"""Sending a client on to the node that has its sandbox or service."""

from litestar.enums import ScopeType
from litestar.types import ASGIApp, Receive, Scope, Send

from vulcan.api.http.errors import Answer


def same_request_at(base_url: str, scope: Scope, query: str | None = None) -> ASGIApp:
    query = scope["query_string"].decode("latin-1") if query is None else query
    base_url = base_url.replace("http", "ws", 1) if scope["type"] == ScopeType.WEBSOCKET else base_url
    location = base_url.rstrip("/") + scope["raw_path"].decode("latin-1") + (f"?{query}" if query else "")

    async def redirect(_: Scope, __: Receive, send: Send) -> None:
        await Answer(307, {"location": location}, b"").send(send)

    return redirect
