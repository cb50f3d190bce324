"""What passes the proxy.

An inner server gets none of Vulcan's credentials, and no power over Vulcan's origin. An executor is one of Vulcan's own
nodes, so a request that is relayed to it, and its answer, pass almost as they are.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar
from urllib.parse import urlsplit

from litestar.types import Scope
from websockets.http11 import Response

from vulcan.api.http import public_url
from vulcan.api.http.protocol import ANY_ORIGIN, RESPONSE_HEADERS

Headers = list[tuple[bytes, bytes]]

# These describe one connection, so no proxy passes them on.
_HOP_BY_HOP = frozenset(
    {
        b"connection",
        b"keep-alive",
        b"proxy-authenticate",
        b"proxy-authorization",
        b"te",
        b"trailer",
        b"transfer-encoding",
        b"upgrade",
    }
)
_NEVER_PASSED_IN = _HOP_BY_HOP | {
    # This node has acted on these.
    b"origin",
    b"expect",
    public_url.RELAYED_FROM,
    # The proxy writes these itself.
    b"host",
    b"sec-websocket-key",
    b"sec-websocket-version",
    b"sec-websocket-extensions",
    b"sec-websocket-protocol",
}
# uvicorn adds a date of its own.
_NEVER_PASSED_OUT = _HOP_BY_HOP | {b"date"}
_NOT_PASSED_IN = _NEVER_PASSED_IN | {
    # These are meant for Vulcan.
    b"x-tenant-id",
    b"x-remote-user",
    # The inner server would take these for the proxy's word.
    b"forwarded",
    b"x-forwarded-for",
    b"x-forwarded-host",
    b"x-forwarded-proto",
    b"x-forwarded-prefix",
}
_NOT_PASSED_OUT = _NEVER_PASSED_OUT | {
    # These would act on the whole origin or host, which is the API's.
    b"alt-svc",
    b"clear-site-data",
    b"strict-transport-security",
    b"service-worker-allowed",
    b"nel",
    b"report-to",
    b"reporting-endpoints",
    b"access-control-allow-origin",
    b"access-control-allow-credentials",
}
# Without allow-same-origin, a page gets an origin of its own.
_POLICY = b"sandbox allow-scripts allow-forms allow-popups allow-modals allow-downloads allow-pointer-lock"
_COOKIE_SCOPE = re.compile(rb";\s*(domain|path)\s*=[^;]*", re.IGNORECASE)


@dataclass(frozen=True)
class Route(ABC):
    """A request as the upstream server will see it, and the way back for the headers of its answer."""

    # Whether the server is told to close the connection after its answer.
    asks_to_close: ClassVar[bool]

    host: bytes
    # The path, with the query.
    target: bytes
    headers: Headers

    @abstractmethod
    def outward(self, headers: Iterable[tuple[bytes, bytes]]) -> Headers:
        """Return the headers of the server's answer as the client may have them."""

    @abstractmethod
    def refusal_headers(self, response: Response) -> dict[str, str]:
        """Return the headers with which a refusal of a WebSocket is passed on, or none if it must not be."""


