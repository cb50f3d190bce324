"""Renews a node's lease from a thread and a connection of its own.

A node whose lease runs out has its workloads run again and its services restarted. A busy event loop is no reason for
that, so the heartbeat does not use the loop. It does stop once the loop has hung for long, because a node that can
never report must give its work back.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from vulcan_events.log import NODES
from vulcan_events.log.connection import Connection, connected
from vulcan_events.log.errors import RETRY_DELAY_S, LogUnavailable
from vulcan_events.log.nodes import Nodes
from vulcan_events.log.stream import Stream
from vulcan_events.node import Node

_BEATS_PER_LEASE = 3
# The main loop may be silent for this much longer than a lease before it counts as hung.
_LONGEST_STALL_S = 120

logger = logging.getLogger(__name__)


def _clock() -> float:
    """Return a time that goes on while the host is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Heartbeat:
    """The renewer of one node's lease.

    It is made in its own thread, where `keep_beating` runs. The other public methods are for the main thread.
    """

    def __init__(self, lease_s: float, nodes: Nodes) -> None:
        self._lease_s = lease_s
        self._nodes = nodes
        self._loop = asyncio.get_running_loop()
        self._one_beat_at_a_time = asyncio.Lock()
        self._closed = asyncio.Event()
        self._node: Node | None = None
        self._described_at = 0.0
        # When the latest heartbeat that reached the log was sent, or 0 before the first.
        self._renewed_at = 0.0
        # What the latest heartbeat that reached the log said.
        self.announced: Node | None = None
        # How often the lease has been renewed only after it had run out.
        self.lapses = 0

    def lease_left_s(self) -> float:
        """Return how long the lease still lasts. That is 0 before the first heartbeat, and negative after a lapse."""
        if not self._renewed_at:
            return 0
        return self._renewed_at + self._lease_s - _clock()

    def describe(self, node: Node) -> None:
        """Set what the following heartbeats say. Call it often: it also shows that the main loop is alive."""
        self._node = node
        self._described_at = _clock()

    def pause(self) -> None:
        """Send no heartbeat until the node is described again."""
        self._node = None

    async def announce(self, node: Node) -> None:
        """Describe the node, and return once a heartbeat has been tried with that."""
        self.describe(node)
        await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(self._beat(), self._loop))

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closed.set)

    async def keep_beating(self) -> None:
        """Renew the lease whenever it is due, until the heartbeat is closed."""
        interval_s = self._lease_s / _BEATS_PER_LEASE
        while not self._closed.is_set():
            since_renewal_s = self._lease_s - self.lease_left_s()
            due_in_s = interval_s - since_renewal_s
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closed.wait(), max(RETRY_DELAY_S, due_in_s))
            main_loop_has_hung = _clock() - self._described_at > self._lease_s + _LONGEST_STALL_S
            if not main_loop_has_hung and not self._closed.is_set():
                await self._beat()

    async def _beat(self) -> None:
        async with self._one_beat_at_a_time:
            node = self._node
            if node is None:
                return
            sent_at = _clock()
            expires_at = datetime.now(UTC) + timedelta(seconds=self._lease_s)
            try:
                await self._nodes.announce(replace(node, expires_at=expires_at))
            except LogUnavailable:
                return
            # A lapse is counted before the renewal is noted, so that the main thread always sees one or the other.
            if self._renewed_at and self.lease_left_s() <= 0:
                self.lapses += 1
            self._renewed_at = sent_at
            self.announced = node


@asynccontextmanager
async def beating(connection: Connection, lease_s: float) -> AsyncIterator[Heartbeat]:
    """Run a heartbeat's thread. It announces nothing until the node has been described."""
    ready: Future[Heartbeat] = Future()

    async def run() -> None:
        try:
            async with connected(connection) as client:
                heartbeat = Heartbeat(lease_s, Nodes(Stream(client, NODES)))
                ready.set_result(heartbeat)
                await heartbeat.keep_beating()
        except Exception as error:
            if ready.done():
                logger.exception("the heartbeat failed")
            else:
                ready.set_exception(error)

    with ThreadPoolExecutor(1, thread_name_prefix="heartbeat") as thread:
        running = asyncio.wrap_future(thread.submit(asyncio.run, run()))
        try:
            yield await asyncio.shield(asyncio.wrap_future(ready))
        finally:
            # The thread may still be connecting, and then there is nothing to close yet.
            ready.add_done_callback(_close)
            await running


def _close(ready: Future[Heartbeat]) -> None:
    if not ready.exception():
        ready.result().close()
