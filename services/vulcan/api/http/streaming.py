"""Answers that take long: long polls, large bodies and server-sent events.

A large body is a generator. Its next piece is made only when the client has read the one before, so a slow client costs
one piece of memory, and the generator is closed as soon as the client has gone.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import aclosing, contextmanager, suppress
from typing import TypeVar
from urllib.parse import quote

from litestar.types import ASGIApp, Receive, Scope, Send

from vulcan.api.http import buffers, long_json
from vulcan.api.http.errors import Answer, ApiError
from vulcan.api.http.identity.caller import CALLER, Caller
from vulcan.api.http.identity.keys import Keys
from vulcan.api.http.openapi import EVENT_STREAM, JSON
from vulcan.api.http.protocol import NO_WRITE_TIMEOUT
from vulcan.server.settings import Settings
from vulcan.tasks import first_of
from vulcan_projections.changes import Changes

T = TypeVar("T")
Body = AsyncGenerator[bytes, None]
HEARTBEAT = b": keep-alive\n\n"
_SSE_HEADERS = {
    "content-type": EVENT_STREAM,
    "cache-control": "no-cache",
    "connection": "keep-alive",
    "x-accel-buffering": "no",
}


def sse_data(text: str) -> str:
    """Return text as it follows `data: `. Each of its line breaks starts a further field of the same event."""
    if "\r" in text or "\n" in text:
        return text.replace("\r\n", "\n").replace("\r", "\n").replace("\n", "\ndata: ")
    return text


def sse_event(data: str, *, id_: int | None = None, name: str = "") -> str:
    """Return one whole server-sent event."""
    head = ""
    if name:
        head += f"event: {name}\n"
    if id_ is not None:
        head += f"id: {id_}\n"
    return f"{head}data: {sse_data(data)}\n\n"


async def sse_json(content: object, id_: int) -> AsyncIterator[bytes]:
    """Yield, in pieces, an event whose data is JSON with long values.

    The content must not hold raw JSON that a user laid out, since a line break in it would end the field.
    """
    yield b"id: %d\ndata: " % id_
    async for piece in long_json.encode(content):
        yield piece
    yield b"\n\n"


class Streams:
    """The open streams and long polls of one process. It bounds the streams, and ends both when the server stops."""

    def __init__(self, settings: Settings, changes: Changes, keys: Keys) -> None:
        self._settings = settings
        self._changes = changes
        self._keys = keys
        self._open_by_tenant: Counter[str] = Counter()
        self.heartbeat_s = settings.sse_heartbeat_s
        self.closing = False

    def close(self) -> None:
        """Wake every stream and long poll, which then see `closing` and end."""
        self.closing = True
        self._changes.announce_all()

    async def pause(self, changed: asyncio.Event, timeout_s: float, *, clear: bool = True) -> bool:
        """Wait for the event for up to `timeout_s`, and return whether it was set. By default, clear it again."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await changed.wait()
        was_set = changed.is_set()
        if clear:
            changed.clear()
        return was_set

    async def wait_for(
        self,
        changed: asyncio.Event,
        look: Callable[[], Awaitable[T]],
        is_enough: Callable[[T], object],
        wait_s: float,
        every_s: float = math.inf,
    ) -> T:
        """Serve a long poll: call `look` at each change, and at least `every_s`, and return what it saw last.

        The poll ends when that is enough, when `wait_s` is up, or when the server stops.
        """
        deadline = time.monotonic() + wait_s
        while True:
            seen = await look()
            left_s = deadline - time.monotonic()
            if is_enough(seen) or left_s <= 0 or self.closing:
                return seen
            await self.pause(changed, min(left_s, every_s))

    def sse(self, body: Body) -> ASGIApp:
        """Answer with server-sent events, until the body ends, the client leaves or its key stops being valid.

        The answer starts at once, and the body must reserve its own room in the buffers.
        """

        async def produce(send: Send) -> None:
            async with aclosing(body):
                await _send_head(send, 200, _SSE_HEADERS)
                await _send_piece(send, b"")
                await _send_pieces(send, body)
            await _send_end(send)

        async def respond(scope: Scope, receive: Receive, send: Send) -> None:
            scope["state"][NO_WRITE_TIMEOUT] = True
            with self.opened_by(scope["state"][CALLER]) as revoked:
                # Of the three, only `wait` returns something true.
                was_revoked = await first_of(produce(send), _until_disconnected(receive), revoked.wait())
                if was_revoked:
                    await _send_end(send)

        return respond

    @contextmanager
    def opened_by(self, caller: Caller) -> Iterator[asyncio.Event]:
        """Count one open stream, or raise a 429 or 503. Yield an event that is set if the caller's key ends."""
        tenant = caller.tenant
        self._require_room(tenant)
        self._open_by_tenant[tenant] += 1
        try:
            with self._keys.watch(caller.principal.key) as revoked:
                yield revoked
        finally:
            self._open_by_tenant[tenant] -= 1
            if not self._open_by_tenant[tenant]:
                del self._open_by_tenant[tenant]

    def _require_room(self, tenant: str) -> None:
        settings = self._settings
        if self._open_by_tenant[tenant] >= settings.tenant_max_streams:
            raise ApiError(429, f"the tenant already has its limit of {settings.tenant_max_streams} open streams")
        if self._open_by_tenant.total() >= settings.max_streams:
            raise ApiError(503, f"this server already has its limit of {settings.max_streams} open streams")


