"""The client's methods that run programs, and read what has happened."""

import base64
import os
import uuid
from collections.abc import AsyncGenerator, Iterable, Mapping, Sequence
from contextlib import aclosing
from http import HTTPStatus
from typing import Any, TypeVar, Unpack
from urllib.parse import quote

import msgspec
from msgspec import Raw

from vulcan.client import cases as sent_cases
from vulcan.client.errors import ApiError
from vulcan.client.models import Artifact, Event, Output, Stats, Upload, Workload
from vulcan.client.modes import Mode, call, stream
from vulcan.client.programs import Case, JudgeOptions, WorkloadOptions, request_body
from vulcan.client.transport import LONG_POLL_S, Request, Resource, decode, input_requests, long_polls, path_segment

T = TypeVar("T")

_WORKLOADS = "/v1/workloads"
_BATCH_SIZE = 1000
# This is half of what a server takes in one request, unless its operator has changed that.
_BATCH_BYTES = 8 << 20


class Workloads(Resource[Mode]):
    """The methods that a client has for workloads, events and nodes."""

    @call
    async def run(
        self,
        code: str | bytes = "",
        runtime: str = "python",
        *,
        idempotency_key: str | None = None,
        **options: Unpack[WorkloadOptions],
    ) -> Workload:
        """Run a program in a fresh machine, and wait until it has finished.

        Args:
            code: The program's source, or the bytes of a WebAssembly module.
            runtime: What runs it, such as `python`, `node`, `bash` or `cpp`.
            idempotency_key: The same key and request always give the same workload. Without one, each call makes its
                own, so that the SDK's retries never run a program twice.
            entry: The path in /workspace of the file to run, such as `src/app.py`. `code` is written there, and without
                `code` it is one of `files`. The default is the runtime's, such as `main.py`.
            input: Its stdin. Text goes as it is, and any other value as JSON.
            stdin: `open` leaves stdin open after `input`, for `send_input`. That needs the id, so use it with `submit`.
            args: Its command-line arguments.
            env: Its environment variables. They are stored in the log, and shown in events.
            secrets: More variables, which are sealed in the log and masked in the output.
            files: Text or bytes to put in /workspace, by relative path.
            executables: The paths of those to make executable. A binary, or a script with `#!`, always is.
            environment: The name of a set of installed packages, from `vulcan env add`.
            image: The image for the runtime `oci`.
            command: What to run in that image, in place of its entrypoint.
            isolation: The isolation to use, such as `jail`. By default the server chooses.
            cpus: The CPU limit. Only a remote job may have a fraction.
            mem_mb: The memory limit.
            timeout_s: The limit on the program's run time. It does not limit how long this call waits.
            cpu_time_ms: A limit on the CPU time of all its processes. With it, waiting for a core does not count
                towards `timeout_s`.
            compiler_args: More flags for the compiler, each as an item of its own.
            cases: Cases to run it against. See `judge`, also for `compare` and `stop_at_failure`.
            labels: Keys and values to find the workload by, with `workloads`.
            priority: From 0 to 10, by default 5. Among the tenant's waiting workloads, a higher one goes first.
            not_before: The earliest time to start it, with a time zone.
            retry: When to run it again: `max_attempts`, `delay_s`, `backoff` and `on_lost`.
            queue: `remote` leaves it to a remote worker, which may also be given `http`, `target`, `workflow`,
                `working_directory` and `disk_mb`.

        Returns:
            The finished workload, however it ended. See its `ok`, `exit_code`, `stdout` and `error`.

        Raises:
            ApiError: The server refused the request, so nothing ran.
            TypeError: `input` is bytes. Send those in `files`.
        """
        return await self._run({"code": code, "runtime": runtime, **options}, idempotency_key)

    @call
    async def judge(
        self,
        code: str | bytes,
        cases: Iterable[Case],
        runtime: str = "python",
        *,
        idempotency_key: str | None = None,
        **options: Unpack[JudgeOptions],
    ) -> Workload:
        """Compile a program once, run it against each case in a fresh machine, and wait for the verdicts.

            client.judge("print(int(input()) * 2)", [("21", "42"), ("0", "0")], cpu_time_ms=1000).verdict

        It takes the options of `run` as well, whose limits then hold for each case. To judge without waiting, give
        `cases` to `submit` or `batch`.

        Args:
            code: The program's source.
            cases: Up to 1,000 cases. Each is a pair of an input and an expected output, or a dictionary with any of
                `name`, `input`, `args` and `expected`. A content is text, bytes, the `Path` of a file, an `Upload`, or
                another value that goes as JSON. Large and binary ones are uploaded, unless the server has them.
            runtime: What runs it, such as `python`, `cpp` or `java`.
            compare: `lines`, the default, overlooks line ends, trailing blanks and trailing empty lines. The others are
                `tokens`, `exact`, `{"tolerance": 1e-6}` and `{"checker": {"runtime": ..., "code": ...}}`.
            stop_at_failure: Whether to skip the cases after the first that is not accepted.

        Returns:
            The finished workload. See its `verdict`, `cases_passed` and `cases`.

        Raises:
            ApiError: The server refused the request, so nothing ran.
        """
        return await self._run({"code": code, "runtime": runtime, "cases": cases, **options}, idempotency_key)

    @call
    async def upload(self, content: str | bytes | os.PathLike[str]) -> Upload:
        """Store text, bytes or the file at a `Path`, to be the input or the expected output of many cases.

        Nothing is sent if the tenant has that content already. An upload expires as output does.
        """
        return await sent_cases.upload(self._transport, content)

    @call
    async def delete_upload(self, upload_id: str) -> None:
        """Remove an upload from the server."""
        await self._transport.fetch(Request("DELETE", f"/v1/uploads/{path_segment(upload_id)}", may_repeat=True))

    @call
    async def submit(
        self,
        code: str | bytes = "",
        runtime: str = "python",
        *,
        idempotency_key: str | None = None,
        **options: Unpack[WorkloadOptions],
    ) -> Workload:
        """Queue a program, and return its workload at once. It takes the arguments of `run`.

        Pass the workload's `id` to `wait`, `logs`, `output`, `send_input` or `kill`.
        """
        body = await self._body({"code": code, "runtime": runtime, **options})
        request = Request("POST", f"{_WORKLOADS}/async", json=body, headers=_idempotency_header(idempotency_key))
        return await self._fetch_workload(request)

    @call
    async def batch(self, programs: Iterable[Mapping[str, Any]], *, wait: bool = True) -> list[Workload]:
        """Run many programs, and return their workloads in the same order.

        They are sent in requests of up to a thousand programs and 8 MiB, and in smaller ones if the server asks for
        that. If the server refuses one such request, the earlier ones still run.

        Args:
            programs: For each program, a dictionary of its `code`, its `runtime` and the options of `run`.
            wait: Whether to wait until all have finished, or only until they are queued.
        """
        bodies = [Raw(msgspec.json.encode(await self._body({"runtime": "python", **program}))) for program in programs]
        workloads: list[Workload] = []
        max_bytes = _BATCH_BYTES
        start = 0
        while start < len(bodies):
            group = _first_that_fit(bodies[start : start + _BATCH_SIZE], max_bytes)
            request = Request(
                "POST",
                f"{_WORKLOADS}/batch",
                json={"workloads": group},
                query={"wait": LONG_POLL_S if wait else 0},
                headers=_idempotency_header(),
            )
            try:
                answer = await self._transport.json(dict[str, Any], request)
            except ApiError as error:
                if error.status != HTTPStatus.REQUEST_ENTITY_TOO_LARGE or len(group) == 1:
                    raise
                max_bytes = sum(map(len, group)) // 2
                continue
            workloads.extend(_decode_workload(fields) for fields in answer["workloads"])
            start += len(group)
        if not wait:
            return workloads
        return [await self._until_finished(workload) for workload in workloads]

    @call
    async def get(self, workload_id: str) -> Workload:
        """Return a workload as it is now, with its output so far.

        Raises:
            NotFound: The tenant has no workload with this id.
        """
        return await self._fetch_workload(Request("GET", _path(workload_id)))

    @call
    async def wait(self, workload_id: str, timeout_s: float | None = None) -> Workload:
        """Wait until a workload has finished, and return it, however it ended.

        Raises:
            TimeoutError: It has not finished after `timeout_s`. It is left running.
            NotFound: The tenant has no workload with this id.
        """
        return await self._wait(workload_id, timeout_s)

    @call
    async def send_input(self, workload_id: str, data: str | bytes = b"", *, close: bool = False) -> None:
        """Append to the stdin of a workload that was submitted with `stdin="open"`, whether or not it has started.

        What is sent is recorded, so a later attempt and a rerun get it too. A retry never adds it twice.

        Args:
            workload_id: The workload's id.
            data: The bytes to add, or text to add as UTF-8. No newline is added.
            close: Whether to end stdin after the data.

        Raises:
            ApiError: Its stdin is not open or it has finished (409), or its input has reached the limit (413). Data
                goes a mebibyte at a time, and the pieces before the one that was refused have been added.
        """
        for request in input_requests(f"{_path(workload_id)}/input", data, close=close):
            request.headers = {**request.headers, **_idempotency_header()}
            await self._transport.fetch(request)

    @call
    async def kill(self, workload_id: str) -> Workload:
        """Kill a pending or running workload, and return it. One that has already finished is returned as it is."""
        try:
            return await self._fetch_workload(Request("DELETE", _path(workload_id), may_repeat=True))
        except ApiError as error:
            if error.status != HTTPStatus.CONFLICT:
                raise
        return await self._fetch_workload(Request("GET", _path(workload_id)))

    @call
    async def rerun(self, workload_id: str) -> Workload:
        """Queue a new workload with the same request and input as an earlier one, and return the new one at once."""
        request = Request("POST", f"{_path(workload_id)}/rerun", headers=_idempotency_header())
        return await self._fetch_workload(request)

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
        """List the tenant's workloads, newest first and without their output.

        Args:
            status: List only those that are `pending`, `running`, `completed`, `failed` or `killed`.
            runtime: List only those with this runtime.
            isolation: List only those with this isolation.
            labels: List only those that have all of these labels.
            limit: The most to return, or None for all.
        """
        label_filters = [f"{key}={value}" for key, value in (labels or {}).items()]
        found = await self._transport.pages(
            _WORKLOADS, "workloads", limit, status=status, runtime=runtime, isolation=isolation, label=label_filters
        )
        return [_decode_workload(fields) for fields in found]

    @stream
    async def logs(self, workload_id: str) -> AsyncGenerator[str, None]:
        """Yield the lines of a workload's stdout and stderr, without line ends, from the first until it finishes."""
        from_the_start = {"from": 0}
        async with aclosing(self._transport.events(f"{_path(workload_id)}/logs", **from_the_start)) as events:
            async for event in events:
                yield event.data

    @stream
    async def output(self, workload_id: str) -> AsyncGenerator[Output, None]:
        """Yield the exact bytes of a workload's stdout and stderr as they come, from the first until it finishes."""
        async with aclosing(self._transport.events(f"{_path(workload_id)}/output")) as events:
            async for event in events:
                chunk = decode(event.data, dict[str, Any])
                for part in chunk["parts"]:
                    yield _decode_output(part)

    @call
    async def artifacts(self, workload_id: str) -> list[Artifact]:
        """List the files that a workload left under /workspace/out."""
        return await self._fetch_list(f"{_path(workload_id)}/artifacts", "artifacts", Artifact)

    @call
    async def artifact(self, workload_id: str, path: str) -> bytes:
        """Return the content of a file that a workload left. `path` is relative to /workspace/out.

        Raises:
            NotFound: The workload left no such file, or the server no longer retains it.
        """
        answer = await self._transport.fetch(Request("GET", f"{_path(workload_id)}/artifacts/{quote(path)}"))
        return answer.content

    @call
    async def history(self, workload_id: str) -> list[Event]:
        """Return the events of one workload, oldest first."""
        return await self._fetch_list(f"{_path(workload_id)}/events", "events", Event)

    @stream
    async def events(
        self, *, start: int | None = None, kind: str | None = None, types: Sequence[str] = ()
    ) -> AsyncGenerator[Event, None]:
        """Yield the tenant's events as they happen, without end.

        Args:
            start: The sequence to start from, with 0 for the whole log. By default the stream starts at the moment
                when its first event is asked for.
            kind: Yield only the events of this kind of thing, such as `workload`.
            types: Yield only the events of these types, such as `workload.failed`.
        """
        query = {"from": start, "kind": kind, "type": list(types)}
        async with aclosing(self._transport.events("/v1/events", **query)) as events:
            async for event in events:
                yield decode(event.data, Event)

    @call
    async def stats(self) -> Stats:
        """Count the tenant's workloads, by status and by isolation."""
        return await self._transport.json(Stats, Request("GET", "/v1/stats"))

    @call
    async def nodes(self) -> list[dict[str, Any]]:
        """List the executors and remote workers, each as a dictionary with its `id`, `status` and `backends`."""
        return await self._fetch_list("/v1/nodes", "nodes", dict[str, Any])

    @call
    async def runtimes(self) -> list[dict[str, Any]]:
        """List the runtimes on offer, each as a dictionary with its `name`, `versions`, `extensions` and more."""
        return await self._fetch_list("/v1/runtimes", "runtimes", dict[str, Any])

    async def _body(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Return the API's request for a workload, after uploading what its cases need."""
        body = request_body(arguments)
        if "cases" in body:
            body["cases"] = await sent_cases.request_cases(self._transport, body["cases"])
        return body

    async def _run(self, arguments: Mapping[str, Any], idempotency_key: str | None) -> Workload:
        request = Request(
            "POST",
            f"{_WORKLOADS}/run",
            json=await self._body(arguments),
            query={"wait": LONG_POLL_S},
            headers=_idempotency_header(idempotency_key),
        )
        return await self._until_finished(await self._fetch_workload(request))

    async def _fetch_workload(self, request: Request) -> Workload:
        return _decode_workload(await self._transport.json(dict[str, Any], request))

    async def _fetch_list(self, path: str, key: str, shape: type[T]) -> list[T]:
        """Return a list that is not paged, which the answer holds under `key`."""
        answer = await self._transport.json(dict[str, Any], Request("GET", path))
        return [decode(item, shape) for item in answer[key]]

    async def _until_finished(self, workload: Workload) -> Workload:
        if workload.finished:
            return workload
        return await self._wait(workload.id, timeout_s=None)

    async def _wait(self, workload_id: str, timeout_s: float | None) -> Workload:
        polls = long_polls(timeout_s)
        while True:
            workload = await self._fetch_workload(Request("GET", _path(workload_id), query={"wait": next(polls)}))
            if workload.finished:
                return workload


def _path(workload_id: str) -> str:
    return f"{_WORKLOADS}/{path_segment(workload_id)}"


def _first_that_fit(bodies: list[Raw], max_bytes: int) -> list[Raw]:
    """Return as many of the first bodies as have no more than `max_bytes` together, but at least one."""
    size_bytes = 0
    for count, body in enumerate(bodies):
        size_bytes += len(body)
        if count and size_bytes > max_bytes:
            return bodies[:count]
    return bodies


def _idempotency_header(key: str | None = None) -> dict[str, str]:
    """Return the header that makes a POST safe to repeat, with a random key unless one is given."""
    return {"Idempotency-Key": key or uuid.uuid4().hex}


def _decode_workload(fields: dict[str, Any]) -> Workload:
    """Return the workload that the API describes. Output that is absent or null becomes empty."""
    output = {name: fields.get(name) or "" for name in ("stdout", "stderr", "output")}
    return decode(fields | output, Workload)


def _decode_output(part: dict[str, Any]) -> Output:
    """Return one part of a chunk of output, whose data is text or `{"base64": ...}`."""
    data = part["data"]
    if isinstance(data, str):
        return Output(part["stream"], data.encode())
    return Output(part["stream"], base64.b64decode(data["base64"]))
