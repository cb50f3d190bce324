"""The methods of a long-lived sandbox, for its commands, files and ports."""

import os
import posixpath
import shlex
import stat
import warnings
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping
from contextlib import aclosing, suppress
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Any, Literal, Self, TypedDict, Unpack

import httpx

from vulcan.client.errors import ApiError, NotFound, Unreachable, VulcanError
from vulcan.client.models import Exec, FileEntry, Output, SandboxInfo
from vulcan.client.modes import Awaited, Blocking, Mode, call, stream
from vulcan.client.transport import (
    LONG_POLL_S,
    Request,
    Resource,
    Transport,
    decode,
    file_pieces,
    input_requests,
    long_polls,
    path_segment,
)

_OCTET_STREAM = "application/octet-stream"
_FULL_STDIN_PAUSE_S = 1
# The sandboxes' routes have their own names for these options.
_FIELD_OF_OPTION = {"isolation": "virtualization", "cpus": "cpu", "ttl_s": "ttl_seconds"}


class SandboxOptions(TypedDict, total=False):
    """The options of a new sandbox. `Client.sandbox` describes each one."""

    isolation: str | None
    image: str | None
    cpus: int | None
    ttl_s: int | None
    hardware_sku: str | None


class ExecOptions(TypedDict, total=False):
    """The options of a command or a program in a sandbox. `Sandbox.exec` describes each one."""

    cwd: str | None
    env: Mapping[str, str]
    timeout_s: float | None


async def find_or_create(
    transport: Transport[Mode], sandbox_id: str | None, options: SandboxOptions
) -> tuple[SandboxInfo, str]:
    """Find the sandbox with this id, or create one if the id is None. Return its description and its URL.

    The URL is on the worker that the broker redirected to, so that no later upload has to be sent twice.
    """
    if sandbox_id is None:
        body = {_FIELD_OF_OPTION.get(name, name): value for name, value in options.items() if value is not None}
        request = Request("POST", "/sandboxes", json=body, is_slow=True)
    else:
        request = Request("GET", f"/sandboxes/{path_segment(sandbox_id)}")
    answer = await transport.fetch(request)
    info = decode(answer.content, SandboxInfo)
    prefix, _, _ = answer.url.path.rpartition("/sandboxes")
    url = answer.url.copy_with(query=None, path=f"{prefix}/sandboxes/{info.sandbox_id}")
    return info, str(url)


