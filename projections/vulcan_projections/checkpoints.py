"""How far the views have got in a stream. A checkpoint moves in the same transaction as their rows."""

import asyncio
from collections.abc import Callable, Sequence

from vulcan_events.log.stream import StreamInfo
from vulcan_projections.database import Database, Write, WrongDatabase, fetch_number

_ADOPT = "INSERT INTO @checkpoints (stream, stream_id, sequence) VALUES ($1, $2, 0) ON CONFLICT DO NOTHING"
_STREAM_ID = "SELECT stream_id FROM @checkpoints WHERE stream = $1"
_SEQUENCE = "SELECT sequence FROM @checkpoints WHERE stream = $1"
_ADVANCE = "UPDATE @checkpoints SET sequence = $3 WHERE stream = $1 AND sequence = $2"
# If another process writes the views, the news of a move may not arrive. So a reader that waits also looks this often.
_POLL_S = 0.25


class Overtaken(Exception):
    """Another projector has applied this batch."""


class Checkpoint:
    """This process's knowledge of one stream's checkpoint. Readers wait on it, and the projector advances it."""

    def __init__(self, database: Database, stream: str) -> None:
        self._database = database
        self._stream = stream
        self._moved = asyncio.Event()
        # The views hold every message up to this sequence.
        self.sequence = 0
        # This is the highest sequence that a reader has asked for.
        self.wanted = 0
        # Setting it wakes a projector that is waiting for a fuller batch.
        self.nudge = asyncio.Event()
        # It is called when a reader waits, so that a projector in another process can be told.
        self.on_wanted: Callable[[], None] = lambda: None

    async def adopt(self, info: StreamInfo) -> None:
        """Tie an empty database to this stream, or raise WrongDatabase if it is tied to another."""
        await self._database.commit(_ADOPT, (self._stream, info.identity), ())
        [(identity,)] = await self._database.fetch(_STREAM_ID, self._stream)
        if identity != info.identity:
            raise WrongDatabase(
                f"the database was built from another log: the stream {self._stream} has been created again. "
                "Point Vulcan at the original log. If that is gone, copy the database before you run "
                "`vulcan projections rebuild`, which discards all that it knows of the original"
            )
        await self.reload()

    async def reload(self) -> None:
        """Read the sequence from the database."""
        before_reading = self.sequence
        stored = await fetch_number(self._database, _SEQUENCE, self._stream)
        if self.sequence == before_reading:
            self.announce(stored)
        else:
            # It moved while the answer was on its way, so the answer may be out of date.
            self.announce(max(stored, self.sequence))

    async def advance(self, start: int, end: int, writes: Sequence[Write]) -> None:
        """Commit the writes and move from `start` to `end`. Raise Overtaken if the checkpoint is not at `start`."""
        if not await self._database.commit(_ADVANCE, (self._stream, start, end), writes):
            raise Overtaken
        self.announce(end)

    def want(self, sequence: int) -> None:
        """Ask this process's projector to commit everything up to `sequence` without delay."""
        self.wanted = max(self.wanted, sequence)
        self.nudge.set()

    async def reach(self, sequence: int) -> None:
        """Wait until the views hold every message up to `sequence`. The caller must bound the wait."""
        while self.sequence < sequence:
            self.want(sequence)
            self.on_wanted()
            try:
                async with asyncio.timeout(_POLL_S):
                    await self._moved.wait()
            except TimeoutError:
                await self.reload()

    def announce(self, sequence: int) -> None:
        """Note where the checkpoint is now, and wake those who wait for it."""
        self.sequence = sequence
        self._moved.set()
        self._moved = asyncio.Event()
