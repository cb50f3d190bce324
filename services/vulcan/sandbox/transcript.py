"""One exec's output and its end, as frames that any number of readers can follow."""

import asyncio
import codecs
import time
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from datetime import UTC, datetime
from itertools import chain, islice
from typing import Literal

from msgspec import Struct
from ulid import ULID

from vulcan_events.output import StreamName

# What a frame takes beside its text.
_FRAME_BYTES = 128
_JOINED_CHARACTERS = 16 << 10
_PAGE_BYTES = 1 << 20


class Frame(Struct, omit_defaults=True, gc=False):
    type: Literal["stdout", "stderr", "exit"]
    # For `exit`, the exit code.
    data: str
    ts: datetime
    exit_code: int | None = None


class Ending(Struct, frozen=True):
    exit_code: int
    # timeout, oom, signal, setup or lost, where it did not exit by itself.
    reason: str | None = None
    message: str = ""


class Transcript:
    def __init__(self, runtime: str, max_bytes: int) -> None:
        self.id = str(ULID())
        self.runtime = runtime
        self.started_at = datetime.now(UTC)
        self.completed_at: datetime | None = None
        self.ending: Ending | None = None
        self.truncated = False
        self.size_bytes = 0
        self.frames: list[Frame] = []
        self._max_bytes = max_bytes
        self._room = {"stdout": max_bytes, "stderr": max_bytes}
        self._decoders = {stream: codecs.getincrementaldecoder("utf-8")("replace") for stream in self._room}
        self._started = time.monotonic()
        self._ended: float | None = None
        self._handed_out = 0
        self._changed = asyncio.Event()

    @property
    def duration_ms(self) -> int:
        return round(((self._ended or time.monotonic()) - self._started) * 1000)

    def write(self, stream: StreamName, data: bytes) -> None:
        # Tiny writes to both streams in turn make more frames than text.
        kept = data[: self._room[stream] if len(self.frames) * _FRAME_BYTES < self._max_bytes else 0]
        self._room[stream] -= len(kept)
        self.truncated |= len(kept) < len(data)
        self._add(stream, self._decoders[stream].decode(kept))

    def stop_clock(self) -> None:
        self._ended, self.completed_at = time.monotonic(), datetime.now(UTC)

    def end(self, ending: Ending) -> None:
        self._add("stdout", self._decoders["stdout"].decode(b"", final=True))
        self._add("stderr", self._decoders["stderr"].decode(b"", final=True))
        self.ending = ending
        self.frames.append(Frame("exit", str(ending.exit_code), datetime.now(UTC), ending.exit_code))
        self._wake()

    def texts(self, *streams: StreamName) -> Iterator[str]:
        """Return the parts of these streams' text as it is now, however late they are taken."""
        # Only the last frame can still grow.
        settled = islice(self.frames, max(0, len(self.frames) - 1))
        last = [copy(frame) for frame in self.frames[-1:]]
        return (frame.data for frame in chain(settled, last) if frame.type in streams)

    async def until_ended(self, wait_s: float | None = None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                while self.ending is None:
                    await self._changed.wait()

    async def page(self, cursor: int, wait_s: float) -> list[Frame]:
        """Waits for a frame, where there is none yet."""
        if cursor >= len(self.frames) and self.ending is None and wait_s:
            with suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await self._changed.wait()
        end, room = cursor, _PAGE_BYTES
        while end < len(self.frames) and room > 0:
            room -= len(self.frames[end].data) + _FRAME_BYTES
            end += 1
        self._handed_out = max(self._handed_out, min(end, len(self.frames)))
        return self.frames[cursor:end]

    def _add(self, stream: StreamName, text: str) -> None:
        if not text:
            return
        last = self.frames[-1] if len(self.frames) > self._handed_out else None
        if last and last.type == stream and len(last.data) < _JOINED_CHARACTERS:
            last.data += text
        else:
            self.frames.append(Frame(stream, text, datetime.now(UTC)))
            self.size_bytes += _FRAME_BYTES
        self.size_bytes += len(text)
        self._wake()

    def _wake(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
