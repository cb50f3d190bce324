"""From whichever credential a request has to its principal."""

import base64
import binascii
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msgspec import Struct

from vulcan.api.http.identity import certificates
from vulcan.api.http.identity.caller import Principal, Unauthenticated, is_name, named
from vulcan.api.http.identity.keys import Keys
from vulcan.api.http.rate_limit import RateLimit
from vulcan.server.settings import Settings, listed
from vulcan.telemetry import metrics
from vulcan_events import key
from vulcan_events.log import Log

if TYPE_CHECKING:
    from vulcan.api.http.identity.passwords import Passwords
    from vulcan.api.http.identity.tokens import Tokens

_MAX_PASSWORD_BYTES = 1024
_FAILED_LOGINS = "failed logins"

_mode = metrics.gauge("vulcan_service_auth_mode", "1 for `prod` with authentication, or for `dev` without.", "mode")
_failures = metrics.counter("vulcan_auth_failures", "Credentials that were refused.")


class Credentials(Struct, frozen=True):
    authorization: str
    # Verified by the TLS handshake.
    certificate: Mapping[str, Any] | None
    # What the client's failures count against.
    address: str


class Authenticator:
    def __init__(self, settings: Settings, log: Log) -> None:
        self._settings = settings
        self._log = log
        self._admins = frozenset(listed(settings.admins))
        self._failed = RateLimit(60)
        self._tokens: Tokens | None = None
        self._passwords: Passwords | None = None
        self._required = False
        self.keys = Keys(log)
        # Each library is loaded only where it is used.
        if settings.jwt_secret:
            from vulcan.api.http.identity import tokens

            self._tokens = tokens.Tokens(settings)
        if settings.htpasswd_file:
            from vulcan.api.http.identity import passwords

            self._passwords = passwords.Passwords(Path(settings.htpasswd_file))

    async def is_required(self) -> bool:
        if not self._required:
            settings = self._settings
            self._required = settings.requires_auth or (settings.auth == "auto" and await self.keys.exist())
            _mode.clear()
            _mode.labels("prod" if self._required else "dev").set(1)
        return self._required

    def count_passwords(self, tenant: str | None = None) -> int:
        """Return how many users the password file has, in all or of one tenant."""
        users = self._passwords.users() if self._passwords else []
        return sum(tenant in (None, named(user, "user", self._admins).tenant) for user in users)

    def challenge(self) -> str:
        return 'Bearer realm="vulcan"' + (', Basic realm="vulcan", charset="UTF-8"' if self._passwords else "")

    async def verify(self, given: Credentials, *, internal: bool = False) -> Principal:
        """A single-use token must also be spent."""
        if not (given.authorization or given.certificate):
            raise Unauthenticated("authentication is required: send `Authorization: Bearer` and an API key")
        try:
            return await self._verify(given, internal=internal)
        except Unauthenticated:
            self._count_failure(given.address)
            raise

    async def spend(self, principal: Principal, address: str, purpose: str | None = "") -> None:
        """Once for each purpose. None only checks that it has not been spent on the request itself."""
        if principal.single_use:
            (name, until), used = principal.single_use, self._log.used_tokens
            if (
                await used.has(name)
                if purpose is None
                else not await used.use(name + purpose.encode(), until - time.time())
            ):
                self._count_failure(address)
                raise Unauthenticated("the token has been used before: each request needs a new jti")

    def is_ours(self, authorization: str) -> bool:
        """Whether a header could be a credential for this server, whoever it was meant for."""
        scheme, _, value = authorization.strip().partition(" ")
        if scheme.lower() == "basic":
            return self._passwords is not None
        return value.strip().startswith(key.PREFIX) or bool(self._tokens and self._tokens.signed(value.strip()))

    def _count_failure(self, address: str) -> None:
        _failures.inc()
        self._failed.take(address, self._settings.failed_logins_per_minute, _FAILED_LOGINS)

    async def _verify(self, given: Credentials, *, internal: bool) -> Principal:
        scheme, _, value = given.authorization.partition(" ")
        scheme, value = scheme.lower(), value.strip()
        if scheme == "bearer" and (presented := key.Presented.parse(value)):
            return await self.keys.verify(presented)
        if scheme == "bearer" and self._tokens and not value.startswith(key.PREFIX):
            return self._tokens.verify(value, internal=internal)
        if scheme == "bearer":
            raise Unauthenticated("the API key is not valid")
        if scheme == "basic" and self._passwords:
            return await self._verify_password(self._passwords, value, given.address)
        if given.certificate and not scheme:
            if not is_name(name := certificates.name_in(given.certificate)):
                raise Unauthenticated("the client certificate has no usable common or alternative name")
            return named(name, "cert", self._admins)
        raise Unauthenticated(f"the Authorization scheme must be Bearer{' or Basic' if self._passwords else ''}")

    async def _verify_password(self, passwords: "Passwords", encoded: str, address: str) -> Principal:
        """Unlike a key, a password can be guessed, so past the limit even the right one is refused."""
        try:
            name, colon, password = base64.b64decode(encoded, validate=True).partition(b":")
            user = name.decode()
        except (binascii.Error, ValueError):
            user, colon, password = "", b"", b""
        if not (colon and is_name(user) and len(password) <= _MAX_PASSWORD_BYTES):
            raise Unauthenticated("the Basic credential is not USER:PASSWORD in UTF-8 and base64")
        limit = self._settings.failed_logins_per_minute
        self._failed.require_room((address, user), limit, _FAILED_LOGINS)
        if not passwords.remembers(user, password):
            # Counted first, and given back on success, so that guesses sent all at once are limited too.
            counts = [(address, user), (address, None)]
            for count in counts:
                self._failed.take(count, limit, _FAILED_LOGINS)
            if not await passwords.verify(user, password):
                raise Unauthenticated("the user or the password is wrong")
            for count in counts:
                self._failed.give_back(count)
        return named(user, "user", self._admins)
