"""`gvisor`: programs meet gVisor's kernel, not the host's. runsc runs rootless, in a cell of its own."""

import itertools
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import msgspec

from vulcan.executor.backends import base
from vulcan.executor.backends.zygote import CellSpec, Monitor, Zygote
from vulcan.executor.node import images, system, tools
from vulcan.executor.node.host import Host
from vulcan.guest import layout
from vulcan.machine import Machine, MachineSpec
from vulcan.server import binaries
from vulcan.server.binaries import Missing

_INSTALL = "runsc (on Debian 12 and later; see gvisor.dev for other systems)"
# Only flags that releases from 2022 on all know. The cell has the limits, and a network namespace with no way out.
_FLAGS = ("--rootless", "--network=none", "--ignore-cgroups", "--root=/tmp/state")
# The agent's, inside gVisor. A program gets none.
_CAPABILITIES = [
    f"CAP_{name}"
    for name in (
        "CHOWN",
        "DAC_OVERRIDE",
        "KILL",
        "SETGID",
        "SETPCAP",
        "SETUID",
        "SYS_ADMIN",
        "SYS_CHROOT",
        "SYS_PTRACE",
    )
]
# For gVisor's kernel and gofer. The agent holds the program to its own limits; the cell's are the backstop.
_OVERHEAD_MB = 160
_HOST_TASKS_PER_PROCESS, _HOST_TASKS = 6, 256
_IDLE_MB = 56


class GVisor:
    def __init__(self, host: Host, zygote: Zygote, version: str, *, runs_images: bool) -> None:
        self._host = host
        self._zygote = zygote
        self._cores = itertools.cycle(sorted(os.sched_getaffinity(0)))
        details = {"runsc": version, "limits": f"a watchdog inside, {host.enforcement} outside"}
        self.capabilities = base.describe(host, "gvisor", "gvisor", details, also=["oci"] if runs_images else [])

    async def start(self, spec: MachineSpec) -> Machine:
        monitor = Monitor(
            argv=(system.MONITOR, *_FLAGS, "run", "--bundle=/tmp", "machine"),
            files={"/tmp/config.json": self._bundle()},
            cores=() if self._host.cgroups else list(itertools.islice(self._cores, spec.cpus)),
        )
        cell = CellSpec(
            cpus=spec.cpus,
            mem_mb=spec.mem_mb + _OVERHEAD_MB,
            tasks=spec.processes * _HOST_TASKS_PER_PROCESS + _HOST_TASKS,
            disk_mb=1,
            attached=spec.attached(),
            monitor=monitor,
            tells_of=frozenset({"memory", "cpu"}),
        )
        async with self._zygote.starting(cell) as machine:
            await machine.prepare(spec, image_user=spec.image_user if spec.image else None)
            return machine

    def idle_mb(self, spec: MachineSpec) -> int:
        return _IDLE_MB + base.standby_mb(spec)

    def _bundle(self) -> str:
        env = self._host.system.agent_environment(platform="gvisor")
        process = {
            "args": system.AGENT,
            "env": [f"{name}={value}" for name, value in env.items()],
            "cwd": layout.WORKSPACE,
            "user": {"uid": 0, "gid": 0},
            "capabilities": dict.fromkeys(("bounding", "effective", "permitted"), _CAPABILITIES),
        }
        bundle = {
            "ociVersion": "1.0.0",
            "hostname": layout.HOSTNAME,
            # The cell's own root is the system that every machine gets. It is read-only already, and an
            # older runsc fails to remount it so.
            "root": {"path": "/", "readonly": False},
            "process": process,
            "mounts": [{"destination": "/proc", "type": "proc", "source": "proc"}],
            "linux": {"namespaces": [{"type": kind} for kind in ("pid", "network", "ipc", "uts", "mount")]},
        }
        return msgspec.json.encode(bundle).decode()


@asynccontextmanager
async def open_gvisor(host: Host) -> AsyncIterator[list[GVisor]]:
    runsc = Path(host.settings.runsc or tools.require("runsc", _INSTALL)).absolute()
    version = await binaries.output(str(runsc), "--version") or ""
    if not version.startswith("runsc"):
        raise Missing(f"{runsc} is not runsc: install that, or name it in VULCAN_RUNSC")
    try:
        runs_images = bool(images.require_tools())
    except Missing as error:
        host.missing["oci"], runs_images = error, False
    # runsc makes namespaces and traces its own children, which the jail's filter forbids. It loads a stricter one.
    zygote = Zygote(host, {system.MONITOR: runsc}, seccomp=False)
    try:
        backend = GVisor(host, zygote, version.splitlines()[0].split()[-1], runs_images=runs_images)
        await base.probe(backend, "runsc must be allowed to make user namespaces and to use ptrace")
        yield [backend]
    finally:
        await zygote.stop()
