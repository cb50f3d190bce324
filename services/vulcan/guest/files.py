"""A sandbox's file operations. Paths travel in hex, because a name need not be text."""

import contextlib
import errno
import os
import stat
from collections.abc import Callable, Iterator

from . import layout
from .channel import Channel, Result, failure, open_regular
from .platforms import Platform

_LISTING_BYTES = 400_000


def path_in(request: Result, field: str = "path") -> bytes:
    return bytes.fromhex(request[field])


class Upload(Channel):
    """Unless all of it arrives and fits, the file stays as it was."""

    def __init__(self, send: Callable[[int, bytes], None], path: bytes, append: bool, platform: Platform) -> None:
        self._platform = platform
        self._path = os.path.realpath(path)
        self._settled = False
        before = os.stat(self._path) if os.path.lexists(self._path) else None
        if before:
            os.close(open_regular(self._path, os.O_WRONLY))
        directory = os.path.dirname(self._path)
        make_directory(directory, parents=True)
        _require_scratch(directory)
        self._size_before = before.st_size if before and append else None
        if self._size_before is None:
            self._written_to = os.path.join(directory, b".upload-" + os.urandom(6).hex().encode())
            sink = os.open(self._written_to, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
            if before:
                os.fchmod(sink, stat.S_IMODE(before.st_mode))
        else:
            self._written_to, sink = self._path, open_regular(self._path, os.O_WRONLY | os.O_APPEND)
        super().__init__(send, sink, {})

    def result(self) -> Result | None:
        if (result := super().result()) != {}:
            return result
        try:
            with self._platform.as_user():
                os.rename(self._written_to, self._path)
                self._settled = True
                return describe(self._path)
        except OSError as error:
            return failure(error)

    def close(self) -> None:
        super().close()
        with contextlib.suppress(OSError), self._platform.as_user():
            if not self._settled and self._size_before is None:
                os.unlink(self._written_to)
            elif not self._settled and self._size_before is not None:
                os.truncate(self._path, self._size_before)


def describe(path: bytes, *, follow: bool = True) -> Result:
    details = os.stat(path, follow_symlinks=follow and os.path.exists(path))
    kinds = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}
    kind = kinds.get(stat.S_IFMT(details.st_mode), "other")
    return {"type": kind, "size": details.st_size, "modified": details.st_mtime}


def make_directory(path: bytes, *, parents: bool) -> bool:
    """Whether it had to be made."""
    if os.path.isdir(path):
        return False
    os.makedirs(path) if parents else os.mkdir(path)
    return True


def remove(path: bytes, *, recursive: bool) -> None:
    """A link is removed, never followed."""
    if not stat.S_ISDIR(os.lstat(path).st_mode):
        os.unlink(path)
        return
    # Found out only at the end, this would have emptied it.
    if os.path.ismount(path) or os.path.basename(path) in (b".", b".."):
        raise OSError(errno.EBUSY, "This directory cannot be removed, only what is in it")
    for directory, subdirectories, names in os.walk(path, topdown=False) if recursive else ():
        for name in (*names, *subdirectories):
            remove(os.path.join(directory, name), recursive=False)
    os.rmdir(path)


def list_directory(root: bytes, after: bytes, limit: int, *, recursive: bool) -> Result:
    """In order of name, a directory before what is in it, and from the relative path `after` on."""
    entries: list[Result] = []
    room = _LISTING_BYTES
    for relative in _walk(root, [], after.split(b"/") if after else [], recursive):
        if len(entries) == limit or room < 0:
            return {"entries": entries, "more": True}
        with contextlib.suppress(OSError):
            entries.append({"path": relative.hex()} | describe(os.path.join(root, relative), follow=False))
            room -= len(relative) + 50
    return {"entries": entries, "more": False}


def _walk(root: bytes, parents: list[bytes], after: list[bytes], recursive: bool) -> Iterator[bytes]:
    with os.scandir(os.path.join(root, *parents)) as found:
        names = sorted((entry.name, entry.is_dir(follow_symlinks=False)) for entry in found)
    for name, is_directory in names:
        parts = [*parents, name]
        if parts > after:
            yield b"/".join(parts)
        if recursive and is_directory and parts >= after[: len(parts)]:
            with contextlib.suppress(OSError):
                yield from _walk(root, parts, after, recursive)


def _require_scratch(directory: bytes) -> None:
    """Files in /proc would be written with the agent's identity."""
    if os.stat(directory).st_dev != os.stat(layout.WORKSPACE).st_dev:
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))
