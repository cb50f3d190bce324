"""The commands and queries on workloads, beneath every face.

A command appends to the log, and returns the state with the sequence of its event. A query reads the views, so it first
waits until they have applied that sequence: the one just written (`settle`), or the workload's latest (`get`).
"""

import asyncio
import hashlib
import time
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace
from ulid import ULID

from vulcan.api.core.admission import Admission
from vulcan.api.core.queue_bound import QueueBound
from vulcan.api.core.workflows import Foreign, Workflows
from vulcan.api.http import buffers
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import Caller
from vulcan.api.http.streaming import Streams
from vulcan.catalog.routing import Unroutable
from vulcan_events import workload as model
from vulcan_events.aggregate import Refused
from vulcan_events.content import Binary, to_bytes, to_content
from vulcan_events.envelope import Fact, Origin
from vulcan_events.log import Log, numbered_output
from vulcan_events.log.aggregates import Versioned
from vulcan_events.log.blobs import sha256_of
from vulcan_events.log.errors import BlobMissing, Conflict, NotFound
from vulcan_events.log.input_reader import InputReader
from vulcan_events.log.stream import is_token
from vulcan_events.long_work import paced
from vulcan_events.node import Needs, Venue
from vulcan_events.order import Order
from vulcan_events.output import StreamName
from vulcan_events.program import Judging, Program
from vulcan_events.verdicts import CaseResult
from vulcan_events.workload import Submitted, Workload
from vulcan_projections.views import Views

# A kill waits this long for the node to stop the program and hand in its output.
_KILL_PATIENCE_S = 5
# A request that waits for a workload's end gives the projector this long before it asks it to hurry.
_PROJECTOR_PATIENCE_S = 0.1
_APPENDS_AT_ONCE = 16
_VIEWED_AT_ONCE = 32
_ULID_BYTES = 16


class Idempotency(Struct, frozen=True):
    """A client's idempotency key, and the hash that tells a repeat of its request from a different request."""

    key: str
    request_hash: str

    def workload_id(self, tenant: str, position: int) -> str:
        """Return the id of the workload at this position of the request.

        The key decides the id, so the log itself refuses a second workload, however much later it comes.
        """
        digest = hashlib.sha256(f"{tenant}\n{position}\n{self.key}".encode()).digest()
        return str(ULID(digest[:_ULID_BYTES]))


class Route(NamedTuple):
    """The isolation that a workload gets, and where its checker runs if it has one."""

    isolation: str
    checker: Venue | None = None


def _new_id() -> str:
    return str(ULID())


