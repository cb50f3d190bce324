"""The read-only system that a program sees.

It is a small generated root, which holds /etc, Vulcan's guest code, some links and the mount points. Each machine gets
the host's system directories and the toolchains mounted on that root. Whatever is private within those mounts, such as
installed packages or the server's own directories, is covered with an empty directory.
"""

import json
import os
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from vulcan import guest
from vulcan.catalog.entries import Toolchain
from vulcan.catalog.runtimes import python
from vulcan.executor.node import etc, store
from vulcan.guest import layout
from vulcan.server import binaries
from vulcan.server.binaries import Broken

PYTHON = python.INTERPRETER
# The agent starts with a Python program's command line, since each such program is a fork of it.
AGENT = (PYTHON, python.ENTRY_FILE)
# Where a cell gets the one file that its monitor needs: runsc itself, or an environment's disk.
MONITOR = f"{layout.HOME}/monitor"
# Where a cell gets the helper programs that a recent runsc expects beside itself.
MONITOR_HELPERS = f"{layout.HOME}/gvisor-bin"
# Where a WebAssembly machine gets the wasmtime package.
GUEST_LIBRARY = f"{layout.HOME}/wasmtime"

# Each of these, in / and in /usr, is a directory on some distributions and a link on others.
_DIRECTORIES_OR_LINKS = ("bin", "sbin", "lib", "lib32", "lib64")
# This is not all of /usr, because /usr/local, /usr/src and the like are where operators keep their own things.
_HOST_DIRECTORIES = (
    *(f"/usr/{name}" for name in _DIRECTORIES_OR_LINKS),
    "/usr/libexec",
    "/usr/share",
    "/usr/include",
    "/etc/alternatives",
)
_PACKAGE_DIRECTORIES = ("python*/site-packages", "python*/dist-packages", "node_modules")
_MOUNT_POINTS = (
    "/proc",
    "/dev",
    "/tmp",
    layout.WORKSPACE,
    GUEST_LIBRARY,
    MONITOR_HELPERS,
    layout.STORE,
    layout.ENVIRONMENT,
    layout.IMAGE,
    layout.LIBRARY_CACHE,
    layout.NODE_MODULES,
    layout.PROCESSORS_IN_SYS,
)
_LINKS = {
    f"{layout.STAND_INS}/ls": "/bin/busybox",
    f"{layout.STAND_INS}/stat": "/bin/busybox",
}
_VARIABLES = {
    "PATH": f"/usr/local/bin:/usr/bin:/bin:{layout.ENVIRONMENT}/bin",
    "PYTHONUSERBASE": layout.ENVIRONMENT,
    "HOME": layout.WORKSPACE,
    "USER": "sandbox",
    "LANG": "C.UTF-8",
    # What a program printed before a timeout or a kill must not die in a buffer.
    "PYTHONUNBUFFERED": "1",
}


