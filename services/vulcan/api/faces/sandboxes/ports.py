"""Reaching a server inside a sandbox: through the proxy with a credential, or by a signed URL."""

import time
from datetime import UTC, datetime
from typing import Annotated, Literal, get_args

from litestar import asgi, get
from litestar.params import PathParameter
from litestar.types import Receive, Scope, Send
from msgspec import Struct

from vulcan.api.core.context import node_context_of
from vulcan.api.faces.sandboxes.finding import OWNED, Id, owned
from vulcan.api.http import proxy, public_url
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.identity.caller import PRINCIPAL
from vulcan.api.http.inputs import Connection, HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan.api.http.signed_urls import EXPIRES_IN, validity_s
from vulcan.text.choices import one_of

Protocol = Literal["http", "https", "ws", "wss"]
_PROXY = "/sandboxes/{sandbox_id:str}/proxy/{port:str}"
# The proxy's own part of a path has this many segments, and one more for the grant of a signed URL.
_PROXY_SEGMENTS = 4
_MAX_PORT = 65535
_PARAMETERS = [
    Parameter("protocol", Protocol, "The URL's scheme. By default this server's."),
    EXPIRES_IN,
]


class PortUrl(Struct):
    sandbox_id: str
    port: int
    protocol: str
    url: str
    expires_at: datetime


def _port(text: str) -> int:
    is_short_number = text.isascii() and text.isdigit() and len(text) <= len(str(_MAX_PORT))
    if not is_short_number or not 1 <= int(text) <= _MAX_PORT:
        raise BadRequest(f"port must be from 1 to {_MAX_PORT}")
    return int(text)


@asgi([_PROXY, _PROXY + "/{path:path}"], **OWNED, copy_scope=False)
async def proxy_to_sandbox(scope: Scope, receive: Receive, send: Send) -> None:
    connection = Connection(scope)
    sandbox = await owned(connection, scope["path_params"]["sandbox_id"])
    # Only a signed URL gives a request its principal before the gate.
    is_signed = PRINCIPAL in scope["state"]
    segments = _PROXY_SEGMENTS + 1 if is_signed else _PROXY_SEGMENTS
    port = _port(scope["path_params"]["port"])
    await proxy.forward(node_context_of(connection), sandbox.machine, port, segments, scope, receive, send)


@get(
    "/sandboxes/{sandbox_id:str}/ports/{port:str}/url",
    **OWNED,
    contract=Contract({200: PortUrl}, parameters=_PARAMETERS),
)
async def get_port_url(request: HttpRequest, sandbox_id: Id, port: Annotated[str, PathParameter()]) -> PortUrl:
    """Get a signed URL of the proxy, which needs no credential.

    The signature is in its path, so relative links keep it.
    """
    settings = node_context_of(request).settings
    sandbox = await owned(request, sandbox_id)
    number = _port(port)
    scheme, _, host = public_url.of(request.scope, settings).partition("://")
    protocol = one_of("protocol", request.query_params.get("protocol") or scheme, get_args(Protocol))
    expires = round(time.time() + validity_s(request, settings.sandbox_max_ttl_s))
    grant = f"~{expires}.{sandbox.sign(number, expires)}"
    url = f"{protocol}://{host}/sandboxes/{sandbox_id}/proxy/{number}/{grant}/"
    return PortUrl(sandbox_id, number, protocol, url, datetime.fromtimestamp(expires, UTC))


ROUTES = [proxy_to_sandbox, get_port_url]
