"""Verifying JWTs. Only HS256 is accepted, and every token is good only once.

A client's token names its tenant in `client_id`. A node's token has the internal audience, needs no issuer, and names
the node in `sub`.
"""

import logging
import time
import warnings
from typing import Any, get_args

import jwt
import msgspec

from vulcan.api.http.identity.caller import Principal, SingleUse, Unauthenticated, is_name, tenant_named
from vulcan.server.settings import INTERNAL_AUDIENCE, Settings
from vulcan_events.key import Scope

# Clocks may differ by this much. It is allowed for `iat` and `nbf`, and a `jti` is remembered this much longer, while a
# node whose clock is behind would still take it.
_CLOCK_SKEW_S = 60
_STRONG_SECRET_BYTES = 32
# A later `exp` counts as this, so that arithmetic with it cannot overflow.
_FAR_FUTURE = 2**40
_SHOWN_CHARACTERS = 200

logger = logging.getLogger(__name__)


class Tokens:
    """The verifier of tokens that are signed with VULCAN_JWT_SECRET."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._secret = settings.jwt_secret.encode(errors="surrogateescape")
        if len(self._secret) < _STRONG_SECRET_BYTES:
            logger.warning(f"VULCAN_JWT_SECRET is shorter than {_STRONG_SECRET_BYTES} bytes, and may be guessed")
            # PyJWT would say the same, outside the JSON log.
            warnings.filterwarnings("ignore", module="jwt")

    def verify(self, token: str, *, internal: bool) -> Principal:
        """Return the principal of a client's token or, with `internal`, of a node's. Raise Unauthenticated."""
        if internal:
            return self._verify_node(token)
        return self._verify_client(token)

    def has_our_signature(self, token: str) -> bool:
        """Return whether a token is signed with this server's secret, whatever its claims are."""
        try:
            return bool(jwt.PyJWS().decode(token, self._secret, algorithms=["HS256"]))
        except (jwt.PyJWTError, RecursionError, TypeError, ValueError):
            return False

    def _verify_client(self, token: str) -> Principal:
        audience = self._settings.jwt_audience
        claims = self._decode(token, audience, self._settings.jwt_issuer, text_claims=("client_id", "jti"))
        client = claims["client_id"]
        user = claims["sub"] if is_name(claims.get("sub")) else client
        return Principal(
            tenant=tenant_named(client),
            user=user,
            scopes=_scopes(claims.get("scope")),
            actor=f"jwt:{user}",
            single_use=_single_use(audience, client, claims),
        )

    def _verify_node(self, token: str) -> Principal:
        claims = self._decode(token, INTERNAL_AUDIENCE, issuer=None, text_claims=("sub", "jti"))
        node = claims["sub"]
        return Principal(
            tenant=tenant_named(node),
            user=node,
            scopes=frozenset({"node"}),
            actor=f"node:{node}",
            single_use=_single_use(INTERNAL_AUDIENCE, node, claims),
        )

    def _decode(self, token: str, audience: str, issuer: str | None, text_claims: tuple[str, ...]) -> dict[str, Any]:
        """Return the claims of a valid token, in which each of `text_claims` is present and is short text."""
        try:
            claims = jwt.decode(
                token,
                self._secret,
                algorithms=["HS256"],
                audience=audience,
                issuer=issuer,
                leeway=_CLOCK_SKEW_S,
                options={"require": ["aud", "exp", "iat", *text_claims]},
            )
        except jwt.ExpiredSignatureError:
            raise Unauthenticated("the token has expired", expired=True) from None
        except jwt.PyJWTError as error:
            raise Unauthenticated(f"the token is not valid: {_printable(str(error))}") from None
        except (ArithmeticError, RecursionError, TypeError, ValueError):
            raise Unauthenticated("the token is not valid: it is malformed") from None
        if not all(is_name(claims[name]) for name in text_claims) or not isinstance(claims["exp"], int | float):
            names = " and ".join(text_claims)
            raise Unauthenticated(f"the token is not valid: {names} must be short text, and exp a number")
        # PyJWT allows the clock skew for `exp` too, and Vulcan does not.
        if claims["exp"] <= time.time():
            raise Unauthenticated("the token has expired", expired=True)
        return claims


def _printable(message: str) -> str:
    """Return the start of a message that may quote the token, with all but printable ASCII escaped."""
    without_quotation_marks = ascii(message)[1:-1]
    return without_quotation_marks[:_SHOWN_CHARACTERS]


def _single_use(audience: str, owner: str, claims: dict[str, Any]) -> SingleUse:
    # Two owners may choose the same `jti`.
    name = msgspec.json.encode([audience, owner, claims["jti"]])
    return SingleUse(name, remember_until=min(claims["exp"], _FAR_FUTURE) + _CLOCK_SKEW_S)


def _scopes(claim: object) -> frozenset[str]:
    """Return Vulcan's scopes among those in OAuth's `scope` claim. A token that names none of them is a user's."""
    if isinstance(claim, str):
        words = claim.split()
    elif isinstance(claim, list):
        words = claim
    else:
        words = []
    ours = frozenset(scope for scope in get_args(Scope) if scope in words)
    return ours or frozenset({"user"})
