"""Graphs of jobs."""

import builtins
from collections.abc import Mapping
from typing import Any

from vulcan.client.calling import Calls, Request, decoded, segment
from vulcan.client.models import Workflow
from vulcan.client.modes import Mode, call
from vulcan.client.programs import content_of
from vulcan.client.workloads import waits

_ALL = "/v1/workflows"


class Workflows(Calls[Mode]):
    @call
    async def submit(self, definition: Mapping[str, Any], *, run: bool = True) -> Workflow:
        """Records a definition, starts it, and returns at once."""
        return await self._submit(definition, run)

    @call
    async def run(self, definition: Mapping[str, Any]) -> Workflow:
        """Returns when nothing more can run, however that went."""
        return await self._wait((await self._submit(definition, True)).id, None)

    @call
    async def get(self, workflow_id: int, *, jobs: bool = True) -> Workflow:
        return await self._whole(
            Request("GET", f"{_ALL}/{segment(workflow_id)}", query={} if jobs else {"limit": 1}), jobs
        )

    @call
    async def wait(self, workflow_id: int, timeout_s: float | None = None) -> Workflow:
        """Until Vulcan has stopped running it. Raises TimeoutError."""
        return await self._wait(workflow_id, timeout_s)

    @call
    async def list(self, *, limit: int | None = 100) -> builtins.list[Workflow]:
        """Newest first."""
        return decoded(await self._calling.pages(_ALL, "workflows", limit), list[Workflow])

    @call
    async def cancel(self, workflow_id: int) -> Workflow:
        return await self._whole(Request("POST", f"{_ALL}/{segment(workflow_id)}/cancel"))

    @call
    async def resume(self, workflow_id: int, *, max_parallel: int | None = None) -> Workflow:
        """Starts what has not succeeded and what has other inputs now, and returns at once."""
        body = {"max_parallel": max_parallel} if max_parallel else None
        return await self._whole(Request("POST", f"{_ALL}/{segment(workflow_id)}/run", body))

    @call
    async def file(self, workflow_id: int, name: str) -> bytes:
        return (
            await self._calling.fetch(Request("GET", f"{_ALL}/{segment(workflow_id)}/files", query={"name": name}))
        )[0]

    @call
    async def delete(self, workflow_id: int) -> None:
        await self._calling.fetch(Request("DELETE", f"/torc-service/v1/workflows/{segment(workflow_id)}"))

    async def _submit(self, definition: Mapping[str, Any], run: bool) -> Workflow:
        body = dict(definition)
        if isinstance(files := body.get("files"), list):
            body["files"] = [
                {k: content_of(v) for k, v in each.items()} if isinstance(each, dict) else each for each in files
            ]
        return await self._whole(Request("POST", _ALL, body, {"run": run}, is_slow=True))

    async def _wait(self, workflow_id: int, timeout_s: float | None) -> Workflow:
        asking, path = waits(timeout_s), f"{_ALL}/{segment(workflow_id)}"
        while (
            await self._calling.json(Workflow, Request("GET", path, query={"wait": next(asking), "limit": 1}))
        ).running:
            pass
        return await self._whole(Request("GET", path))

    async def _whole(self, request: Request, with_jobs: bool = True) -> Workflow:
        workflow = await self._calling.json(Workflow, request)
        jobs = workflow.jobs
        if not with_jobs:
            jobs.clear()
        while with_jobs and len(jobs) < workflow.total:
            page = Request("GET", f"{_ALL}/{workflow.id}", query={"offset": len(jobs), "limit": 10_000})
            if not (more := (await self._calling.json(Workflow, page)).jobs):
                break
            jobs += more
        return workflow
