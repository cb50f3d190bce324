"""The API key. The log holds a hash of its secret, which is random and long enough to need no salt."""

import hashlib
import hmac
import re
import secrets
from datetime import datetime
from typing import ClassVar, Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.envelope import Event, Fact, Instant

PREFIX = "vk_"
ID_BYTES = 6
SECRET_BYTES = 24
# A key reads `vk_<tenant>_<id>_<secret>`, with the last two in hex.
_TEXT = re.compile(rf"{PREFIX}([\w-]{{1,64}})_([0-9a-f]{{{2 * ID_BYTES}}})_([0-9a-f]{{{2 * SECRET_BYTES}}})", re.ASCII)

# These scopes reach no further than the key's tenant. The operator's scope reaches every tenant.
Scope = Literal["user", "worker", "admin"]
OPERATOR = "operator"


class Presented(NamedTuple):
    """A key as a client presents it, with its secret in clear."""

    tenant: str
    id: str
    secret: str

    @classmethod
    def parse(cls, text: str) -> "Presented | None":
        """Return the parts of a key, or None if the text does not have a key's form."""
        parts = _TEXT.fullmatch(text)
        return cls(*parts.groups()) if parts else None

    @classmethod
    def new(cls, tenant: str) -> "Presented":
        """Make a key with a random id and secret."""
        return cls(tenant, secrets.token_hex(ID_BYTES), secrets.token_hex(SECRET_BYTES))

    def text(self) -> str:
        return f"{PREFIX}{self.tenant}_{self.id}_{self.secret}"

    def sha256(self) -> str:
        """Return the hash of the secret, as the log stores it."""
        return hashlib.sha256(self.secret.encode()).hexdigest()


class Created(Fact, frozen=True, kw_only=True):
    type: ClassVar[str] = "key.created"
    sha256: str
    user: str
    scopes: tuple[Scope, ...]
    name: str = ""
    expires_at: Instant | None = None
    # Whether the key may also do what affects every tenant. This is not one more of `scopes`, because readers of
    # format 1 would refuse a scope that they do not know.
    operator: bool = False

    @property
    def all_scopes(self) -> tuple[str, ...]:
        """The key's scopes, including the operator's if it has that."""
        return (*self.scopes, OPERATOR) if self.operator else self.scopes


class Revoked(Fact, frozen=True):
    type: ClassVar[str] = "key.revoked"


class Key(Struct, frozen=True, kw_only=True):
    """The state of an API key."""

    tenant: str
    id: str
    grant: Created
    created_at: datetime
    revoked_at: datetime | None = None

    def matches(self, presented: Presented) -> bool:
        """Return whether the presented secret is this key's. The comparison takes constant time."""
        return hmac.compare_digest(self.grant.sha256, presented.sha256())

    def status(self, now: datetime) -> Literal["active", "expired", "revoked"]:
        if self.revoked_at:
            return "revoked"
        if self.grant.expires_at and self.grant.expires_at <= now:
            return "expired"
        return "active"


def evolve(key: Key | None, event: Event, fact: Fact) -> Key:
    """Return the key after a fact, or raise Refused if the fact cannot follow."""
    if key is None and isinstance(fact, Created):
        return Key(tenant=event.tenant, id=event.aggregate, grant=fact, created_at=event.time)
    if key and not key.revoked_at and isinstance(fact, Revoked):
        return replace(key, revoked_at=event.time)
    raise Refused(f"{fact.type} cannot happen to this key")


KIND = Kind("key", evolve)


def revoke(key: Key) -> Revoked | None:
    """Return the fact that revokes the key, or None if it is revoked already."""
    return None if key.revoked_at else Revoked()
