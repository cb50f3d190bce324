"""Getting a request to the node that has its sandbox or service: by a redirect, or with VULCAN_RELAY by a relay.

A relay does what a client would do with the redirect, so an executor treats both alike, and a single-use token is used
in the same steps. Only executors are relayed to. They announce their URLs on NATS, where no tenant can write, whereas
the URL of a registered worker is whatever its caller said, and could be any address that this node can reach.
"""

from typing import Any, cast

from litestar.types import ASGIApp, Message, Receive, Scope, Send

from vulcan.api.core.context import NodeContext
from vulcan.api.http import proxy, public_url, redirects
from vulcan.api.http.errors import ApiError
from vulcan.api.http.protocol import CERTIFICATE
from vulcan_events.node import Node

# The executors stop sending a request on well before this.
_MAX_HOPS = 8


def relays(context: NodeContext, node: Node, scope: Scope) -> bool:
    """Return whether this request is relayed to the node. Otherwise its client is redirected there."""
    if not context.settings.relay or node.role != "executor":
        return False
    # A client's certificate is good only on the client's own connection.
    relies_on_certificate = CERTIFICATE in scope["state"] and b"authorization" not in dict(scope["headers"])
    # No request is relayed twice, so that a wrong URL cannot make a loop.
    return not relies_on_certificate and not public_url.is_relayed(scope)


def send_on(context: NodeContext, node: Node, scope: Scope) -> ASGIApp:
    """Return the app that gets a request, whose body is still unread, to the node."""
    if not relays(context, node, scope):
        return redirects.same_request_at(node.url, scope)

    async def relay(scope: Scope, receive: Receive, send: Send) -> None:
        await proxy.relay(context, node.url, scope, receive, send)

    return relay


def send_for_placement(context: NodeContext, node: Node, scope: Scope, query: str, body: bytes) -> ASGIApp:
    """Return the app that gets a request, with this query and body, to a node that may send it on to another.

    Only here does the relay follow redirects. On other routes one may come from a tenant's server inside a machine.
    """
    if not relays(context, node, scope):
        return redirects.same_request_at(node.url, scope, query)

    async def relay(scope: Scope, receive: Receive, send: Send) -> None:
        url, hints = node.url, query
        for _ in range(_MAX_HOPS):
            hop = _with_content(scope, hints, body)
            try:
                await proxy.relay(context, url, hop, _replaying(body, receive), _following(context, hop, send))
            except _SentOn as sent:
                url, hints = sent.node.url, sent.query
            else:
                return
        raise ApiError(503, "the workers keep sending the request on")

    return relay


class _SentOn(Exception):
    """An executor has redirected the request to another."""

    def __init__(self, node: Node, query: str) -> None:
        self.node = node
        self.query = query


def _with_content(scope: Scope, query: str, body: bytes) -> Scope:
    """Return a copy of a request's scope with another query, and with the length of another body."""
    headers = [header for header in scope["headers"] if header[0] not in (b"content-length", b"transfer-encoding")]
    headers.append((b"content-length", b"%d" % len(body)))
    return cast(Scope, {**scope, "headers": headers, "query_string": query.encode("latin-1")})


def _replaying(body: bytes, receive: Receive) -> Receive:
    """Return a `receive` that gives this body, and then waits for the client to go."""
    unread = [{"type": "http.request", "body": body, "more_body": False}]

    async def replay() -> Any:
        return unread.pop() if unread else await receive()

    return replay


def _following(context: NodeContext, scope: Scope, send: Send) -> Send:
    """Return a `send` that raises _SentOn for a redirect to an executor, and passes any other answer to the client."""

    async def follow(message: Message) -> None:
        if message["type"] == "http.response.start" and message["status"] == 307:
            place, _, query = dict(message["headers"])[b"location"].decode("latin-1").partition("?")
            # The executor may know of a node that has only just joined.
            await context.log.nodes.refresh()
            for node in context.log.nodes.executors.values():
                if place == redirects.url_at(node.url, scope):
                    raise _SentOn(node, query)
        await send(message)

    return follow
