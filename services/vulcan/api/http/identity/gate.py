"""The gate between the router and every handler: it applies the route's access rule and the tenant's rate limit.

A handler tells the gate what it needs through these options:

- `access` is its rule. Every route must state one.
- `demands_tenant` makes `X-Tenant-ID` compulsory while authentication is off.
- `may_redirect` leaves a single-use token unused, so that it is still good at the node that the client is sent to. The
  handler must call `Gate.use_token` itself.
"""

import ipaddress
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from litestar.routes import BaseRoute, HTTPRoute
from litestar.types import ASGIApp, Receive, Scope, Send

from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity.authenticator import Authenticator, Credentials
from vulcan.api.http.identity.caller import (
    ANONYMOUS,
    CALLER,
    PRINCIPAL,
    Access,
    Caller,
    Principal,
    Unauthenticated,
    tenant_named,
)
from vulcan.api.http.protocol import CERTIFICATE, RESPONSE_HEADERS
from vulcan.api.http.rate_limit import RateLimit
from vulcan.server.settings import Settings
from vulcan.telemetry import tracing
from vulcan_events.envelope import Origin
from vulcan_events.log import Log
from vulcan_events.log.stream import is_token
from vulcan_events.log.ttl_cache import TtlCache
from vulcan_events.quota import Quota

DEFAULT_TENANT = "default"
_USER = re.compile(r"[\x20-\x7e]{1,128}")
_EVERY_SCOPE = frozenset({"user", "worker", "admin", "node"})
# One subscriber commonly has a whole /64 of IPv6.
_IPV6_SUBSCRIBER_BITS = 64
_HEADER_NAMES = (b"authorization", b"x-tenant-id", b"x-remote-user", b"x-auth-token")


class _Headers(NamedTuple):
    """The headers that say who is calling, in the order of `_HEADER_NAMES`. One that is absent is ""."""

    authorization: str
    tenant: str
    user: str
    # Judge0's clients send their key in this.
    auth_token: str


def unguarded(routes: Iterable[BaseRoute]) -> list[str]:
    """Return the paths of the routes that state no access rule."""
    paths = []
    for route in routes:
        for handler in _handlers_of(route):
            is_added_by_litestar = handler.handler_name == "options_handler"
            if not is_added_by_litestar and not isinstance(handler.opt.get("access"), Access):
                paths.append(route.path)
    return paths


def _handlers_of(route: Any) -> Sequence[Any]:
    if isinstance(route, HTTPRoute):
        return route.route_handlers
    return [route.route_handler]


