"""Electing one process for a duty. Two leaders for a moment only waste work: the log and checkpoints decide."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from vulcan_events.log.errors import Conflict, LogUnavailable
from vulcan_events.log.stream import Stream, subject

PREFIX = "vulcan.leaders"
TERM_S = 4
_RENEW_S = 1
_WATCH_S = 0.3

logger = logging.getLogger(__name__)


class Leaders:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    async def lead(self, duty: str, candidate: str, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Do the work whenever this candidate leads, and stand by otherwise, for ever."""
        seat, name = subject(PREFIX, duty), candidate.encode()
        while True:
            sequence = await self._win(seat, name)
            logger.info("leading", extra={"duty": duty})
            working = asyncio.create_task(work())
            try:
                while sequence and not (await asyncio.wait([working], timeout=_RENEW_S))[0]:
                    sequence = await self._renew(seat, name, sequence)
            finally:
                working.cancel()
                await asyncio.wait([working])
                with suppress(Conflict, LogUnavailable):
                    if sequence:
                        await self._stream.append(seat, b"", after=sequence)
            if not working.cancelled():
                return working.result()
            logger.info("standing by", extra={"duty": duty})

    async def _win(self, seat: str, name: bytes) -> int:
        """Takes a seat that is free, ours from before a restart, or not renewed for a term by our own clock."""
        seen, since = -1, 0.0
        while True:
            try:
                held = await self._stream.last(seat)
                sequence = held.seq if held else 0
                if sequence != seen:
                    seen, since = sequence, time.monotonic()
                if held is None or held.data in (b"", name) or time.monotonic() - since > TERM_S:
                    return await self._stream.append(seat, name, after=sequence)
            except (Conflict, LogUnavailable):
                seen = -1
            await asyncio.sleep(_WATCH_S)

    async def _renew(self, seat: str, name: bytes, sequence: int) -> int:
        """0 once another has the seat."""
        try:
            try:
                return await self._stream.append(seat, name, after=sequence)
            except Conflict:
                # The conflict may be with our own write, whose answer was lost.
                held = await self._stream.last(seat)
                return held.seq if held and held.data == name else 0
        except LogUnavailable:
            return sequence
