"""Appending a remote worker's numbered lines to a workload's output."""

from datetime import UTC, datetime

import msgspec

from vulcan_events.log.errors import Conflict, LogUnavailable
from vulcan_events.log.output import PREFIX, OutputLog
from vulcan_events.log.stream import subject
from vulcan_events.numbered_lines import Entry, Ledger, NumberedChunk, next_chunk
from vulcan_events.workload import Workload

_MAX_CONFLICTS = 50
_decoder = msgspec.json.Decoder(NumberedChunk)


async def append(output: OutputLog, workload: Workload, entries: list[Entry], *, final: bool) -> tuple[Ledger, int]:
    """To the workload's latest attempt. Returns what has been seen of that, and the sequence of its last chunk."""
    to, conflicts = subject(PREFIX, workload.tenant, workload.id), 0
    while conflicts < _MAX_CONFLICTS:
        message, now = await output.stream.last(to), datetime.now(UTC)
        sequence, last = (message.seq, _decoder.decode(message.data)) if message else (0, None)
        if last and last.attempt > workload.attempt:
            return Ledger(), sequence
        if last is None or last.attempt < workload.attempt:
            last = NumberedChunk(attempt=workload.attempt, index=-1, time=now, parts=())
        entries = [entry for entry in entries if not last.ledger.has_seen(entry.sequence)]
        stored: list[Entry] = []
        if last.ledger.waits_for(entries, final=final):
            async for earlier in output.stream.read(to, last.ledger.waiting_after):
                stored += _decoder.decode(earlier.data).early
        chunk = next_chunk(last, sequence, stored, entries, workload.limits.output_bytes, now, final=final)
        if chunk is None:
            return last.ledger, sequence
        try:
            await output.stream.append(to, msgspec.json.encode(chunk), after=sequence)
        except Conflict:
            conflicts += 1
    raise LogUnavailable("the job's output is being written by too many requests at once")
