"""The host's handle on a warm parent, and on the cells that it forks.

A cell is a set of fresh namespaces in a cgroup. It holds a jail's agent, or the runsc or QEMU of a
stronger machine, so every backend has the same outer wall and is ended in the same way.
"""

import asyncio
import os
import signal
import socket
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

import msgspec
from msgspec import Struct

from vulcan.executor.backends.bubblewrap import Confined
from vulcan.executor.node import system
from vulcan.executor.node.host import Host
from vulcan.guest import layout
from vulcan.guest.cgroup import Group
from vulcan.machine import Limit, Machine, Usage
from vulcan.machine.link import Link, MachineLost

LINK, MESSAGES, PASSED = range(3)
_FORK_TIMEOUT_S = 20
_DEATH_TIMEOUT_S = 10


class Monitor(Struct, frozen=True, kw_only=True):
    """A program for a cell to run in place of the agent."""

    argv: Sequence[str]
    # What its descriptors 0, 1, 2 and so on are: LINK, MESSAGES, or PASSED + the index of a passed one.
    descriptors: Sequence[int] = (LINK, MESSAGES, MESSAGES)
    files: Mapping[str, str] = {}
    # One more filter, in hex.
    seccomp: str = ""
    # To pin it to, where there is no cgroup.
    cores: Sequence[int] = ()


class CellSpec(Struct, frozen=True, kw_only=True):
    cpus: int
    mem_mb: int
    tasks: int
    disk_mb: int
    # Paths in the cell, to paths in the store.
    attached: Mapping[str, str] = {}
    monitor: Monitor | None = None
    # What the cell's cgroup says about the program, as opposed to its monitor.
    tells_of: frozenset[Limit] = frozenset({"memory", "cpu", "processes"})


