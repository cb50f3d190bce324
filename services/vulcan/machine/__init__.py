"""The one interface to an isolated machine, whichever backend started it."""

import asyncio
import errno
import os
import time
from collections.abc import AsyncGenerator, Callable, Mapping
from contextlib import suppress
from typing import Annotated, Literal, Protocol

from msgspec import Meta, Struct
from msgspec.structs import replace

from vulcan.buffering.spool import Payload
from vulcan.guest import layout, wire
from vulcan.machine.files import Files
from vulcan.machine.link import Channel, Done, GuestError, Hex, Link, MachineLost
from vulcan_events.content import Count
from vulcan_events.output import StreamName
from vulcan_events.program import Limits

_KILL_TIMEOUT_S = 3
# A sandbox is worth more patience: its files go with it.
_SHARED_KILL_TIMEOUT_S = 20
_BURST_S = 8
# Output is passed on in pieces of at most this size, since masking one must not take long.
OUTPUT_PIECE_BYTES = 16 << 10
UNLIMITED = 1 << 62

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
    # It is needed at once. Copying the standby's pages ahead would shorten its run by less than the copying takes.
    hurried: bool = False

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
    stdin: Payload = b""
    cwd: str = layout.WORKSPACE
    # Small ones to write first, each as path, mode and content. They save a round trip.
    files: tuple[tuple[str, int, bytes], ...] = ()
    standby: bool = False
    # Whether the standby may stay afterwards, to run the same program again.
    stay: bool = False
    # Whether it runs beside others, and may leave processes behind.
    shared: bool = False


class Usage(Struct, frozen=True, kw_only=True):
    cpu_ms: Count = 0
    peak_bytes: Count = 0
    limits_reached: frozenset[Limit] = frozenset()


class Exit(Usage, frozen=True, kw_only=True):
    # The exit code, or minus the number of the signal.
    status: Annotated[int, Meta(ge=-64, le=255)]
    # Whether there is anything in /workspace/out.
    left_files: bool = False
    # After a shared command that failed: how many processes the machine has killed for want of memory, ever.
    oom_kills: Count = 0
    stays: bool = False


class Confinement(Protocol):
    """What a backend holds a machine with, outside the program's reach."""

    def begin(self) -> None:
        """Usage counts from now."""

    def usage(self) -> Usage | None:
        """None where only the agent measures."""

    def oom_kills(self) -> int: ...

    async def destroy(self) -> None: ...


class _Memory(Struct):
    bytes: Count


class _Listing(Struct):
    files: list[tuple[Hex, Count]]


