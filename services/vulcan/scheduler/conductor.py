"""Runs the jobs of workflows as workloads.

A job's claim names its workload before that exists. So after any crash, looking at each running job's workload
tells whether it must still be made, is to be waited for, or has ended.
"""

import asyncio
import itertools
import logging
from collections.abc import Callable
from contextlib import suppress

from msgspec.structs import replace
from ulid import ULID

from vulcan.routing import Router, Unroutable
from vulcan.settings import Settings
from vulcan.tasks import Tasks
from vulcan.workflows import programs
from vulcan.workflows.programs import CannotRun, Ended
from vulcan_events import workload as model
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Event, Fact, Origin
from vulcan_events.log import Log
from vulcan_events.log.errors import RETRY_DELAY_S, BlobMissing, Conflict, LogUnavailable
from vulcan_events.log.events import NotFound
from vulcan_events.program import output_artifact
from vulcan_events.quota import Quota
from vulcan_events.workflow import Workflow, facts, graph
from vulcan_events.workflow.draft import Draft
from vulcan_events.workload import Workload

ACTOR = "scheduler"
Key = tuple[str, int]

logger = logging.getLogger(__name__)


class Conductor:
    def __init__(self, log: Log, settings: Settings, quota_of: Callable[[str], Quota], leading: asyncio.Event) -> None:
        self._log = log
        self._settings = settings
        self._quota_of = quota_of
        self._leading = leading
        self._tasks = Tasks()
        self.runs: dict[Key, _Run] = {}

    def take_up(self, key: Key, origin: Origin | None = None) -> None:
        if key not in self.runs:
            self.runs[key] = _Run(self._log, self._settings, self._quota_of, key, origin or Origin(ACTOR))
            self._tasks.spawn(self._conduct(key))
        self.runs[key].wake.set()

    def note(self, event: Event) -> None:
        """Of a workflow."""
        key = (event.tenant, int(event.aggregate) if event.aggregate.isdecimal() else 0)
        if event.type == facts.RunStarted.type or (key in self.runs and event.actor != ACTOR):
            self.take_up(key, Origin(ACTOR, event.trace))

    def note_end(self, workload: Workload) -> None:
        label = workload.labels.get("workflow", "")
        if (
            run := self.runs.get((workload.tenant, int(label) if label.isdecimal() else 0))
        ) and workload.id in run.jobs:
            run.ended[workload.id] = workload
            run.wake.set()

    async def close(self) -> None:
        await self._tasks.cancel()

    async def _conduct(self, key: Key) -> None:
        run = self.runs[key]
        await self._leading.wait()
        try:
            while run.wake.is_set() or not run.is_over:
                await run.wake.wait()
                run.wake.clear()
                try:
                    await run.step()
                except LogUnavailable:
                    run.is_unsure = True
                    await asyncio.sleep(RETRY_DELAY_S)
                    run.wake.set()
        finally:
            del self.runs[key]


