"""Records a workflow's definition, whole or not at all.

The definition is checked whole first, so that a bad one leaves nothing behind. Then its files are stored, a hidden
workflow takes an id, and one change writes all the records to it. Only that last event makes the workflow exist.
"""

import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import TypeVar

from vulcan.api.core.context import Context
from vulcan.api.core.workflow_bodies import RequestBody
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import Caller
from vulcan.catalog.routing import Unroutable
from vulcan.workflows import unsupported
from vulcan.workflows.checking import CheckedDefinition
from vulcan.workflows.definition import BadDefinition, Definition
from vulcan.workflows.spelling import read_float
from vulcan_events.content import Blob
from vulcan_events.log.workflows import STEPS_ON_THE_LOOP, Effort
from vulcan_events.long_work import in_thread, paced
from vulcan_events.workflow import Workflow, facts
from vulcan_events.workflow.draft import OutOfSteps

T = TypeVar("T")


async def define(
    context: Context, caller: Caller, body: RequestBody, show: Callable[[Workflow], T], *, runs: bool
) -> T:
    """Record the definition in a request's body, perhaps start its run, and return what `show` makes of it."""
    async with context.workflows.room_for_one(caller.tenant), _checking(context, caller, body) as (checked, effort):
        await _require_routes(context, caller, checked)
        return await _record(context, caller, checked, effort, show, runs=runs)


@asynccontextmanager
async def _checking(
    context: Context, caller: Caller, body: RequestBody
) -> AsyncIterator[tuple[CheckedDefinition, Effort]]:
    """Yield the checked definition, with the effort that recording it takes. A small one is done on the event loop.

    A tenant's large ones take turns until the block ends, so that only one at a time is swept out in memory.
    """
    if small := _check_if_small(context, body):
        yield small, Effort.BY_SIZE
        return
    async with context.workflows.turn_for_large_input(caller.tenant):
        yield await in_thread(caller.tenant, partial(_check, context, body, math.inf)), Effort.LONG


def _check_if_small(context: Context, body: RequestBody) -> CheckedDefinition | None:
    if body.is_large:
        return None
    try:
        return _check(context, body, STEPS_ON_THE_LOOP)
    except OutOfSteps:
        return None


def _check(context: Context, body: RequestBody, steps: float) -> CheckedDefinition:
    try:
        return CheckedDefinition(body.decode(Definition, read_float), context.settings, steps)
    except BadDefinition as error:
        raise BadRequest(str(error)) from None
    except ApiError as error:
        if refusal := unsupported.explain(str(error)):
            raise BadRequest(refusal) from None
        raise


async def _require_routes(context: Context, caller: Caller, checked: CheckedDefinition) -> None:
    """Refuse a definition with a job that no node could run."""
    async for (needs, limits), job_name in paced(checked.machines.items()):
        try:
            await context.admission.route(caller.tenant, needs, limits)
        except (Unroutable, BadRequest) as error:
            raise BadRequest(f"job {job_name!r}: {error}") from None


async def _record(
    context: Context,
    caller: Caller,
    checked: CheckedDefinition,
    effort: Effort,
    show: Callable[[Workflow], T],
    *,
    runs: bool,
) -> T:
    workflow_id, stored = await _store_files_and_take_id(context, caller, checked)
    async with context.log.blobs.discarding_if_refused() as unrecorded_blobs:
        unrecorded_blobs.extend(stored.values())
        if effort is Effort.LONG:
            await in_thread(caller.tenant, partial(checked.renumber, workflow_id, stored))
        else:
            checked.renumber(workflow_id, stored)

        def show_recorded(workflow: Workflow, _: None) -> T:
            # An event names the blobs now, so they stay whatever goes wrong from here on.
            unrecorded_blobs.clear()
            return show(workflow)

        fact_type = facts.RunStarted if runs else facts.Initialized
        write = partial(checked.write_to, runs=runs)
        return await context.log.workflows.change(
            caller.tenant, workflow_id, caller.origin, fact_type, write, show_recorded, effort
        )


async def _store_files_and_take_id(
    context: Context, caller: Caller, checked: CheckedDefinition
) -> tuple[int, dict[int, Blob]]:
    """Return the id of a new hidden workflow, and the stored contents of the definition's files by their ids."""
    stored: dict[int, Blob] = {}
    try:
        while checked.contents:
            file_id, content = checked.contents.popitem()
            stored[file_id] = await context.log.blobs.put(caller.tenant, content)
        workflow_id = await context.workflows.create(caller, checked.settings, hidden=True)
    except Exception:
        # No event names them yet, so they go even if the log has failed.
        await context.log.blobs.discard(*stored.values())
        raise
    return workflow_id, stored
