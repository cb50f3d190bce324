"""Offers Vulcan as tools for an AI agent, by the Model Context Protocol.

Each tool is a method of `Tools`. The model reads its docstring as the tool's description, and its signature becomes the
tool's schema.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from importlib import metadata
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any, Literal

import msgspec
from mcp.server.mcpserver import Context, Image, MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import CallToolResult, InputRequiredResult, Tool, ToolAnnotations
from pydantic import BaseModel

from vulcan import Artifact, AsyncClient, AsyncSandbox, Exec, VulcanError, Workload, catalog
from vulcan.catalog.entries import Feature
from vulcan.text.escaping import printable, printable_json, printable_message

# A model's context is small, so these bound what a tool returns.
_MAX_CHARACTERS = 20_000
_MAX_FILE_BYTES = 4 << 20
_MAX_IMAGES = 4
_MAX_ENTRIES = 500
_MAX_FAILED_CASES = 3
# A program whose stdin is open gets this long to answer.
_ANSWER_WAIT_S = 2

_IMAGE_FORMATS = {".png": "png", ".jpg": "jpeg", ".jpeg": "jpeg", ".gif": "gif", ".webp": "webp"}
_INSTRUCTIONS = (
    "Runs code in isolated machines that have no network. Use run_code for one program. For work in several steps, "
    "create a sandbox: its files and background processes last until it is destroyed."
)


def language_names() -> tuple[str, ...]:
    """Return the runtimes that `run_code` offers: those that run source code on an ordinary system."""
    runtimes = catalog.all_runtimes()
    return tuple(each.name for each in runtimes if each.for_workloads and Feature.HOST_SYSTEM in each.runs_on)


# The schema lists the values of a Literal, but a type checker cannot follow one that is computed.
if TYPE_CHECKING:
    _Language = str
else:
    _Language = Literal[language_names()]


class Case(BaseModel, extra="forbid"):
    """A program's stdin, and the stdout that is expected of it."""

    input: str = ""
    expected: str | None = None


@asynccontextmanager
async def _reporting_errors() -> AsyncIterator[None]:
    """Raise the SDK's errors as ToolError, the only exception whose message reaches the model."""
    try:
        yield
    except VulcanError as error:
        raise ToolError(printable_message(str(error))) from None