class _Sandbox(Resource[Mode]):
    """The part that `Sandbox` and `AsyncSandbox` share."""

    def __init__(self, transport: Transport[Mode], info: SandboxInfo, url: str) -> None:
        super().__init__(transport)
        self.id = info.sandbox_id
        self.info = info
        self.url = url

    @call
    async def exec(self, command: str, *, input: str | None = None, **options: Unpack[ExecOptions]) -> Exec:  # noqa: A002
        """Run a shell line, and wait until it has ended. What it leaves in the background runs on.

        Args:
            command: A line for Bash, or in an OCI image for /bin/sh.
            input: The text on its stdin, of up to 1,048,576 characters. For more, or for bytes, see `send_input`.
            cwd: The directory to run it in. The default is /workspace.
            env: Environment variables to set for it.
            timeout_s: The time after which it is killed. By default there is no limit.

        Returns:
            The ended command, however it ended. See its `ok`, `exit_code`, `stdout` and `stderr`.
        """
        return await self._exec("/exec", {"command": command, "input": input, "wait": True}, options)

    @call
    async def run(self, code: str, runtime: str = "python", **options: Unpack[ExecOptions]) -> Exec:
        """Run a program, and return it when it has ended, however it ended.

        Args:
            code: The program's source.
            runtime: What runs it, such as `python`, `node` or `bash`.
            **options: `cwd`, `env` and `timeout_s`, as for `exec`. Here the default time limit is 30 seconds.

        Raises:
            ApiError: The code does not compile.
        """
        return await self._exec("/exec/code", {"code": code, "runtime": runtime}, options)

    @call
    async def start(
        self,
        command: str,
        *,
        input: str | None = None,  # noqa: A002
        stdin: Literal["open", "closed"] | None = None,
        **options: Unpack[ExecOptions],
    ) -> Exec:
        """Start a shell line, and return at once. It takes the arguments of `exec`.

        Pass the result's `exec_id` to `output`, `wait` or `kill`. With `stdin="open"`, its stdin stays open after
        `input`, for `send_input`.
        """
        return await self._exec("/exec", {"command": command, "input": input, "stdin": stdin}, options)

    @call
    async def send_input(self, exec_id: str, data: str | bytes = b"", *, close: bool = False) -> None:
        """Append to the stdin of a command from `start(stdin="open")`. Like a pipe, this waits while that is full.

        Args:
            exec_id: The command's id.
            data: The bytes to add, or text to add as UTF-8. No newline is added.
            close: Whether to end stdin after the data.

        Raises:
            ApiError: Its stdin is not open, or it has ended (409).
        """
        for request in input_requests(f"{self.url}/exec/{path_segment(exec_id)}/input", data, close=close):
            await self._fetch_once_there_is_room(request)

    @call
    async def kill(self, exec_id: str) -> Exec:
        """Kill a command from `start` with its processes, and return it. One that has ended is returned as it is."""
        request = Request("DELETE", f"{self.url}/exec/{path_segment(exec_id)}", may_repeat=True)
        return await self._transport.json(Exec, request)

    @call
    async def wait(self, exec_id: str, timeout_s: float | None = None) -> Exec:
        """Wait until a command from `start` has ended, and return it with its output.

        Raises:
            TimeoutError: It has not ended after `timeout_s`. It is left running.
        """
        url = f"{self.url}/exec/{path_segment(exec_id)}"
        polls = long_polls(timeout_s)
        while True:
            found = await self._transport.json(Exec, Request("GET", url, query={"wait": next(polls)}))
            if found.status != "running":
                return found

    @stream
    async def output(self, exec_id: str) -> AsyncGenerator[Output, None]:
        """Yield the stdout and stderr of a command as they come, from its first byte until it ends."""
        route = f"/exec/{path_segment(exec_id)}/frames"
        cursor = 0
        while True:
            page = await self._json("GET", route, cursor=cursor, wait=LONG_POLL_S)
            for frame in page["frames"]:
                if frame["type"] != "exit":
                    yield Output(frame["type"], frame["data"].encode())
            if not page["has_more"]:
                return
            cursor = page["next_cursor"]

    @call
    async def write(self, path: str, content: str | bytes) -> None:
        """Create or replace a file, and make its directories too. Text is written as UTF-8."""
        data = content.encode() if isinstance(content, str) else content
        await self._put_file(path, lambda: [data])

    @call
    async def upload(self, local: str | os.PathLike[str], path: str | None = None) -> None:
        """Copy a file of any size into the sandbox, without holding it in memory. An executable one stays so.

        Args:
            local: The file on this machine.
            path: Where to put it. The default is its own name, in /workspace.

        Raises:
            OSError: The local file cannot be read.
            VulcanError: The file has arrived, but the sandbox's `chmod` could not make it executable.
        """
        source = Path(local)
        # A file that cannot be read must fail here, before a request has begun.
        source.open("rb").close()
        target = path or source.name
        await self._put_file(target, partial(file_pieces, source))
        if source.stat().st_mode & stat.S_IXUSR:
            changed = await self._exec_on_file("chmod +x", target)
            if not changed.ok:
                cause = changed.stderr.strip() or changed.message
                raise VulcanError(f"{target} was copied, but could not be made executable: {cause}")

    @call
    async def read(self, path: str) -> bytes:
        """Return the whole content of a file. For a large one, use `download`.

        Raises:
            NotFound: There is no such file.
        """
        answer = await self._transport.fetch(self._read_request(path))
        return answer.content

    @call
    async def download(self, path: str, local: str | os.PathLike[str]) -> None:
        """Copy a file of any size out of the sandbox, without holding it in memory. An executable one stays so.

        Args:
            path: The file in the sandbox.
            local: The file to write on this machine. It is replaced only once all of the content has come.

        Raises:
            NotFound: There is no such file.
            Unreachable: The download broke off.
        """
        incomplete = Path(f"{os.fspath(local)}.{os.urandom(4).hex()}.part")
        try:
            async with (
                self._transport.open(self._read_request(path)) as response,
                aclosing(self._mode.pieces(response)) as pieces,
            ):
                with incomplete.open("wb") as file:
                    async for piece in pieces:
                        file.write(piece)
            if await self._is_executable(path):
                _make_executable(incomplete)
            incomplete.replace(local)
        except httpx.HTTPError as error:
            raise Unreachable(f"the download of {path} broke off: {error}") from None
        finally:
            incomplete.unlink(missing_ok=True)

    @call
    async def files(self, path: str = "", *, recursive: bool = False) -> list[FileEntry]:
        """List a directory, by default /workspace. With `recursive`, list all that is below it."""
        entries: list[FileEntry] = []
        cursor = None
        while True:
            page = await self._json("GET", "/files/list", path=_absolute(path), recursive=recursive, cursor=cursor)
            entries += decode(page["entries"], list[FileEntry])
            cursor = page.get("next_cursor")
            if not cursor:
                return entries

    @call
    async def stat(self, path: str) -> FileEntry | None:
        """Describe the file or directory at a path, or return None if there is none."""
        found = await self._json("GET", "/files/stat", path=_absolute(path))
        return decode(found, FileEntry) if found["exists"] else None

    @call
    async def mkdir(self, path: str) -> None:
        """Make a directory, and any of its parents that are missing."""
        body = {"path": _absolute(path), "recursive": True}
        await self._transport.fetch(Request("POST", f"{self.url}/files/mkdir", json=body))

    @call
    async def remove(self, path: str, *, recursive: bool = False) -> None:
        """Delete a file or an empty directory. With `recursive`, delete a directory with all that it holds."""
        await self._json("DELETE", "/files", path=_absolute(path), recursive=recursive)

    @call
    async def port_url(self, port: int, *, expires_in_s: int | None = None) -> str:
        """Return a URL at which anyone can reach a server in the sandbox, without a credential.

        Args:
            port: The port that the server listens on.
            expires_in_s: How long the URL works. The default is an hour.
        """
        answer = await self._json("GET", f"/ports/{port}/url", expires_in=expires_in_s)
        return str(answer["url"])

    @call
    async def extend(self, ttl_s: int) -> None:
        """Make the sandbox's lease end `ttl_s` seconds from now, and update `info`."""
        answer = await self._json("PATCH", "/lease", ttl_seconds=ttl_s)
        self.info = decode(answer, SandboxInfo)

    @call
    async def destroy(self) -> None:
        """Destroy the sandbox with its files and processes. It is no error if it is already gone."""
        with suppress(NotFound):
            await self._transport.fetch(Request("DELETE", self.url, may_repeat=True))

    async def _json(self, method: str, route: str, **query: Any) -> Any:
        """Call a route below the sandbox's URL, and return the parsed answer."""
        return await self._transport.json(object, Request(method, self.url + route, query=query))

    async def _exec(self, route: str, body: dict[str, Any], options: ExecOptions) -> Exec:
        fields: dict[str, Any] = {name: value for name, value in {**body, **options}.items() if value is not None}
        if "timeout_s" in fields:
            fields["timeout_ms"] = round(fields.pop("timeout_s") * 1000)
        if "cwd" in fields:
            fields["cwd"] = _absolute(fields["cwd"])
        return await self._transport.json(Exec, Request("POST", self.url + route, json=fields, is_slow=True))

    async def _fetch_once_there_is_room(self, request: Request) -> None:
        """Send a request, and repeat it for as long as it gets a 429, which has had no effect."""
        while True:
            try:
                await self._transport.fetch(request)
            except ApiError as error:
                if error.status != HTTPStatus.TOO_MANY_REQUESTS:
                    raise
                await self._mode.sleep(_FULL_STDIN_PAUSE_S)
            else:
                return

    async def _exec_on_file(self, command: str, path: str) -> Exec:
        """Run a command with a file as its last argument. The routes for files know nothing of permissions."""
        return await self._exec("/exec", {"command": f"{command} {shlex.quote(_absolute(path))}", "wait": True}, {})

    async def _is_executable(self, path: str) -> bool:
        """Return whether a file is executable. A sandbox that cannot run a command must still give up its files."""
        try:
            tested = await self._exec_on_file("test -x", path)
        except ApiError as error:
            warnings.warn(f"cannot tell whether {path} is executable: {error}", stacklevel=1)
            return False
        return tested.ok

    async def _put_file(self, path: str, content: Callable[[], Iterable[bytes]]) -> None:
        request = Request(
            "PUT",
            f"{self.url}/files",
            query={"path": _absolute(path)},
            headers={"Content-Type": _OCTET_STREAM},
            content=content,
        )
        await self._transport.fetch(request)

    def _read_request(self, path: str) -> Request:
        return Request("GET", f"{self.url}/files", query={"path": _absolute(path)}, headers={"Accept": _OCTET_STREAM})


class Sandbox(_Sandbox[Blocking]):
    """An isolated machine whose files and processes last between commands. `Client.sandbox` returns one.

    Leaving a `with` block on it destroys it. In every method, a relative path in the sandbox is below /workspace. Once
    the sandbox has ended, every method but `destroy` raises `NotFound`.

    Attributes:
        id: The id that `Client.sandbox` finds it by.
        info: Its description, from when it was created, found or last extended.
        url: Its URL on the worker that runs it.
    """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()


class AsyncSandbox(_Sandbox[Awaited]):
    """The sandbox of an `AsyncClient`. It has the methods of `Sandbox`, for `await` and `async for`."""


def _absolute(path: str) -> str:
    return posixpath.join("/workspace", path)


def _make_executable(path: Path) -> None:
    """Let whoever may read a new file execute it too, which heeds the umask that it was made under."""
    mode = stat.S_IMODE(path.stat().st_mode)
    readable = mode & (stat.S_IRUSR | stat.S_IRGRP | stat.S_IROTH)
    # Each bit for executing is two places below the one for reading.
    path.chmod(mode | readable >> 2)
