"""`gvisor`: programs meet gVisor's kernel, not the host's. runsc runs rootless, in a cell of its own."""

import hashlib
import itertools
import os
import re
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

import msgspec

from vulcan import catalog, guest
from vulcan.executor.backends import base
from vulcan.executor.backends.cell import CellSpec, Monitor
from vulcan.executor.backends.warm_parent import WarmParent
from vulcan.executor.node import images, system
from vulcan.executor.node.host import Host
from vulcan.guest import layout
from vulcan.machine import Machine, MachineSpec
from vulcan.server import binaries
from vulcan.server.binaries import Broken, Missing
from vulcan_events.node import Capabilities

_INSTALL = "runsc (on Debian 12 and later; see gvisor.dev for other systems)"
# Every release from December 2022 on knows these flags. The cell has the limits, and a network with no way out. Without
# --overlay2=none, a release from March 2023 on would write its overlay's file into our read-only root.
_FLAGS = ("--rootless", "--network=none", "--ignore-cgroups", "--overlay2=none", "--root=/tmp/state")
_USUAL_PLACES = (Path("/usr/local/bin/runsc"), Path("/usr/bin/runsc"))
# From September 2026 on, runsc starts programs from a directory of this name beside itself.
_HELPERS = "gvisor-bin"
_OLD_RELEASE = re.compile(r"202[23]\d{4}")
_AREA = "gvisor"
# The agent has these capabilities inside gVisor. A program gets none.
_AGENT_CAPABILITIES = (
    "CAP_CHOWN",
    "CAP_DAC_OVERRIDE",
    "CAP_KILL",
    "CAP_SETGID",
    "CAP_SETPCAP",
    "CAP_SETUID",
    "CAP_SYS_ADMIN",
    "CAP_SYS_CHROOT",
    "CAP_SYS_PTRACE",
)
# The cell has this much room for gVisor's kernel and gofer. The agent holds the program to its own limits, and the
# cell's are the backstop.
_OVERHEAD_MB = 160
_HOST_TASKS = 256
_HOST_TASKS_PER_PROCESS = 6
_IDLE_MB = 56


class GVisor:
    """The backend that runs runsc in each cell, with the agent inside that."""

    def __init__(self, host: Host, parent: WarmParent, version: str, image_runtimes: list[str]) -> None:
        self._host = host
        self._parent = parent
        self._cores = itertools.cycle(sorted(os.sched_getaffinity(0)))
        self._details = {"runsc": version, "limits": f"a watchdog inside, {host.enforcement} outside"}
        self._image_runtimes = image_runtimes

    @property
    def capabilities(self) -> Capabilities:
        return base.describe(self._host, "gvisor", "gvisor", self._details, also=self._image_runtimes)

    async def start(self, spec: MachineSpec) -> Machine:
        monitor = Monitor(
            argv=(system.MONITOR, *_FLAGS, "run", "--bundle=/tmp", "machine"),
            files={"/tmp/config.json": self._bundle()},
            cores=self._cores_for(spec),
        )
        cell = CellSpec(
            cpus=spec.cpus,
            mem_mb=spec.mem_mb + _OVERHEAD_MB,
            tasks=spec.processes * _HOST_TASKS_PER_PROCESS + _HOST_TASKS,
            disk_mb=1,
            attached=spec.attached(),
            monitor=monitor,
            reported_limits=frozenset({"memory", "cpu"}),
        )
        async with self._parent.starting(cell) as machine:
            image_user = spec.image_user if spec.image else None
            await machine.prepare(spec, watched=("memory", "processes"), image_user=image_user)
            return machine

    def idle_mb(self, spec: MachineSpec) -> int:
        return _IDLE_MB + base.standby_mb(spec)

    def _cores_for(self, spec: MachineSpec) -> list[int]:
        """Return the cores to pin a machine to, which are handed out in turn. With a cgroup, it needs none."""
        if "cpu" not in self._host.watched_limits:
            return []
        return list(itertools.islice(self._cores, spec.cpus))

    def _bundle(self) -> str:
        """Return the OCI runtime configuration that makes runsc start the agent."""
        env = self._host.system.agent_environment(platform="gvisor")
        process = {
            "args": system.AGENT,
            "env": [f"{name}={value}" for name, value in env.items()],
            "cwd": layout.WORKSPACE,
            "user": {"uid": 0, "gid": 0},
            "capabilities": dict.fromkeys(("bounding", "effective", "permitted"), _AGENT_CAPABILITIES),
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
    """Yield the backend, with the first runsc that starts a machine. Raise Missing if none does."""
    candidates = binaries.candidates("runsc", host.settings.runsc, *_USUAL_PLACES)
    if not candidates:
        if host.settings.runsc:
            raise Missing(f"VULCAN_RUNSC={host.settings.runsc} is not a program")
        raise Missing(f"runsc is not installed (Debian: apt install {_INSTALL})")
    async with AsyncExitStack() as stack:
        failures = []
        for runsc in candidates:
            try:
                backend = await stack.enter_async_context(_open_with(host, runsc))
                break
            except Broken as error:
                failures.append(error)
        else:
            raise failures[0]
        if failures:
            host.note_replacement("runsc", candidates[0], runsc, str(failures[0]))
        yield [backend]


@asynccontextmanager
async def _open_with(host: Host, runsc: Path) -> AsyncIterator[GVisor]:
    version = await _version_of(runsc)
    mounts = {system.MONITOR: runsc}
    advice = f"The jail works, so the cause is in {runsc}, and VULCAN_RUNSC can name another"
    helpers = runsc.resolve().with_name(_HELPERS)
    if helpers.is_dir():
        mounts[system.MONITOR_HELPERS] = helpers
    else:
        advice += f". A release from September 2026 on must have its directory {_HELPERS} beside it"
    if library := await _no_automount_library(host, version):
        mounts[layout.NO_AUTOMOUNT_LIBRARY] = library
    # runsc makes namespaces and traces its own children, which the jail's filter forbids. It loads a stricter one.
    parent = WarmParent(host, mounts, seccomp=False)
    try:
        backend = GVisor(host, parent, version, _find_image_runtimes(host))
        if failure := await base.probe(backend):
            raise Broken(f"{failure}. {advice}")
        yield backend
    finally:
        await parent.stop()


async def _no_automount_library(host: Host, version: str) -> Path | None:
    """Return guest/no_automount.c compiled, if this runsc is old enough to need it and the host has a compiler."""
    if not _OLD_RELEASE.search(version):
        return None
    source = Path(guest.__file__).with_name("no_automount.c")
    library = host.store.area(_AREA) / f"{hashlib.sha256(source.read_bytes()).hexdigest()[:16]}.so"
    with suppress(Broken):
        if not library.exists():
            async with host.store.workbench(_AREA, "library") as bench:
                await binaries.ask("cc", "-shared", "-fPIC", "-O2", "-o", f"{bench}/library", str(source))
                (bench / "library").chmod(0o644)
                (bench / "library").rename(library)
        return library
    return None


async def _version_of(runsc: Path) -> str:
    printed = await binaries.ask(str(runsc), "--version")
    if not printed.startswith("runsc"):
        raise Broken(f"{runsc} is not runsc: install that, or name it in VULCAN_RUNSC")
    first_line = printed.splitlines()[0]
    return first_line.split()[-1]


def _find_image_runtimes(host: Host) -> list[str]:
    """Return the runtimes whose programs are images. If the host lacks the tools for images, note that instead."""
    names = [runtime.name for runtime in catalog.all_runtimes() if runtime.takes_image]
    try:
        images.require_tools()
    except Missing as error:
        for name in names:
            host.missing[name] = error
        return []
    return names
