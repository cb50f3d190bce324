"""The log's own record of what it has lost. There is one such aggregate, and only `vulcan repair` writes to it."""

from collections.abc import Iterable
from typing import ClassVar

from msgspec import Struct

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.content import Count
from vulcan_events.envelope import Event, Fact

TENANT = "vulcan"
AGGREGATE = "repairs"

# A span is the first and the last of a run of consecutive sequences.
Span = tuple[Count, Count]


class EventLost(Fact, frozen=True):
    """A placeholder at the sequence of an event that was lost from the log's end, so that no other event gets it."""

    type: ClassVar[str] = "log.event_lost"
    since_format: ClassVar[int] = 2


class Repaired(Fact, frozen=True):
    """A repair has ended. The events at these sequences are lost for good."""

    type: ClassVar[str] = "log.repaired"
    since_format: ClassVar[int] = 2
    lost: tuple[Span, ...]


class Repairs(Struct, frozen=True):
    """All that the repairs so far have recorded as lost."""

    lost: tuple[Span, ...] = ()

    def explains(self, sequence: int) -> bool:
        """Return whether a repair has recorded the loss of the event at this sequence."""
        return any(first <= sequence <= last for first, last in self.lost)


def evolve(repairs: Repairs | None, _: Event, fact: Fact) -> Repairs:
    """Return the record after a fact, or raise Refused if the fact is not a repair's."""
    repairs = repairs or Repairs()
    match fact:
        case EventLost():
            return repairs
        case Repaired():
            return Repairs(repairs.lost + fact.lost)
    raise Refused(f"{fact.type} cannot happen to the log")


KIND = Kind("log", evolve)


def spans_of(sequences: Iterable[int]) -> tuple[Span, ...]:
    """Group the sequences into runs of consecutive ones, in ascending order."""
    spans: list[Span] = []
    for sequence in sorted(sequences):
        if spans and spans[-1][1] == sequence - 1:
            spans[-1] = (spans[-1][0], sequence)
        else:
            spans.append((sequence, sequence))
    return tuple(spans)


def in_words(spans: Iterable[Span]) -> str:
    """Describe the spans for people, as in "3, 7 to 9"."""
    return ", ".join(str(first) if first == last else f"{first} to {last}" for first, last in spans)
