"""The host's handle on a warm parent, and on the machines that it forks."""

import asyncio
import os
import signal
import socket
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

import msgspec

from vulcan.executor import system
from vulcan.executor.backends.bubblewrap import Confined
from vulcan.executor.cgroups import Group
from vulcan.executor.guest import layout
from vulcan.executor.host import Host
from vulcan.executor.link import Link, MachineLost
from vulcan.executor.machine import Machine, MachineSpec, Usage
from vulcan_events.program import ENTRY_FILES

_FORK_TIMEOUT_S = 20
_DEATH_TIMEOUT_S = 10


async def _readable(descriptor: int) -> None:
    loop = asyncio.get_running_loop()
    ready = asyncio.Event()
    loop.add_reader(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(descriptor)


class _Cell:
    """A machine's first process, whose death ends all the others, and its cgroup."""

    def __init__(self, group: Group | None) -> None:
        self._group = group
        self.pidfd: int | None = None

    def begin(self) -> None:
        if self._group:
            self._group.begin()

    def usage(self) -> Usage | None:
        return self._group.usage() if self._group else None

    async def destroy(self) -> None:
        pidfd, self.pidfd = self.pidfd, None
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

    def __init__(self, host: Host, bwrap: Path, mounts: Mapping[str, Path], *, wasm: bool) -> None:
        self._host = host
        self._bwrap = bwrap
        self._mounts = mounts
        self._wasm = wasm
        self._running: tuple[Confined, socket.socket] | None = None
        self._turn = asyncio.Lock()

    async def fork(self, spec: MachineSpec) -> Machine:
        group = self._host.cgroups.new_group() if self._host.cgroups else None
        cell = _Cell(group)
        ours, theirs = socket.socketpair()
        machine = Machine(await Link.over(ours), cell)
        try:
            with theirs, ExitStack() as closing:
                if group:
                    # One more task, for the agent.
                    group.create(spec.cpus, spec.mem_mb << 20, spec.processes + 1)
                descriptors = [theirs.fileno(), *(group.entrances(closing) if group else ())]
                async with self._turn:
                    cell.pidfd = await self._request(spec, descriptors)
            await machine.prepare(spec, self_limiting=group is None)
        except BaseException as error:
            await machine.destroy()
            if isinstance(error, OSError):
                raise MachineLost(f"cannot start a machine: {error}") from error
            raise
        return machine

    async def stop(self) -> str:
        running, self._running = self._running, None
        if running is None:
            return ""
        running[1].close()
        return await running[0].stop()

    async def _request(self, spec: MachineSpec, descriptors: list[int]) -> int:
        if self._running and self._running[0].process.returncode is not None:
            await self.stop()
        self._running = self._running or await self._start()
        control = self._running[1]
        try:
            socket.send_fds(control, [msgspec.json.encode({"disk_mb": spec.disk_mb})], descriptors)
            async with asyncio.timeout(_FORK_TIMEOUT_S):
                await _readable(control.fileno())
            answer, pidfds, _, _ = socket.recv_fds(control, 4096, 1)
        except asyncio.CancelledError:
            # Its answer must not be taken for the next request's.
            control.settimeout(_FORK_TIMEOUT_S)
            with suppress(OSError):
                for pidfd in socket.recv_fds(control, 4096, 1)[1]:
                    os.close(pidfd)
            raise
        except OSError:
            answer, pidfds = b"", []
        if not pidfds:
            raise MachineLost(answer.decode() or await self.stop() or "the jail's warm parent died")
        os.set_inheritable(pidfds[0], False)
        return pidfds[0]

    async def _start(self) -> tuple[Confined, socket.socket]:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        boot = msgspec.json.encode({"control": theirs.fileno(), "wasm": self._wasm}).decode()
        root = self._host.system
        with theirs, ExitStack() as undo:
            undo.enter_context(ours)
            confined = await Confined.start(
                self._bwrap,
                [("/", root.root), *root.mounts(self._mounts)],
                [system.PYTHON, ENTRY_FILES["python"]],
                root.env | {"PYTHONPATH": layout.HOME, "GUEST_BOOT": boot},
                [theirs.fileno()],
            )
            undo.pop_all()
        return confined, ours
