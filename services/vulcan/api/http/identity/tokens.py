"""JWTs: HS256 only, with all the required claims."""

import logging
import time
import warnings
from typing import Any, get_args

import jwt
import msgspec

from vulcan.api.http.identity.caller import Principal, Unauthenticated, is_name, tenant_named
from vulcan.server.settings import INTERNAL_AUDIENCE, Settings
from vulcan_events.key import Scope

# For `iat` and `nbf`, and for remembering a `jti` while a node whose clock is behind would take it.
_CLOCK_SKEW_S = 60
_STRONG_SECRET_BYTES = 32
_FAR_FUTURE = 2**40

logger = logging.getLogger(__name__)


class Tokens:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._secret = settings.jwt_secret.encode(errors="surrogateescape")
        if len(self._secret) < _STRONG_SECRET_BYTES:
            logger.warning(f"VULCAN_JWT_SECRET is shorter than {_STRONG_SECRET_BYTES} bytes, and may be guessed")
            warnings.filterwarnings("ignore", module="jwt")

    def verify(self, token: str, *, internal: bool) -> Principal:
        audience = INTERNAL_AUDIENCE if internal else self._settings.jwt_audience
        names = ("sub", "jti") if internal else ("client_id", "jti")
        claims = self._decode(token, audience, None if internal else self._settings.jwt_issuer, names)
        client = claims[names[0]]
        user = claims["sub"] if is_name(claims.get("sub")) else client
        name = msgspec.json.encode([audience, client, claims["jti"]])
        return Principal(
            tenant=tenant_named(client),
            user=user,
            scopes=frozenset({"node"}) if internal else _scopes(claims.get("scope")),
            actor=f"{'node' if internal else 'jwt'}:{user}",
            single_use=(name, min(claims["exp"], _FAR_FUTURE) + _CLOCK_SKEW_S),
        )

    def signed(self, token: str) -> bool:
        try:
            return bool(jwt.PyJWS().decode(token, self._secret, algorithms=["HS256"]))
        except (jwt.PyJWTError, RecursionError, TypeError, ValueError):
            return False

    def _decode(self, token: str, audience: str, issuer: str | None, names: tuple[str, ...]) -> dict[str, Any]:
        try:
            claims = jwt.decode(
                token,
                self._secret,
                algorithms=["HS256"],
                audience=audience,
                issuer=issuer,
                leeway=_CLOCK_SKEW_S,
                options={"require": ["aud", "exp", "iat", *names]},
            )
        except jwt.ExpiredSignatureError:
            raise Unauthenticated("the token has expired", expired=True) from None
        except jwt.PyJWTError as error:
            raise Unauthenticated(f"the token is not valid: {ascii(str(error))[1:-1]:.200}") from None
        except (ArithmeticError, RecursionError, TypeError, ValueError):
            raise Unauthenticated("the token is not valid: it is malformed") from None
        if not all(is_name(claims[name]) for name in names) or not isinstance(claims["exp"], int | float):
            raise Unauthenticated(f"the token is not valid: {' and '.join(names)} must be short text, and exp a number")
        if claims["exp"] <= time.time():
            raise Unauthenticated("the token has expired", expired=True)
        return claims


def _scopes(claim: object) -> frozenset[str]:
    """OAuth's `scope`. A token that names none of ours is a user's."""
    words = claim.split() if isinstance(claim, str) else claim if isinstance(claim, list) else []
    return frozenset(scope for scope in get_args(Scope) if scope in words) or frozenset({"user"})
