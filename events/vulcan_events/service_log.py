"""Gives a service's output a place among the events, so that one cursor can follow both.

The aggregate is the service's `output_id`. Its events only point into the output stream.
"""

from typing import ClassVar

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.content import Count
from vulcan_events.envelope import Event, Fact, Token

# An `output_id` starts with this. Such output is read from the log, and is not copied to a view.
OUTPUT_PREFIX = "svc-"
CHUNK_BYTES = 16 << 10
# Only so many of a service's newest chunks are retained.
CHUNKS_RETAINED = 1024


class Written(Fact, frozen=True):
    """A service has written more output."""

    type: ClassVar[str] = "service_log.written"
    service_id: Token
    # The new chunks are at the output stream's sequences above `after`, up to and including `through`.
    after: Count
    through: Count


def evolve(_: Written | None, __: Event, fact: Fact) -> Written:
    """Return the fact itself: the state is only the latest write."""
    if not isinstance(fact, Written):
        raise Refused(f"{fact.type} cannot happen to a service's log")
    return fact


KIND = Kind("service_log", evolve)
