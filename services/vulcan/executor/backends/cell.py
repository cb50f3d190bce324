"""A cell: the fresh namespaces and the cgroup around one machine.

A cell holds a jail's agent, or the runsc or QEMU of a stronger machine. So every backend has the same outer wall, and
every machine is ended in the same way, by killing its cell's first process.
"""

import asyncio
import os
import signal
import socket
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property

from msgspec import Struct

from vulcan.executor.backends.activity import ProcessTree, any_is_busy, own_cpu_ms, pid_of
from vulcan.guest.cgroup import Group
from vulcan.machine import Activity, Limit, Usage

# A monitor's descriptors are chosen from these: the link to the host, a socket for the monitor's own messages, and from
# PASSED upwards those that the backend passes to `WarmParent.starting`.
LINK = 0
MESSAGES = 1
PASSED = 2

# On a busy host a killed gVisor takes many seconds to go, and its cgroup cannot be removed until then.
_DEATH_TIMEOUT_S = 30
_REMOVAL_RETRY_S = 0.01
_MAX_MESSAGES_BYTES = 256 << 10
_LAST_WORDS_BYTES = 1500


class Monitor(Struct, frozen=True, kw_only=True):
    """A program, such as runsc or QEMU, that a cell runs in place of the agent."""

    argv: Sequence[str]
    # It gets these as its descriptors 0, 1, 2 and so on. Each is LINK, MESSAGES, or PASSED plus an index.
    descriptors: Sequence[int] = (LINK, MESSAGES, MESSAGES)
    # These texts are written first, each to its path in the cell.
    files: Mapping[str, str] = {}
    # This is one more seccomp filter to load, in hex.
    seccomp: str = ""
    # Where no cgroup limits its CPU, it is pinned to these cores.
    cores: Sequence[int] = ()


class CellSpec(Struct, frozen=True, kw_only=True):
    """The limits and the contents of a cell."""

    cpus: int
    mem_mb: int
    tasks: int
    disk_mb: int
    # This gives, for each path in the cell, the path in the store to mount there.
    attached: Mapping[str, str] = {}
    monitor: Monitor | None = None
    # Reaching one of these limits of the cgroup is put down to the program. The others concern only the monitor.
    reported_limits: frozenset[Limit] = frozenset({"memory", "cpu", "processes"})


class Cell:
    """The host's hold on one cell. It is the `Confinement` of the machine inside."""

    def __init__(self, spec: CellSpec, group: Group | None) -> None:
        self.spec = spec
        self.group = group
        # This refers to the cell's first process, whose death ends all the others.
        self.pidfd: int | None = None
        # The monitor's messages are read only after a failure. A monitor that floods this socket stalls itself.
        self.messages: socket.socket | None = None
        self._agents_last_cpu_ms = 0

    def begin(self) -> None:
        if self.group:
            self.group.begin()

    def usage(self) -> Usage | None:
        if self.group is None:
            return None
        cpu_ms, peak_bytes, reached = self.group.usage()
        if self.spec.monitor:
            # The peak would include the monitor's own memory, so the agent's figure is used.
            peak_bytes = 0
        limits = frozenset(limit for limit in self.spec.reported_limits if limit in reached)
        return Usage(cpu_ms=cpu_ms, peak_bytes=peak_bytes, limits_reached=limits)

    async def activity(self) -> Activity:
        group = self.group
        if group and group.counts_cpu:
            is_busy = await asyncio.to_thread(lambda: any_is_busy(group.threads()))
            return Activity(is_busy=is_busy, cpu_ms=await self.total_cpu_ms())
        seen = await asyncio.to_thread(self._tree.activity)
        return Activity(is_busy=seen.is_busy, cpu_ms=seen.cpu_ms - self._agents_cpu_ms())

    async def total_cpu_ms(self) -> int:
        if self.group and self.group.counts_cpu:
            return self.group.total_cpu_ms() - self._agents_cpu_ms()
        return (await self.activity()).cpu_ms

    @cached_property
    def _first_pid(self) -> int:
        assert self.pidfd is not None
        return pid_of(self.pidfd)

    @cached_property
    def _tree(self) -> ProcessTree:
        return ProcessTree(self._first_pid)

    def _agents_cpu_ms(self) -> int:
        """Return the CPU time of a jail's agent, which carries the program's input and output and is not part of it.

        Inside a monitor, the host cannot tell the two apart.
        """
        if self.spec.monitor is None and self._first_pid > 0:
            with suppress(OSError):
                self._agents_last_cpu_ms = own_cpu_ms(self._first_pid)
        return self._agents_last_cpu_ms

    def oom_kills(self) -> int:
        return self.group.oom_kills() if self.group else 0

    def last_words(self) -> str:
        """Return the end of what the monitor has printed, without waiting for more."""
        if self.messages is None:
            return ""
        try:
            printed = self.messages.recv(_MAX_MESSAGES_BYTES, socket.MSG_DONTWAIT)
        except OSError:
            return ""
        return printed[-_LAST_WORDS_BYTES:].decode(errors="replace").strip()

    async def destroy(self) -> None:
        if self.messages:
            self.messages.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(_DEATH_TIMEOUT_S):
                await self._end_first_process()
                while self.group and not self.group.remove():  # noqa: ASYNC110
                    await asyncio.sleep(_REMOVAL_RETRY_S)

    async def _end_first_process(self) -> None:
        pidfd = self.pidfd
        if pidfd is None:
            return
        self.pidfd = None
        try:
            kill(pidfd)
            await until_readable(pidfd)
        finally:
            os.close(pidfd)


def kill(pidfd: int) -> None:
    """Kill a process, unless it has already ended."""
    with suppress(ProcessLookupError):
        signal.pidfd_send_signal(pidfd, signal.SIGKILL)


async def until_readable(descriptor: int) -> None:
    """Wait until a descriptor is readable. A pidfd is so once its process has ended."""
    loop = asyncio.get_running_loop()
    ready = asyncio.Event()
    loop.add_reader(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(descriptor)
