"""The one principal that every credential comes down to, and the rule that every route states."""

import enum
import hashlib
import re
from typing import Any, cast

from litestar.connection import ASGIConnection
from msgspec import Struct

from vulcan.api.http.errors import ApiError
from vulcan_events.envelope import Origin
from vulcan_events.key import OPERATOR, Presented
from vulcan_events.log.stream import is_token

# In a request's state: whom the gate let through, and before it, whom a signed URL stands for.
CALLER, PRINCIPAL = "caller", "principal"
ANONYMOUS = "anonymous"


class Access(enum.Enum):
    """A handler's `access`. The value is the scope that it needs."""

    PUBLIC = ""
    # Its handler refuses by itself: the credential is in a signed URL, or in a WebSocket's first message.
    OWN_CHECK = "own"
    USER = "user"
    WORKER = "worker"
    # For a sandbox worker: a token of the internal audience, or an administrator's credential.
    NODE = "node"


class Unauthenticated(ApiError):
    def __init__(self, message: str, *, expired: bool = False) -> None:
        super().__init__(401, message, cause="expired" if expired else "")


class Principal(Struct, frozen=True, kw_only=True):
    tenant: str
    user: str
    scopes: frozenset[str]
    # For the events that it causes.
    actor: str
    # Where it can be revoked while a stream is open.
    key: Presented | None = None
    # Where it may be used only once: a name for it, and until when to remember that.
    single_use: tuple[bytes, float] | None = None

    # Where authentication is off, and it is only what the request says.
    is_claimed: bool = False

    def may(self, access: Access) -> bool:
        return access.value in self.scopes or ("admin" in self.scopes and access in (Access.USER, Access.NODE))


class Caller(Struct, frozen=True):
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
        return not self.principal.scopes.isdisjoint((OPERATOR, Access.NODE.value))


def identify(connection: ASGIConnection[Any, Any, Any, Any]) -> Caller:
    """Whom the gate let through. A public route has no caller."""
    return cast(Caller, connection.scope["state"][CALLER])


def tenant_named(name: str) -> str:
    """A tenant is one token of a subject. Any other name, such as a host's, gets a token of its own."""
    if is_token(name):
        return name
    digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:20]
    return f"{re.sub(r'[^A-Za-z0-9_-]', '_', name)[:43]}-{digest}"


def is_name(text: object) -> bool:
    return isinstance(text, str) and 0 < len(text) <= 256 and text.isprintable()


def named(name: str, actor_kind: str, admins: frozenset[str]) -> Principal:
    """From the name in a password file or a certificate: a tenant, or TENANT/USER."""
    tenant, slash, user = name.partition("/")
    if not (slash and user and is_token(tenant)):
        tenant, user = tenant_named(name), name
    scopes = frozenset({"user", "admin"} if name in admins else {"user"})
    return Principal(tenant=tenant, user=user, scopes=scopes, actor=f"{actor_kind}:{name}")
