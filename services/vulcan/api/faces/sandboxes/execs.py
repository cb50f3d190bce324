"""Running commands and code in a sandbox, and following their output."""

import re
from datetime import datetime
from typing import Annotated, Literal

from litestar import get, post
from litestar.params import PathParameter
from litestar.types import ASGIApp
from msgspec import Meta, Struct
from msgspec.structs import replace

from vulcan.api.core import programs
from vulcan.api.core.context import context_of
from vulcan.api.faces.sandboxes.finding import OWNED, Id, owned
from vulcan.api.http import buffers, inputs, long_json
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan.api.http.streaming import as_json
from vulcan.catalog import routing
from vulcan.catalog.diagnostics import diagnose, furthest
from vulcan.machine.link import GuestError
from vulcan.sandbox import LANGUAGES, BadSyntax, Snippet
from vulcan.sandbox.live import LiveSandbox
from vulcan.sandbox.transcript import Frame, Transcript
from vulcan_events.log.events import NotFound

ExecId = Annotated[str, PathParameter(name="exec_id")]
Milliseconds = Annotated[int, Meta(ge=1, le=2**40)]
_CODE_TIMEOUT_MS = 30_000
_MAX_WAIT_S = 300
# The answer holds the text twice.
_SMALL_TRANSCRIPT_BYTES = buffers.SMALL_BYTES // 2
_WAIT = Parameter("wait", str, f"Seconds to wait, at most {_MAX_WAIT_S}; `2s` and `500ms` work too.")
_DURATION = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,9})?)(ms|s|m|)")
_SECONDS = {"ms": 0.001, "s": 1, "": 1, "m": 60}


class _ExecRequest(Struct, forbid_unknown_fields=True, kw_only=True):
    cwd: str | None = None
    env: dict[str, str] | None = None
    timeout_ms: Milliseconds | None = None


class CommandRequest(_ExecRequest):
    command: Annotated[str, Meta(min_length=1)]
    wait: bool = False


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
    # Both, in the order in which they came.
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
        ending, url = transcript.ending, f"/sandboxes/{sandbox_id}/exec/{transcript.id}"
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
    # False once the exit frame has been given.
    has_more: bool


def checked_cwd(cwd: str | None) -> str | None:
    if cwd and ("\0" in cwd or len(cwd) > 4095):
        raise BadRequest("cwd must be a path of at most 4,095 characters, without NUL")
    return cwd


async def _answer(sandbox_id: str, transcript: Transcript, status: int) -> ASGIApp:
    is_small = transcript.size_bytes <= _SMALL_TRANSCRIPT_BYTES
    if not is_small:
        await buffers.before_large_piece()
    joined = "".join if is_small else long_json.long_text
    shown = replace(
        Exec.without_output(sandbox_id, transcript),
        stdout=joined(transcript.texts("stdout")),
        stderr=joined(transcript.texts("stderr")),
        output=joined(transcript.texts("stdout", "stderr")),
    )
    return as_json(status, shown)


def _may_not_have_compiled(transcript: Transcript) -> bool:
    if not transcript.ending or transcript.ending.exit_code != 1 or any(transcript.texts("stdout")):
        return False
    stderr = "".join(transcript.texts("stderr"))
    return any(name in stderr for name in ("SyntaxError", "IndentationError", "TabError"))


@post("/sandboxes/{sandbox_id:str}/exec", **OWNED, contract=Contract({202: Exec, 200: Exec}, CommandRequest))
async def run_command(request: HttpRequest, sandbox_id: Id) -> ASGIApp:
    """Start a shell line. With `wait`, answer when it has ended."""
    sandbox, body = await owned(request, sandbox_id), await inputs.body(request, CommandRequest, few_values=True)
    programs.check_arguments([body.command] if "\0" in body.command else [], body.env or {})
    command = sandbox.execs.placed(sandbox.execs.shell_line(body.command), checked_cwd(body.cwd), body.env or {})
    timeout_s = body.timeout_ms / 1000 if body.timeout_ms else None
    transcript = await sandbox.execs.start(identify(request).origin, "shell", body.command, command, timeout_s)
    if body.wait:
        await transcript.until_ended()
    return await _answer(sandbox_id, transcript, 200 if body.wait else 202)