class Gate:
    """The check that admits a request, with the authenticator and the cached quotas that it uses."""

    def __init__(self, settings: Settings, log: Log) -> None:
        async def quota_of(tenant: str) -> Quota:
            own = await log.quotas.find(tenant, tenant) or Quota()
            return own.over(settings.default_quota())

        self.authenticator = Authenticator(settings, log)
        self.quotas = TtlCache(quota_of)
        self._requests = RateLimit(window_s=60)

    def middleware(self, app: ASGIApp) -> ASGIApp:
        """Admit each request before its handler runs, unless the route is public or does its own check."""

        async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
            # Only Litestar's own answer to OPTIONS has no rule, since `unguarded` is checked at the start.
            access = scope["route_handler"].opt.get("access", Access.PUBLIC)
            if access not in (Access.PUBLIC, Access.OWN_CHECK):
                await self.admit(scope, access)
            await app(scope, receive, send)

        return guarded

    async def admit(self, scope: Scope, access: Access, token: str = "") -> Caller:
        """Return the request's caller and store it in the request's state, or raise a 400, 401, 403 or 429.

        A `token` stands in for the Authorization header.
        """
        principal: Principal | None = scope["state"].get(PRINCIPAL)
        if principal is None:
            may_redirect = scope["route_handler"].opt.get("may_redirect")
            principal = await self._principal(scope, access, token, uses_token=not may_redirect)
        if not principal.may(access):
            scopes = ", ".join(sorted(principal.scopes))
            raise ApiError(403, f"this needs the scope {access.value}, and the credential has {scopes}")
        span = tracing.current.get()
        caller = Caller(principal, Origin(principal.actor, span.context() if span else None))
        scope["state"][CALLER] = caller
        quota = await self.quotas.get(caller.tenant)
        if quota.requests_per_minute is not None:
            headers = self._requests.take(caller.tenant, quota.requests_per_minute, "requests")
            scope["state"][RESPONSE_HEADERS].update(headers)
        return caller

    async def use_token(self, scope: Scope, purpose: str = "") -> None:
        """Use the single-use token, if there is one, of a request to a route that `may_redirect`.

        Give no purpose where the request is served here. Give one for a redirect, which leaves the token good for the
        request itself.
        """
        await self.authenticator.use_token(scope["state"][CALLER].principal, _address(scope), purpose)

    async def principal_of(self, scope: Scope) -> Principal:
        """Return the principal of a request that is to be sent on. Its credential is checked, and stays unused."""
        return await self._principal(scope, Access.USER, token="", uses_token=False)

    async def _principal(self, scope: Scope, access: Access, token: str, *, uses_token: bool) -> Principal:
        headers = _read_headers(scope)
        if not await self.authenticator.is_required():
            if not headers.tenant and scope["route_handler"].opt.get("demands_tenant"):
                raise BadRequest("X-Tenant-ID header required", code="missing_tenant_id")
            return _unverified_principal(headers)
        if not headers.authorization and scope["path"].startswith("/judge0/"):
            token = token or headers.auth_token
        authorization = f"Bearer {token}" if token else headers.authorization
        given = Credentials(authorization, scope["state"].get(CERTIFICATE), _address(scope))
        try:
            principal = await self.authenticator.verify(given, internal=access is Access.NODE)
            if uses_token:
                await self.authenticator.use_token(principal, given.address)
            else:
                await self.authenticator.require_unused(principal, given.address)
        except Unauthenticated as error:
            error.headers["WWW-Authenticate"] = self.authenticator.challenge()
            raise
        _require_agreement(headers, principal)
        return principal


def _read_headers(scope: Scope) -> _Headers:
    found: dict[bytes, bytes] = {}
    for name, value in scope["headers"]:
        if name in found:
            # A repeated header is joined, and so is refused: a proxy and this server might each believe another.
            found[name] += b"," + value
        elif name in _HEADER_NAMES:
            found[name] = value
    return _Headers(*[found.get(name, b"").decode(errors="replace") for name in _HEADER_NAMES])


def _require_agreement(headers: _Headers, principal: Principal) -> None:
    """Raise a 403 if the headers name another tenant or user than the credential does."""
    if headers.tenant and tenant_named(headers.tenant) != principal.tenant:
        raise ApiError(403, f"X-Tenant-ID contradicts the credential, whose tenant is {principal.tenant}")
    if headers.user and headers.user != principal.user:
        raise ApiError(403, f"X-Remote-User contradicts the credential, whose user is {principal.user}")


def _unverified_principal(headers: _Headers) -> Principal:
    """Return the principal that the headers name, with every scope. This is for a server without authentication."""
    if headers.tenant and not is_token(headers.tenant):
        raise BadRequest("X-Tenant-ID must be 1 to 64 letters, digits, '_' or '-'", code="invalid_tenant_id")
    if headers.user and not _USER.fullmatch(headers.user):
        raise BadRequest("X-Remote-User must be 1 to 128 printable ASCII characters")
    return Principal(
        tenant=headers.tenant or DEFAULT_TENANT,
        user=headers.user or ANONYMOUS,
        scopes=_EVERY_SCOPE,
        actor=f"user:{headers.user}" if headers.user else ANONYMOUS,
        is_claimed=True,
    )


def _address(scope: Scope) -> str:
    """Return what a client's failed logins count against: its IPv4 address, or its IPv6 network."""
    client = scope["client"]
    host = client[0] if client else ""
    if ":" not in host:
        return host
    without_zone = host.partition("%")[0]
    return str(ipaddress.ip_network((without_zone, _IPV6_SUBSCRIBER_BITS), strict=False))
