"""Follows the log and offers work to nodes.

A scheduler first rebuilds the board, from its bookmark and the events after that. It says nothing to anyone until it
has caught up with the log. From then on it sends offers after each batch of events, and on a short tick.

Nothing here decides anything by itself: a claim or a loss is a conditional append, so a scheduler that is wrong, late
or doubled only wastes a message.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable
from contextlib import aclosing, suppress
from datetime import UTC, datetime
from functools import partial
from typing import cast, get_args

from vulcan.scheduler.board import Board
from vulcan.scheduler.bookmark import BOOKMARK, Bookmark
from vulcan.scheduler.conductor import Conductor
from vulcan.scheduler.departures import Departures
from vulcan.scheduler.entry import Entry
from vulcan.scheduler.leases import Leases
from vulcan.server.settings import Settings
from vulcan.tasks import all_of
from vulcan.telemetry import metrics
from vulcan_events import passed_over, quota, sandbox, service, workflow, workload
from vulcan_events.envelope import Event, Recorded
from vulcan_events.kinds import KINDS
from vulcan_events.live_input import InputSent
from vulcan_events.log import Log
from vulcan_events.log.dispatch import EXPLAINER, SCHEDULER, Explain, Message, Name, Offer, Recheck, Reserve
from vulcan_events.log.errors import LogUnavailable, NotFound, persistently
from vulcan_events.long_work import paced
from vulcan_events.node import Node, WorkKind
from vulcan_events.quota import Quota
from vulcan_events.work import Work

_TICK_S = 0.1
_BOOKMARK_S = 5
_CATCH_UP_POLL_S = 0.002
# A submission is cached for its offer only while the board has fewer entries than this, and only if it is small.
_MAX_CACHED_SUBMISSIONS = 1024
_LARGEST_CACHED_SUBMISSION_BYTES = 4096
_WORK_KINDS = get_args(WorkKind)
# A workload may stay held, and a service stopped, for ever, so neither is on the board. After one of these events,
# work that is not on the board is loaded from the log.
_REVIVING_TYPES = {workload.Queued.type, service.Deployed.type, service.Updated.type}

logger = logging.getLogger(__name__)
_depth = metrics.gauge("vulcan_queue_depth", "Work that waits for a node. Only the leading scheduler counts.")
_wait = metrics.histogram("vulcan_queue_wait_seconds", "From when an attempt could have started until it did.")
_finished = metrics.counter("vulcan_workloads_finished", "Workloads that have ended.", "status", "reason")


class Scheduler:
    """One term of a process as the leading scheduler."""

    def __init__(self, log: Log, settings: Settings) -> None:
        self._log = log
        self._default_quota = settings.default_quota()
        self._forget_nodes_after_s = settings.forget_nodes_after_s
        self._quotas: dict[str, Quota] = {}
        self._board = Board(self._quota_of)
        # The board has the log up to this sequence.
        self._applied = 0
        # This is set once the board has all that the log had at the start. Until then, events are only history.
        self._caught_up = asyncio.Event()
        self._conductor = Conductor(log, settings, self._quota_of, self._caught_up)

    async def run(self) -> None:
        """Schedule until this is cancelled."""
        bookmark = await persistently(self._usable_bookmark)
        await self._resume_from(bookmark)
        _depth.set_function(self._board.depth)
        try:
            await all_of(self._follow(), self._lead(bookmark))
        finally:
            _depth.set_function(lambda: 0)
            await self._conductor.close()

    def _quota_of(self, tenant: str) -> Quota:
        return self._quotas.get(tenant, self._default_quota)

    # Starting

    async def _usable_bookmark(self) -> Bookmark:
        bookmark = await self._log.bookmarks.get(BOOKMARK, Bookmark())
        if bookmark.is_past(await self._log.events.head()):
            logger.error("the scheduler's bookmark is past the end of the log; replaying all of the log")
            bookmark = Bookmark()
            await self._log.bookmarks.set(BOOKMARK, bookmark)
        return bookmark

    async def _resume_from(self, bookmark: Bookmark) -> None:
        """Load all that the replay after the bookmark will not bring: old work, quotas and running workflows."""
        self._applied = bookmark.replay_after
        entries = await asyncio.gather(*(self._load(name, queued_at) for name, queued_at in bookmark.named))
        for entry in entries:
            if entry:
                self._board.place(entry)
        own_quotas = await persistently(self._log.quotas.all)
        for (tenant, _), own in own_quotas.items():
            self._quotas[tenant] = own.over(self._default_quota)
        for key in bookmark.conducted:
            self._conductor.take_up(key)

    async def _load(self, name: Name, queued_at: int) -> Entry | None:
        """Return an entry with the work's current state from the log, or None if the work does not exist."""
        try:
            loaded = await persistently(partial(self._log.work(name.kind).load, name.tenant, name.id))
        except NotFound:
            return None
        return Entry(loaded.state, loaded.sequence, queued_at, since=time.time())

    # Following the log

    async def _follow(self) -> None:
        head = await persistently(self._log.events.head)
        if self._applied >= head:
            self._caught_up.set()
        async with aclosing(self._log.events.follow(self._applied)) as batches:
            async for batch in batches:
                for recorded in batch.events:
                    if recorded.event.kind in _WORK_KINDS:
                        await self._apply_to_work(recorded)
                    elif recorded.event.kind == workflow.KIND.name:
                        self._conductor.note(recorded.event)
                    elif recorded.event.type == quota.Set.type:
                        self._apply_to_quota(recorded.event)
                self._applied = batch.last_sequence
                if self._applied >= head:
                    self._caught_up.set()
                    await self._offer()

    def _apply_to_quota(self, event: Event) -> None:
        fact = event.fact()
        if isinstance(fact, quota.Set):
            self._quotas[event.tenant] = fact.quota.over(self._default_quota)

    async def _apply_to_work(self, recorded: Recorded) -> None:
        event = recorded.event
        name = Name(cast(WorkKind, event.kind), event.tenant, event.aggregate)
        entry = self._board.entries.get(name)
        if entry is None or entry.is_reservation:
            await self._admit(name, recorded)
        # An entry that was loaded may already have the events that the replay is only now reaching.
        elif recorded.sequence > entry.sequence:
            await self._advance(entry, recorded)

    async def _admit(self, name: Name, recorded: Recorded) -> None:
        """Handle an event of work that is not on the board, and put the work there if the event calls for that."""
        event = recorded.event
        if entry := await self._new_entry(name, recorded):
            entry.since = event.time.timestamp()
            self._board.place(entry)
        elif event.type == workload.Killed.type and self._caught_up.is_set():
            # A workload that was killed while it was held never came on the board.
            _finished.labels("killed", "").inc()

    async def _new_entry(self, name: Name, recorded: Recorded) -> Entry | None:
        event = recorded.event
        fact = event.fact()
        if fact is None:
            passed_over.report(event, passed_over.why_no_fact(event))
        if isinstance(fact, workload.Submitted) and not fact.held:
            entry = Entry(workload.evolve(None, event, fact), recorded.sequence, queued_at=recorded.sequence)
            is_small = len(event.data) <= _LARGEST_CACHED_SUBMISSION_BYTES
            if is_small and len(self._board.entries) < _MAX_CACHED_SUBMISSIONS:
                entry.submitted = fact
            return entry
        if isinstance(fact, sandbox.Created):
            return Entry(sandbox.evolve(None, event, fact), recorded.sequence, queued_at=recorded.sequence)
        if event.type in _REVIVING_TYPES:
            return await self._load(name, queued_at=recorded.sequence)
        return None

    async def _advance(self, entry: Entry, recorded: Recorded) -> None:
        """Apply an event to work that is on the board."""
        event = recorded.event
        before = entry.work
        entry.work = KINDS[event.kind].apply(before, event) or before
        if event.type == InputSent.type:
            # Input changes nothing about where work runs, so the work keeps its place and any offer.
            entry.sequence = recorded.sequence
            return
        if self._caught_up.is_set():
            _measure(entry, event, is_claim=entry.work.attempt > before.attempt)
        entry.sequence = recorded.sequence
        entry.since = event.time.timestamp()
        self._board.place(entry)
        if isinstance(entry.work, workload.Workload) and entry.work.finished:
            self._conductor.note_end(entry.work)
        if self._caught_up.is_set() and _node_must_be_told(before, entry.work, event):
            await self._log.dispatch.send(before.node_id, Recheck(entry.name))

    # Leading

    async def _lead(self, bookmark: Bookmark) -> None:
        await self._caught_up.wait()
        dispatch = self._log.dispatch
        async with dispatch.listening(SCHEDULER, self._receive), dispatch.listening(EXPLAINER, self._receive):
            await all_of(
                self._keep_offering(),
                Leases(self._log, self._board).make_rounds(),
                Departures(self._log, self._board, self._forget_nodes_after_s).make_rounds(),
                self._keep_saving_bookmarks(bookmark),
            )

    async def _keep_offering(self) -> None:
        """Make the offers that no event prompts: when a time has come, an offer has lapsed or a node has joined."""
        while True:
            await self._offer()
            await asyncio.sleep(_TICK_S)

    async def _offer(self) -> None:
        # All offers are made up before any is sent, because the board may change while a send is awaited.
        offers = [(entry.node_id, _offer_of(entry)) for entry in self._board.offers(self._working_nodes(), time.time())]
        for node_id, offer in offers:
            await self._log.dispatch.send(node_id, offer)

    def _working_nodes(self) -> list[Node]:
        now = datetime.now(UTC)
        return [node for node in self._log.nodes.executors.values() if node.backends and node.takes_work(now)]

    async def _keep_saving_bookmarks(self, saved: Bookmark) -> None:
        while True:
            await asyncio.sleep(_BOOKMARK_S)
            bookmark = Bookmark.of(self._board, self._applied, self._conductor.runs)
            if bookmark == saved:
                continue
            with suppress(LogUnavailable):
                await self._log.bookmarks.set(BOOKMARK, bookmark)
                saved = bookmark

    # Answering questions

    def _receive(self, message: Message) -> Awaitable[object] | None:
        match message:
            case Reserve():
                return self._reserve(message)
            case Explain():
                return self._explain(message)
        # Any other message is answered with true, which tells a health check that a scheduler leads.
        return self._caught_up.wait()

    async def _reserve(self, asked: Reserve) -> str:
        while self._applied < asked.sequence:  # noqa: ASYNC110
            await asyncio.sleep(_CATCH_UP_POLL_S)
        return self._board.reserve(asked.sandbox, self._applied, time.time())

    async def _explain(self, asked: Explain) -> dict[str, str]:
        nodes = self._working_nodes()
        reasons = {}
        async for name in paced(asked.names):
            entry = self._board.entries.get(name)
            if entry and entry.work.ready:
                reasons[entry.work.id] = self._board.waits_for(entry, nodes)
        return reasons


def _offer_of(entry: Entry) -> Offer:
    # A sandbox is claimed from the start, and so is never offered.
    work = cast(workload.Workload | service.Service, entry.work)
    return Offer(work, entry.sequence, entry.submitted)


def _node_must_be_told(before: Work, after: Work, event: Event) -> bool:
    """Return whether an event from someone else has ended an executor's attempt, or asks the executor to end it."""
    was_on_an_executor = before.claimed and before.isolation != workload.REMOTE
    is_unwanted = after.stop_requested or not after.claimed
    return was_on_an_executor and is_unwanted and event.actor != f"node:{before.node_id}"


def _measure(entry: Entry, event: Event, *, is_claim: bool) -> None:
    """Count an event in the metrics. The entry has its work's new state, but still the time of the event before."""
    work = entry.work
    if is_claim:
        ready_at = entry.since
        if work.not_before:
            ready_at = max(ready_at, work.not_before.timestamp())
        _wait.observe(max(0, event.time.timestamp() - ready_at))
    elif isinstance(work, workload.Workload) and work.finished:
        _finished.labels(work.status, work.result.reason or "").inc()
