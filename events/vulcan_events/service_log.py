"""Gives a service's output a place among the events, so that one cursor can follow both.

The aggregate is the service's `output_id`. Its events only point into the output stream.
"""

from typing import ClassVar

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.content import Count
from vulcan_events.envelope import Event, Fact, Token

# Only the newest of such output is kept, and it is read from the log, not from a view.
OUTPUT_PREFIX = "svc-"
CHUNK_BYTES = 16 << 10
CHUNKS_KEPT = 1024


class Written(Fact, frozen=True):
    type: ClassVar[str] = "service_log.written"
    service_id: Token
    # The sequences of the chunks.
    after: Count
    through: Count


def evolve(_: Written | None, __: Event, fact: Fact) -> Written:
    if not isinstance(fact, Written):
        raise Refused(f"{fact.type} cannot happen to a service's log")
    return fact


KIND = Kind("service_log", evolve)
