"""Vulcan as tools for an AI agent, by the Model Context Protocol."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from importlib import metadata
from pathlib import PurePosixPath
from typing import Any, Literal

import msgspec
from mcp.server.mcpserver import Image, MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import ToolAnnotations

from vulcan import AsyncClient, AsyncSandbox, Exec, VulcanError, Workload
from vulcan.text.escaping import printable, printable_json, printable_message

_MAX_CHARACTERS = 20_000
_MAX_FILE_BYTES, _MAX_IMAGES, _MAX_ENTRIES = 4 << 20, 4, 500
_IMAGES = {".png": "png", ".jpg": "jpeg", ".jpeg": "jpeg", ".gif": "gif", ".webp": "webp"}
_INSTRUCTIONS = """Runs code in isolated machines that have no network. Use run_code for one program. For work in \
several steps, create a sandbox: its files and background processes last until it is destroyed."""
_READS = ToolAnnotations(read_only_hint=True, open_world_hint=False)
_CONFINED = ToolAnnotations(destructive_hint=False, open_world_hint=False)


def _clipped(text: str) -> str:
    """A model's context is small, and an error is usually at the end."""
    if (excess := len(text) - _MAX_CHARACTERS) <= 0:
        return text
    return f"{text[: _MAX_CHARACTERS // 2]}\n[{excess} characters left out]\n{text[-_MAX_CHARACTERS // 2 :]}"


def _outcome(ran: Exec | Workload, error: str, **more: object) -> str:
    shown = {"exit_code": ran.exit_code, "stdout": _clipped(ran.stdout), "stderr": _clipped(ran.stderr)}
    if error:
        shown["error"] = error
    return printable_json(msgspec.json.encode(shown | more)).decode()


@asynccontextmanager
async def _told() -> AsyncIterator[None]:
    """The model gets the server's message. Of any other exception it would get nothing."""
    try:
        yield
    except VulcanError as error:
        raise ToolError(printable_message(str(error))) from None


class Tools:
    def __init__(self, client: AsyncClient) -> None:
        self._client = client
        self._made: dict[str, AsyncSandbox] = {}

    @_told()
    async def run_code(
        self,
        code: str,
        runtime: Literal["python", "node", "bash", "go"] = "python",
        stdin: str | None = None,
        files: dict[str, str] | None = None,
        environment: str | None = None,
        timeout_s: int | None = None,
    ) -> Any:
        """Run a program in a fresh machine. Images that it saves in out/ are returned.

        `files` are put in its directory, and `environment` names a set of installed packages.
        """
        client = self._client
        ran = await client.run(
            code, runtime, input=stdin, files=files or {}, environment=environment, timeout_s=timeout_s
        )
        artifacts = await client.artifacts(ran.id)
        images = [each for each in artifacts if _format(each.path) and each.size <= _MAX_FILE_BYTES][:_MAX_IMAGES]
        shown = [Image(data=await client.artifact(ran.id, each.path), format=_format(each.path)) for each in images]
        return [_outcome(ran, ran.error, artifacts=[each.path for each in artifacts]), *shown]

    @_told()
    async def create_sandbox(self, image: str | None = None, ttl_s: int | None = None) -> str:
        """Create a sandbox, and return its id. It lasts for `ttl_s`, by default half an hour."""
        box = await self._client.sandbox(image=image, ttl_s=ttl_s)
        self._made[box.id] = box
        return box.id

    @_told()
    async def exec(self, sandbox_id: str, command: str, cwd: str | None = None, timeout_s: float = 60) -> str:
        """Run a Bash line in a sandbox, in /workspace by default. End it with & to leave a server running."""
        ran = await (await self._box(sandbox_id)).exec(command, cwd=cwd, timeout_s=timeout_s)
        return _outcome(ran, ran.message if ran.reason else "")

    @_told()
    async def write_file(self, sandbox_id: str, path: str, content: str) -> str:
        """Write a text file in a sandbox. A relative path is below /workspace."""
        await (await self._box(sandbox_id)).write(path, content)
        return f"Wrote {printable(path)}"

    @_told()
    async def read_file(self, sandbox_id: str, path: str) -> Any:
        """Read a text file or an image from a sandbox."""
        box = await self._box(sandbox_id)
        if (found := await box.stat(path)) and found.size > _MAX_FILE_BYTES:
            raise ToolError(f"{printable(path)} has {found.size} bytes; read a part of it with exec")
        data = await box.read(path)
        return Image(data=data, format=_format(path)) if _format(path) else _clipped(data.decode(errors="replace"))

    @_told()
    async def list_files(self, sandbox_id: str, path: str = "") -> str:
        """List a directory of a sandbox."""
        entries = await (await self._box(sandbox_id)).files(path)
        lines = [f"{each.type} {each.size} {printable(each.path)}" for each in entries[:_MAX_ENTRIES]]
        if len(entries) > _MAX_ENTRIES:
            lines.append(f"[{len(entries) - _MAX_ENTRIES} more]")
        return "\n".join(lines) or "It is empty."

    @_told()
    async def port_url(self, sandbox_id: str, port: int) -> str:
        """Get a URL at which the user can open a server that runs in a sandbox."""
        return await (await self._box(sandbox_id)).port_url(port)

    @_told()
    async def destroy_sandbox(self, sandbox_id: str) -> str:
        """Destroy a sandbox with its files."""
        await (await self._box(sandbox_id)).destroy()
        self._made.pop(sandbox_id, None)
        return "Destroyed"

    async def close(self) -> None:
        with suppress(VulcanError):
            await asyncio.gather(*(each.destroy() for each in self._made.values()))

    async def _box(self, sandbox_id: str) -> AsyncSandbox:
        return self._made.get(sandbox_id) or await self._client.sandbox(sandbox_id)


def _format(path: str) -> str | None:
    return _IMAGES.get(PurePosixPath(path).suffix.lower())


async def serve(url: str) -> None:
    server = MCPServer(
        "vulcan", instructions=_INSTRUCTIONS, version=metadata.version("vulcan-engine"), log_level="WARNING"
    )
    async with AsyncClient(url) as client:
        tools = Tools(client)
        for hints, names in (
            (_CONFINED, "run_code create_sandbox port_url"),
            (_READS, "read_file list_files"),
            (None, "exec write_file destroy_sandbox"),
        ):
            for name in names.split():
                server.add_tool(getattr(tools, name), annotations=hints, structured_output=False)
        try:
            await server.run_stdio_async()
        finally:
            await tools.close()
