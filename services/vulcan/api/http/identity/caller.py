"""The one principal that every credential comes down to, and the access rule that every route states."""

import enum
import hashlib
import re
from typing import Any, NamedTuple, cast

from litestar.connection import ASGIConnection
from msgspec import Struct

from vulcan.api.http.errors import ApiError
from vulcan_events.envelope import Origin
from vulcan_events.key import OPERATOR, Presented
from vulcan_events.log.stream import is_token

# The key in a request's state for the `Caller` that the gate has let through.
CALLER = "caller"
# The key in a request's state for the `Principal` that a signed URL stands for. It is set before the gate.
PRINCIPAL = "principal"
ANONYMOUS = "anonymous"

_MAX_NAME_CHARACTERS = 256
# With a hyphen between them, these two make the 64 characters that a tenant's name may have.
_READABLE_CHARACTERS = 43
_DIGEST_CHARACTERS = 20


class Access(enum.Enum):
    """Who may call a route. A handler states it as its `access`, and the value is the scope that it needs."""

    PUBLIC = ""
    # The handler checks the credential itself, because it is in a signed URL or in a WebSocket's first message.
    OWN_CHECK = "own"
    USER = "user"
    WORKER = "worker"
    # This is for sandbox workers. It takes a token of the internal audience, or an administrator's credential.
    NODE = "node"


class Unauthenticated(ApiError):
    """A 401: the credential is missing or is not valid."""

    def __init__(self, message: str, *, expired: bool = False) -> None:
        super().__init__(401, message, cause="expired" if expired else "")


class SingleUse(NamedTuple):
    """What the log must remember of a token that is good only once."""

    name: bytes
    # This is a Unix time, after which no node would accept the token anyway.
    remember_until: float


class Principal(Struct, frozen=True, kw_only=True):
    """The tenant, the user and the scopes that a credential stands for."""

    tenant: str
    user: str
    scopes: frozenset[str]
    # The events that the principal causes are recorded under this name.
    actor: str
    # The credential, if it is an API key. A key can be revoked while a stream is open.
    key: Presented | None = None
    single_use: SingleUse | None = None
    # Whether authentication is off, so that the principal is only what the request says it is.
    is_claimed: bool = False

    def may(self, access: Access) -> bool:
        """Return whether the principal's scopes meet a route's access rule."""
        if access.value in self.scopes:
            return True
        return "admin" in self.scopes and access in (Access.USER, Access.NODE)


class Caller(Struct, frozen=True):
    """The principal of one request, and the origin to record with the events that the request causes."""

    principal: Principal
    origin: Origin

    @property
    def tenant(self) -> str:
        return self.principal.tenant

    @property
    def is_admin(self) -> bool:
        return "admin" in self.principal.scopes

    @property
    def is_operator(self) -> bool:
        """Whether the credential is the operator's own, and so may do what affects every tenant."""
        scopes = self.principal.scopes
        return OPERATOR in scopes or Access.NODE.value in scopes


def identify(connection: ASGIConnection[Any, Any, Any, Any]) -> Caller:
    """Return the caller that the gate has let through. A public route has none, and must not ask."""
    return cast(Caller, connection.scope["state"][CALLER])


def tenant_named(name: str) -> str:
    """Return the tenant that a name stands for.

    A tenant must be one token of a NATS subject. Any other name, such as a host's, is given a token of its own.
    """
    if is_token(name):
        return name
    readable = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:_READABLE_CHARACTERS]
    digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:_DIGEST_CHARACTERS]
    return f"{readable}-{digest}"


def is_name(text: object) -> bool:
    """Return whether a value from a credential is short, printable text."""
    return isinstance(text, str) and 0 < len(text) <= _MAX_NAME_CHARACTERS and text.isprintable()


def named(name: str, actor_kind: str, admins: frozenset[str], shared_tenant: str = "") -> Principal:
    """Return the principal for a name in a password file or a certificate.

    The name is TENANT/USER, or else a plain one. That is a user of `shared_tenant`, or without it a tenant of its own.
    """
    tenant, _, user = name.partition("/")
    if not user or not is_token(tenant):
        tenant = shared_tenant or tenant_named(name)
        user = name
    scopes = frozenset({"user", "admin"} if name in admins else {"user"})
    return Principal(tenant=tenant, user=user, scopes=scopes, actor=f"{actor_kind}:{name}")
