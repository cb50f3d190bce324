"""Asks systemd about the unit that a process runs in, and for a scope in which to make cgroups.

Where systemd runs, the cgroups are its own. A process may make groups only below a unit that has been *delegated*.
Being root is not enough: systemd takes a kill for want of memory in any group below an ordinary unit for the failure of
that unit, and stops it.
"""

import asyncio
import os
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from msgspec import Struct

from vulcan.executor.node import janitor
from vulcan.server import binaries, process_cgroups
from vulcan.server.binaries import Broken

UNIT_ADVICE = "`vulcan setup systemd` prints a unit that is right"

# A busy boot can keep systemd from answering for a long time.
_TIMEOUT_S = 90
_USER_MANAGER = re.compile(r"user@\d+\.service")
_MANAGER_OBJECT = ("org.freedesktop.systemd1", "/org/freedesktop/systemd1", "org.freedesktop.systemd1.Manager")


class Unit(Struct, frozen=True, kw_only=True):
    """A service or a scope, with those of its settings that matter to an executor."""

    name: str
    # Whether it belongs to a user's own systemd, and not to the system's.
    of_user: bool
    slice: str
    is_delegated: bool
    # Whether systemd stops the unit when a process in it is killed for want of memory.
    stops_after_oom: bool
    # Whether `systemctl stop` signals all of its processes at once, and not just the first.
    signals_every_process: bool

    @property
    def is_service(self) -> bool:
        return self.name.endswith(".service")

    def remedy(self, setting: str) -> str:
        """Say how to give the unit a setting."""
        systemctl = "systemctl --user" if self.of_user else "sudo systemctl"
        return f"Add {setting} under [Service] with `{systemctl} edit {self.name}`, and restart it; {UNIT_ADVICE}"


def is_running() -> bool:
    return Path("/run/systemd/system").is_dir()


async def unit_of(pid: int | str = "self") -> Unit | None:
    """Return the unit that a process is in, or None where there is no systemd. Raise Broken if that does not answer."""
    if not is_running():
        return None
    paths = process_cgroups.memberships(pid)
    path = paths.get("name=systemd") or paths.get(process_cgroups.UNIFIED, Path())
    names = [part for part in path.parts if part.endswith((".service", ".scope"))]
    if not names:
        return None
    of_user = len(names) > 1 and _USER_MANAGER.fullmatch(names[0]) is not None
    name = names[1] if of_user else names[0]
    question = ("show", "--property=Slice,Delegate,OOMPolicy,KillMode", "--", name)
    printed = await _ask("systemctl", *question, of_user=of_user)
    settings = dict(line.split("=", 1) for line in printed.splitlines())
    return Unit(
        name=name,
        of_user=of_user,
        slice=settings.get("Slice", ""),
        is_delegated=settings.get("Delegate") == "yes",
        # An older systemd has no such policy, or none for scopes.
        stops_after_oom=settings.get("OOMPolicy", "continue") != "continue",
        signals_every_process=name.endswith(".service") and settings.get("KillMode") == "control-group",
    )


class Scope(Struct, frozen=True, kw_only=True):
    """A delegated scope that this process has asked for, but is not in."""

    name: str
    of_user: bool
    directory: Path
    # A scope ends with its last process. This one waits in it until this process ends.
    keeper_pid: int

    async def attach(self, pid: int, group: Path) -> None:
        """Have systemd move a process into a group below the scope. An ordinary user may not do that from a login."""
        subgroup = f"/{group.relative_to(self.directory)}"
        call = ("call", *_MANAGER_OBJECT, "AttachProcessesToUnit", "ssau", self.name, subgroup, "1", str(pid))
        await _ask("busctl", *call, of_user=self.of_user)


@asynccontextmanager
async def open_scope(beside: Unit) -> AsyncIterator[Scope]:
    """Yield a new scope, which is in the slice of `beside` if that can be. Raise Broken if systemd gives none."""
    of_user = beside.of_user or os.getuid() != 0
    name = f"{janitor.unique_name()}.scope"
    options = [f"--unit={name}", "--description=Vulcan's machines", "--property=Delegate=yes", "--quiet", "--collect"]
    if of_user == beside.of_user and beside.slice:
        options.append(f"--slice={beside.slice}")
    keeper = await _start_keeper("systemd-run", _manager_option(of_user=of_user), "--scope", *options)
    assert keeper.stdin
    try:
        await _until_in_scope(keeper)
        directory = process_cgroups.directories(keeper.pid)[process_cgroups.UNIFIED]
        yield Scope(name=name, of_user=of_user, directory=directory, keeper_pid=keeper.pid)
    finally:
        keeper.stdin.close()
        with suppress(ProcessLookupError):
            keeper.kill()
        await keeper.wait()


async def _start_keeper(*systemd_run: str) -> asyncio.subprocess.Process:
    """Start a `cat`, which ends when this process does, since its input then closes."""
    pipe = asyncio.subprocess.PIPE
    try:
        return await asyncio.create_subprocess_exec(
            *systemd_run, "cat", env=_environment(), stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
        )
    except OSError as error:
        raise Broken(f"cannot run systemd-run: {error.strerror}") from error


async def _until_in_scope(keeper: asyncio.subprocess.Process) -> None:
    """Wait until the keeper echoes a line, which it does once systemd-run has made the scope and become `cat`."""
    assert keeper.stdin
    assert keeper.stdout
    assert keeper.stderr
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            # It may have failed already, and then its input is closed.
            with suppress(RuntimeError):
                keeper.stdin.write(b"\n")
            if not await keeper.stdout.readline():
                words = await keeper.stderr.read()
                raise Broken(f"systemd-run failed: {words.decode(errors='replace').strip()}")
    except TimeoutError:
        raise Broken(f"systemd-run did not answer within {_TIMEOUT_S} s") from None


async def _ask(tool: str, *arguments: str, of_user: bool) -> str:
    option = _manager_option(of_user=of_user)
    return await binaries.ask(tool, option, *arguments, env=_environment(), timeout_s=_TIMEOUT_S)


def _manager_option(*, of_user: bool) -> str:
    return "--user" if of_user else "--system"


def _environment() -> dict[str, str]:
    """Return the variables for systemd's tools. After `su`, the one that leads to a user's systemd may be wrong."""
    return {"PATH": os.environ.get("PATH", os.defpath), "XDG_RUNTIME_DIR": f"/run/user/{os.getuid()}"}
