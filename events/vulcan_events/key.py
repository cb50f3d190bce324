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
ID_BYTES, SECRET_BYTES = 6, 24
_TEXT = re.compile(rf"{PREFIX}([\w-]{{1,64}})_([0-9a-f]{{{2 * ID_BYTES}}})_([0-9a-f]{{{2 * SECRET_BYTES}}})", re.ASCII)

# These reach no further than the key's tenant.
Scope = Literal["user", "worker", "admin"]
OPERATOR = "operator"


class Presented(NamedTuple):
    """A key as its holder has it."""

    tenant: str
    id: str
    secret: str

    @classmethod
    def parse(cls, text: str) -> "Presented | None":
        parts = _TEXT.fullmatch(text)
        return cls(*parts.groups()) if parts else None

    @classmethod
    def new(cls, tenant: str) -> "Presented":
        return cls(tenant, secrets.token_hex(ID_BYTES), secrets.token_hex(SECRET_BYTES))

    def text(self) -> str:
        return PREFIX + "_".join(self)

    def sha256(self) -> str:
        return hashlib.sha256(self.secret.encode()).hexdigest()


class Created(Fact, frozen=True, kw_only=True):
    type: ClassVar[str] = "key.created"
    sha256: str
    user: str
    scopes: tuple[Scope, ...]
    name: str = ""
    expires_at: Instant | None = None
    # Whether it may also do what affects every tenant. Readers of format 1 would refuse that as one more scope.
    operator: bool = False

    @property
    def all_scopes(self) -> tuple[str, ...]:
        return (*self.scopes, OPERATOR) if self.operator else self.scopes


class Revoked(Fact, frozen=True):
    type: ClassVar[str] = "key.revoked"


class Key(Struct, frozen=True, kw_only=True):
    tenant: str
    id: str
    grant: Created
    created_at: datetime
    revoked_at: datetime | None = None

    def is_held_by(self, presented: Presented) -> bool:
        return hmac.compare_digest(self.grant.sha256, presented.sha256())

    def status(self, now: datetime) -> Literal["active", "expired", "revoked"]:
        if self.revoked_at:
            return "revoked"
        return "expired" if self.grant.expires_at and self.grant.expires_at <= now else "active"


def evolve(key: Key | None, event: Event, fact: Fact) -> Key:
    if key is None and isinstance(fact, Created):
        return Key(tenant=event.tenant, id=event.aggregate, grant=fact, created_at=event.time)
    if key and not key.revoked_at and isinstance(fact, Revoked):
        return replace(key, revoked_at=event.time)
    raise Refused(f"{fact.type} cannot happen to this key")


def revoke(key: Key) -> Revoked | None:
    return None if key.revoked_at else Revoked()


KIND = Kind("key", evolve)
