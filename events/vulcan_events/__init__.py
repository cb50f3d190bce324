"""What can happen in Vulcan, and the log that records it.

Each kind of aggregate (a workload, a sandbox, a service and so on) has a module with its facts, its state, and an
`evolve` function that adds a fact to a state. Those modules do no I/O and read no clock. The `log` package stores their
events in NATS JetStream.

The public interface is the JSON on the streams, the names in `__all__`, and the fact types of `vulcan_events.workload`.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vulcan_events.envelope import Event
    from vulcan_events.log.connection import Connection
    from vulcan_events.subscription import Delivery, subscribe

__all__ = ["Connection", "Delivery", "Event", "subscribe"]


def __getattr__(name: str) -> object:
    """Import a public name on first use, so that the pure modules can be imported without the NATS client."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from vulcan_events import subscription

    return getattr(subscription, name)
