"""The store: the files that outlast an executor's runs and that it shows to machines.

It has an area for environments, one for images, one for guest images, and one for each compiled standard library.
Something new is made in a workbench and then renamed into its area, so that nobody sees it half made.
"""

import asyncio
import fcntl
import os
import shutil
import stat
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

_UNFINISHED = ".unfinished-"
_LOCK_RETRY_S = 0.1
_ANY_EXECUTE_BIT = 0o111
# About what a directory and a file cost on disk beyond their contents. Many empty ones must count for something.
_DIRECTORY_BYTES = 4096
_FILE_OVERHEAD_BYTES = 512


class Store:
    """The directory `store` in the cache directory.

    Its content is readable by all, since a root server's machines run as nobody. Its parent is private.
    """

    def __init__(self, cache: Path) -> None:
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.root = cache.resolve() / "store"
        _ensure_directory(self.root)

    def area(self, name: str) -> Path:
        """Return the directory of an area, which is made if it is not there."""
        directory = self.root / name
        _ensure_directory(directory)
        return directory

    def relative(self, path: Path) -> str:
        """Return a path relative to the store, which is how a `MachineSpec` names it."""
        return str(path.relative_to(self.root))

    @asynccontextmanager
    async def workbench(self, area: str, subject: str) -> AsyncIterator[Path]:
        """Yield a temporary directory in an area. One process at a time works on a subject, and the others wait."""
        prefix = f"{_UNFINISHED}{subject}."
        with (self.area(area) / f".{subject}.lock").open("a") as lock:
            while not _try_lock(lock.fileno()):  # noqa: ASYNC110
                await asyncio.sleep(_LOCK_RETRY_S)
            for leftover in self.area(area).glob(f"{prefix}*"):
                await asyncio.to_thread(remove_tree, leftover)
            directory = Path(tempfile.mkdtemp(prefix=prefix, dir=self.area(area)))
            try:
                yield directory
            finally:
                await asyncio.to_thread(remove_tree, directory)


def make_readable(root: Path) -> None:
    """Make a tree readable by all and writable by its owner alone, with no set-id bits. Links are not followed."""
    root.chmod(0o755)
    for directory, subdirectories, files in os.walk(root):
        for name in (*subdirectories, *files):
            _make_entry_readable(os.path.join(directory, name))


def remove_tree(root: Path) -> None:
    """Remove a tree as far as that is possible, even if it has directories that are not writable."""
    with suppress(OSError):
        make_readable(root)
    shutil.rmtree(root, ignore_errors=True)


def size_bytes(root: Path) -> int:
    """Return about how much room a tree takes on disk. It may be changing meanwhile."""
    total = 0
    for directory, _, files in os.walk(root):
        total += _DIRECTORY_BYTES
        for name in files:
            with suppress(OSError):
                total += os.lstat(os.path.join(directory, name)).st_size + _FILE_OVERHEAD_BYTES
    return total


def replace_file(path: Path, content: bytes) -> None:
    """Write a file so that a reader sees the old content or the new, and never a part."""
    unfinished = path.with_name(f".{path.name}.{os.getpid()}")
    unfinished.write_bytes(content)
    unfinished.replace(path)


def _ensure_directory(directory: Path) -> None:
    if not directory.is_dir():
        directory.mkdir(exist_ok=True)
        directory.chmod(0o755)


def _make_entry_readable(path: str) -> None:
    mode = os.lstat(path).st_mode
    if stat.S_ISDIR(mode):
        os.chmod(path, 0o755)
    elif stat.S_ISREG(mode):
        os.chmod(path, 0o755 if mode & _ANY_EXECUTE_BIT else 0o644)
    elif not stat.S_ISLNK(mode):
        # A pipe or a device would be shared by every machine.
        os.unlink(path)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