class _Run:
    def __init__(
        self, log: Log, settings: Settings, quota_of: Callable[[str], Quota], key: Key, origin: Origin
    ) -> None:
        self._log = log
        self._settings = settings
        self._quota_of = quota_of
        self._router = Router(settings)
        self._tenant, self._id = key
        self._origin = origin
        self._outcomes: dict[str, Ended] = {}
        self.wake = asyncio.Event()
        # By workload.
        self.jobs: dict[str, int] = {}
        self.ended: dict[str, Workload] = {}
        # At first, and after a write that may or may not have landed.
        self.is_unsure = True
        self.is_over = False

    async def step(self) -> None:
        try:
            if self.is_unsure:
                await self._survey()
            for workload_id, workload in list(self.ended.items()):
                if workload_id in self.jobs:
                    self._outcomes[workload_id] = await self._outcome(self.jobs[workload_id], workload)
                del self.ended[workload_id]
            workflow = await self._log.workflows.execute(self._tenant, self._id, self._origin, self._advance)
        except NotFound:
            await self._keep_only({})
            self.is_over = True
            return
        running = {name: job_id for job_id in workflow.active if (name := workflow.attempt(job_id).workload_id)}
        self.is_over = not workflow.header.conducted
        fresh = [self._prepare(workflow, job_id, name) for name, job_id in running.items() if name not in self.jobs]
        await self._keep_only(running)
        await asyncio.gather(*(self._submit(*each) for each in fresh))

    async def _survey(self) -> None:
        workflow = await self._log.workflows.get(self._tenant, self._id)
        unfinished = [job_id for job_id, status in workflow.status.items() if status in ("running", "canceled")]
        self.jobs |= {name: job_id for job_id in unfinished if (name := workflow.attempt(job_id).workload_id)}
        for name in list(self.jobs):
            if (workload := await self._log.workloads.find(self._tenant, name)) is None and name not in self._outcomes:
                del self.jobs[name]
            elif workload and workload.finished:
                self.ended[name] = workload
        self.is_unsure = False

    def _advance(self, workflow: Workflow) -> Fact | None:
        """One event ends jobs and starts those that can then run."""
        draft = Draft(workflow)
        for name, ended in self._outcomes.items():
            if ended.job_id in workflow.active and workflow.attempt(ended.job_id).workload_id == name:
                programs.record(draft, ended)
        active = sum(draft.status(job_id) in ("pending", "running") for job_id in workflow.active)
        for job_id in itertools.islice(graph.claimable(draft), max(0, workflow.header.conducted - active)):
            draft.set_status(job_id, "running")
            draft.attempts[job_id] = replace(draft.attempt(job_id), workload_id=str(ULID()))
            active += 1
        if not active:
            draft.header = replace(draft.header, conducted=0)
        return draft.fact(facts.Progressed)

    async def _keep_only(self, running: dict[str, int]) -> None:
        """A workload whose job was canceled, reset or deleted is killed."""
        for name in [name for name in self.jobs if name not in running]:
            if self._outcomes.pop(name, None) is None:
                with suppress(NotFound, Refused):
                    await self._log.workloads.execute(self._tenant, name, self._origin, model.kill)
            del self.jobs[name]

    def _prepare(self, workflow: Workflow, job_id: int, name: str) -> tuple[str, int, str, programs.Runnable | str]:
        job = workflow.jobs[job_id]
        try:
            programs.require_inputs(workflow, job)
            return name, job_id, job.name, programs.runnable(workflow, job, self._settings)
        except CannotRun as error:
            return name, job_id, job.name, str(error)

    async def _submit(self, name: str, job_id: int, job_name: str, runnable: programs.Runnable | str) -> None:
        self.jobs[name] = job_id
        try:
            if isinstance(runnable, str):
                raise CannotRun(runnable)
            needs, limits = runnable.needs, runnable.limits
            sized = replace(needs, cpus=limits.cpus, mem_mb=limits.mem_mb)
            isolation = self._router.resolve(sized, self._log.nodes.known.values(), self._quota_of(self._tenant))
        except (CannotRun, Unroutable) as error:
            self._outcomes[name] = programs.failure(job_id, str(error))
            self.wake.set()
            return
        stored = await self._log.store_program(self._tenant, runnable.program)
        fact = model.Submitted(
            runtime=needs.runtime,
            isolation=isolation,
            requested_isolation=needs.isolation,
            environment=needs.environment,
            image=needs.image,
            limits=limits,
            held=False,
            labels={"workflow": str(self._id), "job": "".join(filter(str.isprintable, job_name))[:256]},
            **stored,
        )
        try:
            await self._log.workloads.create(self._tenant, name, self._origin, fact)
        except Conflict:
            # An earlier write of ours, or another leader's. It may have ended before we knew of it.
            self.is_unsure = True
            self.wake.set()

    async def _outcome(self, job_id: int, workload: Workload) -> Ended:
        files, data = {each.path: each.blob for each in workload.result.artifacts}, {}
        for name, blob in files.items():
            if name.startswith(output_artifact(programs.DATA_DIRECTORY)) and blob.size_bytes <= programs.MAX_DATA_BYTES:
                with suppress(BlobMissing):
                    data[name] = await self._log.blobs.get(blob)
        return Ended(job_id=job_id, result=workload.result, killed=workload.status == "killed", files=files, data=data)