async def _readable(descriptor: int) -> None:
    loop = asyncio.get_running_loop()
    ready = asyncio.Event()
    loop.add_reader(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(descriptor)


async def _answer(control: socket.socket) -> tuple[bytes, list[int]]:
    """Return the warm parent's next answer: why it could not fork, or else the new cell's pidfd."""
    async with asyncio.timeout(_FORK_TIMEOUT_S):
        await _readable(control.fileno())
    answer, pidfds, _, _ = socket.recv_fds(control, 4096, 1)
    return answer, pidfds


class _Cell:
    def __init__(self, spec: CellSpec, group: Group | None) -> None:
        self._spec = spec
        self._group = group
        # Of its first process, whose death ends all the others.
        self.pidfd: int | None = None
        # Read only after a failure. A monitor that floods it stalls itself.
        self.messages: socket.socket | None = None

    def begin(self) -> None:
        if self._group:
            self._group.begin()

    def usage(self) -> Usage | None:
        if self._group is None:
            return None
        cpu_ms, peak_bytes, reached = self._group.usage()
        limits = frozenset(limit for limit in self._spec.tells_of if limit in reached)
        return Usage(cpu_ms=cpu_ms, peak_bytes=0 if self._spec.monitor else peak_bytes, limits_reached=limits)

    def oom_kills(self) -> int:
        return self._group.oom_kills() if self._group else 0

    def last_words(self) -> str:
        with suppress(OSError):
            if self.messages:
                return self.messages.recv(1 << 18, socket.MSG_DONTWAIT)[-1500:].decode(errors="replace").strip()
        return ""

    async def destroy(self) -> None:
        pidfd, self.pidfd = self.pidfd, None
        if self.messages:
            self.messages.close()
        with suppress(TimeoutError), ExitStack() as closing:
            async with asyncio.timeout(_DEATH_TIMEOUT_S):
                if pidfd is not None:
                    closing.callback(os.close, pidfd)
                    with suppress(ProcessLookupError):
                        signal.pidfd_send_signal(pidfd, signal.SIGKILL)
                    await _readable(pidfd)
                while self._group and not self._group.remove():  # noqa: ASYNC110
                    await asyncio.sleep(0.01)


class Zygote:
    """Started on first use, and again after it has died."""

    def __init__(
        self,
        host: Host,
        mounts: Mapping[str, Path] | None = None,
        *,
        devices: Sequence[Path] = (),
        wasm: bool = False,
        seccomp: bool = True,
    ) -> None:
        self._host = host
        self._mounts = {layout.STORE: host.store.root, **(mounts or {})}
        self._devices = devices
        self._options = {"platform": "jail", "wasm": wasm, "seccomp": seccomp}
        self._running: tuple[Confined, socket.socket] | None = None
        self._turn = asyncio.Lock()
        # Waits for the answer to a request whose caller was cancelled, and ends the cell that it brings.
        self._abandoned: asyncio.Task[None] | None = None

    @asynccontextmanager
    async def starting(self, spec: CellSpec, passed: Sequence[int] = ()) -> AsyncIterator[Machine]:
        """A machine for the caller to get ready. It is destroyed if that fails."""
        group = self._host.cgroups.new_group() if self._host.cgroups else None
        cell = _Cell(spec, group)
        ours, theirs = socket.socketpair()
        machine = Machine(await Link.over(ours), cell)
        try:
            with theirs, ExitStack() as closing:
                if group:
                    group.create(spec.cpus, spec.mem_mb << 20, spec.tasks)
                cgroups = group.open_join_files(closing) if group else []
                descriptors = [*cgroups, theirs.fileno()]
                if spec.monitor:
                    cell.messages, speaker = socket.socketpair()
                    descriptors += [closing.enter_context(speaker).fileno(), *passed]
                request = {"cgroups": len(cgroups), "disk_mb": spec.disk_mb, "attached": spec.attached}
                async with self._turn:
                    cell.pidfd = await self._fork(request | {"monitor": spec.monitor}, descriptors)
            yield machine
        except BaseException as error:
            words = cell.last_words()
            await machine.destroy()
            if isinstance(error, OSError | MachineLost):
                cause = str(error) or "it took too long"
                if words:
                    cause += f": {words}"
                raise MachineLost(f"cannot start a machine: {cause}") from error
            raise

    async def stop(self) -> str:
        """End the warm parent, and return its last words."""
        if self._abandoned and self._abandoned.cancel():
            await asyncio.wait([self._abandoned])
        return await self._stop_parent()

    async def _stop_parent(self) -> str:
        running, self._running = self._running, None
        if running is None:
            return ""
        running[1].close()
        return await running[0].stop()

    async def _fork(self, request: Mapping[str, object], descriptors: list[int]) -> int:
        # The answer to an earlier request must not be taken for this one's.
        if self._abandoned and not self._abandoned.done():
            await asyncio.wait([self._abandoned])
        if self._running and self._running[0].process.returncode is not None:
            await self._stop_parent()
        self._running = self._running or await self._start()
        control = self._running[1]
        try:
            socket.send_fds(control, [msgspec.json.encode(request)], descriptors)
            answer, pidfds = await _answer(control)
        except asyncio.CancelledError:
            self._abandoned = asyncio.create_task(self._end_unwanted_cell(control))
            raise
        except OSError:
            answer, pidfds = b"", []
        if not pidfds:
            raise MachineLost(answer.decode() or await self._stop_parent() or "the jail's warm parent died")
        os.set_inheritable(pidfds[0], False)
        return pidfds[0]

    async def _end_unwanted_cell(self, control: socket.socket) -> None:
        try:
            _, pidfds = await _answer(control)
        except OSError:
            await self._stop_parent()
            return
        for pidfd in pidfds:
            with suppress(ProcessLookupError):
                signal.pidfd_send_signal(pidfd, signal.SIGKILL)
            os.close(pidfd)

    async def _start(self) -> tuple[Confined, socket.socket]:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        root = self._host.system
        with theirs, ExitStack() as undo:
            undo.enter_context(ours)
            confined = await Confined.start(
                self._host.bwrap.path,
                [("/", root.root), *root.mounts(self._mounts)],
                self._devices,
                system.AGENT,
                root.agent_environment(control=theirs.fileno(), **self._options),
                [theirs.fileno()],
            )
            undo.pop_all()
        return confined, ours
