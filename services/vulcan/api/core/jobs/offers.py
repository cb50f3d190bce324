"""The remote jobs that a polling worker is offered. An offer claims nothing, so several workers may get the same."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from typing import TypeVar

import msgspec
from msgspec import Struct

from vulcan.api.core.context import Context
from vulcan.api.http import buffers
from vulcan.secrets import http_calls
from vulcan.secrets.sealing import CannotUnseal
from vulcan_events import workload
from vulcan_events.log.errors import BlobMissing
from vulcan_events.program import Program
from vulcan_events.workload import Submitted, Workload
from vulcan_projections.changes import any_of

T = TypeVar("T")
# A face's way to show a job, given its program and its secrets in clear.
Describe = Callable[[Workload, Program, dict[str, str]], T]

_MAX_ANSWER_BYTES = 16 << 20
# A job can become due without any event, so a poll that waits also looks this often.
_LOOK_EVERY_S = 0.5

logger = logging.getLogger(__name__)


class Poll(Struct, frozen=True, kw_only=True):
    """What a worker asks for."""

    tenant: str
    lowest_priority: int
    types: set[str]
    limit: int
    wait_s: float


async def due(context: Context, poll: Poll, describe: Describe[T]) -> list[T]:
    """Return the descriptions of the jobs that are due, the most urgent first. If there is none, wait for one."""
    views = await context.views.current()
    look = partial(_due_now, context, poll, describe)
    with views.changes.watch(poll.tenant, any_of(workload.KIND.name)) as changed:
        return await context.streams.wait_for(changed, look, bool, poll.wait_s, _LOOK_EVERY_S)


async def _due_now(context: Context, poll: Poll, describe: Describe[T]) -> list[T]:
    """Return as many due jobs as fit one answer in JSON. The first is returned however large it is."""
    now = datetime.now(UTC)
    jobs = await context.views.remote_queue.due(poll.tenant, now, poll.lowest_priority, poll.types, poll.limit)
    offers: list[T] = []
    room_bytes = _MAX_ANSWER_BYTES
    has_reserved_room = False
    for job in jobs:
        submitted = await context.log.submission(job.tenant, job.id)
        program_bytes = submitted.program_blob.size_bytes if submitted.program_blob else 0
        if offers and program_bytes > room_bytes:
            break
        # The first large program reserves room for a whole answer, since a reservation that grows must wait again.
        if program_bytes > buffers.SMALL_BYTES and not has_reserved_room:
            await buffers.reserve_for_document(_MAX_ANSWER_BYTES)
            has_reserved_room = True
        offer = await _offer(context, job, submitted, describe)
        if offer is None:
            continue
        offers.append(offer)
        room_bytes -= len(msgspec.json.encode(offer))
        if room_bytes < 0:
            break
    if not offers:
        buffers.release()
    return offers


async def _offer(context: Context, job: Workload, submitted: Submitted, describe: Describe[T]) -> T | None:
    """Return a job's description, or None if it cannot be offered. Fail a job that never can be."""
    try:
        secrets = await context.jobs.secrets(job)
        program = await context.log.program(submitted)
        return describe(job, program, secrets)
    except (BlobMissing, http_calls.UnusableCall) as error:
        await context.workloads.fail(job, str(error))
    except CannotUnseal as error:
        # Another API node may have the key.
        logger.warning("cannot offer a job", extra={"workload_id": job.id, "error": str(error)})
    return None
