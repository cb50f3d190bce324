"""Follows the log and offers work to nodes.

Nothing here decides anything by itself: a claim or a loss is a conditional append, so a scheduler that
is wrong, late or doubled only wastes a message.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable
from contextlib import aclosing, suppress
from datetime import UTC, datetime
from functools import partial
from typing import cast, get_args

from vulcan.scheduler.board import Board, Entry
from vulcan.scheduler.bookmark import BOOKMARK, Bookmark
from vulcan.scheduler.conductor import Conductor
from vulcan.scheduler.departures import Departures
from vulcan.scheduler.leases import Leases
from vulcan.server.settings import Settings
from vulcan.tasks import all_of
from vulcan.telemetry import metrics
from vulcan_events import passed_over, quota, sandbox, service, workflow, workload
from vulcan_events.envelope import Event, Recorded
from vulcan_events.kinds import KINDS
from vulcan_events.log import Log
from vulcan_events.log.dispatch import EXPLAINER, SCHEDULER, Explain, Message, Name, Offer, Recheck, Reserve
from vulcan_events.log.errors import LogUnavailable, persistently
from vulcan_events.log.events import NotFound
from vulcan_events.long_work import paced
from vulcan_events.node import Node, WorkKind
from vulcan_events.quota import Quota

_TICK_S = 0.1
_BOOKMARK_S = 5
_PROGRAMS_KEPT, _LARGEST_KEPT_BYTES = 1024, 4096
_WORK = get_args(WorkKind)
# Each brings back work that the board does not keep: a workload may stay held, and a service stopped, for ever.
_REVIVING = {workload.Queued.type, service.Deployed.type, service.Updated.type}

logger = logging.getLogger(__name__)
_depth = metrics.gauge("vulcan_queue_depth", "Work that waits for a node. Only the leading scheduler counts.")
_wait = metrics.histogram("vulcan_queue_wait_seconds", "From when an attempt could have started until it did.")
_finished = metrics.counter("vulcan_workloads_finished", "Workloads that have ended.", "status", "reason")


class Scheduler:
    def __init__(self, log: Log, settings: Settings) -> None:
        self._log = log
        self._default_quota = settings.default_quota()
        self._forget_nodes_after_s = settings.forget_nodes_after_s
        self._quotas: dict[str, Quota] = {}
        self._board = Board(self._quota_of)
        self._applied = 0
        self._caught_up = asyncio.Event()
        self._conductor = Conductor(log, settings, self._quota_of, self._caught_up)

    async def run(self) -> None:
        bookmark = await persistently(self._usable_bookmark)
        self._applied = bookmark.replay_after
        for entry in await asyncio.gather(*(self._load(*each) for each in bookmark.named)):
            if entry:
                self._board.place(entry)
        for (tenant, _), own in (await persistently(self._log.quotas.all)).items():
            self._quotas[tenant] = own.over(self._default_quota)
        _depth.set_function(self._board.depth)
        for key in bookmark.conducted:
            self._conductor.take_up(key)
        try:
            await all_of(self._follow(), self._lead(bookmark))
        finally:
            _depth.set_function(lambda: 0)
            await self._conductor.close()

    async def _usable_bookmark(self) -> Bookmark:
        bookmark = await self._log.bookmarks.get(BOOKMARK, Bookmark())
        if bookmark.is_past(await self._log.events.head()):
            logger.error("the scheduler's bookmark is past the end of the log; replaying all of the log")
            bookmark = Bookmark()
            await self._log.bookmarks.set(BOOKMARK, bookmark)
        return bookmark

    def _quota_of(self, tenant: str) -> Quota:
        return self._quotas.get(tenant, self._default_quota)

    async def _lead(self, bookmark: Bookmark) -> None:
        await self._caught_up.wait()
        listening = self._log.dispatch.listening
        async with listening(SCHEDULER, self._receive), listening(EXPLAINER, self._receive):
            await all_of(
                self._keep_offering(),
                Leases(self._log, self._board).make_rounds(),
                Departures(self._log, self._board, self._forget_nodes_after_s).make_rounds(),
                self._keep_bookmark(bookmark),
            )

    async def _follow(self) -> None:
        head = await persistently(self._log.events.head)
        if self._applied >= head:
            self._caught_up.set()
        async with aclosing(self._log.events.follow(self._applied)) as batches:
            async for batch in batches:
                for recorded in batch.events:
                    if recorded.event.kind in _WORK:
                        await self._apply(recorded)
                    elif recorded.event.kind == workflow.KIND.name:
                        self._conductor.note(recorded.event)
                    elif recorded.event.type == quota.Set.type and isinstance(fact := recorded.event.fact(), quota.Set):
                        self._quotas[recorded.event.tenant] = fact.quota.over(self._default_quota)
                self._applied = batch.last_sequence
                if self._applied >= head:
                    self._caught_up.set()
                    await self._offer()

    async def _apply(self, recorded: Recorded) -> None:
        event = recorded.event
        name = Name(cast(WorkKind, event.kind), event.tenant, event.aggregate)
        entry = self._board.entries.get(name)
        if entry is None or not entry.sequence:
            if entry := await self._admit(name, recorded):
                entry.since = event.time.timestamp()
                self._board.place(entry)
            elif event.type == workload.Killed.type and self._caught_up.is_set():
                _finished.labels("killed", "").inc()
            return
        if recorded.sequence <= entry.sequence:
            return
        before = entry.work
        entry.work = KINDS[event.kind].apply(before, event) or before
        if self._caught_up.is_set():
            _measure(entry, event, claims=entry.work.attempt > before.attempt)
        entry.sequence, entry.since = recorded.sequence, event.time.timestamp()
        self._board.place(entry)
        if isinstance(entry.work, workload.Workload) and entry.work.finished:
            self._conductor.note_end(entry.work)
        unwanted = (
            before.claimed
            and before.isolation != workload.REMOTE
            and (entry.work.stop_requested or not entry.work.claimed)
        )
        if unwanted and event.actor != f"node:{before.node_id}" and self._caught_up.is_set():
            await self._log.dispatch.send(before.node_id, Recheck(name))

    async def _admit(self, name: Name, recorded: Recorded) -> Entry | None:
        event, fact = recorded.event, recorded.event.fact()
        if fact is None:
            passed_over.report(event, passed_over.why_no_fact(event))
        if isinstance(fact, workload.Submitted) and not fact.held:
            is_small = len(event.data) <= _LARGEST_KEPT_BYTES
            kept = fact if is_small and len(self._board.entries) < _PROGRAMS_KEPT else None
            return Entry(workload.evolve(None, event, fact), recorded.sequence, recorded.sequence, kept)
        if isinstance(fact, sandbox.Created):
            return Entry(sandbox.evolve(None, event, fact), recorded.sequence, recorded.sequence)
        return await self._load(name, recorded.sequence) if event.type in _REVIVING else None

    async def _load(self, name: Name, queued_at: int) -> Entry | None:
        with suppress(NotFound):
            loaded = await persistently(partial(self._log.work(name.kind).load, name.tenant, name.id))
            return Entry(loaded.state, loaded.sequence, queued_at, since=time.time())
        return None

    def _receive(self, message: Message) -> Awaitable[object] | None:
        match message:
            case Reserve():
                return self._reserve(message)
            case Explain():
                return self._explain(message)
        return self._caught_up.wait()

    async def _explain(self, asked: Explain) -> dict[str, str]:
        entries, nodes = filter(None, map(self._board.entries.get, asked.names)), self._working_nodes()
        return {each.work.id: self._board.waits_for(each, nodes) async for each in paced(entries) if each.work.ready}

    def _working_nodes(self) -> list[Node]:
        now = datetime.now(UTC)
        return [node for node in self._log.nodes.executors.values() if node.backends and node.takes_work(now)]

    async def _reserve(self, asked: Reserve) -> str:
        while self._applied < asked.sequence:  # noqa: ASYNC110
            await asyncio.sleep(0.002)
        return self._board.reserve(asked.sandbox, self._applied, time.time())

    async def _offer(self) -> None:
        nodes = self._working_nodes()
        offers = [
            (
                entry.node_id,
                Offer(cast(workload.Workload | service.Service, entry.work), entry.sequence, entry.submitted),
            )
            for entry in self._board.offers(nodes, time.time())
        ]
        for node_id, offer in offers:
            await self._log.dispatch.send(node_id, offer)

    async def _keep_offering(self) -> None:
        """For work whose time has come, offers that lapsed, and nodes that have joined."""
        while True:
            await self._offer()
            await asyncio.sleep(_TICK_S)

    async def _keep_bookmark(self, saved: Bookmark) -> None:
        while True:
            await asyncio.sleep(_BOOKMARK_S)
            with suppress(LogUnavailable):
                if (bookmark := Bookmark.of(self._board, self._applied, self._conductor.runs)) != saved:
                    await self._log.bookmarks.set(BOOKMARK, bookmark)
                    saved = bookmark


def _measure(entry: Entry, event: Event, *, claims: bool) -> None:
    work = entry.work
    if claims:
        ready_at = max(entry.since, work.not_before.timestamp() if work.not_before else 0)
        _wait.observe(max(0, event.time.timestamp() - ready_at))
    elif isinstance(work, workload.Workload) and work.finished:
        _finished.labels(work.status, work.result.reason or "").inc()