class Workloads:
    def __init__(self, log: Log, views: Views, admission: Admission, streams: Streams, workflows: Workflows) -> None:
        self._log = log
        self._views = views
        self._admission = admission
        self._streams = streams
        self._workflows = workflows
        self._queue = QueueBound(views)

    async def route(self, caller: Caller, order: Order) -> Route:
        """Return the isolations that an order gets. Refuse one that could never run."""
        workflow_id = order.program.workflow
        if workflow_id is not None:
            try:
                await self._workflows.read(caller, workflow_id)
            except (Foreign, NotFound):
                raise BadRequest(f"workflow: there is no workflow {workflow_id}") from None
        if order.needs.isolation == model.REMOTE:
            return Route(model.REMOTE)
        judging = order.program.judging
        checker = await self._route_checker(caller.tenant, order)
        needs = replace(order.needs, is_judged=bool(judging or order.limits.cpu_time_ms), checker=checker)
        return Route(await self._admission.route(caller.tenant, needs, order.limits, order.sealed), checker)

    async def submit(
        self,
        caller: Caller,
        orders: Iterable[Order],
        idempotency: Idempotency | None,
        new_id: Callable[[], str] = _new_id,
    ) -> list[Versioned[Workload]]:
        """Record the workloads, or none unless all can be routed. This goes through `orders` more than once."""
        tenant = caller.tenant
        routes = [await self.route(caller, order) async for order in paced(orders)]
        if not routes:
            return []

        async def is_repeat() -> bool:
            return await self._find_earlier(tenant, next(iter(orders)), idempotency, position=0) is not None

        creations = (
            self._create(caller, order, routes[position], idempotency, position, new_id)
            for position, order in enumerate(orders)
        )
        quota = await self._admission.quotas.get(tenant)
        async with self._queue.admitting(tenant, len(routes), quota.queued, is_repeat):
            # The first goes alone: it finds out whether the key was used for another request.
            created = [await next(creations)]
            while several := list(islice(creations, _APPENDS_AT_ONCE)):
                created += await asyncio.gather(*several)
        return created

    async def program(self, submitted: Submitted) -> Program:
        """Return a workload's program. For a large one, the request first waits for room in the buffers."""
        if submitted.program_blob:
            await buffers.reserve_for_document(submitted.program_blob.size_bytes)
        program = await self._log.program(submitted)
        await buffers.give_way()
        return program

    async def order_for_rerun(self, caller: Caller, workload_id: str) -> Order:
        """Return the order that a workload was made from, checked against today's limits.

        The live input that the workload has been sent so far becomes part of the order's `input`.
        """
        submitted = await self._log.submission(caller.tenant, workload_id)
        if submitted.stdin_open:
            program = await self._program_with_live_input(caller.tenant, workload_id, submitted)
        else:
            program = await self.program(submitted)
        before = submitted.limits
        limits = self._admission.limits(before.cpus, before.mem_mb, before.timeout_s)
        limits = replace(
            limits,
            cpu_time_ms=before.cpu_time_ms,
            fractional_timeout_s=before.fractional_timeout_s,
            build_timeout_s=before.build_timeout_s,
        )
        if program.judging:
            await self._require_uploads(program.judging)
        if submitted.isolation == model.REMOTE:
            limits = replace(limits, disk_mb=before.disk_mb, fractional_cpus=before.fractional_cpus)
        return Order(
            needs=Needs(submitted.requested_isolation, submitted.runtime, submitted.environment, submitted.image),
            program=program,
            limits=limits,
            labels=submitted.labels,
            sealed=submitted.secrets,
            priority=submitted.priority,
            retry=submitted.retry,
            rerun_of=workload_id,
        )

    async def start(self, caller: Caller, workload_id: str) -> Workload:
        """Queue a held workload."""
        started = await self._log.workloads.execute(caller.tenant, workload_id, caller.origin, model.start)
        return started.state

    async def kill(self, caller: Caller, workload_id: str) -> Workload:
        """Ask the workload's node to stop it. If the node does not report in time, record the end without it."""
        execute = partial(self._log.workloads.execute, caller.tenant, workload_id, caller.origin)
        asked = await execute(model.kill)
        # A remote worker learns of the kill only when it next calls.
        patience_s = 0 if asked.state.is_remote else _KILL_PATIENCE_S
        workload = await self.settle(asked, patience_s)
        if workload.finished:
            return workload
        output_sequence = await self._log.output.last_sequence(caller.tenant, workload_id)

        def abandon(state: Workload) -> Fact | None:
            return None if state.finished else model.abandon(state, output_sequence)

        killed = await execute(abandon)
        await numbered_output.include_late_lines(self._log.output, killed.state, execute)
        return await self.settle(killed)

    async def fail(self, workload: Workload, why: str) -> None:
        """Fail a workload that waits and can never be run."""
        decide = partial(model.fail_waiting, why=why)
        await self._log.workloads.execute(workload.tenant, workload.id, Origin("api", workload.trace), decide)

    async def get(self, tenant: str, workload_id: str, wait_s: float = 0) -> Workload:
        """Return a workload as of every write acknowledged so far, after waiting up to `wait_s` for it to finish."""
        try:
            sequence = await self._log.workloads.last_sequence(tenant, workload_id)
        except NotFound:
            if not is_token(workload_id):
                raise
            # A NATS leader that was paused may answer once more before it learns that it has been replaced, so the
            # views get the last word.
            sequence = 0
        return await self._read(tenant, workload_id, sequence, wait_s)

    async def settle(self, written: Versioned[Workload], wait_s: float = 0) -> Workload:
        """Do `get` for a workload that the caller has just written, which saves asking the log for its sequence."""
        return await self._read(written.state.tenant, written.state.id, written.sequence, wait_s)

    async def settle_all(self, written: Sequence[Versioned[Workload]], wait_s: float) -> list[Workload]:
        """Do `settle` for a batch. The lists of artifacts are left out, since together they may be very large."""
        deadline = time.monotonic() + wait_s
        if not written:
            return []
        if not wait_s and not any(each.state.attempt for each in written):
            return [each.state for each in written]
        # The last is likely to end last, and the others can then be read together.
        await self.settle(written[-1], wait_s)
        settled = []
        async for start in paced(range(0, len(written), _VIEWED_AT_ONCE)):
            some = written[start : start + _VIEWED_AT_ONCE]
            viewed = await self._views.workloads.several({each.state.id for each in some})
            for each in some:
                workload = viewed.get((each.state.tenant, each.state.id))
                if workload is None or not workload.finished:
                    workload = await self.settle(each, deadline - time.monotonic())
                settled.append(replace(workload, result=replace(workload.result, artifacts=())))
        return settled

    async def viewed(self, tenant: str, workload_id: str) -> Workload:
        """Return a workload as the view has it now, which may be behind the log."""
        if workload := await self._views.workloads.get(tenant, workload_id):
            return workload
        raise NotFound("workload not found")

    async def cases(self, workload: Workload) -> list[CaseResult] | None:
        """Return how a finished workload's cases went, or None if none were judged or their results have expired."""
        judgement = workload.result.judgement
        if judgement is None:
            return None
        await buffers.reserve_for_document(judgement.results.size_bytes)
        try:
            return await self._log.case_results(judgement)
        except BlobMissing:
            return None

    async def stream(self, workload: Workload, name: StreamName) -> AsyncIterator[bytes]:
        """Yield one of a finished workload's streams, in pieces."""
        view = self._views.output
        async for piece in view.stream(workload, name, await view.last_sequence(workload), buffers.before_large_piece):
            yield piece

    async def _require_uploads(self, judging: Judging) -> None:
        for upload in judging.uploads():
            if not await self._log.blobs.has(upload):
                raise BlobMissing(f"its upload {upload.sha256} has expired or been deleted")

    async def _route_checker(self, tenant: str, order: Order) -> Venue | None:
        checker = order.program.judging.checker if order.program.judging else None
        if checker is None:
            return None
        try:
            isolation = await self._admission.route(tenant, Needs(checker.isolation, checker.runtime), order.limits)
        except Unroutable as error:
            raise Unroutable(f"the checker: {error}") from None
        return Venue(isolation, checker.runtime)

    async def _program_with_live_input(self, tenant: str, workload_id: str, submitted: Submitted) -> Program:
        live_input = (await self._log.workloads.load(tenant, workload_id)).state.live_input
        live_bytes = live_input.size_bytes if live_input else 0
        program_bytes = submitted.program_blob.size_bytes if submitted.program_blob else 0
        await buffers.reserve_for_document(program_bytes + live_bytes)
        program = await self._log.program(submitted)
        stdin = bytearray(to_bytes(program.input))
        async for data in InputReader(self._log, tenant, workload_id).contents():
            stdin += data
        await buffers.give_way()
        # Text could become six times as large in JSON, which base64 cannot.
        content = Binary(bytes(stdin)) if len(stdin) > buffers.SMALL_BYTES else to_content(bytes(stdin))
        return replace(program, input=content)

    async def _read(self, tenant: str, workload_id: str, sequence: int, wait_s: float) -> Workload:
        """Return a workload once the views have applied `sequence`, and it has finished or `wait_s` has passed."""
        deadline = time.monotonic() + wait_s
        with self._views.changes.watch(tenant, workload_id) as changed:
            # Asking for the write at once would cost the projector a transaction that the end makes needless.
            patient_until = time.monotonic() + min(wait_s, _PROJECTOR_PATIENCE_S)
            while self._views.events_applied.sequence < sequence:
                left_s = patient_until - time.monotonic()
                if left_s <= 0:
                    break
                await self._streams.pause(changed, left_s)
            await self._views.catch_up(sequence)
            look = partial(self.viewed, tenant, workload_id)
            return await self._streams.wait_for(changed, look, lambda seen: seen.finished, deadline - time.monotonic())

    async def _create(
        self,
        caller: Caller,
        order: Order,
        route: Route,
        idempotency: Idempotency | None,
        position: int,
        new_id: Callable[[], str],
    ) -> Versioned[Workload]:
        """Record one workload, or return the one that an earlier request with the same key recorded."""
        workload_id = idempotency.workload_id(caller.tenant, position) if idempotency else new_id()
        request_hash = idempotency.request_hash if idempotency else ""
        await buffers.give_way()
        input_hash = await sha256_of(to_bytes(order.program.input)) if order.program.input else ""
        stored = await self._log.store_program(caller.tenant, order.program)
        fact = order.submitted(
            route.isolation, checker=route.checker, input_hash=input_hash, request_hash=request_hash, **stored
        )
        try:
            async with self._log.blobs.discarding_if_refused() as blobs:
                if fact.program_blob:
                    blobs.append(fact.program_blob)
                return await self._log.workloads.create(caller.tenant, workload_id, caller.origin, fact)
        except Conflict:
            if earlier := await self._find_earlier(caller.tenant, order, idempotency, position):
                return earlier
            raise ApiError(503, "the same request is being recorded; try again") from None

    async def _find_earlier(
        self, tenant: str, order: Order, idempotency: Idempotency | None, position: int
    ) -> Versioned[Workload] | None:
        """Return the workload that this key has already made, if any. Refuse a key that served another request."""
        if idempotency is None:
            return None
        workload_id = idempotency.workload_id(tenant, position)
        try:
            submitted = await self._log.submission(tenant, workload_id)
        except NotFound:
            return None
        same_secrets = order.secrets is None or self._admission.sealing.holds(tenant, submitted.secrets, order.secrets)
        if submitted.request_hash != idempotency.request_hash or not same_secrets:
            raise Refused("this Idempotency-Key was used for another request")
        return await self._log.workloads.load(tenant, workload_id)
