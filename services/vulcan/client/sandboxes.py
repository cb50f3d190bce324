"""A long-lived sandbox: its files, commands and ports."""

import os
from collections.abc import AsyncGenerator, Iterator, Mapping
from contextlib import aclosing, suppress
from functools import partial
from pathlib import Path
from posixpath import join
from typing import Any, Self, TypedDict, Unpack

import httpx

from vulcan.client.calling import WAIT_S, Calling, Calls, Request, decoded, segment
from vulcan.client.errors import NotFound, Unreachable
from vulcan.client.models import Exec, FileEntry, Output, SandboxInfo
from vulcan.client.modes import Awaited, Blocking, Mode, call, stream
from vulcan.client.workloads import waits

_BYTES = "application/octet-stream"
_PIECE_BYTES = 1 << 18


class SandboxOptions(TypedDict, total=False):
    isolation: str | None
    # An environment, or an OCI image.
    image: str | None
    cpus: int | None
    ttl_s: int | None
    hardware_sku: str | None


class ExecOptions(TypedDict, total=False):
    cwd: str | None
    env: Mapping[str, str]
    timeout_s: float | None


async def reach(calling: Calling[Mode], sandbox_id: str | None, options: SandboxOptions) -> tuple[SandboxInfo, str]:
    """Finds or creates one. Its URL is its worker's, so that no upload is sent twice."""
    renamed = {"isolation": "virtualization", "cpus": "cpu", "ttl_s": "ttl_seconds"}
    body = {renamed.get(name, name): value for name, value in options.items() if value is not None}
    finding = (
        Request("POST", "/sandboxes", body, is_slow=True)
        if sandbox_id is None
        else Request("GET", f"/sandboxes/{segment(sandbox_id)}")
    )
    content, url = await calling.fetch(finding)
    info = decoded(content, SandboxInfo)
    return info, str(
        url.copy_with(query=None, path=f"{url.path.rpartition('/sandboxes')[0]}/sandboxes/{info.sandbox_id}")
    )


def _at(path: str) -> dict[str, str]:
    return {"path": join("/workspace", path)}


