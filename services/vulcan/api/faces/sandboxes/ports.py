"""Reaching a server inside a sandbox."""

import time
from datetime import UTC, datetime
from typing import Annotated, Literal, get_args

from litestar import asgi, get
from litestar.params import PathParameter
from litestar.types import Receive, Scope, Send
from msgspec import Struct

from vulcan.api.core.context import context_of
from vulcan.api.faces.sandboxes.finding import OWNED, Id, owned
from vulcan.api.http import inputs, proxy
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.identity.caller import PRINCIPAL
from vulcan.api.http.inputs import Connection, HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan.text.choices import one_of

Protocol = Literal["http", "https", "ws", "wss"]
_PROXY = "/sandboxes/{sandbox_id:str}/proxy/{port:str}"
_DEFAULT_VALIDITY_S = 3600
_PARAMETERS = [
    Parameter("protocol", Protocol, "The URL's scheme. By default this server's."),
    Parameter("expires_in", int, f"Seconds; {_DEFAULT_VALIDITY_S} by default."),
]


class PortUrl(Struct):
    sandbox_id: str
    port: int
    protocol: str
    url: str
    expires_at: datetime


def _port(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 5 and 0 < int(text) < 1 << 16):
        raise BadRequest("port must be from 1 to 65535")
    return int(text)


@asgi([_PROXY, _PROXY + "/{path:path}"], **OWNED, copy_scope=False)
async def proxy_to_sandbox(scope: Scope, receive: Receive, send: Send) -> None:
    connection = Connection(scope)
    sandbox = await owned(connection, scope["path_params"]["sandbox_id"])
    segments = 5 if PRINCIPAL in scope["state"] else 4
    port = _port(scope["path_params"]["port"])
    await proxy.forward(context_of(connection), sandbox.machine, port, segments, scope, receive, send)


@get(
    "/sandboxes/{sandbox_id:str}/ports/{port:str}/url",
    **OWNED,
    contract=Contract({200: PortUrl}, parameters=_PARAMETERS),
)
async def get_port_url(request: HttpRequest, sandbox_id: Id, port: Annotated[str, PathParameter()]) -> PortUrl:
    """A signed URL of the proxy, which needs no credential. The signature is in its path, so relative links keep it."""
    sandbox, number, settings = await owned(request, sandbox_id), _port(port), context_of(request).settings
    scheme, _, host = (settings.advertise_url or str(request.base_url)).rstrip("/").partition("://")
    protocol = one_of("protocol", request.query_params.get("protocol") or scheme, get_args(Protocol))
    validity_s = inputs.whole_number("expires_in", request.query_params.get("expires_in"))
    if validity_s is not None and not 1 <= validity_s <= settings.sandbox_max_ttl_s:
        raise BadRequest(f"expires_in must be from 1 to {settings.sandbox_max_ttl_s}")
    expires = round(time.time() + (validity_s or _DEFAULT_VALIDITY_S))
    url = f"{protocol}://{host}/sandboxes/{sandbox_id}/proxy/{number}/~{expires}.{sandbox.sign(number, expires)}/"
    return PortUrl(sandbox_id, number, protocol, url, datetime.fromtimestamp(expires, UTC))


ROUTES = [proxy_to_sandbox, get_port_url]
