"""Responses that take long: waits, large bodies and server-sent events."""

import asyncio
from collections.abc import AsyncGenerator, Iterator, Mapping
from contextlib import aclosing, contextmanager, suppress
from typing import Any

from litestar.types import ASGIApp, Receive, Scope, Send

from vulcan.api.errors import ApiError
from vulcan.api.protocol import NO_WRITE_TIMEOUT
from vulcan_projections.changes import Changes

Body = AsyncGenerator[bytes, None]
HEARTBEAT = b": keep-alive\n\n"
_SSE_HEADERS = {
    "content-type": "text/event-stream",
    "cache-control": "no-cache",
    "connection": "keep-alive",
    "x-accel-buffering": "no",
}


def sse_event(data: str, *, id_: int | None = None, name: str = "") -> str:
    head = (f"event: {name}\n" if name else "") + ("" if id_ is None else f"id: {id_}\n")
    if "\r" in data or "\n" in data:
        data = data.replace("\r\n", "\n").replace("\r", "\n").replace("\n", "\ndata: ")
    return f"{head}data: {data}\n\n"


class Streams:
    """Bounds the open event streams, and ends them and all waits when the server stops."""

    def __init__(self, changes: Changes, limit: int, heartbeat_s: float) -> None:
        self._changes = changes
        self._limit = limit
        self._open = 0
        self.heartbeat_s = heartbeat_s
        self.closing = False

    def close(self) -> None:
        self.closing = True
        self._changes.announce_all()

    async def pause(self, changed: asyncio.Event, timeout_s: float) -> bool:
        """Whether something changed within the time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await changed.wait()
        happened = changed.is_set()
        changed.clear()
        return happened

    def sse(self, body: Body) -> ASGIApp:
        if self._open >= self._limit:
            raise ApiError(503, f"this server already has its limit of {self._limit} open streams")

        async def respond(scope: Scope, receive: Receive, send: Send) -> None:
            scope["state"][NO_WRITE_TIMEOUT] = True
            with self._counted():
                await streamed(body, 200, _SSE_HEADERS)(scope, receive, send)

        return respond

    @contextmanager
    def _counted(self) -> Iterator[None]:
        self._open += 1
        try:
            yield
        finally:
            self._open -= 1


def streamed(body: Body, status: int, headers: Mapping[str, str]) -> ASGIApp:
    """Unlike Litestar's streams, this closes its generator as soon as the client has gone."""

    async def produce(send: Send) -> None:
        encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
        await send({"type": "http.response.start", "status": status, "headers": encoded})
        async with aclosing(body):
            async for piece in body:
                await send({"type": "http.response.body", "body": piece, "more_body": True})
                # Neither SQLite nor a fast client ever makes this loop wait.
                await asyncio.sleep(0)
        await send({"type": "http.response.body", "body": b"", "more_body": False})

    async def respond(scope: Scope, receive: Receive, send: Send) -> None:
        producer = asyncio.create_task(produce(send))
        tasks: list[asyncio.Task[Any]] = [producer, asyncio.create_task(_disconnection(receive))]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
        if not producer.cancelled():
            producer.result()

    return respond


async def _disconnection(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
