"""Carries news of the views between a projector and readers in other processes.

The messages only make things prompt. A reader that misses one sees the gap, or finds it by polling.
"""

import asyncio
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
_AUDIENCE_S = 3 * _POLL_S


class Moved(Struct, frozen=True):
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
        # How far this process's watchers have been told.
        self._told = dict.fromkeys(self._checkpoints, 0)
        self._heard_at = -float(_AUDIENCE_S)
        self._projects = False

    def has_audience(self) -> bool:
        return time.monotonic() - self._heard_at < _AUDIENCE_S

    async def tell(self, moved: Moved) -> None:
        self._note(moved)
        if self.has_audience():
            await self._publish("moved", msgspec.json.encode(moved))

    async def answer_readers(self) -> None:
        """While this process projects."""

        async def heard(message: Msg) -> None:
            self._heard_at = time.monotonic()
            self._views.events_applied.want(int(message.data))

        subscription = await self._client.subscribe(f"{self._subject}.wanted", cb=heard)
        self._projects = True
        try:
            await asyncio.Event().wait()
        finally:
            self._projects = False
            with suppress(nats.errors.Error):
                await subscription.unsubscribe()

    async def listen(self) -> None:
        """For a process with readers, for ever."""

        async def heard(message: Msg) -> None:
            moved = msgspec.json.decode(message.data, type=Moved)
            if moved.end > self._checkpoints[moved.stream].sequence:
                self._checkpoints[moved.stream].announce(moved.end)
            self._note(moved)

        await self._client.subscribe(f"{self._subject}.moved", cb=heard)
        asked, events = asyncio.Event(), self._views.events_applied
        events.on_wanted = lambda: None if self._projects else asked.set()
        polled_at = 0.0
        while True:
            if not self._projects:
                await self._publish("wanted", b"%d" % events.wanted)
                if time.monotonic() - polled_at >= _POLL_S:
                    polled_at = time.monotonic()
                    await self._poll()
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_S):
                    await asked.wait()
            asked.clear()

    async def _poll(self) -> None:
        with suppress(ViewsUnavailable):
            for stream, checkpoint in self._checkpoints.items():
                await checkpoint.reload()
                if checkpoint.sequence > self._told[stream]:
                    self._told[stream] = checkpoint.sequence
                    self._views.changes.announce_all()

    def _note(self, moved: Moved) -> None:
        if moved.start > self._told[moved.stream]:
            self._views.changes.announce_all()
        self._told[moved.stream] = max(self._told[moved.stream], moved.end)
        self._views.changes.announce(moved.topics)

    async def _publish(self, kind: str, payload: bytes) -> None:
        with suppress(nats.errors.Error):
            if self._client.is_connected:
                await self._client.publish(f"{self._subject}.{kind}", payload)
