"""A remote job's output, which comes twice: as numbered lines while it runs, and whole with its completion.

The two need not agree. Where a whole stream goes on from the lines already sent, the rest is added to them. Where it
differs, it is stored as a blob beside them: the lines stay the job's log, and the blob is its `stdout` or `stderr`.
"""

from msgspec.structs import replace

from vulcan.api.core.jobs import results, wire
from vulcan.api.http.errors import BadRequest
from vulcan.secrets.masking import Masker
from vulcan.text.slices import from_base64, slices_of
from vulcan_events.content import Blob, to_bytes, to_content
from vulcan_events.log import Log, numbered_output
from vulcan_events.long_work import paced
from vulcan_events.numbered_lines import Entry
from vulcan_events.output import CHUNK_BYTES, StreamName
from vulcan_events.workload import Result, Workload

_SHORTEST_UNMARKED_BASE64 = 8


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
        stream: await masker.whole(await _decoded(text, output.encoding), job.limits.output_bytes + 1)
        for stream, text in texts.items()
    }


async def store_final_streams(
    log: Log, job: Workload, result: Result, streams: dict[StreamName, bytes], stored: list[Blob]
) -> Result:
    """Store what the whole streams add to the lines, and return the result with that. New blobs join `stored`."""
    ledger, _ = await numbered_output.append(log.output, job, [], final=True)
    sent: dict[StreamName, bytearray] = {"stdout": bytearray(), "stderr": bytearray()}
    if ledger.shown and any(streams.values()):
        await _read_attempt(log, job, into=sent)
    max_bytes = job.limits.output_bytes
    additions: list[Entry] = []
    differing: dict[StreamName, Blob] = {}
    for stream, before in sent.items():
        whole = streams[stream][:max_bytes]
        if whole.startswith(before):
            async for start in paced(range(len(before), len(whole), CHUNK_BYTES)):
                piece = to_content(whole[start : start + CHUNK_BYTES])
                additions.append(Entry(ledger.due + len(additions), stream, piece))
        elif whole:
            differing[stream] = await log.blobs.put(job.tenant, whole)
            stored.append(differing[stream])
    await numbered_output.append(log.output, job, additions, final=True)
    result = replace(result, streams=differing)
    if any(len(whole) > max_bytes for whole in streams.values()):
        return results.with_truncated_output(result)
    return result


async def _read_attempt(log: Log, job: Workload, into: dict[StreamName, bytearray]) -> None:
    """Read the output that the log has of the job's current attempt."""
    async for _, chunk in log.output.read(job.tenant, job.id, 0):
        if chunk.attempt == job.attempt:
            for part in chunk.parts:
                into[part.stream] += to_bytes(part.data)


async def _decoded(text: str, encoding: str | None) -> bytes:
    if encoding == "base64":
        try:
            return await _from_base64(text)
        except ValueError:
            raise BadRequest("output is not base64") from None
    if encoding is None and (binary := await _unmarked_binary(text)):
        return binary
    return text.encode()


async def _unmarked_binary(text: str) -> bytes | None:
    """Return the bytes of text that is evidently base64, and otherwise None.

    The contract does not mark base64. So it is recognised only where it could hardly be a word: it is padded, and what
    it stands for is not text.
    """
    if len(text) < _SHORTEST_UNMARKED_BASE64 or not text.endswith("="):
        return None
    try:
        data = await _from_base64(text)
    except ValueError:
        return None
    return None if _is_text(data) else data


def _is_text(data: bytes) -> bool:
    try:
        return "\0" not in data.decode()
    except UnicodeDecodeError:
        return False


async def _from_base64(text: str) -> bytes:
    return b"".join([piece async for piece in paced(from_base64(slices_of(text)))])
