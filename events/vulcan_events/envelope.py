"""The envelope that every event shares, and its JSON form.

An `Event` says when, to which aggregate and by whom. Its `data` says what happened, and stays undecoded until a reader
asks for it as a `Fact`. So a reader can handle an event whose type it does not know.
"""

from datetime import datetime
from typing import Annotated, ClassVar

import msgspec
from msgspec import Meta, Struct

# A token is safe as one part of a NATS subject. The lookahead is there because `$` also matches before a last newline.
TOKEN_PATTERN = r"^[A-Za-z0-9_-]{1,64}(?!\n)$"
Token = Annotated[str, Meta(pattern=TOKEN_PATTERN)]

# An id is as safe as a token, and may be long enough for a sandbox's id.
ID_PATTERN = r"^[A-Za-z0-9_-]{1,200}(?!\n)$"
Id = Annotated[str, Meta(pattern=ID_PATTERN)]

Instant = Annotated[datetime, Meta(tz=True)]

_FACTS_BY_TYPE_AND_VERSION: dict[tuple[str, int], type["Fact"]] = {}


class Fact(Struct, frozen=True, kw_only=True):
    """The `data` of an event. Defining a subclass with a `type` is all it takes for readers to decode that type."""

    type: ClassVar[str]
    version: ClassVar[int] = 1
    # The stored format of the first release that knew this fact. Projectors of format 1 pass over later facts without
    # keeping a record of them.
    since_format: ClassVar[int] = 1

    def __init_subclass__(cls) -> None:
        _FACTS_BY_TYPE_AND_VERSION[cls.type, cls.version] = cls


class Trace(Struct, frozen=True, omit_defaults=True):
    """W3C trace context."""

    traceparent: str
    tracestate: str = ""


class Origin(Struct, frozen=True):
    """The actor who gives a command, and the trace that the command belongs to."""

    actor: str
    trace: Trace | None = None


class Event(Struct, frozen=True, kw_only=True):
    """One thing that happened to an aggregate, as the log stores it."""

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
        """Return whether this release knows the event's type and version."""
        return (self.type, self.version) in _FACTS_BY_TYPE_AND_VERSION

    def fact(self) -> Fact | None:
        """Return the typed data, or None if this release does not know the type or cannot read the data."""
        fact_type = _FACTS_BY_TYPE_AND_VERSION.get((self.type, self.version))
        if fact_type is None:
            return None
        try:
            return msgspec.json.decode(self.data, type=fact_type)
        except (ValueError, RecursionError):
            return None


class Recorded(Struct, frozen=True):
    """An event together with its sequence in the log."""

    sequence: int
    event: Event


class NumberedEvent(Event, frozen=True, kw_only=True):
    """An event with its sequence as one more field, as it is shown outside the log."""

    sequence: int

    @classmethod
    def of(cls, recorded: Recorded) -> "NumberedEvent":
        return cls(sequence=recorded.sequence, **msgspec.structs.asdict(recorded.event))


_decoder = msgspec.json.Decoder(Event)


def decode_event(payload: bytes) -> Event | None:
    """Return the event in a message, or None if the message is not an event."""
    try:
        return _decoder.decode(payload)
    except (ValueError, RecursionError):
        return None


def fact_types() -> list[type[Fact]]:
    """Return every subclass of Fact that has been imported. Importing `kinds` imports them all."""
    return list(_FACTS_BY_TYPE_AND_VERSION.values())


def known_types() -> list[str]:
    """Return the sorted event types of all the facts that have been imported."""
    return sorted({name for name, _ in _FACTS_BY_TYPE_AND_VERSION})
