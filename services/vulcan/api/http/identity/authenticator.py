"""Turning whichever credential a request has into its principal, and limiting the attempts that fail."""

import base64
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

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
    """All that a request offers to show who sent it."""

    authorization: str
    # The TLS handshake has already verified this.
    certificate: Mapping[str, Any] | None
    # The client's failures count against this address.
    address: str


class Authenticator:
    """The verifier of every kind of credential that this server is set up for."""

    def __init__(self, settings: Settings, log: Log) -> None:
        self._settings = settings
        self._log = log
        self._admins = frozenset(listed(settings.admins))
        self._failed_logins = RateLimit(window_s=60)
        self._tokens: Tokens | None = None
        self._passwords: Passwords | None = None
        self._is_required = False
        self.keys = Keys(log)
        # Each library is loaded only on a server that uses it.
        if settings.jwt_secret:
            from vulcan.api.http.identity import tokens

            self._tokens = tokens.Tokens(settings)
        if settings.htpasswd_file:
            from vulcan.api.http.identity import passwords

            self._passwords = passwords.Passwords(Path(settings.htpasswd_file))

    async def is_required(self) -> bool:
        """Return whether requests need a credential. Once they do, they always will."""
        if self._is_required:
            return True
        if self._settings.requires_auth or (self._settings.auth == "auto" and await self.keys.exist()):
            self._is_required = True
        _mode.clear()
        _mode.labels("prod" if self._is_required else "dev").set(1)
        return self._is_required

    def count_passwords(self, tenant: str | None = None) -> int:
        """Return how many users the password file has, in all or of one tenant."""
        users = self._passwords.users() if self._passwords else []
        if tenant is not None:
            users = [user for user in users if self._principal_of_password(user).tenant == tenant]
        return len(users)

    def challenge(self) -> str:
        """Return the `WWW-Authenticate` header of a 401."""
        if self._passwords:
            return 'Bearer realm="vulcan", Basic realm="vulcan", charset="UTF-8"'
        return 'Bearer realm="vulcan"'

    async def verify(self, given: Credentials, *, internal: bool = False) -> Principal:
        """Return the principal of a request, or raise Unauthenticated. With `internal`, a JWT must be a node's.

        This does not look at whether a single-use token has been used: follow it with `use_token` or `require_unused`.
        """
        if not given.authorization and not given.certificate:
            raise Unauthenticated("authentication is required: send `Authorization: Bearer` and an API key")
        try:
            return await self._verify(given, internal=internal)
        except Unauthenticated:
            self._count_failure(given.address)
            raise

    async def use_token(self, principal: Principal, address: str, purpose: str = "") -> None:
        """Use the principal's single-use token, if it has one. Raise Unauthenticated if that was done before.

        A token is good once for each purpose. The empty purpose is the request itself.
        """
        token = principal.single_use
        if token is None:
            return
        remember_s = token.remember_until - time.time()
        is_first_use = await self._log.used_tokens.use(token.name + purpose.encode(), remember_s)
        if not is_first_use:
            self._refuse_used_token(address)

    async def require_unused(self, principal: Principal, address: str) -> None:
        """Raise Unauthenticated if the principal has a single-use token with which a request has been served."""
        token = principal.single_use
        if token is not None and await self._log.used_tokens.has(token.name):
            self._refuse_used_token(address)

    def is_ours(self, authorization: str) -> bool:
        """Return whether an Authorization header could be a credential for this server, whoever it was meant for."""
        scheme, value = _split_header(authorization.strip())
        if scheme == "basic":
            return self._passwords is not None
        if value.startswith(key.PREFIX):
            return True
        return self._tokens is not None and self._tokens.has_our_signature(value)

    def _refuse_used_token(self, address: str) -> NoReturn:
        self._count_failure(address)
        raise Unauthenticated("the token has been used before: each request needs a new jti")

    def _count_failure(self, address: str) -> None:
        """Count a refused credential. Raise a 429, in place of the 401, if the address has had too many."""
        _failures.inc()
        self._failed_logins.take(address, self._settings.failed_logins_per_minute, _FAILED_LOGINS)

    async def _verify(self, given: Credentials, *, internal: bool) -> Principal:
        scheme, value = _split_header(given.authorization)
        if scheme == "bearer":
            return await self._verify_bearer(value, internal=internal)
        if scheme == "basic" and self._passwords:
            return await self._verify_password(self._passwords, value, given.address)
        if not scheme and given.certificate:
            return self._principal_of_certificate(given.certificate)
        schemes = "Bearer or Basic" if self._passwords else "Bearer"
        raise Unauthenticated(f"the Authorization scheme must be {schemes}")

    async def _verify_bearer(self, value: str, *, internal: bool) -> Principal:
        if presented := key.Presented.parse(value):
            return await self.keys.verify(presented)
        if self._tokens and not value.startswith(key.PREFIX):
            return self._tokens.verify(value, internal=internal)
        raise Unauthenticated("the API key is not valid")

    def _principal_of_certificate(self, certificate: Mapping[str, Any]) -> Principal:
        name = certificates.name_in(certificate)
        if not is_name(name):
            raise Unauthenticated("the client certificate has no usable common or alternative name")
        return named(name, "cert", self._admins)

    async def _verify_password(self, passwords: "Passwords", encoded: str, address: str) -> Principal:
        user, password = _decode_basic(encoded)
        limit = self._settings.failed_logins_per_minute
        guesses_at_user = (address, user)
        guesses_at_anyone = (address, None)
        # Unlike a key, a password can be guessed, so past the limit even the right one is refused.
        self._failed_logins.require_room(guesses_at_user, limit, _FAILED_LOGINS)
        if not passwords.is_cached(user, password):
            # A guess is counted first, and given back if it was right, so that many sent at once are limited too.
            self._failed_logins.take(guesses_at_user, limit, _FAILED_LOGINS)
            self._failed_logins.take(guesses_at_anyone, limit, _FAILED_LOGINS)
            if not await passwords.verify(user, password):
                raise Unauthenticated("the user or the password is wrong")
            self._failed_logins.give_back(guesses_at_user)
            self._failed_logins.give_back(guesses_at_anyone)
        return self._principal_of_password(user)

    def _principal_of_password(self, user: str) -> Principal:
        return named(user, "user", self._admins, self._settings.htpasswd_tenant)


def _split_header(authorization: str) -> tuple[str, str]:
    """Return an Authorization header's scheme, in lower case, and its value."""
    scheme, _, value = authorization.partition(" ")
    return scheme.lower(), value.strip()


def _decode_basic(encoded: str) -> tuple[str, bytes]:
    """Return the user and the password of a Basic credential."""
    problem = "the Basic credential is not USER:PASSWORD in UTF-8 and base64"
    try:
        name, colon, password = base64.b64decode(encoded, validate=True).partition(b":")
        user = name.decode()
    except ValueError:
        raise Unauthenticated(problem) from None
    if not colon or not is_name(user) or len(password) > _MAX_PASSWORD_BYTES:
        raise Unauthenticated(problem)
    return user, password
