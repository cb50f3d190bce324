"""Sending a job's output as numbered lines: over the WebSocket, and by HTTP whenever that does not work."""

import asyncio
import codecs
import ssl
import time
from collections import deque
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import msgspec
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException

from vulcan.remote_worker.api import Api
from vulcan_events.output import StreamName

_ANSWER_S, _RECONNECT_S = 10, 10
# The API takes 128 KiB, and a character may be four bytes.
_LINE_CHARACTERS = 30_000
_BATCH_CHARACTERS, _BATCH_LINES = 500_000, 20_000


class Socket:
    """One for all of the agent's jobs."""

    def __init__(self, url: str, handshake: dict[str, str], headers: dict[str, str], tls: ssl.SSLContext) -> None:
        self._url = url.replace("http", "ws", 1).rstrip("/") + "/api/socket/orchestrator"
        self._handshake = handshake
        self._options: dict[str, Any] = {"additional_headers": headers, "proxy": None}
        self._options |= {"ssl": tls} if self._url.startswith("wss") else {}
        self._connection: ClientConnection | None = None
        self._retry_at = 0.0
        self._turn = asyncio.Lock()

    @property
    def is_failing(self) -> bool:
        return time.monotonic() < self._retry_at

    async def send(self, payload: object) -> bool:
        """Whether the API has acknowledged it."""
        async with self._turn:
            if self.is_failing:
                return False
            connection, self._connection = self._connection, None
            try:
                async with asyncio.timeout(_ANSWER_S):
                    if connection is None:
                        connection = await connect(self._url, **self._options)
                        await _exchange(connection, "authenticate", self._handshake)
                    taken = await _exchange(connection, "logs", payload)
                self._connection = connection
            except (OSError, WebSocketException, ValueError, LookupError):
                self._retry_at, taken = time.monotonic() + _RECONNECT_S, False
            finally:
                # After a cancellation too, or the next message would be given this one's ack.
                if connection and self._connection is None:
                    connection.transport.abort()
            return taken

    async def close(self) -> None:
        if self._connection:
            await self._connection.close()


async def _exchange(connection: ClientConnection, kind: str, payload: object) -> bool:
    await connection.send(msgspec.json.encode({"type": kind, "payload": payload}), text=True)
    return bool(msgspec.json.decode(await connection.recv())["payload"]["success"])


class Lines:
    """One job's. It holds all that is not yet acknowledged, up to the output limit."""

    def __init__(self, api: Api, socket: Socket, job_id: str, token: str, limit_bytes: int) -> None:
        self._api = api
        self._socket = socket
        self._job_id = job_id
        self._token = token
        self._limit_bytes = limit_bytes
        self.exact: dict[StreamName, bytearray] = {"stdout": bytearray(), "stderr": bytearray()}
        self.truncated = False
        self._decoders = {stream: codecs.getincrementaldecoder("utf-8")("replace") for stream in self.exact}
        self._unended = dict.fromkeys(self.exact, "")
        self._unsent: deque[tuple[StreamName, str, datetime]] = deque()
        self._sent = 0
        self._closed = asyncio.Event()

    def write(self, stream: StreamName, data: bytes) -> None:
        kept = data[: self._limit_bytes - len(self.exact[stream])]
        self.truncated |= len(kept) < len(data)
        self.exact[stream] += kept
        text = self._unended[stream] + self._decoders[stream].decode(kept)
        end = len(text) if len(text) - text.rfind("\n") > _LINE_CHARACTERS else text.rfind("\n") + 1
        self._unended[stream] = text[end:]
        if end:
            self._unsent.append((stream, text[:end], datetime.now(UTC)))

    def close(self) -> None:
        for stream, unended in self._unended.items():
            if text := unended + self._decoders[stream].decode(b"", final=True):
                self._unsent.append((stream, text, datetime.now(UTC)))
        self._closed.set()

    async def ship(self, linger_s: float) -> None:
        """Until it is closed and all has been acknowledged."""
        while self._unsent or not self._closed.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(linger_s):
                    await self._closed.wait()
            if entries := self._take():
                payload = {"jobId": self._job_id, "renewalToken": self._token, "entries": entries}
                if not await self._socket.send(payload):
                    path = f"/api/internal/jobs/{self._job_id}/logs"
                    await self._api.call("POST", path, {"entries": entries}, headers={"X-Renewal-Token": self._token})

    def _take(self) -> list[dict[str, object]]:
        entries: list[dict[str, object]] = []
        room = _BATCH_CHARACTERS
        while self._unsent and room > 0 and len(entries) < _BATCH_LINES:
            stream, text, written_at = self._unsent.popleft()
            room, start = room - len(text), 0
            while start < len(text) and len(entries) < _BATCH_LINES:
                end = text.find("\n", start, start + _LINE_CHARACTERS)
                line = text[start : start + _LINE_CHARACTERS if end < 0 else end]
                start, self._sent = start + len(line) + (end >= 0), self._sent + 1
                entry: dict[str, object] = {
                    "timestamp": written_at,
                    "stream": stream,
                    "line": line,
                    "sequence": self._sent,
                }
                entries.append(entry | ({"partial": True} if end < 0 else {}))
            if start < len(text):
                self._unsent.appendleft((stream, text[start:], written_at))
        return entries
