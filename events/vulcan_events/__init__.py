"""What can happen in Vulcan, and the log that records it.

Public: the JSON on the streams, the names below, and the fact types of `vulcan_events.workload`.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vulcan_events.envelope import Event
    from vulcan_events.log.connection import Connection
    from vulcan_events.subscription import Delivery, subscribe

__all__ = ["Connection", "Delivery", "Event", "subscribe"]


def __getattr__(name: str) -> object:
    """On first use, so that the pure modules can be imported without the NATS client."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from vulcan_events import subscription

    return getattr(subscription, name)
