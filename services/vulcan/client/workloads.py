"""Running programs, and reading what has happened."""

import base64
import time
import uuid
from collections.abc import AsyncGenerator, Iterable, Iterator, Mapping, Sequence
from contextlib import aclosing
from typing import Any, TypeVar, Unpack
from urllib.parse import quote

from vulcan.client.calling import WAIT_S, Calls, Request, decoded, segment
from vulcan.client.errors import ApiError
from vulcan.client.models import Artifact, Event, Output, Stats, Workload
from vulcan.client.modes import Mode, call, stream
from vulcan.client.programs import WorkloadOptions, to_request

T = TypeVar("T")
_ALL = "/v1/workloads"
_BATCH = 1000


def waits(timeout_s: float | None) -> Iterator[float]:
    """What to ask of the server, request after request. Raises TimeoutError."""
    deadline = None if timeout_s is None else time.monotonic() + timeout_s
    while True:
        yield WAIT_S if deadline is None else round(max(0, min(WAIT_S, deadline - time.monotonic())), 3)
        if deadline is not None and time.monotonic() >= deadline:
            raise TimeoutError(f"it has not finished after {timeout_s} s, and goes on")


def _workload(fields: dict[str, Any]) -> Workload:
    return decoded(fields | {name: fields.get(name) or "" for name in ("stdout", "stderr", "output")}, Workload)


def _once(key: str | None) -> dict[str, str]:
    return {"Idempotency-Key": key or uuid.uuid4().hex}


def _path(workload_id: str, part: str = "") -> str:
    return f"{_ALL}/{segment(workload_id)}{part}"


class WorkloadCalls(Calls[Mode]):
    @call
    async def run(
        self,
        code: str | bytes = "",
        runtime: str = "python",
        *,
        idempotency_key: str | None = None,
        **options: Unpack[WorkloadOptions],
    ) -> Workload:
        """Runs a program, and returns its workload when it has finished, however that went."""
        body = to_request({"code": code, "runtime": runtime, **options})
        return await self._finished(
            await self._one(Request("POST", f"{_ALL}/run", body, {"wait": WAIT_S}, _once(idempotency_key)))
        )

    @call
    async def submit(
        self,
        code: str | bytes = "",
        runtime: str = "python",
        *,
        idempotency_key: str | None = None,
        **options: Unpack[WorkloadOptions],
    ) -> Workload:
        """Queues a program, and returns at once."""
        body = to_request({"code": code, "runtime": runtime, **options})
        return await self._one(Request("POST", f"{_ALL}/async", body, headers=_once(idempotency_key)))

    @call
    async def batch(self, programs: Iterable[Mapping[str, Any]], *, wait: bool = True) -> list[Workload]:
        """Each is the arguments of `run`. They are sent a thousand at a time, and answered in order."""
        bodies, found = [to_request({"runtime": "python", **each}) for each in programs], list[Workload]()
        for start in range(0, len(bodies), _BATCH):
            body, query = {"workloads": bodies[start : start + _BATCH]}, {"wait": WAIT_S * wait}
            answer = await self._calling.json(
                dict[str, Any], Request("POST", f"{_ALL}/batch", body, query, _once(None))
            )
            found += map(_workload, answer["workloads"])
        return [await self._finished(each) for each in found] if wait else found

    @call
    async def get(self, workload_id: str) -> Workload:
        """With its output so far."""
        return await self._one(Request("GET", _path(workload_id)))

    @call
    async def wait(self, workload_id: str, timeout_s: float | None = None) -> Workload:
        """Until it has finished. Raises TimeoutError."""
        return await self._wait(workload_id, timeout_s)

    @call
    async def kill(self, workload_id: str) -> Workload:
        """One that has already finished is returned as it is."""
        try:
            return await self._one(Request("DELETE", _path(workload_id), may_repeat=True))
        except ApiError as error:
            if error.status != 409:
                raise
        return await self._one(Request("GET", _path(workload_id)))

    @call
    async def rerun(self, workload_id: str) -> Workload:
        """Queues a new workload from the same request."""
        return await self._one(Request("POST", _path(workload_id, "/rerun"), headers=_once(None)))

    @call
    async def workloads(
        self,
        *,
        status: str | None = None,
        runtime: str | None = None,
        isolation: str | None = None,
        labels: Mapping[str, str] | None = None,
        limit: int | None = 100,
    ) -> list[Workload]:
        """Newest first."""
        label = [f"{key}={value}" for key, value in (labels or {}).items()]
        filters = {"status": status, "runtime": runtime, "isolation": isolation, "label": label}
        return list(map(_workload, await self._calling.pages(_ALL, "workloads", limit, **filters)))

    @stream
    async def logs(self, workload_id: str) -> AsyncGenerator[str, None]:
        """The lines of stdout and stderr, from the first until it ends."""
        async with aclosing(self._calling.events(_path(workload_id, "/logs"), **{"from": 0})) as events:
            async for event in events:
                yield event.data

    @stream
    async def output(self, workload_id: str) -> AsyncGenerator[Output, None]:
        """The exact bytes of each stream as they are written, from the first until it ends."""
        async with aclosing(self._calling.events(_path(workload_id, "/output"))) as events:
            async for event in events:
                for part in decoded(event.data, dict[str, Any])["parts"]:
                    data = part["data"]
                    yield Output(
                        part["stream"], data.encode() if isinstance(data, str) else base64.b64decode(data["base64"])
                    )

    @call
    async def artifacts(self, workload_id: str) -> list[Artifact]:
        """The files that it left under /workspace/out."""
        return await self._listed(_path(workload_id, "/artifacts"), "artifacts", Artifact)

    @call
    async def artifact(self, workload_id: str, path: str) -> bytes:
        return (await self._calling.fetch(Request("GET", _path(workload_id, f"/artifacts/{quote(path)}"))))[0]

    @call
    async def history(self, workload_id: str) -> list[Event]:
        return await self._listed(_path(workload_id, "/events"), "events", Event)

    @stream
    async def events(
        self, *, start: int | None = None, kind: str | None = None, types: Sequence[str] = ()
    ) -> AsyncGenerator[Event, None]:
        """The tenant's events without end: from the sequence `start`, or else from when the first is asked for."""
        query = {"from": start, "kind": kind, "type": list(types)}
        async with aclosing(self._calling.events("/v1/events", **query)) as events:
            async for event in events:
                yield decoded(event.data, Event)

    @call
    async def stats(self) -> Stats:
        return await self._calling.json(Stats, Request("GET", "/v1/stats"))

    @call
    async def nodes(self) -> list[dict[str, Any]]:
        return await self._listed("/v1/nodes", "nodes", dict[str, Any])

    async def _one(self, request: Request) -> Workload:
        return _workload(await self._calling.json(dict[str, Any], request))

    async def _listed(self, path: str, key: str, shape: type[T]) -> list[T]:
        return [decoded(each, shape) for each in (await self._calling.json(dict[str, Any], Request("GET", path)))[key]]

    async def _finished(self, workload: Workload) -> Workload:
        return workload if workload.finished else await self._wait(workload.id, None)

    async def _wait(self, workload_id: str, timeout_s: float | None) -> Workload:
        asking = waits(timeout_s)
        while not (found := await self._one(Request("GET", _path(workload_id), query={"wait": next(asking)}))).finished:
            pass
        return found
