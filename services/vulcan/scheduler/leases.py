"""Checks with each node that it still holds its attempts, and takes back those that it does not."""

import asyncio
import logging
import time
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from vulcan.scheduler.board import Board
from vulcan.tasks import all_of
from vulcan_events import remote
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Origin
from vulcan_events.log import Log, numbered_output
from vulcan_events.log.dispatch import Held, Name, Recheck, RollCall
from vulcan_events.log.errors import LogUnavailable
from vulcan_events.log.events import Versioned
from vulcan_events.work import Work
from vulcan_events.workload import Workload

_ROUND_S = 0.5

logger = logging.getLogger(__name__)


class Leases:
    def __init__(self, log: Log, board: Board) -> None:
        self._log = log
        self._board = board
        self._silent: dict[str, tuple[datetime, float]] = {}

    async def make_rounds(self) -> None:
        while True:
            await all_of(*map(self._call_roll, list(self._board.on_node)), self._expire_remote())
            await asyncio.sleep(_ROUND_S)

    async def _expire_remote(self) -> None:
        now = datetime.now(UTC)
        for entry in list(self._board.leased.values()):
            if isinstance(job := entry.work, Workload) and job.lease and job.lease.expires_at <= now:
                with suppress(LogUnavailable, Refused):
                    _, output_sequence = await numbered_output.append(self._log.output, job, [], final=True)
                    expire = partial(remote.expire, now=now, output_sequence=output_sequence)
                    origin, known = Origin("scheduler", job.trace), Versioned(job, entry.sequence)
                    await self._log.workloads.execute(job.tenant, job.id, origin, expire, known=known)

    async def _call_roll(self, node_id: str) -> None:
        # Noted before asking: a node holds an attempt from before its claim, so the answer must list these.
        entries = self._board.on_node.get(node_id, {}).values()
        claimed = [Versioned(entry.work, entry.sequence) for entry in entries if entry.work.claimed and entry.sequence]
        if not claimed:
            return
        answer = await self._log.dispatch.ask(node_id, RollCall(), set[Held])
        with suppress(LogUnavailable):
            if answer is None and await self._holds_lease(node_id):
                return
            self._silent.pop(node_id, None)
            why = f"its node {node_id} " + ("stopped answering" if answer is None else "was restarted")
            for known in claimed:
                name = Name.of(known.state)
                if Held(name, known.state.attempt) not in (answer or ()):
                    await self._take_back(known, why)
                elif known.state.stop_requested:
                    await self._log.dispatch.send(node_id, Recheck(name))

    async def _holds_lease(self, node_id: str) -> bool:
        """Timed here, from when its heartbeat was first seen unchanged, so that no two clocks need agree."""
        try:
            await self._log.nodes.refresh()
        except LogUnavailable:
            # While we cannot hear it, its silence says nothing.
            self._silent.pop(node_id, None)
            raise
        node = self._log.nodes.known.get(node_id)
        if node is None or node.state == "stopped":
            return False
        if self._silent.get(node_id, (None, 0))[0] != node.expires_at:
            self._silent[node_id] = (node.expires_at, time.monotonic())
        return time.monotonic() - self._silent[node_id][1] < node.lease_s

    async def _take_back(self, known: Versioned[Work], why: str) -> None:
        work = known.state
        output_sequence = await self._log.output.last_sequence(work.tenant, work.id)
        with suppress(Refused):
            await self._log.work(work.kind).execute(
                work.tenant,
                work.id,
                Origin("scheduler", work.trace),
                lambda state: state.lose(work.attempt, why, output_sequence),
                known=known,
            )
            logger.warning("attempt lost", extra={f"{work.kind}_id": work.id, "cause": why})