class Tools:
    """The tools of one session. When it closes, its sandboxes and the programs that wait for its input are ended."""

    def __init__(self, client: AsyncClient) -> None:
        self._client = client
        self._created: dict[str, AsyncSandbox] = {}
        # These workloads were started with an open stdin, and have not been seen to finish.
        self._interactive: set[str] = set()

    @_reporting_errors()
    async def run_code(
        self,
        code: str,
        runtime: _Language = "python",
        stdin: str | None = None,
        files: dict[str, str] | None = None,
        environment: str | None = None,
        timeout_s: int | None = None,
        keep_stdin_open: bool = False,
    ) -> Any:
        """Run a program in a fresh machine. Images that it saves in out/ are returned.

        `files` are put in its directory, and `environment` names a set of installed packages. With
        `keep_stdin_open`, a program that waits for input is left running, and its `workload_id` is returned for
        send_input. The time that it waits counts towards `timeout_s`, which is 30 by default.
        """
        begin = partial(self._client.submit, stdin="open") if keep_stdin_open else self._client.run
        workload = await begin(
            code, runtime, input=stdin, files=files or {}, environment=environment, timeout_s=timeout_s
        )
        if not keep_stdin_open:
            return await self._describe_workload(workload)
        self._interactive.add(workload.id)
        return await self._describe_after_waiting(workload.id, _ANSWER_WAIT_S)

    @_reporting_errors()
    async def judge(
        self,
        code: str,
        cases: list[Case],
        runtime: _Language = "python",
        cpu_time_ms: int = 2000,
        tolerance: float | None = None,
    ) -> str:
        """Compile a program once, and run it against test cases. Only the first few that fail are described.

        Trailing white space in the output does not count. With `tolerance`, numbers may differ by that much.
        """
        compare = None if tolerance is None else {"tolerance": tolerance}
        given = [(case.input, case.expected) for case in cases]
        workload = await self._client.judge(code, given, runtime, cpu_time_ms=cpu_time_ms, compare=compare)
        failed = [case for case in workload.cases or [] if case.verdict != "accepted" and case.cpu_ms is not None]
        outcome = {
            "verdict": workload.verdict,
            "cases_passed": workload.cases_passed,
            "error": _shorten(workload.stderr or workload.error),
            "failed": [
                {"case": case.name, "verdict": case.verdict, "message": case.message, "stderr": _shorten(case.stderr)}
                for case in failed[:_MAX_FAILED_CASES]
            ],
        }
        return printable_json(msgspec.json.encode(outcome)).decode()

    @_reporting_errors()
    async def send_input(
        self, workload_id: str, text: str = "", close: bool = False, wait_s: float = _ANSWER_WAIT_S
    ) -> Any:
        """Send text to a program from run_code with `keep_stdin_open`. End each line with a newline.

        `close` ends its stdin. All of its output so far is returned when it ends, or else after `wait_s`. Without text,
        this only waits.
        """
        await self._client.send_input(workload_id, text, close=close)
        return await self._describe_after_waiting(workload_id, wait_s)

    @_reporting_errors()
    async def create_sandbox(self, image: str | None = None, ttl_s: int | None = None) -> str:
        """Create a sandbox, and return its id. It lasts for `ttl_s`, by default half an hour."""
        box = await self._client.sandbox(image=image, ttl_s=ttl_s)
        self._created[box.id] = box
        return box.id

    @_reporting_errors()
    async def exec(
        self, sandbox_id: str, command: str, cwd: str | None = None, timeout_s: float = 60, stdin: str | None = None
    ) -> str:
        """Run a Bash line in a sandbox, in /workspace by default. End it with & to leave a server running."""
        box = await self._find(sandbox_id)
        ended = await box.exec(command, input=stdin, cwd=cwd, timeout_s=timeout_s)
        error = ended.message if ended.reason else ""
        return _describe_outcome(ended, error)

    @_reporting_errors()
    async def write_file(self, sandbox_id: str, path: str, content: str) -> str:
        """Write a text file in a sandbox. A relative path is below /workspace."""
        box = await self._find(sandbox_id)
        await box.write(path, content)
        return f"Wrote {printable(path)}"

    @_reporting_errors()
    async def read_file(self, sandbox_id: str, path: str) -> Any:
        """Read a text file or an image from a sandbox."""
        box = await self._find(sandbox_id)
        entry = await box.stat(path)
        if entry and entry.size > _MAX_FILE_BYTES:
            raise ToolError(f"{printable(path)} has {entry.size} bytes; read a part of it with exec")
        data = await box.read(path)
        if image_format := _image_format(path):
            return Image(data=data, format=image_format)
        return _shorten(data.decode(errors="replace"))

    @_reporting_errors()
    async def list_files(self, sandbox_id: str, path: str = "") -> str:
        """List a directory of a sandbox."""
        box = await self._find(sandbox_id)
        entries = await box.files(path)
        lines = [f"{entry.type} {entry.size} {printable(entry.path)}" for entry in entries[:_MAX_ENTRIES]]
        if len(entries) > _MAX_ENTRIES:
            lines.append(f"[{len(entries) - _MAX_ENTRIES} more]")
        return "\n".join(lines) or "It is empty."

    @_reporting_errors()
    async def port_url(self, sandbox_id: str, port: int) -> str:
        """Get a URL at which the user can open a server that runs in a sandbox."""
        box = await self._find(sandbox_id)
        return await box.port_url(port)

    @_reporting_errors()
    async def destroy_sandbox(self, sandbox_id: str) -> str:
        """Destroy a sandbox with its files."""
        box = await self._find(sandbox_id)
        await box.destroy()
        self._created.pop(sandbox_id, None)
        return "Destroyed"

    async def close(self) -> None:
        with suppress(VulcanError):
            await asyncio.gather(*(box.destroy() for box in self._created.values()))
        with suppress(VulcanError):
            await asyncio.gather(*(self._client.kill(workload_id) for workload_id in self._interactive))

    async def _find(self, sandbox_id: str) -> AsyncSandbox:
        if sandbox_id in self._created:
            return self._created[sandbox_id]
        return await self._client.sandbox(sandbox_id)

    async def _describe_after_waiting(self, workload_id: str, wait_s: float) -> list[str | Image]:
        try:
            workload = await self._client.wait(workload_id, timeout_s=wait_s)
        except TimeoutError:
            workload = await self._client.get(workload_id)
        return await self._describe_workload(workload)

    async def _describe_workload(self, workload: Workload) -> list[str | Image]:
        """Return a finished workload's outcome and images, or an unfinished one's output so far."""
        if not workload.finished:
            state = {"workload_id": workload.id, "status": workload.status, "stdin": workload.stdin}
            return [_describe_outcome(workload, error="", **state)]
        self._interactive.discard(workload.id)
        artifacts = await self._client.artifacts(workload.id)
        images = await self._fetch_images(workload.id, artifacts)
        outcome = _describe_outcome(workload, workload.error, artifacts=[each.path for each in artifacts])
        return [outcome, *images]

    async def _fetch_images(self, workload_id: str, artifacts: list[Artifact]) -> list[Image]:
        """Return the first few of a workload's artifacts that are images, and small enough to show."""
        showable = [each for each in artifacts if _image_format(each.path) and each.size <= _MAX_FILE_BYTES]
        images = []
        for artifact in showable[:_MAX_IMAGES]:
            data = await self._client.artifact(workload_id, artifact.path)
            images.append(Image(data=data, format=_image_format(artifact.path)))
        return images


