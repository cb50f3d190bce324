"""How far the views have got in a stream. It moves in the same transaction as their rows."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress

from vulcan_events.log.stream import StreamInfo
from vulcan_projections.database import Database, Write, WrongDatabase

_ADOPT = "INSERT INTO checkpoints VALUES ($1, $2, 0) ON CONFLICT DO NOTHING"
_READ = "SELECT sequence, stream_id FROM checkpoints WHERE stream = $1"
_ADVANCE = "UPDATE checkpoints SET sequence = $3 WHERE stream = $1 AND sequence = $2"
# Only where another process writes the views is a move not announced here.
_POLL_S = 0.25


class Overtaken(Exception):
    """Another projector has applied this batch."""


class Checkpoint:
    def __init__(self, database: Database, stream: str) -> None:
        self._database = database
        self._stream = stream
        self._moved = asyncio.Event()
        self.sequence = 0
        # The furthest that a reader has asked for, and how it tells a projector that waits for a fuller batch.
        self.wanted = 0
        self.nudge = asyncio.Event()
        self.on_wanted: Callable[[], None] = lambda: None

    async def adopt(self, info: StreamInfo) -> None:
        """Tie an empty database to this stream, or check that it is tied to it."""
        await self._database.commit(_ADOPT, (self._stream, info.identity), ())
        [(_, identity)] = await self._database.fetch(_READ, self._stream)
        if identity != info.identity:
            raise WrongDatabase(
                f"the database was built from another log: the stream {self._stream} has been created again. "
                "Point Vulcan at the original log. If that is gone, copy the database before you run "
                "`vulcan projections rebuild`, which discards all that it knows of the original"
            )
        await self.reload()

    async def reload(self) -> None:
        known = self.sequence
        [(sequence, _)] = await self._database.fetch(_READ, self._stream)
        # It may have moved further while this answer was on its way.
        self.announce(sequence if self.sequence == known else max(sequence, self.sequence))

    async def advance(self, start: int, end: int, writes: Sequence[Write]) -> None:
        if not await self._database.commit(_ADVANCE, (self._stream, start, end), writes):
            raise Overtaken
        self.announce(end)

    def want(self, sequence: int) -> None:
        self.wanted = max(self.wanted, sequence)
        self.nudge.set()

    async def reach(self, sequence: int) -> None:
        """The caller bounds the wait."""
        while self.sequence < sequence:
            self.want(sequence)
            self.on_wanted()
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_S):
                    await self._moved.wait()
                continue
            await self.reload()

    def announce(self, sequence: int) -> None:
        self.sequence = sequence
        self._moved.set()
        self._moved = asyncio.Event()
