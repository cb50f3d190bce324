"""The agent's end of a channel: it writes the host's data to one descriptor, and sends the host what others yield."""

import _socket
import contextlib
import errno
import json
import os
import select
from collections.abc import Callable

from . import wire
from .wire import Result

# This sends the host a frame on one channel, given the frame's kind and payload.
Send = Callable[[int, bytes], None]

_LOOPBACKS = ((_socket.AF_INET, "127.0.0.1"), (_socket.AF_INET6, "::1"))


class Channel:
    """A request that takes time. The host's data goes to the *sink*, and what the *sources* yield goes to the host.

    A channel holds plain descriptors, not file objects, because a forked child closes them and must not do it twice.
    """

    def __init__(self, send: Send, sink: int | None, sources: dict[int, int]) -> None:
        self._send = send
        self.sink = sink
        # This gives, for each descriptor, the kind of frame that carries its bytes.
        self.sources = sources
        self.unwritten = bytearray()
        # The agent may send this many more bytes before it has to wait.
        self.credit = wire.WINDOW_BYTES
        self._input_ended = False
        # So much of the host's data has been written since the host last got credit.
        self._written_bytes = 0
        self._error: OSError | None = None
        for source in sources:
            os.set_blocking(source, False)
        if sink is not None:
            os.set_blocking(sink, False)

    def receive(self, kind: int, payload: bytes) -> None:
        """Take a frame from the host."""
        if kind == wire.CREDIT:
            [granted_bytes] = wire.COUNT.unpack(payload)
            self.credit += granted_bytes
            return
        if kind == wire.EOF:
            self._input_ended = True
        self.unwritten += payload
        self.write()

    def write(self) -> None:
        """Write as much as the sink takes. Without a sink the data is dropped, so that the host is never held up."""
        count = len(self.unwritten)
        try:
            if self.sink is not None and self.unwritten:
                count = os.write(self.sink, self.unwritten)
        except BlockingIOError:
            return
        except OSError as error:
            self._error = error
            self.close_sink()
        del self.unwritten[:count]
        self._written_bytes += count
        if self._written_bytes >= wire.PIECE_BYTES:
            self._send(wire.CREDIT, wire.COUNT.pack(self._written_bytes))
            self._written_bytes = 0
        if self._input_ended and not self.unwritten:
            self.close_sink()

    def read(self, source: int) -> bool:
        """Forward one piece from a source, or close the source at its end. Return False if neither could be done."""
        if not self.credit:
            return False
        try:
            data = os.read(source, min(self.credit, wire.PIECE_BYTES))
        except BlockingIOError:
            return False
        except OSError as error:
            self._error = error
            data = b""
        if data:
            self.forward(self.sources[source], data)
        else:
            self.close_source(source)
        return True

    def forward(self, kind: int, data: bytes) -> None:
        """Send the host what a source has yielded."""
        self.credit -= len(data)
        self._send(kind, data)

    def result(self) -> Result | None:
        """Return the channel's result, or None while its work goes on."""
        if self.sources or self.sink is not None:
            return None
        return self._outcome()

    def close_sink(self) -> None:
        if self.sink is not None:
            os.close(self.sink)
            self.sink = None

    def close_source(self, source: int) -> None:
        os.close(source)
        del self.sources[source]

    def close(self) -> None:
        """Free all that the channel holds, whether it has given its result or the host has abandoned it."""
        self.close_sink()
        for source in list(self.sources):
            self.close_source(source)

    def _outcome(self) -> Result:
        return failure(self._error) if self._error else {}


class Connection(Channel):
    """A TCP connection to the machine's own loopback. It is over when the server has no more to say.

    A server may listen on either of the loopback's addresses. Linux refuses the wrong one at once, but a recent gVisor
    does so a moment later, so no data moves until the connection is known to stand.
    """

    def __init__(self, send: Send, port: int) -> None:
        self._port = port
        self._untried = list(_LOOPBACKS)
        self._is_established = False
        descriptor = self._dial()
        super().__init__(send, sink=descriptor, sources={os.dup(descriptor): wire.DATA})

    def write(self) -> None:
        if self._check_established():
            super().write()

    def read(self, source: int) -> bool:
        return self._check_established() and super().read(source)

    def result(self) -> Result | None:
        was_refused = self._error is not None and not self._is_established
        if self.sources and not was_refused:
            return None
        return self._outcome()

    def _dial(self) -> int:
        """Begin a connection to the next address that does not refuse it at once, and return its descriptor."""
        while self._untried:
            family, address = self._untried.pop(0)
            try:
                return _connect(family, address, self._port)
            except OSError as error:
                # A machine may have no IPv6 at all, so any failure of that address counts as a refusal.
                if family == _socket.AF_INET and error.errno != errno.ECONNREFUSED:
                    raise
        raise OSError(errno.ECONNREFUSED, os.strerror(errno.ECONNREFUSED))

    def _check_established(self) -> bool:
        """Return whether the connection stands. If it has just failed, go on to the next address."""
        if self._is_established or self._error or self.sink is None:
            return self._is_established
        poller = select.poll()
        poller.register(self.sink, select.POLLOUT)
        if not poller.poll(0):
            return False
        with contextlib.closing(_socket.socket(fileno=os.dup(self.sink))) as handle:
            self._is_established = handle.getsockopt(_socket.SOL_SOCKET, _socket.SO_ERROR) == 0
        if not self._is_established:
            self._dial_again([self.sink, *self.sources])
        return self._is_established

    def _dial_again(self, descriptors: list[int]) -> None:
        try:
            fresh = self._dial()
        except OSError as error:
            self._error = error
            return
        # The agent knows this channel by its descriptors' numbers, so those stay the same.
        for descriptor in descriptors:
            os.dup2(fresh, descriptor, inheritable=False)
        os.close(fresh)

    def close_sink(self) -> None:
        """Shut the sending side down. Closing alone would not tell the server, since the source is the same socket."""
        if self.sink is None:
            return
        handle = _socket.socket(fileno=self.sink)
        self.sink = None
        try:
            handle.shutdown(_socket.SHUT_WR)
        except OSError:
            pass  # The other side has already gone.
        finally:
            handle.close()


def _connect(family: int, address: str, port: int) -> int:
    """Begin a connection and return its descriptor.

    This does not wait, because a server whose backlog is full would stall the agent.
    """
    handle = _socket.socket(family)
    try:
        handle.setblocking(False)
        handle.setsockopt(_socket.IPPROTO_TCP, _socket.TCP_NODELAY, 1)
        error_number = handle.connect_ex((address, port))
        if error_number == errno.EINPROGRESS:
            error_number = handle.getsockopt(_socket.SOL_SOCKET, _socket.SO_ERROR)
        if error_number:
            raise OSError(error_number, os.strerror(error_number))
        return handle.detach()
    finally:
        handle.close()


def failure(error: OSError) -> Result:
    """Return the result that makes the host raise GuestError."""
    return {"error": error.strerror or str(error), "errno": error.errno or errno.EIO}


def encode(result: Result) -> bytes:
    return json.dumps(result).encode()
