"""Finds the attempts that their nodes no longer have, and records them as lost.

Twice a second, the scheduler calls the roll of each busy executor, which answers with the attempts that it has. An
attempt that is missing from the answer was lost in a restart. An executor that does not answer keeps its attempts for
as long as its heartbeats renew its lease.

A remote worker cannot be asked. Each of its jobs has a lease of its own in the log, and is taken back when that ends.
"""

import asyncio
import logging
import time
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from vulcan.scheduler.board import Board
from vulcan.tasks import all_of
from vulcan_events import remote
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Origin
from vulcan_events.log import Log, numbered_output
from vulcan_events.log.aggregates import Versioned
from vulcan_events.log.dispatch import Name, Recheck, RollCall, TakenAttempt
from vulcan_events.log.errors import LogUnavailable
from vulcan_events.work import Work
from vulcan_events.workload import Workload

_ROUND_S = 0.5

logger = logging.getLogger(__name__)


class _Heartbeat(NamedTuple):
    """The latest heartbeat of a node that does not answer the roll call."""

    # This is by the node's clock, and serves only to tell one heartbeat from the next.
    expires_at: datetime
    # This is by our own monotonic clock.
    first_seen_at: float


class Leases:
    """The watch over the attempts on the board."""

    def __init__(self, log: Log, board: Board) -> None:
        self._log = log
        self._board = board
        self._silent_nodes: dict[str, _Heartbeat] = {}

    async def make_rounds(self) -> None:
        """Check every attempt twice a second, until this is cancelled."""
        while True:
            roll_calls = [self._call_roll(node_id) for node_id in self._board.on_node]
            await all_of(*roll_calls, self._expire_remote_jobs())
            await asyncio.sleep(_ROUND_S)

    async def _expire_remote_jobs(self) -> None:
        now = datetime.now(UTC)
        for entry in list(self._board.leased.values()):
            job = entry.work
            if not (isinstance(job, Workload) and job.lease and job.lease.expires_at <= now):
                continue
            with suppress(LogUnavailable, Refused):
                # No more lines will come, so those that wait behind a gap are shown first.
                _, output_sequence = await numbered_output.append(self._log.output, job, [], final=True)
                execute = partial(self._log.workloads.execute, job.tenant, job.id, Origin("scheduler", job.trace))
                expire = partial(remote.expire, now=now, output_sequence=output_sequence)
                after = await execute(expire, known=Versioned(job, entry.sequence))
                await numbered_output.include_late_lines(self._log.output, after.state, execute)

    async def _call_roll(self, node_id: str) -> None:
        # These are noted before asking. A node has an attempt from before its claim, so the answer must list them.
        claimed = self._claimed_by(node_id)
        if not claimed:
            return
        answer = await self._log.dispatch.ask(node_id, RollCall(), set[TakenAttempt])
        with suppress(LogUnavailable):
            if answer is not None:
                await self._compare(node_id, claimed, answer, why_lost=f"its node {node_id} was restarted")
            elif not await self._has_lease(node_id):
                await self._compare(node_id, claimed, set(), why_lost=f"its node {node_id} stopped answering")

    def _claimed_by(self, node_id: str) -> list[Versioned[Work]]:
        """Return the work that the log shows this node to have claimed."""
        entries = self._board.on_node.get(node_id, {}).values()
        return [
            Versioned(entry.work, entry.sequence)
            for entry in entries
            if entry.work.claimed and not entry.is_reservation
        ]

    async def _compare(
        self, node_id: str, claimed: list[Versioned[Work]], present: set[TakenAttempt], why_lost: str
    ) -> None:
        """Take back the claimed attempts that are not present on the node, and remind it of those that should stop."""
        self._silent_nodes.pop(node_id, None)
        for known in claimed:
            name = Name.of(known.state)
            if TakenAttempt(name, known.state.attempt) not in present:
                await self._take_back(known, why_lost)
            elif known.state.stop_requested:
                await self._log.dispatch.send(node_id, Recheck(name))

    async def _has_lease(self, node_id: str) -> bool:
        """Return whether the node's lease still runs.

        The lease is timed here, from when its latest heartbeat was first seen, so that no two clocks need agree.
        """
        try:
            await self._log.nodes.refresh()
        except LogUnavailable:
            # While we cannot hear the node, its silence says nothing.
            self._silent_nodes.pop(node_id, None)
            raise
        node = self._log.nodes.known.get(node_id)
        if node is None or node.state == "stopped":
            return False
        heartbeat = self._silent_nodes.get(node_id)
        if heartbeat is None or heartbeat.expires_at != node.expires_at:
            heartbeat = _Heartbeat(node.expires_at, first_seen_at=time.monotonic())
            self._silent_nodes[node_id] = heartbeat
        return time.monotonic() - heartbeat.first_seen_at < node.lease_s

    async def _take_back(self, known: Versioned[Work], why: str) -> None:
        work = known.state
        output_sequence = await self._log.output.last_sequence(work.tenant, work.id)
        # It is refused if the attempt has ended by itself meanwhile.
        with suppress(Refused):
            await self._log.work(work.kind).execute(
                work.tenant,
                work.id,
                Origin("scheduler", work.trace),
                lambda state: state.lose(work.attempt, why, output_sequence),
                known=known,
            )
            logger.warning("attempt lost", extra={f"{work.kind}_id": work.id, "cause": why})
