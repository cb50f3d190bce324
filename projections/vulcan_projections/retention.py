"""Deletes the blobs that are past the retention time, unless something that may still run needs them.

NATS expires output by itself. It cannot do that for blobs, because it does not know which are in use.
"""

import asyncio
import logging
from contextlib import aclosing, suppress
from datetime import UTC, datetime, timedelta

from vulcan_events import workflow
from vulcan_events.log import Log, blob_listing
from vulcan_events.log.aggregates import Aggregates
from vulcan_events.log.errors import BlobMissing, LogUnavailable, NotFound
from vulcan_events.log.input_reader import InputReader
from vulcan_events.long_work import paced
from vulcan_events.workload import Workload
from vulcan_projections.database import ViewsUnavailable
from vulcan_projections.views import Views

# Between these bounds, there are ten rounds in each retention time.
_ROUNDS_PER_RETENTION = 10
_SHORTEST_ROUND_S = 1
_LONGEST_ROUND_S = 3600
_ROUND_WITHOUT_RETENTION_S = 60

logger = logging.getLogger(__name__)


async def keep_expiring_blobs(log: Log, views: Views) -> None:
    """Delete expired blobs in rounds, until cancelled. Run this beside the leading projector."""
    while True:
        round_s: float = _ROUND_WITHOUT_RETENTION_S
        try:
            # Servers of format 1 had NATS expire every blob by its age.
            await log.blobs.stream.configure(max_age=0)
            if retention_s := await log.retention_s():
                round_s = min(max(retention_s / _ROUNDS_PER_RETENTION, _SHORTEST_ROUND_S), _LONGEST_ROUND_S)
                await _expire(log, views, datetime.now(UTC) - timedelta(seconds=retention_s))
        except (LogUnavailable, ViewsUnavailable) as error:
            logger.warning("cannot expire blobs", extra={"error": str(error)})
        await asyncio.sleep(round_s)


async def _expire(log: Log, views: Views, cutoff: datetime) -> None:
    """Delete the blobs that were stored before `cutoff` and are not in use."""
    in_use: dict[str, set[str]] = {}
    async with aclosing(blob_listing.stored_before(log.blobs, cutoff)) as old_blobs:
        async for tenant, name in old_blobs:
            if tenant not in in_use:
                in_use[tenant] = await _names_in_use(log, await views.current(), tenant, cutoff)
            if name not in in_use[tenant]:
                await log.blobs.delete(name)


async def _names_in_use(log: Log, views: Views, tenant: str, cutoff: datetime) -> set[str]:
    """Return the names of the blobs that the tenant's workloads, services and workflows still need."""
    names: set[str] = set()
    async for workload in views.workloads.unfinished(tenant):
        names |= await _needed_by_workload(log, workload)
    async for service in views.services.listed(tenant):
        if service.release.program_blob:
            names.add(service.release.program_blob.name)
    for workflow_id in await views.workflows.ids(tenant):
        with suppress(NotFound):
            names |= await _needed_by_workflow(log, tenant, workflow_id, cutoff)
    return names


async def _needed_by_workload(log: Log, workload: Workload) -> set[str]:
    names: set[str] = set()
    with suppress(BlobMissing, NotFound):
        submitted = await log.submission(workload.tenant, workload.id)
        if submitted.program_blob:
            names.add(submitted.program_blob.name)
        if workload.live_input:
            writes = InputReader(log, workload.tenant, workload.id).writes()
            names.update([sent.blob.name async for sent in writes if sent.blob])
        # Only a workflow's job, or a rerun of one, has inputs.
        if "workflow" in workload.labels or workload.case_count:
            program = await log.program(submitted)
            names.update(blob.name for blob in program.inputs.values())
            if program.judging:
                names.update(blob.name for blob in program.judging.uploads())
    return names


async def _needed_by_workflow(log: Log, tenant: str, workflow_id: int, cutoff: datetime) -> set[str]:
    """Return the blobs of its files, unless it is complete and has not changed since `cutoff`."""
    last_change = await Aggregates(log.events.stream, workflow.KIND).last(tenant, str(workflow_id))
    state = await log.workflows.get(tenant, workflow_id)
    if state.is_complete and last_change.time < cutoff:
        return set()
    files = list(state.records["files"].values())
    return {file.content.name async for file in paced(files) if file.content}
