"""Carries news of the views between a projector and the readers in other processes, over plain NATS messages.

A process with readers publishes `wanted`, with the sequence that they wait for: whenever one waits, and at least every
second. The projector then commits without delay. For as long as it hears such messages, it publishes `moved` after each
commit, with the topics that have changed.

The messages only make things prompt. A reader that misses one sees the gap, or finds it by polling.
"""

import asyncio
import math
import time
from contextlib import suppress
from typing import Literal

import msgspec
import nats.errors
from msgspec import Struct
from nats.aio.msg import Msg

from vulcan_events.log import Log
from vulcan_projections.changes import Topic
from vulcan_projections.database import ViewsUnavailable
from vulcan_projections.views import Views

_POLL_S = 1
# After this long without a `wanted`, the projector takes it that no other process has readers.
_READERS_GONE_S = 3 * _POLL_S


class Moved(Struct, frozen=True):
    """The news that one commit has moved a stream's checkpoint from `start` to `end`."""

    stream: Literal["events", "output"]
    start: int
    end: int
    topics: set[Topic]


class Relay:
    def __init__(self, log: Log, views: Views) -> None:
        self._client = log.client
        self._views = views
        self._subject = f"vulcan.views.{views.identity}"
        self._checkpoints = {"events": views.events_applied, "output": views.output_applied}
        # For each stream, this process's watchers have been woken for everything up to this sequence.
        self._announced = dict.fromkeys(self._checkpoints, 0)
        self._readers_heard_at = -math.inf
        self._is_projecting = False
        self._reader_waits = asyncio.Event()

    def has_remote_readers(self) -> bool:
        """Return whether another process has lately said that it reads these views."""
        return time.monotonic() - self._readers_heard_at < _READERS_GONE_S

    async def tell(self, moved: Moved) -> None:
        """Wake the watchers of a commit that this process has made, here and in other processes."""
        self._wake_watchers(moved)
        if self.has_remote_readers():
            await self._publish("moved", msgspec.json.encode(moved))

    async def answer_readers(self) -> None:
        """Take the requests of readers in other processes. Run this for as long as this process projects."""
        subscription = await self._client.subscribe(f"{self._subject}.wanted", cb=self._on_wanted)
        self._is_projecting = True
        try:
            await asyncio.Event().wait()
        finally:
            self._is_projecting = False
            with suppress(nats.errors.Error):
                await subscription.unsubscribe()

    async def listen(self) -> None:
        """Follow a projector in another process, until cancelled. Run this in every process that has readers."""
        await self._client.subscribe(f"{self._subject}.moved", cb=self._on_moved)
        events_applied = self._views.events_applied
        events_applied.on_wanted = self._on_reader_waiting
        polled_at = 0.0
        while True:
            if not self._is_projecting:
                await self._publish("wanted", str(events_applied.wanted).encode())
                if time.monotonic() - polled_at >= _POLL_S:
                    polled_at = time.monotonic()
                    await self._poll()
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_S):
                    await self._reader_waits.wait()
            self._reader_waits.clear()

    def _on_reader_waiting(self) -> None:
        if not self._is_projecting:
            self._reader_waits.set()

    async def _on_wanted(self, message: Msg) -> None:
        self._readers_heard_at = time.monotonic()
        self._views.events_applied.want(int(message.data))

    async def _on_moved(self, message: Msg) -> None:
        moved = msgspec.json.decode(message.data, type=Moved)
        checkpoint = self._checkpoints[moved.stream]
        if moved.end > checkpoint.sequence:
            checkpoint.announce(moved.end)
        self._wake_watchers(moved)

    async def _poll(self) -> None:
        """Read the checkpoints, and wake every watcher if one has moved without a message."""
        with suppress(ViewsUnavailable):
            for stream, checkpoint in self._checkpoints.items():
                await checkpoint.reload()
                if checkpoint.sequence > self._announced[stream]:
                    self._announced[stream] = checkpoint.sequence
                    self._views.changes.announce_all()

    def _wake_watchers(self, moved: Moved) -> None:
        announced = self._announced[moved.stream]
        if moved.start > announced:
            # A message was missed, so it is not known what has changed.
            self._views.changes.announce_all()
        self._announced[moved.stream] = max(announced, moved.end)
        self._views.changes.announce(moved.topics)

    async def _publish(self, kind: Literal["wanted", "moved"], payload: bytes) -> None:
        with suppress(nats.errors.Error):
            if self._client.is_connected:
                await self._client.publish(f"{self._subject}.{kind}", payload)
