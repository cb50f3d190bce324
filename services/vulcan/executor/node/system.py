"""The read-only system that a program sees: a small generated root, with parts of the host mounted on it."""

import json
import shutil
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path

from vulcan import guest
from vulcan.executor.node import store
from vulcan.executor.node.toolchains import Toolchain
from vulcan.guest import layout
from vulcan.server import binaries
from vulcan_events.program import ENTRY_FILES

_TOP_LEVEL = ("bin", "sbin", "lib", "lib32", "lib64")
# Not all of /usr: /usr/local, /usr/src and the like are where operators keep their own things.
_SYSTEM = (*(f"/usr/{name}" for name in (*_TOP_LEVEL, "libexec", "share", "include")), "/etc/alternatives")
_PACKAGE_DIRECTORIES = ("python*/site-packages", "python*/dist-packages", "node_modules")
_ATTACHMENT_POINTS = (layout.STORE, layout.ENVIRONMENT, layout.IMAGE, layout.GO_CACHE)
_ETC = {
    "passwd": f"root:x:0:0::/:/bin/sh\nsandbox:x:{layout.USER_ID}:{layout.USER_ID}::{layout.WORKSPACE}:/bin/bash\n"
    "nobody:x:65534:65534::/:/bin/false\n",
    "group": f"root:x:0:\nsandbox:x:{layout.USER_ID}:\nnogroup:x:65534:\n",
    "hosts": f"127.0.0.1 localhost {layout.HOSTNAME}\n::1 localhost\n",
    "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n",
}
_ENVIRONMENT = {
    "PATH": f"/usr/local/bin:/usr/bin:/bin:{layout.ENVIRONMENT}/bin",
    "PYTHONUSERBASE": layout.ENVIRONMENT,
    "HOME": layout.WORKSPACE,
    "USER": "sandbox",
    "LANG": "C.UTF-8",
    # What a program printed before a timeout or a kill must not die in a buffer.
    "PYTHONUNBUFFERED": "1",
}
PYTHON = "/usr/local/bin/python3"
AGENT = (PYTHON, ENTRY_FILES["python"])
# Where a cell gets the one file that its monitor needs: runsc itself, or an environment's disk.
MONITOR = f"{layout.HOME}/monitor"
GUEST_LIBRARY = f"{layout.HOME}/wasmtime"


class System:
    def __init__(self, directory: Path, toolchains: Iterable[Toolchain], private: Iterable[Path]) -> None:
        """Build the root under `directory`. Any of `private` that lies within a mount is covered."""
        self.root = directory / "root"
        self.env = dict(_ENVIRONMENT)
        self._empty = directory / "empty"
        self._empty.mkdir(mode=0o755)
        self._private = [path.resolve() for path in (*private, Path.home(), Path(sys.prefix))]
        self._mounts = {path: Path(path) for path in _SYSTEM if Path(path).is_dir() and not Path(path).is_symlink()}
        # Node looks for packages in every directory above the program.
        links = {"/node_modules": f"{layout.ENVIRONMENT}/node_modules"}
        links |= {f"{layout.STAND_INS}/{name}": "/bin/busybox" for name in ("ls", "stat")}
        for path in (Path(parent, name) for parent in ("/", "/usr") for name in _TOP_LEVEL):
            if path.is_symlink():
                links[str(path)] = str(path.readlink())
            elif path.is_dir():
                self._mounts[str(path)] = path
        for toolchain in toolchains:
            self._mounts |= toolchain.mounts
            links |= toolchain.links
            self.env |= toolchain.env
        self._build(links)

    def mounts(self, extra: Mapping[str, Path]) -> list[tuple[str, Path]]:
        """Where each host path goes, in the order to mount them."""
        mounts = list(self._mounts.items())
        for target, source in self._mounts.items():
            packages = [path for pattern in _PACKAGE_DIRECTORIES for path in source.glob(pattern)]
            inside = [path for path in self._private if source in path.parents and path.is_dir()]
            hidden = {path for path in (*packages, *inside) if not path.is_symlink()}
            outermost = sorted(path for path in hidden if hidden.isdisjoint(path.parents))
            mounts += [(f"{target}/{path.relative_to(source)}", self._empty) for path in outermost]
        return mounts + list(extra.items())

    def agent_environment(self, **options: object) -> dict[str, str]:
        return self.env | {"PYTHONPATH": layout.HOME, "GUEST_BOOT": json.dumps(options)}

    async def compile_agent(self, python: Toolchain) -> None:
        """Each gVisor machine starts the agent anew, and could not keep what it compiled."""
        home = self.root / layout.HOME.lstrip("/")
        await binaries.output(str(python.found_at), "-I", "-S", "-m", "compileall", "-d", layout.HOME, str(home))
        store.make_readable(home)

    def add_file(self, path: str, content: bytes) -> None:
        self._place(path).write_bytes(content)
        self._place(path).chmod(0o444)

    def _build(self, links: dict[str, str]) -> None:
        for path in ("/proc", "/dev", "/tmp", layout.WORKSPACE, GUEST_LIBRARY, *_ATTACHMENT_POINTS):
            self._place(path).mkdir()
        self._place(MONITOR).touch()
        for path, source in self._mounts.items():
            self._place(path).mkdir(exist_ok=True) if source.is_dir() else self._place(path).touch()
        for path, target in links.items():
            self._place(path).symlink_to(target)
        for name, text in _ETC.items():
            self.add_file(f"/etc/{name}", text.encode())
        if Path("/etc/ld.so.cache").exists():
            shutil.copy("/etc/ld.so.cache", self._place("/etc/ld.so.cache"))
        for source in Path(guest.__file__).parent.iterdir():
            if source.is_file():
                package = "" if source.name == "sitecustomize.py" else "guest/"
                self.add_file(f"{layout.HOME}/{package}{source.name}", source.read_bytes())
        # Whatever the server's umask, the machine's user must be able to enter.
        for directory in (self.root, self._empty, *self.root.rglob("*")):
            if not directory.is_symlink() and directory.is_dir():
                directory.chmod(0o755)

    def _place(self, path: str) -> Path:
        place = self.root / path.lstrip("/")
        place.parent.mkdir(parents=True, exist_ok=True)
        return place
