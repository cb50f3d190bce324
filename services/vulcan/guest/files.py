"""The agent's operations on files. Paths travel in hex, because a name need not be text."""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator

from . import layout
from .channel import Channel, Send, failure
from .platforms import Platform
from .wire import Request, Result

_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}
# A page of a listing must fit in one frame. An entry counts as its path and a little more.
_LISTING_BYTES = 400_000
_ENTRY_BYTES = 50


def path_in(request: Request, field: str = "path") -> bytes:
    """Return a path that a request gives in hex."""
    return bytes.fromhex(request[field])


def open_regular(path: str | bytes, flags: int, mode: int = 0o644) -> int:
    """Open a file and return its descriptor. Raise OSError unless it is a regular file."""
    # Without O_NONBLOCK, opening a FIFO would hang the agent.
    descriptor = os.open(path, flags | os.O_NONBLOCK, mode)
    found_mode = os.fstat(descriptor).st_mode
    if stat.S_ISREG(found_mode):
        return descriptor
    os.close(descriptor)
    if stat.S_ISDIR(found_mode):
        raise OSError(errno.EISDIR, "Is a directory")
    raise OSError(errno.EINVAL, "Not a regular file")


class Upload(Channel):
    """A file that the host is sending. Unless all of it arrives and fits, the file stays as it was.

    New content goes to a temporary file, which is renamed at the end. Appended content goes to the file itself, which
    is cut back to its old size after a failure.
    """

    def __init__(self, send: Send, path: bytes, platform: Platform, *, append: bool) -> None:
        self._platform = platform
        self._path = os.path.realpath(path)
        self._is_complete = False
        existing = None
        if os.path.lexists(self._path):
            existing = os.stat(self._path)
            # A rename would replace even a file that the user may not write, or one that is not regular.
            os.close(open_regular(self._path, os.O_WRONLY))
        directory = os.path.dirname(self._path)
        make_directory(directory, parents=True)
        _require_scratch(directory)
        self._size_before_append: int | None = None
        if existing and append:
            self._size_before_append = existing.st_size
            self._written_to = self._path
            sink = open_regular(self._path, os.O_WRONLY | os.O_APPEND)
        else:
            self._written_to = os.path.join(directory, b".upload-" + os.urandom(6).hex().encode())
            sink = os.open(self._written_to, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
            if existing:
                os.fchmod(sink, stat.S_IMODE(existing.st_mode))
        super().__init__(send, sink, sources={})

    def result(self) -> Result | None:
        result = super().result()
        if result is None or "error" in result:
            return result
        try:
            with self._platform.as_user():
                os.rename(self._written_to, self._path)
                self._is_complete = True
                return describe(self._path)
        except OSError as error:
            return failure(error)

    def close(self) -> None:
        super().close()
        with contextlib.suppress(OSError), self._platform.as_user():
            if not self._is_complete:
                self._undo()

    def _undo(self) -> None:
        if self._size_before_append is None:
            os.unlink(self._written_to)
        else:
            os.truncate(self._path, self._size_before_append)


def describe(path: bytes, *, follow: bool = True) -> Result:
    """Return a file's type, size and time of change. A link that leads nowhere is described as a link."""
    details = os.stat(path, follow_symlinks=follow and os.path.exists(path))
    kind = _TYPES.get(stat.S_IFMT(details.st_mode), "other")
    return {"type": kind, "size": details.st_size, "modified": details.st_mtime}


def make_directory(path: bytes, *, parents: bool) -> bool:
    """Make a directory, and return False if it was already there."""
    if os.path.isdir(path):
        return False
    if parents:
        os.makedirs(path)
    else:
        os.mkdir(path)
    return True


def remove(path: bytes, *, recursive: bool) -> None:
    """Remove a file or a directory. A link is removed, never followed."""
    if not stat.S_ISDIR(os.lstat(path).st_mode):
        os.unlink(path)
        return
    # rmdir would refuse these too, but only after they had been emptied.
    if os.path.ismount(path) or os.path.basename(path) in (b".", b".."):
        raise OSError(errno.EBUSY, "This directory cannot be removed, only what is in it")
    if recursive:
        for directory, subdirectories, names in os.walk(path, topdown=False):
            for name in (*names, *subdirectories):
                remove(os.path.join(directory, name), recursive=False)
    os.rmdir(path)


def list_directory(root: bytes, after: bytes, limit: int, *, recursive: bool) -> Result:
    """Return a page of the entries that come after the relative path `after`.

    They are in order of name, and a directory comes before what is in it.
    """
    entries: list[Result] = []
    room_bytes = _LISTING_BYTES
    after_parts = after.split(b"/") if after else []
    for relative in _walk(root, [], after_parts, recursive=recursive):
        if len(entries) == limit or room_bytes < 0:
            return {"entries": entries, "more": True}
        # An entry may have gone since its directory was read.
        with contextlib.suppress(OSError):
            details = describe(os.path.join(root, relative), follow=False)
            entries.append({"path": relative.hex(), **details})
            room_bytes -= len(relative) + _ENTRY_BYTES
    return {"entries": entries, "more": False}


def list_regular_files(root: str, limit: int) -> list[tuple[str, int]]:
    """Return the relative path, in hex, and the size of up to `limit` regular files under `root`.

    Links are not followed. A directory that cannot be read is listed as if it were a file, so that the host finds that
    something is missing.
    """
    found: list[tuple[str, int]] = []

    def note(path: str, size: int) -> None:
        relative = path[len(root) + 1 :] or "."
        found.append((os.fsencode(relative).hex(), size))

    def note_unreadable(error: OSError) -> None:
        if error.errno != errno.ENOENT and len(found) < limit:
            note(error.filename, 0)

    for directory, subdirectories, names in os.walk(root, onerror=note_unreadable):
        subdirectories.sort()
        for name in sorted(names):
            path = os.path.join(directory, name)
            details = os.lstat(path)
            if stat.S_ISREG(details.st_mode):
                note(path, details.st_size)
            if len(found) >= limit:
                return found
    return found


def _walk(root: bytes, parents: list[bytes], after: list[bytes], *, recursive: bool) -> Iterator[bytes]:
    """Yield the paths in the directory `parents` that come after `after`. Both are lists of names below `root`."""
    with os.scandir(os.path.join(root, *parents)) as found:
        names = sorted((entry.name, entry.is_dir(follow_symlinks=False)) for entry in found)
    for name, is_directory in names:
        parts = [*parents, name]
        if parts > after:
            yield b"/".join(parts)
        may_hold_later_paths = parts >= after[: len(parts)]
        if recursive and is_directory and may_hold_later_paths:
            with contextlib.suppress(OSError):
                yield from _walk(root, parts, after, recursive=True)


def _require_scratch(directory: bytes) -> None:
    """Raise OSError unless a directory is in the scratch space. A file in /proc would be written as the agent."""
    if os.stat(directory).st_dev != os.stat(layout.WORKSPACE).st_dev:
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))