def streamed(body: Body, status: int, headers: Mapping[str, str]) -> ASGIApp:
    """Answer with a body in pieces. Unlike Litestar's streams, this closes its generator when the client has gone.

    A body that turns out to be small is sent whole, with its length. A large one first waits for room in the buffers.
    """

    async def produce(send: Send) -> None:
        async with aclosing(body):
            start = await _start_of(body)
            if len(start) <= buffers.SMALL_BYTES:
                await Answer(status, dict(headers), start).send(send)
                return
            await _send_head(send, status, headers)
            await _send_piece(send, start)
            # Free it now, since the rest may take long.
            del start
            await _send_pieces(send, body)
        await _send_end(send)

    async def respond(_: Scope, receive: Receive, send: Send) -> None:
        await first_of(produce(send), _until_disconnected(receive))

    return respond


async def download(pieces: Body, name: str, headers: Mapping[str, str]) -> ASGIApp:
    """Answer with a file that a program wrote, which a browser must not run as a page of this server."""
    # Read before answering, so that a missing file is an error and not a cut response.
    first = await anext(pieces, b"")

    async def body() -> Body:
        async with aclosing(pieces):
            yield first
            async for piece in pieces:
                yield piece

    as_attachment = {
        "content-disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}",
        "content-security-policy": "sandbox; default-src 'none'",
    }
    return streamed(body(), 200, {**headers, **as_attachment})


def as_json(status: int, content: object, **headers: str) -> ASGIApp:
    """Answer with JSON. Content that holds long values of `long_json` is encoded and sent piece by piece."""
    headers = {"content-type": JSON, **headers}
    encoded, long_values = long_json.outline(content)
    if long_values:
        return streamed(long_json.gathered(long_json.filled(encoded, long_values)), status, headers)

    async def respond(_: Scope, __: Receive, send: Send) -> None:
        await Answer(status, headers, encoded).send(send)

    return respond


async def _start_of(body: Body) -> bytes:
    """Return the whole of a small body. Of a large one, return its start once there is room for the rest."""
    start = b""
    async for piece in body:
        start += piece
        if len(start) > buffers.SMALL_BYTES:
            await buffers.before_large_piece()
            break
    return start


async def _send_head(send: Send, status: int, headers: Mapping[str, str]) -> None:
    buffers.begin_answer_in_pieces()
    encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
    await send({"type": "http.response.start", "status": status, "headers": encoded})


async def _send_pieces(send: Send, body: Body) -> None:
    async for piece in body:
        await _send_piece(send, piece)
        # Free it now, since the next may be long in coming.
        del piece


async def _send_piece(send: Send, piece: bytes) -> None:
    await send({"type": "http.response.body", "body": piece, "more_body": True})
    # The server takes a further message only when the connection has drained. The next piece is not made before.
    await send({"type": "http.response.body", "body": b"", "more_body": True})
    # Neither SQLite nor a fast client ever makes a stream wait, so it must let other tasks run by itself.
    await asyncio.sleep(0)
    await buffers.give_way()


async def _send_end(send: Send) -> None:
    await send({"type": "http.response.body", "body": b"", "more_body": False})


async def _until_disconnected(receive: Receive) -> None:
    while True:
        message = await receive()
        if message["type"] == "http.disconnect":
            return
