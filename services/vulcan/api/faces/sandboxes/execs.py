"""Running commands and code in a sandbox, and following their output."""

import re
from datetime import datetime
from typing import Annotated, Literal

from litestar import delete, get, post
from litestar.params import PathParameter
from litestar.types import ASGIApp
from msgspec import Meta, Struct
from msgspec.structs import replace

from vulcan import catalog
from vulcan.api.core.context import node_context_of
from vulcan.api.core.sandboxes import execs
from vulcan.api.faces.sandboxes.finding import OWNED, Id, owned
from vulcan.api.http import buffers, inputs, long_json
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.identity import identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import BYTES, Contract, Parameter
from vulcan.api.http.streaming import as_json
from vulcan.catalog import routing
from vulcan.sandbox.live import LiveSandbox
from vulcan.sandbox.open_stdin import MAX_UNREAD_BYTES
from vulcan.sandbox.transcript import Frame, Transcript
from vulcan_events.log.errors import NotFound

ExecId = Annotated[str, PathParameter(name="exec_id")]
Milliseconds = Annotated[int, Meta(ge=1, le=2**40)]
_DEFAULT_CODE_TIMEOUT_MS = 30_000
_MAX_WAIT_S = 300
# An answer has the text twice: by stream, and in `output`.
_SMALL_TRANSCRIPT_BYTES = buffers.SMALL_BYTES // 2
_WAIT = Parameter("wait", str, f"Seconds to wait, at most {_MAX_WAIT_S}; `2s` and `500ms` work too.")
_DURATION = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,9})?)(ms|s|m|)")
_SECONDS_OF_UNIT = {"ms": 0.001, "s": 1, "": 1, "m": 60}
_SECONDS_OF_WORD = {"": 0, "false": 0, "true": 30}


class _ExecRequest(Struct, forbid_unknown_fields=True, kw_only=True):
    cwd: str | None = None
    env: dict[str, str] | None = None
    timeout_ms: Milliseconds | None = None


class CommandRequest(_ExecRequest):
    command: Annotated[str, Meta(min_length=1)]
    wait: bool = False
    input: Annotated[str, Meta(max_length=MAX_UNREAD_BYTES)] | None = None
    stdin: Literal["open", "closed"] | None = None


class CodeRequest(_ExecRequest):
    code: str
    runtime: str = "python"
    wait: bool = True


class Exec(Struct, kw_only=True):
    sandbox_id: str
    exec_id: str
    runtime: str
    status: Literal["running", "exited"]
    stdout: str
    stderr: str
    # This is both streams, in the order in which they came.
    output: str
    truncated: bool
    exit_code: int | None
    reason: str | None
    message: str
    duration_ms: int
    started_at: datetime
    completed_at: datetime | None
    poll_url: str
    frames_url: str

    @classmethod
    def without_output(cls, sandbox_id: str, transcript: Transcript) -> "Exec":
        ending = transcript.ending
        url = f"/sandboxes/{sandbox_id}/exec/{transcript.id}"
        return cls(
            sandbox_id=sandbox_id,
            exec_id=transcript.id,
            runtime=transcript.runtime,
            status="exited" if ending else "running",
            stdout="",
            stderr="",
            output="",
            truncated=transcript.truncated,
            exit_code=ending.exit_code if ending else None,
            reason=ending.reason if ending else None,
            message=ending.message if ending else "",
            duration_ms=transcript.duration_ms,
            started_at=transcript.started_at,
            completed_at=transcript.completed_at if ending else None,
            poll_url=url,
            frames_url=f"{url}/frames",
        )


class Frames(Struct):
    sandbox_id: str
    exec_id: str
    frames: list[Frame]
    next_cursor: int
    # This is false once the exit frame has been given.
    has_more: bool


class ExecInput(Struct):
    sandbox_id: str
    exec_id: str
    stdin: Literal["open", "closed"]


def _options(body: CommandRequest | CodeRequest, default_timeout_ms: int | None) -> execs.ExecOptions:
    timeout_ms = body.timeout_ms or default_timeout_ms
    timeout_s = timeout_ms / 1000 if timeout_ms else None
    return execs.ExecOptions(cwd=body.cwd, env=body.env or {}, timeout_s=timeout_s, wait=body.wait)


def _wait_s(request: HttpRequest) -> float:
    text = request.query_params.get("wait", "").lower()
    if text in _SECONDS_OF_WORD:
        return _SECONDS_OF_WORD[text]
    duration = _DURATION.fullmatch(text)
    if duration is None:
        raise BadRequest("wait must be a number of seconds, or such as 2s or 500ms")
    number, unit = duration.groups()
    return min(_MAX_WAIT_S, float(number) * _SECONDS_OF_UNIT[unit])


def _transcript(sandbox: LiveSandbox, exec_id: str) -> Transcript:
    if transcript := sandbox.execs.get(exec_id):
        return transcript
    raise NotFound("exec not found")


async def _answer(sandbox_id: str, transcript: Transcript, status: int) -> ASGIApp:
    """Render an exec. Large output waits for room in the buffers, and is encoded piece by piece."""
    is_small = transcript.size_bytes <= _SMALL_TRANSCRIPT_BYTES
    if not is_small:
        await buffers.before_large_piece()
    join = "".join if is_small else long_json.long_text
    shown = replace(
        Exec.without_output(sandbox_id, transcript),
        stdout=join(transcript.texts("stdout")),
        stderr=join(transcript.texts("stderr")),
        output=join(transcript.texts("stdout", "stderr")),
    )
    return as_json(status, shown)