def _pieces(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(partial(file.read, _PIECE_BYTES), b"")


class _Sandbox(Calls[Mode]):
    """A relative path is below /workspace."""

    def __init__(self, calling: Calling[Mode], info: SandboxInfo, url: str) -> None:
        super().__init__(calling)
        self.id = info.sandbox_id
        self.info = info
        self.url = url

    @call
    async def exec(self, command: str, **options: Unpack[ExecOptions]) -> Exec:
        """Runs a shell line to its end. What it leaves in the background runs on."""
        return await self._exec("/exec", {"command": command, "wait": True}, options)

    @call
    async def run(self, code: str, runtime: str = "python", **options: Unpack[ExecOptions]) -> Exec:
        """Runs a program to its end, for 30 s unless `timeout_s` is given. One that does not compile is an ApiError."""
        return await self._exec("/exec/code", {"code": code, "runtime": runtime}, options)

    @call
    async def start(self, command: str, **options: Unpack[ExecOptions]) -> Exec:
        """Returns at once. See `output` and `wait`."""
        return await self._exec("/exec", {"command": command}, options)

    @call
    async def wait(self, exec_id: str, timeout_s: float | None = None) -> Exec:
        """Raises TimeoutError."""
        asking, url = waits(timeout_s), f"{self.url}/exec/{segment(exec_id)}"
        while (
            found := await self._calling.json(Exec, Request("GET", url, query={"wait": next(asking)}))
        ).status == "running":
            pass
        return found

    @stream
    async def output(self, exec_id: str) -> AsyncGenerator[Output, None]:
        """From its first byte until it ends."""
        page: dict[str, Any] = {"next_cursor": 0, "has_more": True}
        while page["has_more"]:
            page = await self._json("GET", f"/exec/{segment(exec_id)}/frames", cursor=page["next_cursor"], wait=WAIT_S)
            for frame in (each for each in page["frames"] if each["type"] != "exit"):
                yield Output(frame["type"], frame["data"].encode())

    @call
    async def write(self, path: str, content: str | bytes) -> None:
        """Makes its directories too."""
        data = content.encode() if isinstance(content, str) else content
        await self._put(path, lambda: [data])

    @call
    async def upload(self, local: str | os.PathLike[str], path: str | None = None) -> None:
        """Streams a file of any size, by default to its own name."""
        source = Path(local)
        source.open("rb").close()
        await self._put(path or source.name, partial(_pieces, source))

    @call
    async def read(self, path: str) -> bytes:
        return (await self._calling.fetch(self._reading(path)))[0]

    @call
    async def download(self, path: str, local: str | os.PathLike[str]) -> None:
        """Streams a file of any size. `local` is replaced only once all of it has come."""
        partly = Path(f"{os.fspath(local)}.{os.urandom(4).hex()}.part")
        try:
            async with (
                self._calling.open(self._reading(path)) as response,
                aclosing(self._mode.pieces(response)) as pieces,
            ):
                with partly.open("wb") as file:
                    async for piece in pieces:
                        file.write(piece)
            partly.replace(local)
        except httpx.HTTPError as error:
            raise Unreachable(f"the download of {path} broke off: {error}") from None
        finally:
            partly.unlink(missing_ok=True)

    @call
    async def files(self, path: str = "", *, recursive: bool = False) -> list[FileEntry]:
        """What a directory holds."""
        found, cursor = list[FileEntry](), None
        while True:
            page = await self._json("GET", "/files/list", **_at(path), recursive=recursive, cursor=cursor)
            found += decoded(page["entries"], list[FileEntry])
            if not (cursor := page.get("next_cursor")):
                return found

    @call
    async def stat(self, path: str) -> FileEntry | None:
        """None where nothing is."""
        found = await self._json("GET", "/files/stat", **_at(path))
        return decoded(found, FileEntry) if found["exists"] else None

    @call
    async def mkdir(self, path: str) -> None:
        """With its parents."""
        await self._calling.fetch(Request("POST", f"{self.url}/files/mkdir", _at(path) | {"recursive": True}))

    @call
    async def remove(self, path: str, *, recursive: bool = False) -> None:
        await self._json("DELETE", "/files", **_at(path), recursive=recursive)

    @call
    async def port_url(self, port: int, *, expires_in_s: int | None = None) -> str:
        """Where a server inside can be reached without a credential, for an hour by default."""
        return str((await self._json("GET", f"/ports/{port}/url", expires_in=expires_in_s))["url"])

    @call
    async def extend(self, ttl_s: int) -> None:
        """Makes its lease end this long from now."""
        self.info = decoded(await self._json("PATCH", "/lease", ttl_seconds=ttl_s), SandboxInfo)

    @call
    async def destroy(self) -> None:
        """It is no error if it is already gone."""
        with suppress(NotFound):
            await self._calling.fetch(Request("DELETE", self.url, may_repeat=True))

    async def _json(self, method: str, part: str, **query: Any) -> Any:
        return await self._calling.json(object, Request(method, self.url + part, query=query))

    async def _exec(self, part: str, body: dict[str, Any], options: ExecOptions) -> Exec:
        given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
        if "timeout_s" in given:
            given["timeout_ms"] = round(given.pop("timeout_s") * 1000)
        given |= {"cwd": _at(given["cwd"])["path"]} if "cwd" in given else {}
        return await self._calling.json(Exec, Request("POST", self.url + part, body | given, is_slow=True))

    async def _put(self, path: str, content: Any) -> None:
        await self._calling.fetch(
            Request("PUT", f"{self.url}/files", None, _at(path), {"Content-Type": _BYTES}, content)
        )

    def _reading(self, path: str) -> Request:
        return Request("GET", f"{self.url}/files", query=_at(path), headers={"Accept": _BYTES})


class Sandbox(_Sandbox[Blocking]):
    """Leaving its `with` destroys it."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()


class AsyncSandbox(_Sandbox[Awaited]):
    pass
