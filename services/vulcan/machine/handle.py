"""The host's handle on one running machine."""

import asyncio
import errno
import os
import time
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing, suppress
from typing import Protocol

from msgspec import Struct
from msgspec.structs import replace

from vulcan.buffering.spool import Payload
from vulcan.guest import layout, wire
from vulcan.machine.commands import Activity, Command, Exit, LiveStdin, Usage
from vulcan.machine.files import Files
from vulcan.machine.link import Channel, Done, GuestError, Hex, Link, MachineLost
from vulcan.machine.spec import MachineSpec
from vulcan.tasks import first_of
from vulcan_events.content import Count
from vulcan_events.output import StreamName

# Output is passed on in pieces of at most this size, since masking one must not take long.
OUTPUT_PIECE_BYTES = 16 << 10
# No command can reach this limit on its output.
UNLIMITED = 1 << 62

# A machine that has not stopped its command this long after being told to is given up.
_KILL_TIMEOUT_S = 3
# A sandbox is worth more patience, because its files go with it.
_SHARED_KILL_TIMEOUT_S = 20
# A command may write this many seconds' worth of its rate of output at once.
_BURST_S = 8
# Input up to this size fits in a new channel's window, so sending it never waits and needs no task.
_SMALL_INPUT_BYTES = wire.WINDOW_BYTES // 2

OnOutput = Callable[[StreamName, bytes], None]


class Confinement(Protocol):
    """The backend's hold on a machine from outside, where the program cannot reach it."""

    def begin(self) -> None:
        """Count usage from now on."""

    def usage(self) -> Usage | None:
        """Return what has been used since `begin`, or None if only the agent can measure that."""

    async def activity(self) -> Activity:
        """Return what the machine is doing now."""

    async def total_cpu_ms(self) -> int:
        """Return only the CPU time of `activity`, which may cost less."""

    def oom_kills(self) -> int:
        """Return how many of the machine's processes the host has killed for want of memory."""

    async def destroy(self) -> None:
        """End every process of the machine, and free its resources."""


class _MemoryUse(Struct):
    bytes: Count


class _FileSizes(Struct):
    files: list[tuple[Hex, Count]]