class System:
    """The generated root, what is to be mounted on it, and the variables that every program gets."""

    def __init__(self, directory: Path, toolchains: Iterable[Toolchain], private: Iterable[Path]) -> None:
        """Build the root under `directory`. Any of `private` that lies within a mount will be covered."""
        self.root = directory / "root"
        self.env = dict(_VARIABLES)
        self._empty = directory / "empty"
        self._empty.mkdir(mode=0o755, parents=True)
        self._private = [path.resolve() for path in (*private, Path.home(), Path(sys.prefix))]
        self._mounts, host_links = _host_mounts_and_links()
        links = _LINKS | host_links
        texts: dict[str, str] = {}
        for toolchain in toolchains:
            self._mounts.update(toolchain.mounts)
            links.update(toolchain.links)
            texts.update(toolchain.texts)
            self.env.update(toolchain.env)
        self._add_mount_points()
        for path, target in links.items():
            self._place(path).symlink_to(target)
        for path, text in texts.items():
            self.add_file(path, text.encode())
        etc.build(self.root / "etc")
        self._add_guest_code()
        for top in (self.root, self._empty):
            _open_directories(top)

    def mounts(self, extra: Mapping[str, Path]) -> list[tuple[str, Path]]:
        """Return each path in the machine with the host's path that goes there, in the order to mount them."""
        covers = []
        for target, source in self._mounts.items():
            for hidden in self._hidden_within(source):
                covers.append(self._cover(f"{target}/{hidden.relative_to(source)}"))
        outermost_first = sorted([*covers, *self._mounts.items()], key=lambda mount: mount[0].count("/"))
        return outermost_first + list(extra.items())

    def agent_environment(self, **options: object) -> dict[str, str]:
        """Return the variables with which Python starts as the agent. `guest.boot` reads the options."""
        return self.env | {"PYTHONPATH": layout.HOME, "GUEST_BOOT": json.dumps(options)}

    async def compile_agent(self, toolchain: Toolchain) -> None:
        """Compile the guest code with the machines' Python. Each gVisor machine would otherwise do that anew."""
        home = self.root / layout.HOME.lstrip("/")
        # Without it machines only start more slowly.
        with suppress(Broken):
            await binaries.ask(str(toolchain.found_at), "-I", "-S", "-m", "compileall", "-d", layout.HOME, str(home))
        store.make_readable(home)

    def add_file(self, path: str, content: bytes) -> None:
        """Write a read-only file that machines will see at `path`. A script is executable."""
        place = self._place(path)
        place.write_bytes(content)
        place.chmod(0o555 if content.startswith(b"#!") else 0o444)

    def describe_processors(self, most: int) -> None:
        """Write the files from which libraries count processors, for each number of them that a machine can have."""
        stanzas = Path("/proc/cpuinfo").read_text().strip().split("\n\n")
        for count in range(1, min(most, len(os.sched_getaffinity(0))) + 1):
            directory = f"{layout.PROCESSORS}/{count}"
            for name in ("online", "possible", "present"):
                self.add_file(f"{directory}/{name}", f"0-{count - 1}\n".encode())
            self.add_file(f"{directory}/cpuinfo", "".join(f"{stanza}\n\n" for stanza in stanzas[:count]).encode())
        _open_directories(self._place(layout.PROCESSORS))

    def _cover(self, path: str) -> tuple[str, Path]:
        """Return the mount that hides a directory. It has only what toolchains have put at that path."""
        generated = self.root / path.lstrip("/")
        return path, generated if generated.is_dir() else self._empty

    def _hidden_within(self, source: Path) -> list[Path]:
        """Return the outermost directories below a mounted one that programs must not see."""
        packages = [path for pattern in _PACKAGE_DIRECTORIES for path in source.glob(pattern)]
        private = [path for path in self._private if source in path.parents and path.is_dir()]
        hidden = {path for path in (*packages, *private) if not path.is_symlink()}
        return sorted(path for path in hidden if hidden.isdisjoint(path.parents))

    def _add_mount_points(self) -> None:
        for path in _MOUNT_POINTS:
            self._place(path).mkdir()
        for path in (MONITOR, layout.NO_AUTOMOUNT_LIBRARY):
            self._place(path).touch()
        for path, source in self._mounts.items():
            if source.is_dir():
                self._place(path).mkdir(exist_ok=True)
            else:
                self._place(path).touch()

    def _add_guest_code(self) -> None:
        for source in Path(guest.__file__).parent.iterdir():
            if source.name == "sitecustomize.py":
                # Python imports this by itself when it starts, but only from the top of its path.
                self.add_file(f"{layout.HOME}/{source.name}", source.read_bytes())
            elif source.is_file():
                self.add_file(f"{layout.HOME}/guest/{source.name}", source.read_bytes())

    def _place(self, path: str) -> Path:
        """Return where a machine's path is on the host, and make the directories above it."""
        place = self.root / path.lstrip("/")
        place.parent.mkdir(parents=True, exist_ok=True)
        return place


def _open_directories(top: Path) -> None:
    """Let the machine's user enter a directory and all below it, whatever the server's umask is."""
    for directory, _, _ in os.walk(top):
        os.chmod(directory, 0o755)


def _host_mounts_and_links() -> tuple[dict[str, Path], dict[str, str]]:
    """Return the host's system directories that machines get, and the links among them that the root repeats."""
    mounts = {path: Path(path) for path in _HOST_DIRECTORIES if Path(path).is_dir() and not Path(path).is_symlink()}
    links = {}
    for parent in ("/", "/usr"):
        for name in _DIRECTORIES_OR_LINKS:
            path = Path(parent, name)
            if path.is_symlink():
                links[str(path)] = str(path.readlink())
            elif path.is_dir():
                mounts[str(path)] = path
    return mounts, links
