"""The streams that Vulcan has in NATS, and the settings with which each is created."""

import asyncio
import time
from dataclasses import dataclass

from vulcan_events.log import bookmarks, event_messages, leaders, nodes, output, used_tokens
from vulcan_events.log.blobs import Blobs
from vulcan_events.log.connection import Client
from vulcan_events.log.errors import RETRY_DELAY_S, LogUnavailable
from vulcan_events.log.event_stream import EventStream
from vulcan_events.log.stream import NANOSECONDS_PER_S, Stream

EVENTS = "VULCAN_EVENTS"
OUTPUT = "VULCAN_LOGS"
NODES = "VULCAN_NODES"
BOOKMARKS = "VULCAN_BOOKMARKS"
LEADERS = "VULCAN_LEADERS"
USED_TOKENS = "VULCAN_SPENT"

_ELECTION_TIMEOUT_S = 30


@dataclass(frozen=True)
class Streams:
    """All of Vulcan's streams, each of which exists."""

    events: EventStream
    output: Stream
    nodes: Stream
    bookmarks: Stream
    leaders: Stream
    used_tokens: Stream
    blobs: Blobs

    def all(self) -> list[Stream]:
        return [self.events, self.output, self.nodes, self.bookmarks, self.leaders, self.used_tokens, self.blobs.stream]


async def set_up_streams(client: Client, replicas: int | None, retention_s: float | None) -> Streams:
    """Create the streams that are missing, and apply the settings that are not None to those that exist."""
    deadline = time.monotonic() + _ELECTION_TIMEOUT_S
    while True:
        try:
            streams = await _create_missing(client, replicas or 1)
            await _configure(streams, replicas, retention_s)
            return streams
        except LogUnavailable:
            # A cluster that has just started is still electing its leaders. A single server has no such excuse.
            is_cluster = len(client.servers) > 1
            if not is_cluster or time.monotonic() > deadline:
                raise
            await asyncio.sleep(RETRY_DELAY_S)


async def _create_missing(client: Client, replicas: int) -> Streams:
    async def ensured(name: str, prefix: str, **options: object) -> Stream:
        stream = Stream(client, name)
        await stream.ensure(f"{prefix}.>", num_replicas=replicas, **options)
        return stream

    events = EventStream(client, EVENTS)
    await events.ensure(f"{event_messages.PREFIX}.>", num_replicas=replicas, deny_delete=True, deny_purge=True)
    return Streams(
        events=events,
        output=await ensured(OUTPUT, output.PREFIX),
        # These three hold only the latest message on each subject.
        nodes=await ensured(NODES, nodes.PREFIX, max_msgs_per_subject=1),
        bookmarks=await ensured(BOOKMARKS, bookmarks.PREFIX, max_msgs_per_subject=1),
        leaders=await ensured(LEADERS, leaders.PREFIX, max_msgs_per_subject=1),
        used_tokens=await ensured(USED_TOKENS, used_tokens.PREFIX, allow_msg_ttl=True, max_msgs=used_tokens.MAX_TOKENS),
        blobs=await Blobs.open(client, replicas),
    )


async def _configure(streams: Streams, replicas: int | None, retention_s: float | None) -> None:
    if replicas:
        for stream in streams.all():
            await stream.configure(num_replicas=replicas)
    if retention_s is not None:
        # NATS refuses to remember duplicates for longer than it retains messages, so that window is one second.
        max_age_ns = round(retention_s * NANOSECONDS_PER_S)
        await streams.output.configure(max_age=max_age_ns, duplicate_window=NANOSECONDS_PER_S)
