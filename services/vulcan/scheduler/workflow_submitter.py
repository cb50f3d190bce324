"""Submits the claimed jobs of a workflow as workloads."""

import logging
from collections.abc import Callable, Iterable
from typing import NamedTuple

from msgspec.structs import replace

from vulcan.catalog.routing import Router, Unroutable
from vulcan.server.settings import Settings
from vulcan.workflows import programs
from vulcan.workflows.programs import CannotRun, Runnable
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Origin
from vulcan_events.log import Log
from vulcan_events.order import Order
from vulcan_events.quota import Quota
from vulcan_events.workflow import Workflow, queries

_MAX_LABEL_CHARACTERS = 256

logger = logging.getLogger(__name__)


class Prepared(NamedTuple):
    """A claimed job with its program, or with the reason why it has none. It does not refer to the workflow's state."""

    workload_id: str
    job_id: int
    job_name: str
    runnable: Runnable | None
    error: str = ""


class Submitter:
    """The maker of one workflow's workloads."""

    def __init__(
        self,
        log: Log,
        settings: Settings,
        quota_of: Callable[[str], Quota],
        tenant: str,
        workflow_id: int,
        origin: Origin,
    ) -> None:
        self._log = log
        self._settings = settings
        self._quota_of = quota_of
        self._router = Router(settings)
        self._tenant = tenant
        self._workflow_id = workflow_id
        self._origin = origin

    def prepare(
        self, workflow: Workflow, claimed: Iterable[tuple[str, int]], *, max_bytes: int, at_least: int
    ) -> list[Prepared]:
        """Make the programs for the first of these pairs of a workload's id and a job's id.

        It stops before the programs would pass `max_bytes`, but not before it has made `at_least` of them.
        """
        prepared: list[Prepared] = []
        size_bytes = 0
        for workload_id, job_id in claimed:
            job = workflow.jobs[job_id]
            try:
                size_bytes += queries.program_bytes(workflow, job)
                if size_bytes > max_bytes and len(prepared) >= at_least:
                    break
                runnable = programs.runnable(workflow, job, self._settings)
            except Exception as error:
                cause = self.explain(error, job_id)
                prepared.append(Prepared(workload_id, job_id, job.name, runnable=None, error=cause))
            else:
                prepared.append(Prepared(workload_id, job_id, job.name, runnable))
        return prepared

    async def submit(self, job: Prepared) -> None:
        """Route a job's workload and record it. Raises Conflict if it exists, or whatever keeps it from running."""
        if job.runnable is None:
            raise CannotRun(job.error)
        order = self._order(job.job_name, job.runnable)
        sized_needs = replace(order.needs, cpus=order.limits.cpus, mem_mb=order.limits.mem_mb)
        isolation = self._router.resolve(sized_needs, self._log.nodes.executors.values(), self._quota_of(self._tenant))
        async with self._log.blobs.discarding_if_refused() as blobs:
            stored = await self._log.store_program(self._tenant, order.program)
            fact = order.submitted(isolation, **stored)
            if fact.program_blob:
                blobs.append(fact.program_blob)
            await self._log.workloads.create(self._tenant, job.workload_id, self._origin, fact)

    def _order(self, job_name: str, runnable: Runnable) -> Order:
        printable_name = "".join(filter(str.isprintable, job_name))
        labels = {"workflow": str(self._workflow_id), "job": printable_name[:_MAX_LABEL_CHARACTERS]}
        return Order(needs=runnable.needs, program=runnable.program, limits=runnable.limits, labels=labels)

    def explain(self, error: Exception, job_id: int) -> str:
        """Return why a job cannot run, as its owner may see it. An unexpected error is logged."""
        if isinstance(error, CannotRun | Unroutable | Refused):
            return str(error)
        details = {"workflow": self._workflow_id, "job": job_id}
        logger.error("cannot start a workflow's job", exc_info=error, extra=details)
        return internal_error(error)


def internal_error(error: Exception) -> str:
    """Return as much about an unexpected error as a tenant may see."""
    return f"internal error ({type(error).__name__}); the scheduler's log has the details"
