"""Reports the events that a reader cannot use. A reader goes on without such an event, but never in silence."""

import logging
from collections import Counter
from collections.abc import Callable
from typing import Literal

from vulcan_events.envelope import Event

# An event is `unknown` if its type or version is from a later release, `unreadable` if its data does not fit its type,
# and `illegal` if it cannot follow the events before it.
Reason = Literal["unknown", "unreadable", "illegal"]
Report = Callable[[Event, Reason], None]

_MAX_WARNINGS = 1000
_MAX_FIELD_LENGTH = 100

logger = logging.getLogger(__name__)
# How often this process has passed over an event, for each reason.
counts: Counter[Reason] = Counter()
_warned_of: set[tuple[str, int, Reason]] = set()


def why_no_fact(event: Event) -> Reason:
    """Return the reason why `event.fact()` is None."""
    return "unreadable" if event.is_known() else "unknown"


def report(event: Event, reason: Reason) -> None:
    """Count the event, and log a warning if it is the first with its type, version and reason."""
    counts[reason] += 1
    case = (event.type, event.version, reason)
    if case in _warned_of or len(_warned_of) >= _MAX_WARNINGS:
        return
    _warned_of.add(case)
    details = {
        "reason": reason,
        "aggregate": event.aggregate,
        "type": event.type[:_MAX_FIELD_LENGTH],
        "version": event.version,
        "event_id": event.id[:_MAX_FIELD_LENGTH],
    }
    logger.warning("passed over an event", extra=details)
