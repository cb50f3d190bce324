"""The client's methods for workflows, which are graphs of jobs."""

import builtins
from collections.abc import Mapping
from typing import Any

from vulcan.client.models import Workflow
from vulcan.client.modes import Mode, call
from vulcan.client.programs import encode_content
from vulcan.client.transport import Request, Resource, decode, long_polls, path_segment

_WORKFLOWS = "/v1/workflows"
_JOBS_PER_PAGE = 10_000
# A workflow always comes with a page of its jobs, so a call that needs none asks for the smallest.
_FEWEST_JOBS = {"limit": 1}


class Workflows(Resource[Mode]):
    """The methods of `client.workflows`. Each that takes an id raises `NotFound` if the tenant has no such workflow."""

    @call
    async def submit(self, definition: Mapping[str, Any], *, run: bool = True) -> Workflow:
        """Record a workflow, and return it at once.

        Args:
            definition: Its `name`, `jobs`, `files` and so on, as in a YAML definition. A file's `content` may be bytes.
            run: Whether to start it. One that is only recorded can be started with `resume`.

        Raises:
            ApiError: The definition is not valid.
        """
        return await self._submit(definition, run=run)

    @call
    async def run(self, definition: Mapping[str, Any]) -> Workflow:
        """Submit a workflow, and return it when no more of its jobs can run. Its `ok` says whether it succeeded."""
        workflow = await self._submit(definition, run=True)
        return await self._wait(workflow.id, timeout_s=None)

    @call
    async def get(self, workflow_id: int, *, jobs: bool = True) -> Workflow:
        """Return a workflow as it is now. With `jobs=False` its list of jobs is empty, which is quicker."""
        if jobs:
            return await self._fetch_with_all_jobs(Request("GET", _path(workflow_id)))
        workflow = await self._transport.json(Workflow, Request("GET", _path(workflow_id), query=_FEWEST_JOBS))
        workflow.jobs.clear()
        return workflow

    @call
    async def wait(self, workflow_id: int, timeout_s: float | None = None) -> Workflow:
        """Wait until Vulcan has stopped running a workflow, and return it.

        Raises:
            TimeoutError: It is still running after `timeout_s`. It is left running.
        """
        return await self._wait(workflow_id, timeout_s)

    @call
    async def list(self, *, limit: int | None = 100) -> builtins.list[Workflow]:
        """List up to `limit` of the tenant's workflows, newest first. Only `get` gives their status and jobs."""
        found = await self._transport.pages(_WORKFLOWS, "workflows", limit)
        return decode(found, list[Workflow])

    @call
    async def cancel(self, workflow_id: int) -> Workflow:
        """Cancel the jobs that have not finished, and return the workflow. Use `wait` to see them stop."""
        return await self._fetch_with_all_jobs(Request("POST", f"{_path(workflow_id)}/cancel"))

    @call
    async def resume(self, workflow_id: int, *, max_parallel: int | None = None) -> Workflow:
        """Start the jobs that have not succeeded, and those whose inputs have changed. Return the workflow at once.

        Args:
            workflow_id: The workflow's id.
            max_parallel: The most jobs to run at one time.
        """
        body = {"max_parallel": max_parallel} if max_parallel else None
        return await self._fetch_with_all_jobs(Request("POST", f"{_path(workflow_id)}/run", json=body))

    @call
    async def file(self, workflow_id: int, name: str) -> bytes:
        """Return the content of a workflow's file. `name` is one of the workflow's `files`."""
        answer = await self._transport.fetch(Request("GET", f"{_path(workflow_id)}/files", query={"name": name}))
        return answer.content

    @call
    async def delete(self, workflow_id: int) -> None:
        """Delete a workflow, and kill the jobs that it is running."""
        await self._transport.fetch(Request("DELETE", f"/torc-service/v1/workflows/{path_segment(workflow_id)}"))

    async def _submit(self, definition: Mapping[str, Any], *, run: bool) -> Workflow:
        body = dict(definition)
        if isinstance(body.get("files"), list):
            body["files"] = [_encode_file(file) for file in body["files"]]
        request = Request("POST", _WORKFLOWS, json=body, query={"run": run}, is_slow=True)
        return await self._fetch_with_all_jobs(request)

    async def _wait(self, workflow_id: int, timeout_s: float | None) -> Workflow:
        path = _path(workflow_id)
        for wait_s in long_polls(timeout_s):
            request = Request("GET", path, query={"wait": wait_s, **_FEWEST_JOBS})
            workflow = await self._transport.json(Workflow, request)
            if not workflow.running:
                break
        return await self._fetch_with_all_jobs(Request("GET", path))

    async def _fetch_with_all_jobs(self, request: Request) -> Workflow:
        """Send a request that is answered with a workflow, and add the jobs that did not fit on its first page."""
        workflow = await self._transport.json(Workflow, request)
        while len(workflow.jobs) < workflow.total:
            query = {"offset": len(workflow.jobs), "limit": _JOBS_PER_PAGE}
            page = await self._transport.json(Workflow, Request("GET", _path(workflow.id), query=query))
            if not page.jobs:
                break
            workflow.jobs.extend(page.jobs)
        return workflow


def _path(workflow_id: int) -> str:
    return f"{_WORKFLOWS}/{path_segment(workflow_id)}"


def _encode_file(file: object) -> object:
    """Return an entry of a definition's `files` with its bytes encoded. A malformed one is left for the server."""
    if not isinstance(file, dict):
        return file
    return {field: encode_content(value) for field, value in file.items()}
