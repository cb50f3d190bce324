"""Appending a remote worker's numbered lines to a workload's output."""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime

import msgspec

from vulcan_events.aggregate import Refused
from vulcan_events.log.errors import Conflict, LogUnavailable
from vulcan_events.log.output import PREFIX, OutputLog
from vulcan_events.log.stream import subject
from vulcan_events.long_work import paced
from vulcan_events.numbered_lines import Entry, Ledger, NumberedChunk, next_chunk
from vulcan_events.output import CHUNK_BYTES
from vulcan_events.workload import Workload

_MAX_CONFLICTS = 50
_decoder = msgspec.json.Decoder(NumberedChunk)


class _Lines:
    """Lines that are handed out in order, a chunk's worth at a time, so that each is looked at only a few times."""

    def __init__(self) -> None:
        self._entries: dict[int, Entry] = {}
        # From the highest to the lowest.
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
        lowest, room = list[Entry](), CHUNK_BYTES
        async for _ in paced(range(len(self._numbers))):
            number = self._numbers.pop()
            if not is_wanted(number):
                del self._entries[number]
                continue
            lowest.append(self._entries[number])
            room -= lowest[-1].room_bytes
            if room < 0:
                break
        self._numbers.extend(entry.sequence for entry in reversed(lowest))
        return lowest


async def append(output: OutputLog, workload: Workload, entries: list[Entry], *, final: bool) -> tuple[Ledger, int]:
    """Add lines to the workload's latest attempt. Return what has been seen of it, and its last chunk's sequence."""
    to, conflicts = subject(PREFIX, workload.tenant, workload.id), 0
    given, waiting, read_through = _Lines(), _Lines(), 0
    await given.add(entries)
    while conflicts < _MAX_CONFLICTS:
        message, now = await output.stream.last(to), datetime.now(UTC)
        sequence, last = (message.seq, _decoder.decode(message.data)) if message else (0, None)
        if last and last.attempt > workload.attempt:
            if entries:
                raise Refused("this worker does not hold the job: a later attempt has begun")
            return Ledger(), sequence
        if last is None or last.attempt < workload.attempt:
            last = NumberedChunk(attempt=workload.attempt, index=-1, time=now, parts=())
        fresh, stored = await given.lowest(last.ledger.is_new), list[Entry]()
        if last.ledger.waits_for(fresh, final=final):
            async for earlier in output.stream.read(to, max(read_through, last.ledger.waiting_after)):
                # The ledger does not yet know of the lines in a chunk that came after it.
                if earlier.seq > sequence:
                    break
                early = _decoder.decode(earlier.data).early
                await waiting.add(entry for entry in early if last.ledger.is_waiting(entry.sequence))
                read_through = earlier.seq
            stored = await waiting.lowest(last.ledger.is_waiting)
        chunk = next_chunk(last, sequence, stored, fresh, workload.limits.output_bytes, now, final=final)
        if chunk is None:
            return last.ledger, sequence
        try:
            await output.stream.append(to, msgspec.json.encode(chunk), after=sequence)
        except Conflict:
            conflicts += 1
    raise LogUnavailable("the job's output is being written by too many requests at once")