class Machine:
    """An isolated machine with an agent in it.

    An operation raises GuestError if it fails inside the machine, and MachineLost if the machine itself fails.
    """

    def __init__(self, link: Link, confinement: Confinement) -> None:
        self._link = link
        self._confinement = confinement
        self.id = os.urandom(8).hex()
        self.files = Files(link)
        # A command that writes faster than this for more than a moment is made to wait. 0 means no limit.
        self.output_bytes_per_s = 0
        # This counts the commands that have had the machine to themselves.
        self.runs = 0
        self._out_of_memory = False
        # So many of the host's kills for want of memory have been reported with the end of a command.
        self._explained_kills = 0

    @property
    def alive(self) -> bool:
        return not self._link.failure

    async def until_lost(self) -> str:
        """Wait until the machine has ended, and return the reason."""
        await self._link.ended.wait()
        return self._link.failure

    async def greet(self) -> None:
        """Wait until the agent is up and has loaded all its code. The caller must set a time limit."""
        with self._link.open("ping") as channel:
            await channel.result(Done)

    async def prepare(self, spec: MachineSpec, *, watched: Sequence[str] = (), **for_platform: object) -> None:
        """Have the agent set up the machine and start the standby.

        `watched` names the limits that no cgroup enforces, so that the agent must. Any other keyword is passed on to
        the machine's class in `guest/platforms.py`.
        """
        await self._link.call(
            "prepare",
            Done,
            argv=spec.standby,
            hurried=spec.hurried,
            env={"GUEST_STANDBY": "1"},
            cwd=layout.WORKSPACE,
            disk_mb=spec.disk_mb,
            limits={"mem_mb": spec.mem_mb, "cpus": spec.cpus, "processes": spec.processes},
            watched=watched,
            has_deep_stack=spec.has_deep_stack,
            **for_platform,
        )

    async def exec(self, command: Command, on_output: OnOutput, output_bytes: int, stop: asyncio.Event) -> Exit:
        """Run a command to its end, or kill it when `stop` is set.

        The agent sends at most `output_bytes` of each stream. Unless the command is shared, every process of the
        machine ends with it.
        """
        if command.shared:
            with self._open_command("share", command, output_bytes) as channel:
                reported = await self._attend(channel, command, on_output, stop, _SHARED_KILL_TIMEOUT_S)
            return self._with_hosts_kills(reported)
        self._confinement.begin()
        self.runs += 1
        with self._open_command("exec", command, output_bytes) as channel:
            reported = await self._attend(channel, command, on_output, stop, _KILL_TIMEOUT_S)
        return self._with_hosts_measurements(reported)

    def terminal(self, command: Command, rows: int, columns: int) -> Channel:
        """Start a shared command on a terminal. Its channel also takes SIGNAL and RESIZE, and its result is an Exit."""
        return self._link.open(
            "share",
            output_bytes=UNLIMITED,
            argv=command.argv,
            env=command.env,
            cwd=command.cwd,
            terminal=(rows, columns),
        )

    def ran_out_of_memory(self) -> bool:
        """Return whether a machine that has died did so for want of memory.

        That is so if the host has killed something in it that no command's end accounts for. The answer is remembered,
        since the count goes with the machine's cgroup.
        """
        if self._confinement.oom_kills() > self._explained_kills:
            self._out_of_memory = True
        return self._out_of_memory

    async def signal(self, number: int) -> None:
        """Send a signal to every process of the machine except the agent."""
        await self._link.call("signal", Done, number=number)

    async def memory_bytes(self) -> int:
        """Return the resident memory of all the machine's processes except the agent."""
        used = await self._link.call("memory", _MemoryUse)
        return used.bytes

    def usage(self) -> Usage | None:
        """Return what the host has measured of the latest command, or None if only the agent can measure."""
        return self._confinement.usage()

    async def activity(self) -> Activity:
        """Return what the machine is doing now, as the host sees it."""
        return await self._confinement.activity()

    async def total_cpu_ms(self) -> int:
        """Return the CPU time that the machine has had since its start, as the host has counted it."""
        return await self._confinement.total_cpu_ms()

    async def write_file(self, path: str, data: Payload, mode: int = 0o644) -> None:
        async with self._link.request("write", path=path, mode=mode) as channel:
            await channel.write(data)
            channel.signal(wire.EOF)
            await channel.result(Done)

    async def read_file(self, path: str, max_bytes: int) -> bytes:
        return b"".join([piece async for piece in self.file_pieces(path, max_bytes)])

    async def file_pieces(self, path: str, max_bytes: int) -> AsyncGenerator[bytes, None]:
        """Yield a file's content, and raise GuestError if there is more than `max_bytes` of it.

        The time that the caller takes between pieces counts against the time limit on the machine's answer.
        """
        size_bytes = 0
        async with self._link.request("read", path=os.fsencode(path).hex()) as channel:
            async for _, piece in channel.pieces():
                size_bytes += len(piece)
                if size_bytes > max_bytes:
                    raise GuestError(os.strerror(errno.EFBIG), errno.EFBIG)
                yield piece
            await channel.result(Done)

    async def list_files(self, directory: str, limit: int) -> list[tuple[str, int]]:
        """Return the relative path and the size of up to `limit` regular files below a directory."""
        listing = await self._link.call("list", _FileSizes, path=directory, limit=limit)
        return [(os.fsdecode(bytes.fromhex(path)), size) for path, size in listing.files[:limit]]

    def connect(self, port: int) -> Channel:
        """Open a TCP connection to a port on the machine's loopback. If that fails, the channel's `result` raises."""
        return self._link.open("connect", port=port)

    async def destroy(self) -> None:
        self._link.close("the machine was destroyed")
        await self._confinement.destroy()

    def _open_command(self, operation: str, command: Command, output_bytes: int) -> Channel:
        return self._link.open(
            operation,
            output_bytes=output_bytes,
            argv=command.argv,
            env=command.env,
            cwd=command.cwd,
            standby=command.standby,
            stay=command.stay,
            stdin_file=command.stdin_file,
            files=[(path, mode, content.hex()) for path, mode, content in command.files],
        )

    async def _attend(
        self, channel: Channel, command: Command, on_output: OnOutput, stop: asyncio.Event, kill_timeout_s: float
    ) -> Exit:
        """Give a running command its input and pass on its output, and return its end as the agent reports it."""
        tasks = [asyncio.create_task(self._kill_when_stopped(channel, stop, kill_timeout_s))]
        try:
            if command.live_stdin:
                sending = _send_live_input(channel, command.stdin, command.live_stdin)
                await first_of(self._pass_on_output(channel, on_output, stop), sending)
            else:
                if len(command.stdin) > _SMALL_INPUT_BYTES:
                    tasks.append(asyncio.create_task(_send_input(channel, command.stdin)))
                else:
                    await _send_input(channel, command.stdin)
                await self._pass_on_output(channel, on_output, stop)
            return await channel.result(Exit)
        finally:
            for task in tasks:
                task.cancel()

    async def _pass_on_output(self, channel: Channel, on_output: OnOutput, stop: asyncio.Event) -> None:
        # At the permitted rate, all the output so far would have been written by this time.
        caught_up_at = 0.0
        async for kind, piece in channel.pieces(OUTPUT_PIECE_BYTES):
            stream: StreamName = "stderr" if kind == wire.STDERR else "stdout"
            on_output(stream, piece)
            if self.output_bytes_per_s and not stop.is_set() and not channel.closed:
                now = time.monotonic()
                caught_up_at = max(caught_up_at, now - _BURST_S) + len(piece) / self.output_bytes_per_s
                await asyncio.sleep(caught_up_at - now)

    async def _kill_when_stopped(self, channel: Channel, stop: asyncio.Event, timeout_s: float) -> None:
        await stop.wait()
        channel.signal(wire.KILL)
        await asyncio.sleep(timeout_s)
        self._link.close("the machine did not stop its program")

    def _with_hosts_kills(self, reported: Exit) -> Exit:
        """Add the host's kills for want of memory to those that the agent has reported."""
        if reported.status != 0:
            self._explained_kills = self._confinement.oom_kills()
        return replace(reported, oom_kills=reported.oom_kills + self._explained_kills)

    def _with_hosts_measurements(self, reported: Exit) -> Exit:
        """Replace the agent's figures with the host's own, where the host has any."""
        measured = self.usage()
        if measured is None:
            return reported
        return replace(
            reported,
            cpu_ms=measured.cpu_ms,
            peak_bytes=measured.peak_bytes or reported.peak_bytes,
            limits_reached=measured.limits_reached | reported.limits_reached,
        )


async def _send_live_input(channel: Channel, first: Payload, rest: LiveStdin) -> None:
    """Send input as it comes, until this is cancelled. It ends by itself only with an error from `rest`.

    Such an error must end the command, which would otherwise wait for input that never comes.
    """
    # If the machine is lost, the reader of the output reports it.
    with suppress(MachineLost):
        await channel.write(first)
        async with aclosing(rest):
            async for data in rest:
                await channel.write(data)
        channel.signal(wire.EOF)
    await asyncio.Event().wait()


async def _send_input(channel: Channel, data: Payload) -> None:
    # If the machine is lost, the reader of the output reports it.
    with suppress(MachineLost):
        await channel.write(data)
        channel.signal(wire.EOF)
