"""The one interface to an isolated machine, whichever backend started it."""

import asyncio
import errno
import os
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Annotated, Literal, Protocol

from msgspec import Meta, Struct
from msgspec.structs import replace

from vulcan.executor.guest import layout, wire
from vulcan.executor.link import Channel, GuestError, Link, MachineLost
from vulcan_events.content import Count
from vulcan_events.output import StreamName
from vulcan_events.program import Limits

# Long, because many emulated guests may be starting Node at once.
_ANSWER_TIMEOUT_S = 90
_KILL_TIMEOUT_S = 3

Limit = Literal["time", "memory", "cpu", "processes", "disk", "output", "artifacts"]


class MachineSpec(Struct, frozen=True, kw_only=True):
    """All that is fixed when a machine starts. Machines of equal specs are interchangeable."""

    cpus: int
    mem_mb: int
    processes: int
    disk_mb: int
    # A command that is started with the machine and waits for its arguments.
    standby: tuple[str, ...] = ()
    # Directories of the store that the machine gets, read-only. An image becomes its root.
    environment: str = ""
    go_cache: str = ""
    image: str = ""
    image_user: str = ""

    @classmethod
    def within(cls, limits: Limits) -> "MachineSpec":
        return cls(cpus=limits.cpus, mem_mb=limits.mem_mb, processes=limits.processes, disk_mb=limits.disk_mb)

    def attached(self) -> dict[str, str]:
        places = {layout.ENVIRONMENT: self.environment, layout.GO_CACHE: self.go_cache, layout.IMAGE: self.image}
        return {inside: stored for inside, stored in places.items() if stored}


class Command(Struct, frozen=True, kw_only=True):
    # For a standby: the arguments to add.
    argv: tuple[str, ...]
    env: Mapping[str, str] = {}
    stdin: bytes = b""
    cwd: str = layout.WORKSPACE
    standby: bool = False


class Usage(Struct, frozen=True, kw_only=True):
    cpu_ms: Count = 0
    peak_bytes: Count = 0
    limits_reached: frozenset[Limit] = frozenset()


class Exit(Usage, frozen=True, kw_only=True):
    # The exit code, or minus the number of the signal.
    status: Annotated[int, Meta(ge=-64, le=255)]
    # Whether there is anything in /workspace/out.
    left_files: bool = False


class Confinement(Protocol):
    """What a backend holds a machine with, outside the program's reach."""

    def begin(self) -> None:
        """Usage counts from now."""

    def usage(self) -> Usage | None:
        """None where only the agent measures."""

    async def destroy(self) -> None: ...


class _Done(Struct):
    pass


class _Listing(Struct):
    files: list[tuple[Annotated[str, Meta(pattern=r"^([0-9a-f]{2})+$")], Count]]


class Machine:
    def __init__(self, link: Link, confinement: Confinement) -> None:
        self._link = link
        self._confinement = confinement

    @property
    def alive(self) -> bool:
        return not self._link.failure

    async def greet(self) -> None:
        """Wait until the agent is up and has loaded all its code. The caller bounds this."""
        with self._link.open("ping") as channel:
            await channel.result(_Done)

    async def prepare(self, spec: MachineSpec, *, self_limiting: bool = True, **for_platform: object) -> None:
        """Have the agent furnish the machine and start the standby. With `self_limiting` it enforces the limits."""
        limits = {"mem_mb": spec.mem_mb, "cpus": spec.cpus, "processes": spec.processes}
        async with self._request(
            "prepare",
            argv=spec.standby,
            env={"GUEST_STANDBY": "1"},
            cwd=layout.WORKSPACE,
            disk_mb=spec.disk_mb,
            limits=limits,
            self_limiting=self_limiting,
            **for_platform,
        ) as channel:
            await channel.result(_Done)

    async def exec(
        self, command: Command, on_output: Callable[[StreamName, bytes], None], output_bytes: int, stop: asyncio.Event
    ) -> Exit:
        """Run to the end, or until `stop`. Every process of the machine ends with the command."""
        self._confinement.begin()
        request = {"argv": command.argv, "env": command.env, "cwd": command.cwd, "standby": command.standby}
        with self._link.open("exec", output_bytes=output_bytes, **request) as channel:
            helpers = [
                asyncio.create_task(_feed(channel, command.stdin)),
                asyncio.create_task(self._kill_on(stop, channel)),
            ]
            try:
                async for kind, piece in channel.pieces():
                    on_output("stderr" if kind == wire.STDERR else "stdout", piece)
                reported = await channel.result(Exit)
            finally:
                for helper in helpers:
                    helper.cancel()
        measured = self.usage() or reported
        return replace(
            reported,
            cpu_ms=measured.cpu_ms,
            peak_bytes=measured.peak_bytes or reported.peak_bytes,
            limits_reached=measured.limits_reached | reported.limits_reached,
        )

    def usage(self) -> Usage | None:
        return self._confinement.usage()

    async def write_file(self, path: str, data: bytes, mode: int = 0o644) -> None:
        async with self._request("write", path=path, mode=mode) as channel:
            await channel.write(data)
            channel.signal(wire.EOF)
            await channel.result(_Done)

    async def read_file(self, path: str, max_bytes: int) -> bytes:
        content = bytearray()
        # Hex, because a file's name need not be text.
        async with self._request("read", path=os.fsencode(path).hex()) as channel:
            async for _, piece in channel.pieces():
                content += piece
                if len(content) > max_bytes:
                    raise GuestError(os.strerror(errno.EFBIG), errno.EFBIG)
            await channel.result(_Done)
        return bytes(content)

    async def list_files(self, directory: str, limit: int) -> list[tuple[str, int]]:
        """The regular files below a directory: relative path and size."""
        async with self._request("list", path=directory, limit=limit) as channel:
            listing = await channel.result(_Listing)
        return [(os.fsdecode(bytes.fromhex(path)), size) for path, size in listing.files[:limit]]

    def connect(self, port: int) -> Channel:
        """A TCP connection to a port on the machine's loopback. Its `result` raises where none was made."""
        return self._link.open("connect", port=port)

    async def destroy(self) -> None:
        self._link.close("the machine was destroyed")
        await self._confinement.destroy()

    @asynccontextmanager
    async def _request(self, op: str, **request: object) -> AsyncIterator[Channel]:
        try:
            with self._link.open(op, **request) as channel:
                async with asyncio.timeout(_ANSWER_TIMEOUT_S):
                    yield channel
        except TimeoutError:
            raise MachineLost(f"the machine did not answer within {_ANSWER_TIMEOUT_S} s") from None

    async def _kill_on(self, stop: asyncio.Event, channel: Channel) -> None:
        await stop.wait()
        channel.signal(wire.KILL)
        await asyncio.sleep(_KILL_TIMEOUT_S)
        self._link.close("the machine did not stop its program")


async def _feed(channel: Channel, data: bytes) -> None:
    with suppress(MachineLost):
        await channel.write(data)
        channel.signal(wire.EOF)
