"""The agent's end of a channel: it writes the host's data to one descriptor and sends what others yield."""

import _socket
import errno
import json
import os
import stat
from collections.abc import Callable
from typing import Any

from . import wire

Result = dict[str, Any]


class Channel:
    """Holds plain descriptors, not file objects: a forked child closes them, and must not do it twice."""

    def __init__(self, send: Callable[[int, bytes], None], sink: int | None, sources: dict[int, int]) -> None:
        self._send = send
        self.sink = sink
        # Descriptor to the kind of frame that carries its bytes.
        self.sources = sources
        self.unwritten = bytearray()
        self.credit = wire.WINDOW_BYTES
        self._input_ended = False
        self._written = 0
        self._error: OSError | None = None
        for descriptor in self.descriptors():
            os.set_blocking(descriptor, False)

    def descriptors(self) -> list[int]:
        return [*self.sources, *([] if self.sink is None else [self.sink])]

    def receive(self, kind: int, payload: bytes) -> None:
        if kind == wire.CREDIT:
            self.credit += wire.COUNT.unpack(payload)[0]
            return
        self._input_ended |= kind == wire.EOF
        self.unwritten += payload
        self.write()

    def write(self) -> None:
        count = len(self.unwritten)
        try:
            if self.sink is not None and count:
                count = os.write(self.sink, self.unwritten)
        except BlockingIOError:
            return
        except OSError as error:
            self._error = error
            self.close_sink()
        del self.unwritten[:count]
        self._written += count
        if self._written >= wire.PIECE_BYTES:
            self._send(wire.CREDIT, wire.COUNT.pack(self._written))
            self._written = 0
        if self._input_ended and not self.unwritten:
            self.close_sink()

    def read(self, source: int) -> bool:
        """Whether the source had anything to say."""
        if not self.credit:
            return False
        try:
            data = os.read(source, min(self.credit, wire.PIECE_BYTES))
        except BlockingIOError:
            return False
        except OSError as error:
            self._error, data = error, b""
        if data:
            self.forward(self.sources[source], data)
        else:
            self.close_source(source)
        return True

    def forward(self, kind: int, data: bytes) -> None:
        self.credit -= len(data)
        self._send(kind, data)

    def result(self) -> Result | None:
        """None until the channel's work is done."""
        if self.descriptors():
            return None
        return failure(self._error) if self._error else {}

    def close_sink(self) -> None:
        if self.sink is not None:
            os.close(self.sink)
            self.sink = None

    def close_source(self, source: int) -> None:
        os.close(source)
        del self.sources[source]

    def close(self) -> None:
        self.close_sink()
        for source in list(self.sources):
            self.close_source(source)


class Connection(Channel):
    """A TCP connection to the machine's own loopback."""

    def __init__(self, send: Callable[[int, bytes], None], port: int) -> None:
        try:
            descriptor = _connect(_socket.AF_INET, "127.0.0.1", port)
        except ConnectionRefusedError as refusal:
            try:
                descriptor = _connect(_socket.AF_INET6, "::1", port)
            except OSError:
                raise refusal from None
        super().__init__(send, descriptor, {os.dup(descriptor): wire.DATA})

    def result(self) -> Result | None:
        return None if self.sources else failure(self._error) if self._error else {}

    def close_sink(self) -> None:
        if self.sink is not None:
            handle = _socket.socket(fileno=self.sink)
            self.sink = None
            try:
                handle.shutdown(_socket.SHUT_WR)
            except OSError:
                pass  # The other side has already gone.
            finally:
                handle.close()


def _connect(family: int, address: str, port: int) -> int:
    """Without waiting: a server whose backlog is full would stall the agent. A refusal comes at once."""
    handle = _socket.socket(family)
    try:
        handle.setblocking(False)
        handle.setsockopt(_socket.IPPROTO_TCP, _socket.TCP_NODELAY, 1)
        number = handle.connect_ex((address, port))
        if number := handle.getsockopt(_socket.SOL_SOCKET, _socket.SO_ERROR) if number == errno.EINPROGRESS else number:
            raise OSError(number, os.strerror(number))
        return handle.detach()
    finally:
        handle.close()


def failure(error: OSError) -> Result:
    return {"error": error.strerror or str(error), "errno": error.errno or errno.EIO}


def open_regular(path: str | bytes, flags: int, mode: int = 0o644) -> int:
    # Without O_NONBLOCK, opening a FIFO would hang the agent.
    descriptor = os.open(path, flags | os.O_NONBLOCK, mode)
    if not stat.S_ISREG(kind := os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise OSError(
            *((errno.EISDIR, "Is a directory") if stat.S_ISDIR(kind) else (errno.EINVAL, "Not a regular file"))
        )
    return descriptor


def list_files(root: str, limit: int) -> Result:
    """List the regular files under `root`. Links are not followed.

    A directory that cannot be read is listed as if it were a file, so that the host finds that something is missing.
    """
    found: list[tuple[str, int]] = []

    def note(path: str, size: int) -> None:
        found.append((os.fsencode(path[len(root) + 1 :] or ".").hex(), size))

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
                return {"files": found}
    return {"files": found}


def encode(result: Result) -> bytes:
    return json.dumps(result).encode()
