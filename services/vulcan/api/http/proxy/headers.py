"""What passes the proxy. The inner server gets none of Vulcan's credentials, and no power over Vulcan's origin."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from litestar.types import Scope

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
_NOT_PASSED_IN = _HOP_BY_HOP | {
    # These are meant for Vulcan.
    b"origin",
    b"expect",
    b"x-tenant-id",
    b"x-remote-user",
    # The inner server would take these for the proxy's word.
    b"host",
    b"forwarded",
    b"x-forwarded-for",
    b"x-forwarded-host",
    b"x-forwarded-proto",
    b"x-forwarded-prefix",
    # The proxy makes a handshake of its own.
    b"sec-websocket-key",
    b"sec-websocket-version",
    b"sec-websocket-extensions",
    b"sec-websocket-protocol",
}
_NOT_PASSED_OUT = _HOP_BY_HOP | {
    # uvicorn adds its own.
    b"date",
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
class Route:
    """A request as the inner server will see it, and the way back for the headers of its answer."""

    host: bytes
    # The start of the client's path, up to the inner server's root.
    prefix: bytes
    # The rest of the path, with the query.
    target: bytes
    headers: Headers

    @classmethod
    def of(cls, scope: Scope, port: int, segments: int, *, passes_authorization: bool) -> "Route":
        """Return the route of a request whose first `segments` lead to the proxy."""
        # This uses the raw path, because the router has decoded its own and merged its slashes.
        found = re.match(rb"(?:/+[^/]+){0,%d}" % segments, scope["raw_path"])
        prefix = found[0] if found else b""
        target = scope["raw_path"].removeprefix(prefix) or b"/"
        if scope["query_string"]:
            target += b"?" + scope["query_string"]

        dropped = _NOT_PASSED_IN
        if not passes_authorization:
            dropped |= {b"authorization"}
        headers = [
            *_without(scope["headers"], dropped),
            (b"x-forwarded-host", dict(scope["headers"]).get(b"host", b"")),
            (b"x-forwarded-proto", b"https" if scope["scheme"] in ("https", "wss") else b"http"),
            (b"x-forwarded-prefix", prefix),
        ]
        return cls(b"localhost:%d" % port, prefix, target, headers)

    def outward(self, headers: Iterable[tuple[bytes, bytes]]) -> Headers:
        """Return the headers of the inner server's answer as the client may have them."""
        passed = [(name, self._confined(name, value)) for name, value in _without(headers, _NOT_PASSED_OUT)]
        return [*passed, (b"content-security-policy", _POLICY)]

    def _confined(self, name: bytes, value: bytes) -> bytes:
        """Return a header's value, with a cookie or a redirect to the inner server moved below the prefix."""
        if name == b"set-cookie":
            return _COOKIE_SCOPE.sub(b"", value) + b"; Path=" + self.prefix
        if name == b"location":
            path = value.removeprefix(b"http://" + self.host)
            # Two slashes would start the name of another host.
            if path.startswith(b"/") and not path.startswith(b"//"):
                return self.prefix + path
        return value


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
