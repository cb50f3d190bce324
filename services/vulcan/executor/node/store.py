"""What an executor keeps between runs and shows to machines: environments, images, guest images, Go's cache."""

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


class Store:
    """Its content is readable by all, since a root server's machines run as nobody; its parent is private."""

    def __init__(self, cache: Path) -> None:
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.root = cache.resolve() / "store"
        self.area("")

    def area(self, name: str) -> Path:
        directory = self.root / name
        if not directory.is_dir():
            directory.mkdir(exist_ok=True)
            directory.chmod(0o755)
        return directory

    def relative(self, path: Path) -> str:
        return str(path.relative_to(self.root))

    @asynccontextmanager
    async def workbench(self, area: str, subject: str) -> AsyncIterator[Path]:
        """A directory to make something in. One process at a time works on a subject; the others wait."""
        prefix = f"{_UNFINISHED}{subject}."
        with (self.area(area) / f".{subject}.lock").open("a") as lock:
            while not _try_lock(lock.fileno()):  # noqa: ASYNC110
                await asyncio.sleep(0.1)
            for leftover in self.area(area).glob(f"{prefix}*"):
                await asyncio.to_thread(remove_tree, leftover)
            directory = Path(tempfile.mkdtemp(prefix=prefix, dir=self.area(area)))
            try:
                yield directory
            finally:
                await asyncio.to_thread(remove_tree, directory)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def make_readable(root: Path) -> None:
    """Readable by all, writable by us alone, and no set-id bits. Links are not followed."""
    root.chmod(0o755)
    for directory, subdirectories, files in os.walk(root):
        for path in (os.path.join(directory, name) for name in (*subdirectories, *files)):
            mode = os.lstat(path).st_mode
            if stat.S_ISDIR(mode) or stat.S_ISREG(mode):
                os.chmod(path, 0o755 if stat.S_ISDIR(mode) or mode & 0o111 else 0o644)
            elif not stat.S_ISLNK(mode):
                # A pipe or a device would be shared by every machine.
                os.unlink(path)


def remove_tree(root: Path) -> None:
    with suppress(OSError):
        make_readable(root)
    shutil.rmtree(root, ignore_errors=True)


def size_bytes(root: Path) -> int:
    total = 0
    for directory, _, files in os.walk(root):
        total += 4096
        for name in files:
            with suppress(OSError):
                total += os.lstat(os.path.join(directory, name)).st_size + 512
    return total


def replace_file(path: Path, content: bytes) -> None:
    """A reader sees the old content or the new, never a part."""
    fresh = path.with_name(f".{path.name}.{os.getpid()}")
    fresh.write_bytes(content)
    fresh.replace(path)