@dataclass(frozen=True)
class InnerRoute(Route):
    """The route to a server inside a machine."""

    asks_to_close = True

    # The start of the client's path, up to the inner server's root.
    prefix: bytes

    @classmethod
    def of(cls, scope: Scope, port: int, segments: int, *, passes_authorization: bool) -> "InnerRoute":
        """Return the route of a request whose first `segments` lead to the proxy."""
        # This uses the raw path, because the router has decoded its own and merged its slashes.
        found = re.match(rb"(?:/+[^/]+){0,%d}" % segments, scope["raw_path"])
        prefix = found[0] if found else b""
        target = _with_query(scope["raw_path"].removeprefix(prefix) or b"/", scope)

        dropped = _NOT_PASSED_IN
        if not passes_authorization:
            dropped |= {b"authorization"}
        headers = [
            *_without(scope["headers"], dropped),
            (b"x-forwarded-host", dict(scope["headers"]).get(b"host", b"")),
            (b"x-forwarded-proto", public_url.scheme(scope).encode()),
            (b"x-forwarded-prefix", prefix),
        ]
        return cls(b"localhost:%d" % port, target, headers, prefix)

    def outward(self, headers: Iterable[tuple[bytes, bytes]]) -> Headers:
        passed = [(name, self._confined(name, value)) for name, value in _without(headers, _NOT_PASSED_OUT)]
        return [*passed, (b"content-security-policy", _POLICY)]

    def refusal_headers(self, response: Response) -> dict[str, str]:
        return {"content-type": "text/plain"} if 400 <= response.status_code <= 599 else {}

    def _confined(self, name: bytes, value: bytes) -> bytes:
        """Return a header's value, with a cookie or a redirect to the inner server moved below the prefix."""
        if name == b"set-cookie":
            return _COOKIE_SCOPE.sub(b"", value) + b"; Path=" + self.prefix
        if name == b"location":
            path = value.removeprefix(b"http://" + self.host)
            # Two slashes would start the name of another host.
            if path.startswith(b"/") and not path.startswith(b"//"):
                # A server that heeds X-Forwarded-Prefix has put the prefix there itself.
                is_below_prefix = re.match(re.escape(self.prefix) + rb"(?:[/?#]|$)", path)
                return path if is_below_prefix else self.prefix + path
        return value


@dataclass(frozen=True)
class RelayRoute(Route):
    """The route to an executor, for a request that it will answer as if the client had sent it there."""

    # An executor that closed with some of the body unread would reset the connection, and its answer could be lost.
    asks_to_close = False

    # This node adds the headers of these names to every answer, so the executor's would repeat them.
    added_here: frozenset[bytes]

    @classmethod
    def of(cls, scope: Scope, executor_url: str, relayed_from: str) -> "RelayRoute":
        """Return the route of a request that reached this node at the public URL `relayed_from`."""
        state = scope["state"]
        executor = urlsplit(executor_url)
        headers = [
            *_without(scope["headers"], _NEVER_PASSED_IN | {b"x-request-id"}),
            (b"x-request-id", state["request_id"].encode()),
            (public_url.RELAYED_FROM, relayed_from.encode()),
        ]
        if state.get(ANY_ORIGIN):
            # The executor must know that a page uses this signed URL, to answer its preflight request.
            headers.append((b"origin", b"null"))
        host = dict(scope["headers"]).get(b"host") or executor.netloc.encode()
        target = _with_query(executor.path.rstrip("/").encode() + scope["raw_path"], scope)
        return cls(host, target, headers, frozenset(name.lower().encode() for name in state[RESPONSE_HEADERS]))

    def outward(self, headers: Iterable[tuple[bytes, bytes]]) -> Headers:
        return _without(headers, _NEVER_PASSED_OUT | self.added_here)

    def refusal_headers(self, response: Response) -> dict[str, str]:
        given = [(name.lower().encode(), value.encode("latin-1")) for name, value in response.headers.raw_items()]
        return {name.decode(): value.decode("latin-1") for name, value in self.outward(given)}


def _with_query(path: bytes, scope: Scope) -> bytes:
    if scope["query_string"]:
        return path + b"?" + scope["query_string"]
    return path


def _without(headers: Iterable[tuple[bytes, bytes]], dropped: frozenset[bytes]) -> Headers:
    """Return the headers other than those in `dropped` and those that `Connection` names."""
    headers = list(headers)
    also_dropped: set[bytes] = set()
    for name, value in headers:
        if name == b"connection":
            also_dropped.update(word.strip().lower() for word in value.split(b","))
    # Both sides must agree on where the body ends. So its length is dropped if it is in chunks, and only then.
    if any(name == b"transfer-encoding" for name, _ in headers):
        also_dropped.add(b"content-length")
    else:
        also_dropped.discard(b"content-length")
    return [(name, value) for name, value in headers if name not in dropped and name not in also_dropped]
