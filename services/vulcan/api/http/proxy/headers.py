"""What passes the proxy. The server inside gets none of Vulcan's credentials, and no power over its origin."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from litestar.types import Scope

Headers = list[tuple[bytes, bytes]]


def _names(text: str) -> frozenset[bytes]:
    return frozenset(text.encode().split())


_OF_ONE_HOP = _names(
    "connection keep-alive proxy-authenticate proxy-authorization te trailer transfer-encoding upgrade"
)
_NOT_PASSED_IN = _OF_ONE_HOP | _names(
    "host origin expect x-tenant-id x-remote-user forwarded x-forwarded-for x-forwarded-host x-forwarded-proto "
    "x-forwarded-prefix sec-websocket-key sec-websocket-version sec-websocket-extensions sec-websocket-protocol"
)
# All but the first would act on the whole origin or host, which is the API's.
_NOT_PASSED_OUT = _OF_ONE_HOP | _names(
    "date alt-svc clear-site-data strict-transport-security service-worker-allowed nel report-to reporting-endpoints "
    "access-control-allow-origin access-control-allow-credentials"
)
# Without allow-same-origin, a page gets an origin of its own.
_POLICY = b"sandbox allow-scripts allow-forms allow-popups allow-modals allow-downloads allow-pointer-lock"
_COOKIE_SCOPE = re.compile(rb";\s*(domain|path)\s*=[^;]*", re.IGNORECASE)


@dataclass(frozen=True)
class Route:
    host: bytes
    # Of the client's path, up to the inner server's root.
    prefix: bytes
    target: bytes
    headers: Headers

    @classmethod
    def of(cls, scope: Scope, port: int, segments: int, *, keeps_authorization: bool) -> "Route":
        # The raw path: the router has decoded its own, and merged its slashes.
        found = re.match(rb"(?:/+[^/]+){0,%d}" % segments, scope["raw_path"])
        prefix, query = found[0] if found else b"", scope["query_string"]
        target = (scope["raw_path"][len(prefix) :] or b"/") + (b"?" + query if query else b"")
        dropped = _NOT_PASSED_IN | _names("" if keeps_authorization else "authorization")
        forwarded = [
            (b"x-forwarded-host", dict(scope["headers"]).get(b"host", b"")),
            (b"x-forwarded-proto", b"https" if scope["scheme"] in ("https", "wss") else b"http"),
            (b"x-forwarded-prefix", prefix),
        ]
        return cls(b"localhost:%d" % port, prefix, target, _without(scope["headers"], dropped) + forwarded)

    def outward(self, headers: Iterable[tuple[bytes, bytes]]) -> Headers:
        passed = [(name, self._confined(name, value)) for name, value in _without(headers, _NOT_PASSED_OUT)]
        return [*passed, (b"content-security-policy", _POLICY)]

    def _confined(self, name: bytes, value: bytes) -> bytes:
        if name == b"set-cookie":
            return _COOKIE_SCOPE.sub(b"", value) + b"; Path=" + self.prefix
        if name == b"location":
            path = value.removeprefix(b"http://" + self.host)
            return self.prefix + path if path[:1] == b"/" and path[:2] != b"//" else value
        return value


def _without(headers: Iterable[tuple[bytes, bytes]], dropped: frozenset[bytes]) -> Headers:
    headers = list(headers)
    dropped |= {
        word.strip().lower() for name, value in headers if name == b"connection" for word in value.split(b",")
    } - {b"content-length"}
    if any(name == b"transfer-encoding" for name, _ in headers):
        dropped |= {b"content-length"}
    return [(name, value) for name, value in headers if name not in dropped]
