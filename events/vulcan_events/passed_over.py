"""Reports the events that a reader cannot use. A reader goes on without such an event, but never in silence."""

import logging
from collections import Counter
from collections.abc import Callable
from typing import Literal

from vulcan_events.envelope import Event

# The type or its version is from a later release; the data does not fit its type; or the event cannot follow those
# before it.
Reason = Literal["unknown", "unreadable", "illegal"]
Report = Callable[[Event, Reason], None]

_MAX_LOGGED = 1000

logger = logging.getLogger(__name__)
# How often this process has passed over an event.
counts: Counter[Reason] = Counter()
_logged: set[tuple[str, int, Reason]] = set()


def why_no_fact(event: Event) -> Reason:
    return "unreadable" if event.is_known() else "unknown"


def report(event: Event, reason: Reason) -> None:
    """Count the event, and log the first of its type."""
    counts[reason] += 1
    sort = (event.type, event.version, reason)
    if sort in _logged or len(_logged) >= _MAX_LOGGED:
        return
    _logged.add(sort)
    named = {"type": event.type[:100], "version": event.version, "event_id": event.id[:100]}
    logger.warning("passed over an event", extra={"reason": reason, "aggregate": event.aggregate} | named)