@post("/sandboxes/{sandbox_id:str}/exec/code", **OWNED, contract=Contract({200: Exec, 202: Exec}, CodeRequest))
async def run_code(request: HttpRequest, sandbox_id: Id) -> ASGIApp:
    """Run a piece of code. One that does not compile is a 422, and none of it runs."""
    sandbox, body = await owned(request, sandbox_id), await inputs.body(request, CodeRequest, few_values=True)
    language, executor = routing.runtime_name(body.runtime, LANGUAGES), context_of(request).executor
    programs.check_arguments([], body.env or {})
    assert executor
    try:
        snippet = await executor.snippet(sandbox.state, language, body.code)
        for path, content in snippet.files.items():
            await sandbox.machine.write_file(path, content, 0o755)
        # An interpreter that compiles first is its own check, and only its failure needs a second look.
        checks_first = snippet.reads_as_it_goes or not body.wait
        if checks_first:
            await _check(sandbox, snippet)
        command = sandbox.execs.placed(snippet.run, checked_cwd(body.cwd), body.env or {})
        timeout_s = (body.timeout_ms or _CODE_TIMEOUT_MS) / 1000
        transcript = await sandbox.execs.start(identify(request).origin, language, body.code, command, timeout_s)
        if body.wait:
            await transcript.until_ended()
        if not checks_first and _may_not_have_compiled(transcript):
            await _check(sandbox, snippet)
    except BadSyntax as error:
        raise ApiError(422, diagnose(str(error)).summary, code="syntax_error") from None
    except GuestError as error:
        raise ApiError(409, f"the sandbox cannot take the code: {error}") from None
    return await _answer(sandbox_id, transcript, 200 if body.wait else 202)


async def _check(sandbox: LiveSandbox, snippet: Snippet) -> None:
    errors = []
    for check in snippet.checks:
        errors.append(await sandbox.execs.syntax_error(sandbox.execs.placed(check, None, {})))
        if not errors[-1]:
            return
    if errors:
        raise BadSyntax(furthest(errors))


async def _transcript(request: HttpRequest, sandbox_id: str, exec_id: str) -> Transcript:
    if transcript := (await owned(request, sandbox_id)).execs.get(exec_id):
        return transcript
    raise NotFound("exec not found")


def _wait_s(request: HttpRequest) -> float:
    text = request.query_params.get("wait", "").lower()
    parts = _DURATION.fullmatch({"": "0", "false": "0", "true": "30"}.get(text, text))
    if parts is None:
        raise BadRequest("wait must be a number of seconds, or such as 2s or 500ms")
    return min(_MAX_WAIT_S, float(parts[1]) * _SECONDS[parts[2]])


@get("/sandboxes/{sandbox_id:str}/exec/{exec_id:str}", **OWNED, contract=Contract({200: Exec}, parameters=[_WAIT]))
async def get_exec(request: HttpRequest, sandbox_id: Id, exec_id: ExecId) -> ASGIApp:
    """An exec with its output so far. With `wait`, as soon as it has ended."""
    transcript = await _transcript(request, sandbox_id, exec_id)
    await transcript.until_ended(_wait_s(request))
    return await _answer(sandbox_id, transcript, 200)


@get(
    "/sandboxes/{sandbox_id:str}/exec/{exec_id:str}/frames",
    **OWNED,
    contract=Contract({200: Frames}, parameters=[Parameter("cursor", int, "The last answer's `next_cursor`."), _WAIT]),
)
async def get_frames(request: HttpRequest, sandbox_id: Id, exec_id: ExecId) -> ASGIApp:
    """The output from `cursor` on. With `wait`, as soon as there is any."""
    transcript = await _transcript(request, sandbox_id, exec_id)
    cursor = inputs.whole_number("cursor", request.query_params.get("cursor") or None) or 0
    frames = await transcript.page(cursor, _wait_s(request))
    following = cursor + len(frames)
    page = Frames(sandbox_id, exec_id, frames, following, not transcript.ending or following < len(transcript.frames))
    if sum(len(frame.data) for frame in frames) <= _SMALL_TRANSCRIPT_BYTES:
        return as_json(200, page)
    await buffers.before_large_piece()
    shown = (replace(frame, data=long_json.text(frame.data)) for frame in frames)
    return as_json(200, replace(page, frames=long_json.long_list(shown)))


ROUTES = [run_command, run_code, get_exec, get_frames]
