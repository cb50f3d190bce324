"""Forgets the nodes that have been gone for long, and fails the workloads that no node is left to run.

A workload queues for a node that is only down for now. So it would wait for ever unless that node is forgotten.
"""

import asyncio
import logging
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from vulcan.scheduler.board import Board
from vulcan.scheduler.entry import Entry
from vulcan_events import workload
from vulcan_events.envelope import Origin
from vulcan_events.log import Log
from vulcan_events.log.aggregates import Versioned
from vulcan_events.log.errors import LogUnavailable
from vulcan_events.long_work import paced
from vulcan_events.node import Needs
from vulcan_events.workload import Workload

_ROUND_S = 1
# After the whole cluster was down, its nodes get this long to come back, however old their heartbeats are.
_GRACE_AFTER_START_S = 600
# A forgotten node's last heartbeat is erased after this long. Every process has seen it by then, and the work that was
# routed to the node has been queued.
_ERASED_AFTER = timedelta(hours=1)

logger = logging.getLogger(__name__)


class Departures:
    """The watch for nodes that have been silent for `forget_after_s`."""

    def __init__(self, log: Log, board: Board, forget_after_s: float) -> None:
        self._log = log
        self._board = board
        self._forget_after_s = forget_after_s
        # For the needs of waiting workloads that no known executor meets, the monotonic time since which that is so.
        self._unmet_since: dict[Needs, float] = {}

    async def make_rounds(self) -> None:
        """Look for silent nodes and stranded workloads every second, until this is cancelled."""
        grace_ends_at = time.monotonic() + min(self._forget_after_s, _GRACE_AFTER_START_S)
        while True:
            await asyncio.sleep(_ROUND_S)
            with suppress(LogUnavailable):
                await self._log.nodes.refresh()
                if time.monotonic() >= grace_ends_at:
                    await self._forget_silent_nodes()
                await self._fail_stranded_workloads()

    async def _forget_silent_nodes(self) -> None:
        nodes = self._log.nodes
        now = datetime.now(UTC)
        silent_since = now - timedelta(seconds=self._forget_after_s)
        silent = [node for node in nodes.known.values() if node.expires_at < silent_since]
        for node in silent:
            if await nodes.forget(node.id, silent_since):
                logger.warning("forgot a node that is gone", extra={"node_id": node.id, "role": node.role})
        long_forgotten = [node for node in nodes.forgotten.values() if node.expires_at < now - _ERASED_AFTER]
        for node in long_forgotten:
            await nodes.erase(node.id)

    async def _fail_stranded_workloads(self) -> None:
        """Fail the waiting workloads whose needs no known executor meets, once there is no hope that one will.

        That is at once if a node that met them has been forgotten. Otherwise a node that is up may lack a backend only
        for now, so the workloads wait for as long as they would for a silent node.
        """
        nodes = self._log.nodes
        now = time.monotonic()
        # The needs that are met again, or that nothing has any more, drop out by not being carried over.
        unmet_before = self._unmet_since
        self._unmet_since = {}
        async for tenant, needs in paced(self._board.waiting_needs()):
            if needs.kind != "workload" or any(node.meets(needs) for node in nodes.executors.values()):
                continue
            since = unmet_before.get(needs, now)
            self._unmet_since[needs] = since
            had_a_node = any(node.meets(needs) for node in nodes.forgotten.values())
            if had_a_node or now - since >= self._forget_after_s:
                for entry in self._board.waiting_with(tenant, needs):
                    await self._fail(entry)

    async def _fail(self, entry: Entry) -> None:
        work = entry.work
        assert isinstance(work, Workload)
        why = f"no node is left that can run it, with {work.runtime} on {work.isolation}"
        await self._log.workloads.execute(
            work.tenant,
            work.id,
            Origin("scheduler", work.trace),
            lambda state: workload.fail_waiting(state, why),
            known=Versioned(work, entry.sequence),
        )
