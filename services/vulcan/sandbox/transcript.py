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

_STREAMS: tuple[StreamName, ...] = ("stdout", "stderr")
# A frame takes about this much memory beside its text.
_FRAME_BYTES = 128
# New text joins the last frame until that is this long.
_JOINED_CHARACTERS = 16 << 10
_PAGE_BYTES = 1 << 20


class Frame(Struct, omit_defaults=True, gc=False):
    """A stretch of one stream's text, or the exit that ends a transcript."""

    type: Literal["stdout", "stderr", "exit"]
    # In an `exit` frame this is the exit code, as text.
    data: str
    ts: datetime
    exit_code: int | None = None


class Ending(Struct, frozen=True):
    """The end of an exec, as its client is shown it."""

    exit_code: int
    # If the command did not exit by itself, the reason is "timeout", "oom", "signal", "setup" or "lost".
    reason: str | None = None
    message: str = ""


class Transcript:
    """The output of one exec, up to `max_bytes` of each stream, and its ending.

    A reader's cursor is an index into `frames`. The last frame may still grow, but only until `page` has handed it out.
    """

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
        self._room_bytes = dict.fromkeys(_STREAMS, max_bytes)
        self._decoders = {stream: codecs.getincrementaldecoder("utf-8")("replace") for stream in _STREAMS}
        self._started = time.monotonic()
        self._ended: float | None = None
        # So many frames have been handed out, and must not change any more.
        self._handed_out = 0
        self._changed = asyncio.Event()

    @property
    def duration_ms(self) -> int:
        """Return how long the exec took, or how long it has taken so far."""
        until = self._ended or time.monotonic()
        return round((until - self._started) * 1000)

    def write(self, stream: StreamName, data: bytes) -> None:
        """Add output to a stream. What does not fit is dropped, and marks the transcript as truncated."""
        room_bytes = self._room_bytes[stream]
        # Tiny writes to both streams in turn make more frames than text, so the frames are bounded too.
        if len(self.frames) * _FRAME_BYTES >= self._max_bytes:
            room_bytes = 0
        if len(data) > room_bytes:
            self.truncated = True
            data = data[:room_bytes]
        self._room_bytes[stream] -= len(data)
        self._add(stream, self._decoders[stream].decode(data))

    def stop_clock(self) -> None:
        """Fix the exec's duration, so that the time taken to record its end does not count."""
        self._ended = time.monotonic()
        self.completed_at = datetime.now(UTC)

    def end(self, ending: Ending) -> None:
        """Add any incomplete last character of each stream, and then the `exit` frame."""
        for stream in _STREAMS:
            self._add(stream, self._decoders[stream].decode(b"", final=True))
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
        """Wait until the exec has ended, or at most `wait_s` if that is given."""
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                while self.ending is None:
                    await self._changed.wait()

    async def page(self, cursor: int, wait_s: float) -> list[Frame]:
        """Return about a megabyte of frames from `cursor` on. If there is none yet, wait up to `wait_s` for one."""
        if cursor >= len(self.frames) and self.ending is None and wait_s:
            with suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await self._changed.wait()
        end = cursor
        room_bytes = _PAGE_BYTES
        while end < len(self.frames) and room_bytes > 0:
            room_bytes -= len(self.frames[end].data) + _FRAME_BYTES
            end += 1
        self._handed_out = max(self._handed_out, min(end, len(self.frames)))
        return self.frames[cursor:end]

    def _add(self, stream: StreamName, text: str) -> None:
        if not text:
            return
        if self._can_extend_last_frame(stream):
            self.frames[-1].data += text
        else:
            self.frames.append(Frame(stream, text, datetime.now(UTC)))
            self.size_bytes += _FRAME_BYTES
        self.size_bytes += len(text)
        self._wake()

    def _can_extend_last_frame(self, stream: StreamName) -> bool:
        if len(self.frames) <= self._handed_out:
            return False
        last = self.frames[-1]
        return last.type == stream and len(last.data) < _JOINED_CHARACTERS

    def _wake(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
