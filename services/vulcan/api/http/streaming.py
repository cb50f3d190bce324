"""Responses that take long: waits, large bodies and server-sent events."""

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
from vulcan.api.http.openapi import JSON
from vulcan.api.http.protocol import NO_WRITE_TIMEOUT
from vulcan.server.settings import Settings
from vulcan.tasks import first_of
from vulcan_projections.changes import Changes

T = TypeVar("T")
Body = AsyncGenerator[bytes, None]
HEARTBEAT = b": keep-alive\n\n"
_SSE_HEADERS = {
    "content-type": "text/event-stream",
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
    head = (f"event: {name}\n" if name else "") + ("" if id_ is None else f"id: {id_}\n")
    return f"{head}data: {sse_data(data)}\n\n"


async def sse_json(content: object, id_: int) -> AsyncIterator[bytes]:
    """Yield, in pieces, an event whose data is JSON with long values. It must not hold JSON that a user laid out."""
    yield b"id: %d\ndata: " % id_
    async for piece in long_json.encode(content):
        yield piece
    yield b"\n\n"


class Streams:
    """Bounds the open event streams, and ends them and all waits when the server stops."""

    def __init__(self, settings: Settings, changes: Changes, keys: Keys) -> None:
        self._settings = settings
        self._changes = changes
        self._keys = keys
        self._open: Counter[str] = Counter()
        self.heartbeat_s = settings.sse_heartbeat_s
        self.closing = False

    def close(self) -> None:
        self.closing = True
        self._changes.announce_all()

    async def pause(self, changed: asyncio.Event, timeout_s: float, *, clear: bool = True) -> bool:
        """Whether something changed within the time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await changed.wait()
        happened = changed.is_set()
        if clear:
            changed.clear()
        return happened

    async def wait_for(
        self,
        changed: asyncio.Event,
        look: Callable[[], Awaitable[T]],
        is_enough: Callable[[T], object],
        wait_s: float,
        every_s: float = math.inf,
    ) -> T:
        """A long poll: looks again at each change, until it has seen enough, the time is up or the server stops."""
        deadline = time.monotonic() + wait_s
        while not is_enough(seen := await look()) and (left_s := deadline - time.monotonic()) > 0 and not self.closing:
            await self.pause(changed, min(left_s, every_s))
        return seen

    def sse(self, body: Body) -> ASGIApp:
        async def respond(scope: Scope, receive: Receive, send: Send) -> None:
            scope["state"][NO_WRITE_TIMEOUT] = True
            with self.held_by(scope["state"][CALLER]) as revoked:
                await streamed(body, 200, _SSE_HEADERS, until=revoked)(scope, receive, send)

        return respond

    @contextmanager
    def held_by(self, caller: Caller) -> Iterator[asyncio.Event]:
        """Counts one open stream. The event is set when the caller's key stops being valid."""
        tenant, settings = caller.tenant, self._settings
        if self._open[tenant] >= settings.tenant_max_streams:
            raise ApiError(429, f"the tenant already has its limit of {settings.tenant_max_streams} open streams")
        if self._open.total() >= settings.max_streams:
            raise ApiError(503, f"this server already has its limit of {settings.max_streams} open streams")
        self._open[tenant] += 1
        try:
            with self._keys.watch(caller.principal.key) as revoked:
                yield revoked
        finally:
            self._open[tenant] -= 1
            if not self._open[tenant]:
                del self._open[tenant]


def streamed(body: Body, status: int, headers: Mapping[str, str], until: asyncio.Event | None = None) -> ASGIApp:
    """Answer with a body in pieces. Unlike Litestar's streams, this closes its generator when the client has gone.

    An event stream, which has `until`, starts at once and claims its own room. Any other body is claimed room here.
    """

    async def produce(send: Send) -> None:
        async with aclosing(body):
            start = b"" if until else await _start_of(body)
            if not until and len(start) <= buffers.SMALL_BYTES:
                await Answer(status, dict(headers), start).send(send)
                return
            buffers.begin_answer_in_pieces()
            encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
            await send({"type": "http.response.start", "status": status, "headers": encoded})
            await _send_piece(send, start)
            del start
            async for piece in body:
                await _send_piece(send, piece)
                # The next may be long in coming.
                del piece
        await send({"type": "http.response.body", "body": b"", "more_body": False})

    async def respond(scope: Scope, receive: Receive, send: Send) -> None:
        if await first_of(produce(send), _disconnection(receive), *([until.wait()] if until else [])):
            await send({"type": "http.response.body", "body": b"", "more_body": False})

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


async def _send_piece(send: Send, piece: bytes) -> None:
    await send({"type": "http.response.body", "body": piece, "more_body": True})
    # The server takes a further message only when the connection has drained. The next piece is not made before.
    await send({"type": "http.response.body", "body": b"", "more_body": True})
    # Neither SQLite nor a fast client ever makes a stream wait.
    await asyncio.sleep(0)
    await buffers.give_way()


async def download(pieces: Body, name: str, headers: Mapping[str, str]) -> ASGIApp:
    """Answer with a file that a program wrote, which a browser must not run as a page of this server."""
    # Read before answering, so that a missing file is an error and not a cut response.
    first = await anext(pieces, b"")

    async def body() -> Body:
        async with aclosing(pieces):
            yield first
            async for piece in pieces:
                yield piece

    disposition = f"attachment; filename*=UTF-8''{quote(name, safe='')}"
    return streamed(
        body(),
        200,
        {**headers, "content-disposition": disposition, "content-security-policy": "sandbox; default-src 'none'"},
    )


def as_json(status: int, content: object, **headers: str) -> ASGIApp:
    """Answer with JSON. Content that holds long values of `long_json` is encoded and sent piece by piece."""
    headers = {"content-type": JSON, **headers}
    encoded, long_values = long_json.outline(content)
    if long_values:
        return streamed(long_json.gathered(long_json.filled(encoded, long_values)), status, headers)

    async def respond(_: Scope, __: Receive, send: Send) -> None:
        await Answer(status, headers, encoded).send(send)

    return respond


async def _disconnection(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
