"""Writes a cpio archive in the "newc" format, which is the one that the kernel reads as an initramfs."""

import stat
from collections.abc import Iterable, Mapping

_MAGIC = b"070701"
_LAST_NAME = "TRAILER!!!"
_ALIGNMENT_BYTES = 4


def pack(directories: Iterable[str], files: Mapping[str, bytes]) -> bytes:
    """Return an archive of these directories and files. Root owns them all, and every file is executable."""
    entries = [(name, stat.S_IFDIR | 0o755, b"") for name in directories]
    entries += [(name, stat.S_IFREG | 0o755, content) for name, content in files.items()]
    entries.append((_LAST_NAME, 0, b""))
    pieces = []
    for inode, (name, mode, content) in enumerate(entries, start=1):
        pieces.append(_padded(_header(inode, name, mode, len(content))))
        pieces.append(_padded(content))
    return b"".join(pieces)


def _header(inode: int, name: str, mode: int, size_bytes: int) -> bytes:
    terminated_name = name.encode() + b"\0"
    fields = (
        inode,
        mode,
        0,  # user
        0,  # group
        1,  # number of links
        0,  # time of change
        size_bytes,
        0,  # major number of the device that holds the file
        0,  # minor number of the same
        0,  # major number, if the file is a device
        0,  # minor number of the same
        len(terminated_name),
        0,  # checksum, which this format does not use
    )
    return _MAGIC + b"".join(b"%08x" % field for field in fields) + terminated_name


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % _ALIGNMENT_BYTES)
