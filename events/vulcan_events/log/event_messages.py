"""How an event is stored: as JSON, in one message on the subject `vulcan.events.<kind>.<tenant>.<id>`."""

import logging

from msgspec import Struct

from vulcan_events.envelope import Recorded, decode_event
from vulcan_events.log.stream import Message

PREFIX = "vulcan.events"
# The event's type is also in this header, so that a consumer can filter without decoding.
TYPE_HEADER = "Vulcan-Event-Type"

logger = logging.getLogger(__name__)


class Batch(Struct, frozen=True):
    """Events that were read together, and how far the reading got."""

    events: list[Recorded]
    # This is past the last event if the last message was not an event.
    last_sequence: int


def parse(message: Message) -> Recorded | None:
    """Return the event in a message. If it has none, or has another subject's, log that and return None."""
    event = decode_event(message.data)
    if event is None or message.subject != f"{PREFIX}.{event.kind}.{event.tenant}.{event.aggregate}":
        logger.warning("message is not an event", extra={"sequence": message.seq})
        return None
    return Recorded(message.seq, event)


def parse_all(messages: list[Message]) -> list[Recorded]:
    """Return the events in these messages, and pass over the messages that have none."""
    return [recorded for recorded in map(parse, messages) if recorded is not None]