class Machine:
    def __init__(self, link: Link, confinement: Confinement) -> None:
        self._link = link
        self._confinement = confinement
        self.id = os.urandom(8).hex()
        self.files = Files(link)
        # A command that writes faster, for more than a moment, is made to wait.
        self.output_bytes_per_s = 0
        self.runs = 0
        self._out_of_memory = False
        self._explained_kills = 0

    @property
    def alive(self) -> bool:
        return not self._link.failure

    async def until_lost(self) -> str:
        await self._link.ended.wait()
        return self._link.failure

    async def greet(self) -> None:
        """Wait until the agent is up and has loaded all its code. The caller bounds this."""
        with self._link.open("ping") as channel:
            await channel.result(Done)

    async def prepare(self, spec: MachineSpec, *, self_limiting: bool = True, **for_platform: object) -> None:
        """Have the agent furnish the machine and start the standby. With `self_limiting` it enforces the limits."""
        limits = {"mem_mb": spec.mem_mb, "cpus": spec.cpus, "processes": spec.processes}
        async with self._link.request(
            "prepare",
            argv=spec.standby,
            hurried=spec.hurried,
            env={"GUEST_STANDBY": "1"},
            cwd=layout.WORKSPACE,
            disk_mb=spec.disk_mb,
            limits=limits,
            self_limiting=self_limiting,
            **for_platform,
        ) as channel:
            await channel.result(Done)

    async def exec(
        self, command: Command, on_output: Callable[[StreamName, bytes], None], output_bytes: int, stop: asyncio.Event
    ) -> Exit:
        """Run to the end, or until `stop`. Unless it is shared, every process of the machine ends with the command."""
        if not command.shared:
            self._confinement.begin()
            self.runs += 1
        caught_up_at = 0.0
        request: dict[str, object] = {"argv": command.argv, "env": command.env, "cwd": command.cwd}
        request |= {"standby": command.standby, "stay": command.stay}
        request["files"] = [(path, mode, data.hex()) for path, mode, data in command.files]
        with self._link.open("share" if command.shared else "exec", output_bytes=output_bytes, **request) as channel:
            patience_s = _SHARED_KILL_TIMEOUT_S if command.shared else _KILL_TIMEOUT_S
            helpers = [asyncio.create_task(self._kill_on(stop, channel, patience_s))]
            if len(command.stdin) > wire.WINDOW_BYTES // 2:
                helpers.append(asyncio.create_task(_feed(channel, command.stdin)))
            else:
                await _feed(channel, command.stdin)
            try:
                async for kind, piece in channel.pieces(OUTPUT_PIECE_BYTES):
                    on_output("stderr" if kind == wire.STDERR else "stdout", piece)
                    if self.output_bytes_per_s and not (stop.is_set() or channel.closed):
                        now = time.monotonic()
                        caught_up_at = max(caught_up_at, now - _BURST_S) + len(piece) / self.output_bytes_per_s
                        await asyncio.sleep(caught_up_at - now)
                reported = await channel.result(Exit)
            finally:
                for helper in helpers:
                    helper.cancel()
        if command.shared:
            self._explained_kills = self._confinement.oom_kills() if reported.status else self._explained_kills
            return replace(reported, oom_kills=reported.oom_kills + self._explained_kills)
        measured = self.usage() or reported
        return replace(
            reported,
            cpu_ms=measured.cpu_ms,
            peak_bytes=measured.peak_bytes or reported.peak_bytes,
            limits_reached=measured.limits_reached | reported.limits_reached,
        )

    def terminal(self, command: Command, rows: int, columns: int) -> Channel:
        """A shared command on a terminal. It takes SIGNAL and RESIZE, and its result is an Exit."""
        request = {"argv": command.argv, "env": command.env, "cwd": command.cwd, "terminal": (rows, columns)}
        return self._link.open("share", output_bytes=UNLIMITED, **request)

    def ran_out_of_memory(self) -> bool:
        """Of a machine that has died: whether the host has killed something in it that no command accounts for."""
        self._out_of_memory |= self._confinement.oom_kills() > self._explained_kills
        return self._out_of_memory

    async def signal(self, number: int) -> None:
        """To every process."""
        await self._link.call("signal", Done, number=number)

    async def memory_bytes(self) -> int:
        return (await self._link.call("memory", _Memory)).bytes

    def usage(self) -> Usage | None:
        return self._confinement.usage()

    async def write_file(self, path: str, data: Payload, mode: int = 0o644) -> None:
        async with self._link.request("write", path=path, mode=mode) as channel:
            await channel.write(data)
            channel.signal(wire.EOF)
            await channel.result(Done)

    async def read_file(self, path: str, max_bytes: int) -> bytes:
        return b"".join([piece async for piece in self.file_pieces(path, max_bytes)])

    async def file_pieces(self, path: str, max_bytes: int) -> AsyncGenerator[bytes, None]:
        """Yield a file's content. The time limit on the machine's answer includes the caller's time."""
        size_bytes = 0
        async with self._link.request("read", path=os.fsencode(path).hex()) as channel:
            async for _, piece in channel.pieces():
                size_bytes += len(piece)
                if size_bytes > max_bytes:
                    raise GuestError(os.strerror(errno.EFBIG), errno.EFBIG)
                yield piece
            await channel.result(Done)

    async def list_files(self, directory: str, limit: int) -> list[tuple[str, int]]:
        """The regular files below a directory: relative path and size."""
        listing = await self._link.call("list", _Listing, path=directory, limit=limit)
        return [(os.fsdecode(bytes.fromhex(path)), size) for path, size in listing.files[:limit]]

    def connect(self, port: int) -> Channel:
        """A TCP connection to a port on the machine's loopback. Its `result` raises where none was made."""
        return self._link.open("connect", port=port)

    async def destroy(self) -> None:
        self._link.close("the machine was destroyed")
        await self._confinement.destroy()

    async def _kill_on(self, stop: asyncio.Event, channel: Channel, patience_s: float) -> None:
        await stop.wait()
        channel.signal(wire.KILL)
        await asyncio.sleep(patience_s)
        self._link.close("the machine did not stop its program")


async def _feed(channel: Channel, data: Payload) -> None:
    with suppress(MachineLost):
        await channel.write(data)
        channel.signal(wire.EOF)
