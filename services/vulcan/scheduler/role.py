"""Follows the log, offers work, and checks with each node that it still holds its attempts.

Nothing here decides anything by itself: a claim or a loss is a conditional append, so a scheduler that
is wrong, late or doubled only wastes a message.
"""

import asyncio
import logging
import time
from contextlib import aclosing, suppress
from datetime import UTC, datetime
from functools import partial

from vulcan import metrics
from vulcan.scheduler.board import Board, Entry
from vulcan.tasks import all_of
from vulcan_events import quota
from vulcan_events import workload as model
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Event, Origin, Recorded
from vulcan_events.log import Log
from vulcan_events.log.dispatch import Held, Offer, Recheck
from vulcan_events.log.errors import LogUnavailable, persistently
from vulcan_events.log.events import NotFound
from vulcan_events.quota import Quota

_BOOKMARK = "scheduler"
_ROUND_S = 0.5
_TICK_S = 0.1
_BOOKMARK_S = 5
_PROGRAMS_KEPT = 256

logger = logging.getLogger(__name__)
_depth = metrics.gauge("vulcan_queue_depth", "Work that waits for a node. Only the leading scheduler counts.")
_wait = metrics.histogram("vulcan_queue_wait_seconds", "From when an attempt could have started until it did.")
_finished = metrics.counter("vulcan_workloads_finished", "Workloads that have ended.", "status", "reason")


def _measure(entry: Entry, event: Event) -> None:
    workload = entry.workload
    if event.type == model.Started.type:
        ready_at = max(entry.since, workload.not_before.timestamp() if workload.not_before else 0)
        _wait.observe(max(0, event.time.timestamp() - ready_at))
    elif workload.finished:
        _finished.labels(workload.status, workload.result.reason or "").inc()


class Scheduler:
    def __init__(self, log: Log, default_quota: Quota) -> None:
        self._log = log
        self._default_quota = default_quota
        self._quotas: dict[str, Quota] = {}
        self._board = Board(lambda tenant: self._quotas.get(tenant, default_quota))
        self._applied = 0
        self._silent: dict[str, tuple[datetime, float]] = {}
        self._caught_up = asyncio.Event()

    async def run(self) -> None:
        self._applied = await persistently(partial(self._log.bookmarks.get, _BOOKMARK))
        for (tenant, _), own in (await persistently(self._log.quotas.all)).items():
            self._quotas[tenant] = own.over(self._default_quota)
        _depth.set_function(self._board.depth)
        try:
            await all_of(self._follow(), self._keep_offering(), self._make_rounds(), self._keep_bookmark())
        finally:
            _depth.set_function(lambda: 0)

    async def _follow(self) -> None:
        head = await persistently(self._log.events.head)
        if self._applied >= head:
            self._caught_up.set()
        async with aclosing(self._log.events.follow(self._applied)) as batches:
            async for batch in batches:
                for recorded in batch.events:
                    if recorded.event.kind == model.KIND.name:
                        await self._apply(recorded)
                    elif isinstance(fact := recorded.event.fact(), quota.Set):
                        self._quotas[recorded.event.tenant] = fact.quota.over(self._default_quota)
                self._applied = batch.last_sequence
                if self._applied >= head:
                    self._caught_up.set()
                    await self._offer()

    async def _apply(self, recorded: Recorded) -> None:
        event = recorded.event
        entry = self._board.entries.get((event.tenant, event.aggregate))
        if entry is None:
            if entry := await self._admit(recorded):
                entry.since = event.time.timestamp()
                self._board.place(entry)
            elif event.type == model.Killed.type and self._caught_up.is_set():
                _finished.labels("killed", "").inc()
            return
        if recorded.sequence <= entry.sequence:
            return
        holder = entry.workload.node_id if entry.workload.claimed else ""
        entry.workload = model.KIND.apply(entry.workload, event) or entry.workload
        if self._caught_up.is_set():
            _measure(entry, event)
        entry.sequence, entry.since = recorded.sequence, event.time.timestamp()
        self._board.place(entry)
        if holder and event.actor != f"node:{holder}" and self._caught_up.is_set():
            await self._send(holder, Recheck(*entry.key))

    async def _admit(self, recorded: Recorded) -> Entry | None:
        event, fact = recorded.event, recorded.event.fact()
        if isinstance(fact, model.Submitted) and not fact.held:
            kept = fact if len(self._board.entries) < _PROGRAMS_KEPT else None
            return Entry(model.evolve(None, event, fact), recorded.sequence, recorded.sequence, kept)
        if isinstance(fact, model.Queued):
            # A held workload may stay held for ever, so the board does not keep it.
            with suppress(NotFound):
                loaded = await persistently(partial(self._log.workloads.load, event.tenant, event.aggregate))
                return Entry(loaded.state, loaded.sequence, recorded.sequence)
        return None

    async def _offer(self) -> None:
        now = datetime.now(UTC)
        nodes = [node for node in self._log.nodes.known.values() if node.takes_work(now)]
        offers = [
            (entry.node_id, Offer(entry.workload, entry.sequence, entry.submitted))
            for entry in self._board.offers(nodes, time.time())
        ]
        for node_id, offer in offers:
            await self._send(node_id, offer)

    async def _keep_offering(self) -> None:
        """For work whose time has come, offers that lapsed, and nodes that have joined."""
        await self._caught_up.wait()
        while True:
            await self._offer()
            await asyncio.sleep(_TICK_S)

    async def _make_rounds(self) -> None:
        await self._caught_up.wait()
        while True:
            await all_of(*map(self._call_roll, list(self._board.on_node)))
            await asyncio.sleep(_ROUND_S)

    async def _call_roll(self, node_id: str) -> None:
        # Noted before asking: a node holds an attempt from before its claim, so the answer must list these.
        claimed = [entry.workload for entry in self._board.on_node.get(node_id, {}).values() if entry.workload.claimed]
        if not claimed:
            return
        held = await self._log.dispatch.roll_call(node_id)
        with suppress(LogUnavailable):
            if held is None and await self._holds_lease(node_id):
                return
            self._silent.pop(node_id, None)
            why = f"its node {node_id} " + ("stopped answering" if held is None else "was restarted")
            for workload in claimed:
                if Held(workload.tenant, workload.id, workload.attempt) not in (held or ()):
                    await self._take_back(workload, why)
                elif workload.kill_requested:
                    await self._send(node_id, Recheck(workload.tenant, workload.id))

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

    async def _take_back(self, workload: model.Workload, why: str) -> None:
        output_sequence = await self._log.output.last_sequence(workload.tenant, workload.id)
        lose = partial(model.lose, attempt=workload.attempt, error=why, output_sequence=output_sequence)
        with suppress(Refused):
            await self._log.workloads.execute(workload.tenant, workload.id, Origin("scheduler", workload.trace), lose)
            logger.warning("attempt lost", extra={"workload_id": workload.id, "cause": why})

    async def _keep_bookmark(self) -> None:
        saved = self._applied
        while True:
            await asyncio.sleep(_BOOKMARK_S)
            with suppress(LogUnavailable):
                if (sequence := self._board.replay_after(self._applied)) != saved:
                    await self._log.bookmarks.set(_BOOKMARK, sequence)
                    saved = sequence

    async def _send(self, node_id: str, message: Offer | Recheck) -> None:
        with suppress(LogUnavailable):
            await self._log.dispatch.send(node_id, message)
