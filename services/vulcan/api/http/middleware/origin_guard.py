"""Stopping web pages from using a server that asks for no credential.

A page could call the server directly, which its `Origin` header shows. It could also point its own name at loopback
(DNS rebinding), which the `Host` header shows.
"""

import re
from collections.abc import Collection

from litestar.types import ASGIApp, Receive, Scope, Send

from vulcan.api.http import errors
from vulcan.api.http.listen import is_loopback
from vulcan.api.http.protocol import ANY_ORIGIN, RESPONSE_HEADERS
from vulcan.api.http.signed_urls import SIGNED_PATHS

_HOST = re.compile(r"(?:\[(?P<v6>[^]]*)\]|(?P<name>[^:]*))(?::\d*)?")


class OriginGuard:
    """The middleware that refuses a foreign origin and, with `loopback_only`, a host name that is not loopback."""

    def __init__(self, app: ASGIApp, origins: Collection[str], *, loopback_only: bool) -> None:
        self._app = app
        self._origins = origins
        self._loopback_only = loopback_only

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = dict(scope["headers"])
        host = headers.get(b"host", b"").decode("latin-1").lower()
        origin = headers.get(b"origin", b"").decode("latin-1").lower()
        if origin and any(shape.match(scope["raw_path"].decode("latin-1")) for shape in SIGNED_PATHS):
            # The URL is its own credential, and the pages behind it have no origin.
            _allow_any_origin(scope)
            origin = ""
        if refusal := self.refusal(host, origin):
            await errors.answer(scope, errors.ApiError(403, refusal)).send(send)
        else:
            await self._app(scope, receive, send)

    def refusal(self, host: str, origin: str) -> str:
        """Return why a request with these headers is refused, or "" if it is not. An absent header is ""."""
        if self._loopback_only and host and not _names_loopback(host):
            return f"the host {host!r} is not loopback; other names need authentication or VULCAN_ALLOW_ANONYMOUS"
        if origin and not self._allows(origin, host):
            return f"the origin {origin!r} is not in VULCAN_CORS_ORIGINS"
        return ""

    def _allows(self, origin: str, host: str) -> bool:
        is_own = origin in (f"http://{host}", f"https://{host}")
        return is_own or origin in self._origins or "*" in self._origins


def _names_loopback(host_header: str) -> bool:
    parts = _HOST.fullmatch(host_header)
    if parts is None:
        return False
    return is_loopback(parts["name"] if parts["v6"] is None else parts["v6"])


def _allow_any_origin(scope: Scope) -> None:
    """Let any page read the answer, and hide the request's origin from Litestar's own handling of CORS."""
    scope["headers"] = [(name, value) for name, value in scope["headers"] if name != b"origin"]
    scope["state"][ANY_ORIGIN] = True
    scope["state"][RESPONSE_HEADERS]["access-control-allow-origin"] = "*"
