"""A remote job's output, which comes twice: as numbered lines while it runs, and whole with its completion.

The two need not agree. Where a whole stream goes on from the lines already sent, the rest is added to them. Where it
differs, it is stored as a blob beside them: the lines stay the job's log, and the blob is its `stdout` or `stderr`.
"""

from contextlib import suppress

from msgspec.structs import replace

from vulcan.api.core.jobs import binary, results, wire
from vulcan.api.http.errors import BadRequest
from vulcan.secrets.masking import Masker
from vulcan_events.content import Blob, to_bytes, to_content
from vulcan_events.log import Log, numbered_output
from vulcan_events.log.errors import LogUnavailable
from vulcan_events.long_work import paced
from vulcan_events.numbered_lines import Entry
from vulcan_events.output import CHUNK_BYTES, StreamName
from vulcan_events.workload import Result, Workload

_MAX_TRIES = 20


async def masked_entries(given: list[wire.LogEntry], masker: Masker) -> list[Entry]:
    """Return a worker's lines as the log takes them. Refuse a line that would not fit one chunk."""
    entries = []
    async for each in paced(given):
        # One character more than fits shows that the line is too long.
        text = await masker.text(each.line, CHUNK_BYTES + 1)
        if not each.partial:
            text += "\n"
        if len(text.encode()) > CHUNK_BYTES:
            raise BadRequest(f"the line {each.sequence} exceeds {CHUNK_BYTES} bytes; send it in `partial` pieces")
        entries.append(Entry(each.sequence, each.stream, text))
    return entries


async def final_streams(job: Workload, output: wire.JobOutput, masker: Masker) -> dict[StreamName, bytes]:
    """Return each whole stream decoded and masked. One that was too long has one byte more than the limit."""
    texts: dict[StreamName, str] = {"stdout": output.stdout, "stderr": output.stderr}
    return {
        stream: await masker.whole(await _decoded(text, output.encoding, masker), job.limits.output_bytes + 1)
        for stream, text in texts.items()
    }


async def store_final_streams(
    log: Log, job: Workload, result: Result, streams: dict[StreamName, bytes], stored: list[Blob]
) -> Result:
    """Store what the whole streams add to the lines, and return the result with that. New blobs join `stored`."""
    max_bytes = job.limits.output_bytes
    within_limit = {stream: whole[:max_bytes] for stream, whole in streams.items()}
    blobs: dict[StreamName, Blob] = {}
    for stream in await _extend_lines(log, job, within_limit):
        blobs[stream] = await log.blobs.put(job.tenant, within_limit[stream])
        stored.append(blobs[stream])
    result = replace(result, streams=blobs)
    if any(len(whole) > max_bytes for whole in streams.values()):
        return results.with_truncated_output(result)
    return result


async def _extend_lines(log: Log, job: Workload, streams: dict[StreamName, bytes]) -> list[StreamName]:
    """Append the rest of each stream that goes on from its lines. Return the streams that differ from their lines."""
    for _ in range(_MAX_TRIES):
        # A worker's last lines may still be arriving over its WebSocket.
        with suppress(numbered_output.Overtaken):
            return await _extend_lines_once(log, job, streams)
    raise LogUnavailable("the job's lines are still arriving")


async def _extend_lines_once(log: Log, job: Workload, streams: dict[StreamName, bytes]) -> list[StreamName]:
    ledger, _ = await numbered_output.append(log.output, job, [], final=True)
    sent: dict[StreamName, bytearray] = {"stdout": bytearray(), "stderr": bytearray()}
    if ledger.shown and any(streams.values()):
        async for part, _ in numbered_output.read(log.output, job):
            sent[part.stream] += to_bytes(part.data)
    additions: list[Entry] = []
    differing = []
    for stream, whole in streams.items():
        if whole.startswith(sent[stream]):
            async for start in paced(range(len(sent[stream]), len(whole), CHUNK_BYTES)):
                piece = to_content(whole[start : start + CHUNK_BYTES])
                additions.append(Entry(ledger.next_unnumbered + len(additions), stream, piece))
        elif whole:
            differing.append(stream)
    if additions:
        await numbered_output.append(
            log.output, job, additions, final=True, only_while=lambda now: now.numbered_count == ledger.numbered_count
        )
    return differing


async def _decoded(text: str, encoding: str | None, masker: Masker) -> bytes:
    if encoding == "base64":
        return await binary.decoded(text, "output")
    data = await binary.unmarked(text) if encoding is None else None
    # A secret may look like base64. Decoded, it would escape the mask, and show again when the bytes are encoded.
    if data is not None and await masker.text(text) == text:
        return data
    return text.encode()
