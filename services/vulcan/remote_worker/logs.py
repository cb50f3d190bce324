"""A remote job's output as numbered lines, and the WebSocket that carries them.

A line that is too long, or that has no line break at the end of the output, is sent as a *partial* line, which the API
joins to the next without a break. The numbers let the API ignore what it has already received, so a batch may safely be
sent again by HTTP when the WebSocket fails.
"""

import asyncio
import codecs
import ssl
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

import msgspec
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException

from vulcan_events.output import StreamName

_ANSWER_TIMEOUT_S = 10
_RECONNECT_AFTER_S = 10
# The API takes lines of 128 KiB, and a character may be four bytes.
_LINE_CHARACTERS = 30_000
_BATCH_CHARACTERS = 500_000
_BATCH_LINES = 20_000

# One line, as the API takes it.
Entry = dict[str, object]


class LogSocket:
    """The one WebSocket over which all of a worker's remote jobs send their lines. It connects when it is needed."""

    def __init__(self, url: str, handshake: dict[str, str], headers: dict[str, str], tls: ssl.SSLContext) -> None:
        self._url = url.replace("http", "ws", 1).rstrip("/") + "/api/socket/orchestrator"
        self._handshake = handshake
        self._options: dict[str, Any] = {"additional_headers": headers, "proxy": None}
        if self._url.startswith("wss"):
            self._options["ssl"] = tls
        self._connection: ClientConnection | None = None
        self._retry_at = 0.0
        # An answer does not say which message it is for, so only one message may be under way.
        self._turn = asyncio.Lock()

    @property
    def is_failing(self) -> bool:
        """Whether the WebSocket has failed so recently that it is not tried."""
        return time.monotonic() < self._retry_at

    async def send(self, payload: object) -> bool:
        """Send one batch of lines, and return whether the API has acknowledged it."""
        async with self._turn:
            if self.is_failing:
                return False
            try:
                return await self._send_or_disconnect(payload)
            except (OSError, WebSocketException, ValueError, LookupError):
                self._retry_at = time.monotonic() + _RECONNECT_AFTER_S
                return False

    async def close(self) -> None:
        if self._connection:
            await self._connection.close()

    async def _send_or_disconnect(self, payload: object) -> bool:
        try:
            async with asyncio.timeout(_ANSWER_TIMEOUT_S):
                if self._connection is None:
                    self._connection = await connect(self._url, **self._options)
                    await _exchange(self._connection, "authenticate", self._handshake)
                return await _exchange(self._connection, "logs", payload)
        except BaseException:
            # This includes a cancellation, after which the next message would be given this one's answer.
            if self._connection:
                self._connection.transport.abort()
                self._connection = None
            raise


async def _exchange(connection: ClientConnection, kind: str, payload: object) -> bool:
    """Send a message, and return whether its answer reports success."""
    await connection.send(msgspec.json.encode({"type": kind, "payload": payload}), text=True)
    answer = msgspec.json.decode(await connection.recv())
    return bool(answer["payload"]["success"])


class _Text(NamedTuple):
    """Some lines of one stream, which have not been cut apart yet."""

    stream: StreamName
    text: str
    written_at: datetime


class OutputLines:
    """The output of one remote job, which waits here until it is sent. Each stream is cut off at `limit_bytes`."""

    def __init__(self, limit_bytes: int) -> None:
        self._limit_bytes = limit_bytes
        # The bytes as they were written. In the lines, whatever is not UTF-8 has been replaced.
        self.exact: dict[StreamName, bytearray] = {"stdout": bytearray(), "stderr": bytearray()}
        self.truncated = False
        self._decoders = {stream: codecs.getincrementaldecoder("utf-8")("replace") for stream in self.exact}
        self._unended_lines = dict.fromkeys(self.exact, "")
        self._unsent: deque[_Text] = deque()
        self._last_sequence = 0
        self._closed = asyncio.Event()

    def write(self, stream: StreamName, data: bytes) -> None:
        room_bytes = self._limit_bytes - len(self.exact[stream])
        if len(data) > room_bytes:
            data = data[:room_bytes]
            self.truncated = True
        self.exact[stream] += data
        text = self._unended_lines[stream] + self._decoders[stream].decode(data)
        # The last line waits for its end, unless it is already too long to be sent whole.
        end = text.rfind("\n") + 1
        if len(text) - end >= _LINE_CHARACTERS:
            end = len(text)
        self._unended_lines[stream] = text[end:]
        self._queue(stream, text[:end])

    def close(self) -> None:
        """Note that the output has ended, so that its last lines need wait no longer."""
        for stream, unended in self._unended_lines.items():
            self._queue(stream, unended + self._decoders[stream].decode(b"", final=True))
        self._closed.set()

    async def batches(self, every_s: float) -> AsyncIterator[list[Entry]]:
        """Yield a batch of the waiting lines `every_s`. Once the output is closed, yield the rest at once, and end."""
        while self._unsent or not self._closed.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(every_s):
                    await self._closed.wait()
            if entries := self._take_batch():
                yield entries

    def _queue(self, stream: StreamName, text: str) -> None:
        if text:
            self._unsent.append(_Text(stream, text, datetime.now(UTC)))

    def _take_batch(self) -> list[Entry]:
        entries: list[Entry] = []
        characters = 0
        while self._unsent and characters < _BATCH_CHARACTERS and len(entries) < _BATCH_LINES:
            unsent = self._unsent.popleft()
            characters += len(unsent.text)
            start = 0
            while start < len(unsent.text) and len(entries) < _BATCH_LINES:
                entry, start = self._cut_line(unsent, start)
                entries.append(entry)
            if start < len(unsent.text):
                self._unsent.appendleft(unsent._replace(text=unsent.text[start:]))
        return entries

    def _cut_line(self, unsent: _Text, start: int) -> tuple[Entry, int]:
        """Return the line that begins at `start`, with the next number, and where the following line begins."""
        stream, text, written_at = unsent
        self._last_sequence += 1
        entry: Entry = {"timestamp": written_at, "stream": stream, "sequence": self._last_sequence}
        longest_end = start + _LINE_CHARACTERS
        line_break = text.find("\n", start, longest_end)
        if line_break < 0:
            entry["line"] = text[start:longest_end]
            entry["partial"] = True
            return entry, longest_end
        entry["line"] = text[start:line_break]
        return entry, line_break + 1