@post("/sandboxes/{sandbox_id:str}/exec", **OWNED, contract=Contract({202: Exec, 200: Exec}, CommandRequest))
async def run_command(request: HttpRequest, sandbox_id: Id) -> ASGIApp:
    """Start a shell line. With `wait`, answer when it has ended."""
    sandbox = await owned(request, sandbox_id)
    body = await inputs.body(request, CommandRequest, few_values=True)
    stdin_open = body.stdin == "open"
    if stdin_open and body.wait:
        raise BadRequest('"stdin": "open" cannot go with "wait": true, since input is sent to the answer\'s exec_id')
    options = replace(_options(body, default_timeout_ms=None), input=(body.input or "").encode(), stdin_open=stdin_open)
    transcript = await execs.run_shell_line(sandbox, identify(request).origin, body.command, options)
    return await _answer(sandbox_id, transcript, 200 if body.wait else 202)


@post("/sandboxes/{sandbox_id:str}/exec/code", **OWNED, contract=Contract({200: Exec, 202: Exec}, CodeRequest))
async def run_code(request: HttpRequest, sandbox_id: Id) -> ASGIApp:
    """Run a piece of code. One that does not compile is a 422, and none of it runs."""
    context = node_context_of(request)
    sandbox = await owned(request, sandbox_id)
    body = await inputs.body(request, CodeRequest, few_values=True)
    language = routing.runtime_name(body.runtime, catalog.snippet_runtimes())
    options = _options(body, _DEFAULT_CODE_TIMEOUT_MS)
    transcript = await execs.run_code(context, sandbox, identify(request).origin, language, body.code, options)
    return await _answer(sandbox_id, transcript, 200 if body.wait else 202)


@get("/sandboxes/{sandbox_id:str}/exec/{exec_id:str}", **OWNED, contract=Contract({200: Exec}, parameters=[_WAIT]))
async def get_exec(request: HttpRequest, sandbox_id: Id, exec_id: ExecId) -> ASGIApp:
    """Get an exec with its output so far. With `wait`, answer as soon as it has ended."""
    transcript = _transcript(await owned(request, sandbox_id), exec_id)
    await transcript.until_ended(_wait_s(request))
    return await _answer(sandbox_id, transcript, 200)


@get(
    "/sandboxes/{sandbox_id:str}/exec/{exec_id:str}/frames",
    **OWNED,
    contract=Contract({200: Frames}, parameters=[Parameter("cursor", int, "The last answer's `next_cursor`."), _WAIT]),
)
async def get_frames(request: HttpRequest, sandbox_id: Id, exec_id: ExecId) -> ASGIApp:
    """Get the output from `cursor` on. With `wait`, answer as soon as there is any."""
    transcript = _transcript(await owned(request, sandbox_id), exec_id)
    cursor = inputs.whole_number("cursor", request.query_params.get("cursor") or None) or 0
    frames = await transcript.page(cursor, _wait_s(request))
    next_cursor = cursor + len(frames)
    has_more = not transcript.ending or next_cursor < len(transcript.frames)
    page = Frames(sandbox_id, exec_id, frames, next_cursor, has_more)
    if sum(len(frame.data) for frame in frames) <= _SMALL_TRANSCRIPT_BYTES:
        return as_json(200, page)
    await buffers.before_large_piece()
    shown = (replace(frame, data=long_json.text(frame.data)) for frame in frames)
    return as_json(200, replace(page, frames=long_json.long_list(shown)))


@post(
    "/sandboxes/{sandbox_id:str}/exec/{exec_id:str}/input",
    status_code=200,
    **OWNED,
    contract=Contract({200: ExecInput}, BYTES, [Parameter("close", bool, "End stdin after this body.")]),
)
async def send_exec_input(request: HttpRequest, sandbox_id: Id, exec_id: ExecId) -> ExecInput:
    """Append the body, byte for byte, to the stdin of a command that was started with `"stdin": "open"`."""
    sandbox = await owned(request, sandbox_id)
    transcript = _transcript(sandbox, exec_id)
    close = inputs.flag(request, "close")
    data = await inputs.read_bytes(request, min(MAX_UNREAD_BYTES, request.app.state.max_request_bytes))
    is_open = await sandbox.execs.send_input(transcript, data, close=close)
    return ExecInput(sandbox_id, exec_id, "open" if is_open else "closed")


@delete("/sandboxes/{sandbox_id:str}/exec/{exec_id:str}", status_code=200, **OWNED, contract=Contract({200: Exec}))
async def kill_exec(request: HttpRequest, sandbox_id: Id, exec_id: ExecId) -> ASGIApp:
    """Kill an exec with all its processes, and answer when it has ended. Its output is kept."""
    sandbox = await owned(request, sandbox_id)
    transcript = _transcript(sandbox, exec_id)
    await sandbox.execs.kill(transcript)
    return await _answer(sandbox_id, transcript, 200)


ROUTES = [run_command, run_code, get_exec, get_frames, send_exec_input, kill_exec]
