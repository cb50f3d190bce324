"""Sending a client on to the node that has its sandbox or service."""

from litestar.enums import ScopeType
from litestar.types import ASGIApp, Receive, Scope, Send

from vulcan.api.http.errors import Answer


def url_at(base_url: str, scope: Scope) -> str:
    """Return the URL of a request's path on another node, without a query."""
    if scope["type"] == ScopeType.WEBSOCKET:
        base_url = base_url.replace("http", "ws", 1)
    return base_url.rstrip("/") + scope["raw_path"].decode("latin-1")


def same_request_at(base_url: str, scope: Scope, query: str | None = None) -> ASGIApp:
    """Return a 307 to the same path on another node, with the same query unless another is given."""
    if query is None:
        query = scope["query_string"].decode("latin-1")
    location = url_at(base_url, scope)
    if query:
        location += f"?{query}"

    async def redirect(_: Scope, __: Receive, send: Send) -> None:
        await Answer(307, {"location": location}, b"").send(send)

    return redirect