class _StrictServer(MCPServer):
    """A server that refuses an argument which a tool does not take. The library would drop it without a word."""

    async def list_tools(self) -> list[Tool]:
        tools = await super().list_tools()
        for tool in tools:
            tool.input_schema = tool.input_schema | {"additionalProperties": False}
        return tools

    async def call_tool(
        self, name: str, arguments: dict[str, Any], context: Context[Any, Any] | None = None
    ) -> CallToolResult | InputRequiredResult:
        for tool in await self.list_tools():
            known = tool.input_schema["properties"]
            if tool.name == name and (unknown := sorted(arguments.keys() - known.keys())):
                raise ToolError(printable(f"{name} takes no {', '.join(unknown)}. It takes {', '.join(known)}."))
        return await super().call_tool(name, arguments, context)


async def serve(url: str) -> None:
    """Serve the tools on stdin and stdout until stdin ends. They call the Vulcan server at `url`."""
    server = _StrictServer(
        "vulcan", instructions=_INSTRUCTIONS, version=metadata.version("vulcan-engine"), log_level="WARNING"
    )
    async with AsyncClient(url) as client:
        tools = Tools(client)
        _add_tools(server, tools)
        try:
            await server.run_stdio_async()
        finally:
            await tools.close()


def _add_tools(server: MCPServer, tools: Tools) -> None:
    """Add each tool with the hints from which an MCP client decides whether to ask its user first."""
    destroys_nothing = ToolAnnotations(destructive_hint=False, open_world_hint=False)
    only_reads = ToolAnnotations(read_only_hint=True, open_world_hint=False)
    add = partial(server.add_tool, structured_output=False)
    add(tools.run_code, annotations=destroys_nothing)
    add(tools.judge, annotations=destroys_nothing)
    add(tools.send_input, annotations=destroys_nothing)
    add(tools.create_sandbox, annotations=destroys_nothing)
    add(tools.port_url, annotations=destroys_nothing)
    add(tools.read_file, annotations=only_reads)
    add(tools.list_files, annotations=only_reads)
    add(tools.exec)
    add(tools.write_file)
    add(tools.destroy_sandbox)


def _describe_outcome(ended: Exec | Workload, error: str, **more_fields: object) -> str:
    """Return how a program or a command ended, as JSON for the model."""
    fields = {"exit_code": ended.exit_code, "stdout": _shorten(ended.stdout), "stderr": _shorten(ended.stderr)}
    if error:
        fields["error"] = error
    return printable_json(msgspec.json.encode(fields | more_fields)).decode()


def _shorten(text: str) -> str:
    """Cut the middle out of a long text. Its end stays, because an error is usually there."""
    excess = len(text) - _MAX_CHARACTERS
    if excess <= 0:
        return text
    half = _MAX_CHARACTERS // 2
    return f"{text[:half]}\n[{excess} characters left out]\n{text[-half:]}"


def _image_format(path: str) -> str | None:
    return _IMAGE_FORMATS.get(PurePosixPath(path).suffix.lower())
