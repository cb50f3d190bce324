"""`jail` and `isolate`: namespaces, seccomp and cgroups around a process forked from a warm parent."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib import metadata
from pathlib import Path

from seccompy.errors import UnsupportedError

from vulcan import binaries
from vulcan.binaries import Missing
from vulcan.executor import system
from vulcan.executor.backends import bubblewrap, seccomp
from vulcan.executor.backends.zygote import Zygote
from vulcan.executor.guest import layout
from vulcan.executor.host import Host
from vulcan.executor.link import GuestError, MachineLost
from vulcan.executor.machine import Command, Machine, MachineSpec
from vulcan.executor.runtimes import wasm
from vulcan_events.node import Capabilities

_PROBE = MachineSpec(cpus=1, mem_mb=64, processes=8, disk_mb=1)
_HOW_TO_ALLOW = (
    "The jail needs unprivileged user namespaces. On Ubuntu 24.04 and later, set the sysctl "
    "kernel.apparmor_restrict_unprivileged_userns=0; elsewhere kernel.unprivileged_userns_clone=1 and "
    "user.max_user_namespaces above 0. A container needs seccomp, AppArmor and systempaths unconfined"
)
# Measured as the proportional set size of a waiting machine.
_IDLE_MB, _IDLE_NODE_MB = 8, 40


class Jails:
    """The warm parents that both backends fork from."""

    def __init__(self, host: Host, bwrap: Path) -> None:
        self._plain = Zygote(host, bwrap, {}, wasm=False)
        library = {system.GUEST_LIBRARY: binaries.package_directory("wasmtime")}
        self._wasm = Zygote(host, bwrap, library, wasm=True)

    async def start(self, spec: MachineSpec) -> Machine:
        return await (self._wasm if spec.standby == wasm.STANDBY else self._plain).fork(spec)

    async def stop(self) -> None:
        await asyncio.gather(self._plain.stop(), self._wasm.stop())


class JailBackend:
    def __init__(self, jails: Jails, capabilities: Capabilities) -> None:
        self.capabilities = capabilities
        self.start = jails.start

    def idle_mb(self, spec: MachineSpec) -> int:
        return _IDLE_NODE_MB if "node" in spec.standby[:1] else _IDLE_MB


@asynccontextmanager
async def open_jails(host: Host) -> AsyncIterator[list[JailBackend]]:
    if "python" in host.missing:
        raise host.missing["python"]
    bwrap = await bubblewrap.find(host.settings)
    try:
        host.system.add_file(f"{layout.HOME}/zygote.bpf", seccomp.zygote_filter(has_cgroups=bool(host.cgroups)))
        host.system.add_file(f"{layout.HOME}/machine.bpf", seccomp.machine_filter())
    except UnsupportedError as error:
        raise Missing(f"the jail runs on x86_64 and aarch64: {error}") from error
    jails = Jails(host, bwrap.path)
    try:
        await _probe(jails)
        versions = {name: toolchain.version for name, toolchain in host.toolchains.items()}
        versions["wasm"] = f"wasmtime {metadata.version('wasmtime')}"

        def backend(isolation: str, name: str, *runtimes: str) -> JailBackend:
            offered = {runtime: versions[runtime] for runtime in runtimes if runtime in versions}
            details = {"bubblewrap": bwrap.version, "limits": host.enforcement} | offered
            return JailBackend(
                jails, Capabilities(isolation=isolation, name=name, runtimes=tuple(offered), details=details)
            )

        yield [
            backend("isolate", "v8-isolate", "node", "wasm"),
            backend("jail", "bubblewrap", "python", "bash", "node"),
        ]
    finally:
        await jails.stop()


async def _probe(jails: Jails) -> None:
    try:
        machine = await jails.start(_PROBE)
        try:
            ended = await machine.exec(Command(argv=("true",)), lambda *_: None, 0, asyncio.Event())
        finally:
            await machine.destroy()
    except (MachineLost, GuestError) as error:
        raise Missing(f"{error}. {_HOW_TO_ALLOW}") from error
    if ended.status:
        raise Missing(f"`true` ended with status {ended.status} in the jail: install coreutils")
