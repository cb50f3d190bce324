"""The byte streams that the proxy speaks over: one to a port of a machine, and one to an executor."""

import asyncio
import socket
import ssl
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import cache
from typing import Protocol
from urllib.parse import urlsplit

from vulcan.machine.link import Channel, Done

_CONNECT_TIMEOUT_S = 5
_PIECE_BYTES = 64 << 10
_DEFAULT_PORTS = {"http": 80, "https": 443}
# With this SO_LINGER, closing a socket resets its connection.
_NO_LINGER = struct.pack("ii", 1, 0)


class Upstream(Protocol):
    """One connection to the server that a request is passed to."""

    # An error calls the server this.
    name: str

    async def write(self, data: bytes) -> None:
        """Send data as fast as the server takes it. If the connection has ended, drop the data."""

    async def read(self) -> bytes:
        """Return the next piece from the server, or nothing at the end of the connection."""

    async def require_connected(self) -> None:
        """Raise the reason if the connection has ended because it was never made."""


class InnerServer:
    """A connection to a server inside a machine, over a channel of the machine's link."""

    name = "the server inside"

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._pieces = (piece async for _, piece in channel.pieces())

    async def write(self, data: bytes) -> None:
        await self._channel.write(data)

    async def read(self) -> bytes:
        return await anext(self._pieces, b"")

    async def require_connected(self) -> None:
        await self._channel.result(Done)


class ExecutorConnection:
    """A TCP connection to an executor's HTTP server."""

    name = "the executor"

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    async def write(self, data: bytes) -> None:
        if not self._writer.is_closing():
            with suppress(OSError):
                self._writer.write(data)
                await self._writer.drain()

    async def read(self) -> bytes:
        try:
            return await self._reader.read(_PIECE_BYTES)
        except OSError:
            # An executor marks the end of each answer, so the caller notices one that is cut short.
            return b""

    async def require_connected(self) -> None:
        """Return at once, since this object exists only for a connection that was made."""


class Unreachable(Exception):
    """No connection to an executor could be made. The message says why."""


@asynccontextmanager
async def connect_to_executor(url: str, *, delivers_last_bytes: bool) -> AsyncIterator[ExecutorConnection]:
    """Yield a connection to the host of a URL, or raise Unreachable.

    Unless `delivers_last_bytes` is set, the connection is reset at the end. One that is closed in the ordinary way
    keeps its port for a minute, and a few hundred requests a second would use up all ports.
    """
    parts = urlsplit(url)
    tls = await asyncio.to_thread(_tls_context) if parts.scheme == "https" else None
    try:
        async with asyncio.timeout(_CONNECT_TIMEOUT_S):
            port = parts.port or _DEFAULT_PORTS[parts.scheme]
            reader, writer = await asyncio.open_connection(parts.hostname, port, ssl=tls, limit=_PIECE_BYTES)
    except (OSError, ValueError) as error:
        raise Unreachable(str(error) or f"no answer within {_CONNECT_TIMEOUT_S} s") from error
    try:
        yield ExecutorConnection(reader, writer)
    finally:
        if delivers_last_bytes:
            writer.close()
        elif not writer.is_closing():
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
            writer.transport.abort()


@cache
def _tls_context() -> ssl.SSLContext:
    """Return a context that trusts the system's authorities, which are slow to load."""
    return ssl.create_default_context()
