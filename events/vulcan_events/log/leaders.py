"""Elects one process for a duty, such as scheduling.

Each duty has a *seat*, which is a subject whose last message names the leader, or is empty if the seat is free. The
leader renews the seat every second with a conditional append. The other candidates watch it, and take it with a
conditional append once it has not changed for a term. Each times that by its own clock, so no two clocks need agree.

There may be two leaders for a moment. That only wastes work, since only one claim can be appended to the log, and only
one checkpoint can commit.
"""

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
_FREE = b""

logger = logging.getLogger(__name__)


class Leaders:
    """The elections for all duties."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    async def lead(self, duty: str, candidate: str, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Start `work` each time this candidate wins the seat, and cancel it each time the candidate loses it.

        This goes on until `work` itself returns or raises.
        """
        seat = _Seat(self._stream, duty, candidate)
        while True:
            await seat.win()
            logger.info("leading", extra={"duty": duty})
            working = asyncio.create_task(work())
            try:
                await _renew_while_working(seat, working)
            finally:
                working.cancel()
                await asyncio.wait([working])
                await seat.leave()
            if not working.cancelled():
                return working.result()
            logger.info("standing by", extra={"duty": duty})


class _Seat:
    """One candidate's dealings with the seat of one duty."""

    def __init__(self, stream: Stream, duty: str, candidate: str) -> None:
        self._stream = stream
        self._subject = subject(PREFIX, duty)
        self._name = candidate.encode()
        # The sequence of this candidate's latest message on the seat, or 0 if it does not have the seat.
        self._sequence = 0

    @property
    def is_ours(self) -> bool:
        return self._sequence != 0

    async def win(self) -> None:
        """Wait until the seat is free, is ours from before a restart, or has not changed for a term, and take it."""
        watched_sequence: int | None = None
        unchanged_since = 0.0
        while True:
            try:
                last = await self._stream.last(self._subject)
                sequence = last.seq if last else 0
                if sequence != watched_sequence:
                    watched_sequence = sequence
                    unchanged_since = time.monotonic()
                leader = last.data if last else _FREE
                if leader in (_FREE, self._name) or time.monotonic() - unchanged_since > TERM_S:
                    self._sequence = await self._stream.append(self._subject, self._name, after=sequence)
                    return
            except (Conflict, LogUnavailable):
                # Another candidate was quicker, or we could not watch. Either way the term starts again.
                watched_sequence = None
            await asyncio.sleep(_WATCH_S)

    async def renew(self) -> None:
        """Renew the seat, or find out that another candidate has it. While the log is away, it counts as ours."""
        with suppress(LogUnavailable):
            try:
                self._sequence = await self._stream.append(self._subject, self._name, after=self._sequence)
            except Conflict:
                # The conflict may be with our own write, whose answer was lost.
                last = await self._stream.last(self._subject)
                self._sequence = last.seq if last and last.data == self._name else 0

    async def leave(self) -> None:
        """Free the seat if it is ours, so that another candidate need not wait for a term."""
        if self.is_ours:
            with suppress(Conflict, LogUnavailable):
                await self._stream.append(self._subject, _FREE, after=self._sequence)


async def _renew_while_working(seat: _Seat, working: asyncio.Task[None]) -> None:
    """Return when the work has ended or the seat is lost."""
    while seat.is_ours:
        ended, _ = await asyncio.wait([working], timeout=_RENEW_S)
        if ended:
            return
        await seat.renew()
