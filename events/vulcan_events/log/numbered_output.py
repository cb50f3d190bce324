"""Appends a remote worker's numbered lines to a workload's output. `numbered_lines` says how they are put in order."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from datetime import UTC, datetime

import msgspec

from vulcan_events import remote
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Fact
from vulcan_events.log.errors import Conflict, LogUnavailable
from vulcan_events.log.output import PREFIX, OutputLog
from vulcan_events.log.stream import Stream, subject
from vulcan_events.long_work import paced
from vulcan_events.numbered_lines import Entry, Ledger, NumberedChunk, next_chunk
from vulcan_events.output import CHUNK_BYTES, Part
from vulcan_events.workload import Result, Workload

_MAX_CONFLICTS = 50
_decoder = msgspec.json.Decoder(NumberedChunk)
# This runs a command on one job.
Execute = Callable[[Callable[[Workload], Fact | None]], Awaitable[object]]


class Overtaken(Exception):
    """Another writer has changed the output in a way that the lines to append did not allow for."""


async def append(
    output: OutputLog,
    workload: Workload,
    entries: list[Entry],
    *,
    final: bool,
    only_while: Callable[[Ledger], bool] = lambda _: True,
) -> tuple[Ledger, int]:
    """Add lines to the output of the workload's latest attempt, in as many chunks as that takes.

    With `final`, the lines that wait behind a gap are shown too. Return the attempt's ledger, and the sequence of the
    workload's last chunk. Raise Overtaken on meeting a ledger for which `only_while` does not hold.
    """
    to = subject(PREFIX, workload.tenant, workload.id)
    given_lines = _Lines()
    await given_lines.add(entries)
    waiting_lines = _WaitingLines(output.stream, to)
    conflicts = 0
    while conflicts < _MAX_CONFLICTS:
        last, sequence = await _last_chunk(output.stream, to, workload.attempt)
        now = datetime.now(UTC)
        if last.attempt > workload.attempt:
            if entries:
                raise Refused("this worker does not hold the job: a later attempt has begun")
            return Ledger(), sequence
        if not only_while(last.ledger):
            raise Overtaken

        fresh = await given_lines.lowest(last.ledger.is_new)
        waiting = []
        if last.ledger.can_show_waiting(fresh, final=final):
            waiting = await waiting_lines.lowest(last.ledger, sequence)
        chunk = next_chunk(last, sequence, waiting, fresh, workload.limits.output_bytes, now, final=final)
        if chunk is None:
            return last.ledger, sequence
        try:
            await output.stream.append(to, msgspec.json.encode(chunk), after=sequence)
        except Conflict:
            conflicts += 1
    raise LogUnavailable("the job's output is being written by too many requests at once")


async def close(output: OutputLog, workload: Workload) -> Result:
    """Show the lines that still wait behind a gap, and return a result that says only how far the output goes."""
    ledger, sequence = await append(output, workload, [], final=True)
    return Result(output_sequence=sequence, limits_reached=("output",) if ledger.truncated else ())


async def include_late_lines(output: OutputLog, workload: Workload, execute: Execute) -> None:
    """If a remote job's attempt is over, make its result cover all the lines that have been stored.

    Lines and an attempt's end are written to different streams, and may cross. So the writer of either calls this
    afterwards, and at least one of the two sees what the other wrote.
    """
    if workload.lease is None or workload.claimed:
        return
    closed = await close(output, workload)
    if closed.output_sequence > workload.result.output_sequence:
        await execute(lambda state: remote.add_late_output(state, workload.attempt, closed))


async def read(output: OutputLog, workload: Workload) -> AsyncIterator[tuple[Part, bool]]:
    """Yield each part of the latest attempt's output, and whether it is one that its worker did not number."""
    next_unnumbered = Ledger().next_unnumbered
    async for message in output.stream.read(subject(PREFIX, workload.tenant, workload.id)):
        chunk = _decoder.decode(message.data)
        if chunk.attempt == workload.attempt:
            is_unnumbered = chunk.ledger.next_unnumbered > next_unnumbered
            next_unnumbered = chunk.ledger.next_unnumbered
            for part in chunk.parts:
                yield part, is_unnumbered


async def _last_chunk(stream: Stream, to: str, attempt: int) -> tuple[NumberedChunk, int]:
    """Return a subject's last chunk and its sequence.

    If there is none, or it is from an earlier attempt, an empty chunk before this attempt's first stands in for it.
    """
    message = await stream.last(to)
    if message:
        chunk = _decoder.decode(message.data)
        if chunk.attempt >= attempt:
            return chunk, message.seq
    stand_in = NumberedChunk(attempt=attempt, index=-1, time=datetime.now(UTC), parts=())
    return stand_in, message.seq if message else 0


class _Lines:
    """Lines that are handed out in order, a chunk's worth at a time, so that each is looked at only a few times."""

    def __init__(self) -> None:
        self._entries: dict[int, Entry] = {}
        # These are sorted from the highest to the lowest, so that the lowest is cheap to pop.
        self._numbers: list[int] = []
        self._is_sorted = True

    async def add(self, entries: Iterable[Entry]) -> None:
        async for entry in paced(entries):
            if entry.sequence not in self._entries:
                self._numbers.append(entry.sequence)
                self._is_sorted = False
            self._entries[entry.sequence] = entry

    async def lowest(self, is_wanted: Callable[[int], bool]) -> list[Entry]:
        """Return the lowest lines that are wanted, up to the first that overfills a chunk. Forget those passed over."""
        if not self._is_sorted:
            self._numbers.sort(reverse=True)
            self._is_sorted = True
        lowest: list[Entry] = []
        room_bytes = CHUNK_BYTES
        async for _ in paced(range(len(self._numbers))):
            number = self._numbers.pop()
            if not is_wanted(number):
                del self._entries[number]
                continue
            entry = self._entries[number]
            lowest.append(entry)
            room_bytes -= entry.room_bytes
            if room_bytes < 0:
                break
        # The lines stay until a ledger shows that they were stored, since the append may yet meet a conflict.
        self._numbers.extend(entry.sequence for entry in reversed(lowest))
        return lowest


class _WaitingLines:
    """The lines that wait in a subject's earlier chunks. Each chunk is read at most once, and only when needed."""

    def __init__(self, stream: Stream, to: str) -> None:
        self._stream = stream
        self._subject = to
        self._lines = _Lines()
        self._read_through = 0

    async def lowest(self, ledger: Ledger, ledger_sequence: int) -> list[Entry]:
        """Return a chunk's worth of the lowest lines that wait, by the ledger of the chunk at `ledger_sequence`."""
        async for message in self._stream.read(self._subject, max(self._read_through, ledger.waiting_after)):
            # The ledger does not yet know of the lines in a chunk that came after it.
            if message.seq > ledger_sequence:
                break
            early = _decoder.decode(message.data).early
            await self._lines.add(entry for entry in early if ledger.is_waiting(entry.sequence))
            self._read_through = message.seq
        return await self._lines.lowest(ledger.is_waiting)
