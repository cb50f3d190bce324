"""The envelope that every event shares, and its JSON form."""

from datetime import datetime
from typing import Annotated, ClassVar

import msgspec
from msgspec import Meta, Struct

TOKEN_PATTERN = r"^[A-Za-z0-9_-]{1,64}(?!\n)$"
# Safe as one token of a NATS subject.
Token = Annotated[str, Meta(pattern=TOKEN_PATTERN)]

# Likewise, and long enough for a sandbox's id.
ID_PATTERN = r"^[A-Za-z0-9_-]{1,200}(?!\n)$"
Id = Annotated[str, Meta(pattern=ID_PATTERN)]

Instant = Annotated[datetime, Meta(tz=True)]

_FACTS: dict[tuple[str, int], type["Fact"]] = {}


class Fact(Struct, frozen=True, kw_only=True):
    """The `data` of an event. A subclass names its `type`, which makes it readable."""

    type: ClassVar[str]
    version: ClassVar[int] = 1
    # The format of the first release that knows it. Projectors of format 1 pass over later facts without a record.
    since_format: ClassVar[int] = 1

    def __init_subclass__(cls) -> None:
        _FACTS[cls.type, cls.version] = cls


class Trace(Struct, frozen=True, omit_defaults=True):
    """W3C trace context."""

    traceparent: str
    tracestate: str = ""


class Origin(Struct, frozen=True):
    """Who asks for a command."""

    actor: str
    trace: Trace | None = None


class Event(Struct, frozen=True, kw_only=True):
    id: str
    type: str
    version: int
    time: Instant
    tenant: Token
    kind: Token
    aggregate: Id
    actor: str
    command_id: str
    trace: Trace | None = None
    data: msgspec.Raw

    def is_known(self) -> bool:
        """Whether this release knows the event's type and version."""
        return (self.type, self.version) in _FACTS

    def fact(self) -> Fact | None:
        """The typed data, or None where this release does not know the type or cannot read the data."""
        known = _FACTS.get((self.type, self.version))
        try:
            return msgspec.json.decode(self.data, type=known) if known else None
        except (ValueError, RecursionError):
            return None


class Recorded(Struct, frozen=True):
    """An event at its place in the log."""

    sequence: int
    event: Event


class NumberedEvent(Event, frozen=True, kw_only=True):
    """A recorded event as it is shown outside the log."""

    sequence: int

    @classmethod
    def of(cls, recorded: Recorded) -> "NumberedEvent":
        return cls(sequence=recorded.sequence, **msgspec.structs.asdict(recorded.event))


_decoder = msgspec.json.Decoder(Event)


def decode_event(payload: bytes) -> Event | None:
    """None for a message that is not an event: a reader passes over it."""
    try:
        return _decoder.decode(payload)
    except (ValueError, RecursionError):
        return None


def fact_types() -> list[type[Fact]]:
    return list(_FACTS.values())


def known_types() -> list[str]:
    return sorted({name for name, _ in _FACTS})
