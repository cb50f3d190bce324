"""Applies a route's access rule and the caller's rate limit, before its handler runs."""

import ipaddress
import re
from collections.abc import Iterable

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
_NAMES = (b"authorization", b"x-tenant-id", b"x-remote-user")


def unguarded(routes: Iterable[BaseRoute]) -> list[str]:
    """The routes that state no access rule."""
    return [
        route.path
        for route in routes
        for handler in (route.route_handlers if isinstance(route, HTTPRoute) else [route.route_handler])  # type: ignore[attr-defined]
        if not isinstance(handler.opt.get("access"), Access) and handler.handler_name != "options_handler"
    ]


class Gate:
    def __init__(self, settings: Settings, log: Log) -> None:
        async def quota_of(tenant: str) -> Quota:
            return (await log.quotas.find(tenant, tenant) or Quota()).over(settings.default_quota())

        self.authenticator = Authenticator(settings, log)
        self.quotas = TtlCache(quota_of)
        self._requests = RateLimit(60)

    def middleware(self, app: ASGIApp) -> ASGIApp:
        async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
            # Only Litestar's own answer to OPTIONS has no rule: `unguarded` is checked at the start.
            access = scope["route_handler"].opt.get("access", Access.PUBLIC)
            if access not in (Access.PUBLIC, Access.OWN_CHECK):
                await self.admit(scope, access)
            await app(scope, receive, send)

        return guarded

    async def admit(self, scope: Scope, access: Access, token: str = "") -> Caller:
        """`token` stands in for an Authorization header."""
        principal: Principal = scope["state"].get(PRINCIPAL) or await self._principal(scope, access, token)
        if not principal.may(access):
            raise ApiError(403, f"this needs the scope {access.value}, and the credential has {_listed(principal)}")
        span = tracing.current.get()
        caller = scope["state"][CALLER] = Caller(principal, Origin(principal.actor, span.context() if span else None))
        limit = (await self.quotas.get(caller.tenant)).requests_per_minute
        if limit is not None:
            scope["state"][RESPONSE_HEADERS] |= self._requests.take(caller.tenant, limit, "requests")
        return caller

    async def spend(self, scope: Scope, purpose: str = "") -> None:
        """For a route that `may_redirect`: a single-use token must still be good at the node that it leads to."""
        await self.authenticator.spend(scope["state"][CALLER].principal, _address(scope), purpose)

    async def tenant_of(self, scope: Scope) -> str:
        """Return the tenant of a request that is to be redirected. Its credential is checked, and not spent."""
        return (await self._principal(scope, Access.USER, "", spends=False)).tenant

    async def _principal(self, scope: Scope, access: Access, token: str, *, spends: bool = True) -> Principal:
        authorization, tenant, user = _headers(scope)
        options = scope["route_handler"].opt
        if not await self.authenticator.is_required():
            if not tenant and options.get("demands_tenant"):
                raise BadRequest("X-Tenant-ID header required", code="missing_tenant_id")
            return _as_claimed(tenant, user)
        given = Credentials(
            f"Bearer {token}" if token else authorization, scope["state"].get(CERTIFICATE), _address(scope)
        )
        try:
            principal = await self.authenticator.verify(given, internal=access is Access.NODE)
            spends = spends and not options.get("may_redirect")
            await self.authenticator.spend(principal, given.address, "" if spends else None)
        except Unauthenticated as error:
            error.headers["WWW-Authenticate"] = self.authenticator.challenge()
            raise
        if tenant and tenant_named(tenant) != principal.tenant:
            raise ApiError(403, f"X-Tenant-ID contradicts the credential, whose tenant is {principal.tenant}")
        if user and user != principal.user:
            raise ApiError(403, f"X-Remote-User contradicts the credential, whose user is {principal.user}")
        return principal


def _headers(scope: Scope) -> list[str]:
    """A repeated header is joined, and so is refused: a proxy and this server might each believe another."""
    found: dict[bytes, bytes] = {}
    for name, value in scope["headers"]:
        if name in _NAMES:
            found[name] = found[name] + b"," + value if name in found else value
    return [found.get(name, b"").decode(errors="replace") for name in _NAMES]


def _as_claimed(tenant: str, user: str) -> Principal:
    """With authentication off, the headers name the caller."""
    if tenant and not is_token(tenant):
        raise BadRequest("X-Tenant-ID must be 1 to 64 letters, digits, '_' or '-'", code="invalid_tenant_id")
    if user and not _USER.fullmatch(user):
        raise BadRequest("X-Remote-User must be 1 to 128 printable ASCII characters")
    actor = f"user:{user}" if user else ANONYMOUS
    return Principal(
        tenant=tenant or DEFAULT_TENANT, user=user or ANONYMOUS, scopes=_EVERY_SCOPE, actor=actor, is_claimed=True
    )


def _address(scope: Scope) -> str:
    """One subscriber commonly has a whole /64 of IPv6."""
    host = (scope["client"] or ("",))[0]
    return str(ipaddress.ip_network((host.partition("%")[0], 64), strict=False)) if ":" in host else host


def _listed(principal: Principal) -> str:
    return ", ".join(sorted(principal.scopes))
