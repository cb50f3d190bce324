"""The host's handle on a warm parent, which forks a cell for each machine.

The warm parent is `guest/warm_parent.py`, running under bubblewrap. To start a machine, the host makes a cgroup and a
socket pair for the link, and sends the parent a request with their descriptors. The parent answers with a pidfd of the
new cell's first process, or with the reason why it could not fork. Answers do not name their requests, so only one
request is under way at a time.
"""

import asyncio
import os
import socket
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec

from vulcan.executor.backends.cell import Cell, CellSpec, kill, until_readable
from vulcan.executor.node import bubblewrap, system
from vulcan.executor.node.bubblewrap import Confined
from vulcan.executor.node.host import Host
from vulcan.guest import layout
from vulcan.machine import Machine, MachineLost
from vulcan.machine.link import Link

_FORK_TIMEOUT_S = 20
_MAX_ANSWER_BYTES = 4096


class _Parent(NamedTuple):
    """A running warm parent, and the socket on which it takes requests."""

    confined: Confined
    control: socket.socket
    system: system.System


class WarmParent:
    """A warm parent that is started on first use, and again after it has died or the host's system has changed.

    Its cells see the system, `mounts` and `devices`. `engine` names a runtime whose engine the parent loads ahead.
    Without `seccomp` it can start only monitors.
    """

    def __init__(
        self,
        host: Host,
        mounts: Mapping[str, Path] | None = None,
        *,
        devices: Sequence[Path] = (),
        engine: str = "",
        seccomp: bool = True,
    ) -> None:
        self._host = host
        self._mounts = {layout.STORE: host.store.root, **(mounts or {})}
        self._devices = devices
        has_cgroup_v2 = host.cgroups is not None and host.cgroups.version == 2
        self._boot_settings = {"platform": "jail", "engine": engine, "seccomp": seccomp, "cgroup_v2": has_cgroup_v2}
        self._parent: _Parent | None = None
        # These take no more requests, and each ends with its last cell.
        self._retired: list[Confined] = []
        self._turn = asyncio.Lock()
        # This task waits for the answer to a request whose caller was cancelled, and ends the cell that it brings.
        self._abandoned: asyncio.Task[None] | None = None

    @asynccontextmanager
    async def starting(self, spec: CellSpec, passed: Sequence[int] = ()) -> AsyncIterator[Machine]:
        """Yield a new machine for the caller to get ready. If that fails, destroy the machine.

        `passed` are descriptors for the cell's monitor.
        """
        group = self._host.cgroups.new_group() if self._host.cgroups else None
        cell = Cell(spec, group)
        our_end, their_end = socket.socketpair()
        machine = Machine(await Link.over(our_end), cell)
        try:
            with their_end:
                await self._create(cell, their_end, passed)
            yield machine
        except BaseException as error:
            last_words = cell.last_words()
            await machine.destroy()
            if isinstance(error, OSError | MachineLost):
                # Of these errors, only a timeout has no message.
                cause = str(error) or "it took too long"
                if last_words:
                    cause += f": {last_words}"
                raise MachineLost(f"cannot start a machine: {cause}") from error
            raise

    async def stop(self) -> str:
        """End the warm parent, and return the last that it printed."""
        if self._abandoned and not self._abandoned.done():
            self._abandoned.cancel()
            await asyncio.wait([self._abandoned])
        while self._retired:
            await self._retired.pop().stop()
        return await self._stop_parent()

    async def _create(self, cell: Cell, link: socket.socket, passed: Sequence[int]) -> None:
        """Make a cell's cgroup, and have the warm parent fork its first process."""
        spec = cell.spec
        with ExitStack() as closing:
            descriptors: list[int] = []
            join_files: list[int] = []
            if cell.group:
                cell.group.create(spec.cpus, spec.mem_mb << 20, spec.tasks)
                descriptors += cell.group.open_for_fork(closing, bubblewrap.host_user_id())
                join_files = cell.group.open_join_files(closing)
            # After the cgroup's files, the order is that of LINK, MESSAGES and PASSED.
            descriptors += [*join_files, link.fileno()]
            if spec.monitor:
                cell.messages, monitors_end = socket.socketpair()
                closing.enter_context(monitors_end)
                descriptors += [monitors_end.fileno(), *passed]
            request = {
                "cgroups": len(join_files),
                "cpus": spec.cpus,
                "disk_mb": spec.disk_mb,
                "attached": spec.attached,
                "monitor": spec.monitor,
            }
            async with self._turn:
                cell.pidfd = await self._fork(request, descriptors)

    async def _fork(self, request: Mapping[str, object], descriptors: list[int]) -> int:
        """Send the warm parent a request, and return the new cell's pidfd."""
        # The answer to an earlier request must not be taken for this one's.
        if self._abandoned and not self._abandoned.done():
            await asyncio.wait([self._abandoned])
        control = await self._control_socket()
        try:
            socket.send_fds(control, [msgspec.json.encode(request)], descriptors)
            refusal, pidfd = await _read_answer(control)
        except asyncio.CancelledError:
            self._abandoned = asyncio.create_task(self._end_unwanted_cell(control))
            raise
        except OSError:
            refusal = ""
            pidfd = None
        if pidfd is not None:
            os.set_inheritable(pidfd, False)
            return pidfd
        if refusal:
            raise MachineLost(refusal)
        last_words = await self._stop_parent()
        raise MachineLost(last_words or "the jail's warm parent died")

    async def _end_unwanted_cell(self, control: socket.socket) -> None:
        try:
            _, pidfd = await _read_answer(control)
        except OSError:
            await self._stop_parent()
            return
        if pidfd is not None:
            kill(pidfd)
            os.close(pidfd)

    async def _control_socket(self) -> socket.socket:
        """Return the socket of a warm parent that is running, after starting one if need be."""
        if self._parent and self._parent.confined.process.returncode is not None:
            await self._stop_parent()
        if self._parent and self._parent.system is not self._host.system:
            self._parent.control.close()
            self._retired.append(self._parent.confined)
            self._parent = None
        if self._parent is None:
            self._parent = await self._start_parent()
        return self._parent.control

    async def _start_parent(self) -> _Parent:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        host_system = self._host.system
        cgroups = self._host.cgroups
        try:
            with theirs:
                confined = await Confined.start(
                    self._host.bwrap.path,
                    mounts=[("/", host_system.root), *host_system.mounts(self._mounts)],
                    devices=self._devices,
                    argv=system.AGENT,
                    env=host_system.agent_environment(control=theirs.fileno(), **self._boot_settings),
                    descriptors=[theirs.fileno()],
                    # Machines in a scope of their own are spared when systemd signals all of the server's unit.
                    ignores_sigterm=cgroups is not None and cgroups.scope is not None,
                )
            await self._admit(confined)
        except BaseException:
            ours.close()
            raise
        return _Parent(confined, ours, host_system)

    async def _admit(self, confined: Confined) -> None:
        """Move a new warm parent among the executor's cgroups, or end it."""
        if self._host.cgroups is None:
            return
        try:
            await self._host.cgroups.admit_parent(confined.command_pid)
        except BaseException as error:
            last_words = await confined.stop()
            # A parent that has already failed cannot be moved, and its own words say more.
            if isinstance(error, OSError) and last_words:
                raise MachineLost(last_words) from error
            raise

    async def _stop_parent(self) -> str:
        parent = self._parent
        if parent is None:
            return ""
        self._parent = None
        parent.control.close()
        return await parent.confined.stop()


async def _read_answer(control: socket.socket) -> tuple[str, int | None]:
    """Return the warm parent's next answer: the reason why it could not fork, or else the new cell's pidfd.

    If the parent has died, there is neither.
    """
    async with asyncio.timeout(_FORK_TIMEOUT_S):
        await until_readable(control.fileno())
    text, descriptors, _, _ = socket.recv_fds(control, _MAX_ANSWER_BYTES, maxfds=1)
    if descriptors:
        return "", descriptors[0]
    return text.decode(), None
