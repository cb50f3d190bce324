"""A TLS tunnel to a port on loopback, which a test can hold up or close."""

import asyncio
import ssl
import threading
from contextlib import closing, contextmanager, suppress

from tests.support.server import free_port


class Tunnel:
    def __init__(self, authority, target_port):
        self._target_port = target_port
        self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert("127.0.0.1").configure_cert(self._tls)
        self._port = free_port()
        self._passing = threading.Event()
        self._passing.set()
        self._arrived = threading.Event()
        self.url = f"https://127.0.0.1:{self._port}"

    def __enter__(self):
        listening = threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=[self._serve(listening)])
        self._thread.start()
        assert listening.wait(60)
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        """Stop listening, and cut every connection."""
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join()

    @contextmanager
    def holding(self):
        """Keep new connections waiting until the block ends. Yield an event that is set when one has arrived."""
        self._arrived.clear()
        self._passing.clear()
        try:
            yield self._arrived
        finally:
            self._passing.set()

    async def _serve(self, listening):
        self._loop = asyncio.get_running_loop()
        self._closing = asyncio.Event()
        with closing(await asyncio.start_server(self._join, "127.0.0.1", self._port, ssl=self._tls)):
            listening.set()
            await self._closing.wait()

    async def _join(self, reader, writer):
        self._arrived.set()
        await asyncio.to_thread(self._passing.wait)
        inner_reader, inner_writer = await asyncio.open_connection("127.0.0.1", self._target_port)
        with suppress(asyncio.CancelledError):
            await asyncio.gather(_copy(reader, inner_writer), _copy(inner_reader, writer))
        writer.transport.abort()


async def _copy(reader, writer):
    with suppress(OSError), closing(writer):
        while piece := await reader.read(1 << 16):
            writer.write(piece)
            await writer.drain()
