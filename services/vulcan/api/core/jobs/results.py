"""From what a worker reports to a workload's result, output and artifacts."""

import hashlib
import posixpath
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from vulcan.api.core.jobs import wire
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.secrets.masking import Masker, unused_name
from vulcan.text.slices import from_base64, slices_of
from vulcan_events.content import Blob, to_bytes, to_content
from vulcan_events.log import Log, numbered_output
from vulcan_events.log.stream import subject
from vulcan_events.long_work import paced
from vulcan_events.numbered_lines import Entry
from vulcan_events.output import CHUNK_BYTES, StreamName
from vulcan_events.workload import MAX_ARTIFACT_PATH_BYTES, MAX_ARTIFACTS, Artifact, Result, Workload

_REASONS = ("exit", "signal", "timeout", "oom", "compile", "setup")
_ERROR_CHARACTERS = 2000
_VARIABLES_BYTES = 64 << 10
# Of a path before it is normalised.
_GIVEN_PATH_CHARACTERS = 4096


async def of(
    status: str, exit_code: int | None, error: wire.ErrorDetails, metrics: wire.ExecutionMetrics | None, masker: Masker
) -> Result:
    reason = None
    if status != "completed" or exit_code:
        reason = "timeout" if status == "timeout" else error.type if error.type in _REASONS else "exit"
    usual = (
        f"the program exited with code {exit_code}"
        if exit_code and reason == "exit"
        else f"its worker reported {status}"
    )
    metrics = metrics or wire.ExecutionMetrics()
    peak = metrics.resource_usage and metrics.resource_usage.peak_memory
    return Result(
        reason=reason,
        error=(await masker.text(error.message, _ERROR_CHARACTERS) or usual) if reason else "",
        exit_code=exit_code if reason else 0,
        duration_ms=None if metrics.duration is None else round(metrics.duration),
        peak_mem_mb=-(-int(peak) >> 20) if peak else None,
        limits_reached=("time",) if reason == "timeout" else (),
    )


async def entries(given: list[wire.LogEntry], masker: Masker) -> list[Entry]:
    made = []
    async for each in paced(given):
        # One character more than fits shows that the line is too long.
        text = await masker.text(each.line, CHUNK_BYTES + 1)
        if not each.partial:
            text += "\n"
        if len(text.encode()) > CHUNK_BYTES:
            raise BadRequest(f"the line {each.sequence} exceeds {CHUNK_BYTES} bytes; send it in `partial` pieces")
        made.append(Entry(each.sequence, each.stream, text))
    return made


async def final_output(workload: Workload, output: wire.JobOutput, masker: Masker) -> dict[StreamName, bytes]:
    """Return each stream decoded and masked. It has one byte more than the limit where it was longer."""
    texts: dict[StreamName, str] = {"stdout": output.stdout, "stderr": output.stderr}
    return {
        stream: await masker.whole(await _decoded(text, output.encoding), workload.limits.output_bytes + 1)
        for stream, text in texts.items()
    }


async def with_final_output(
    log: Log, workload: Workload, result: Result, output: dict[StreamName, bytes], stored: list[Blob]
) -> Result:
    """What goes on from the lines already sent is added to them. What differs from them stands beside them.

    Each blob that this stores is added to `stored`.
    """
    ledger, _ = await numbered_output.append(log.output, workload, [], final=True)
    streamed: dict[StreamName, bytearray] = {"stdout": bytearray(), "stderr": bytearray()}
    if ledger.shown and any(output.values()):
        async for _, chunk in log.output.read(workload.tenant, workload.id, 0):
            for part in chunk.parts if chunk.attempt == workload.attempt else ():
                streamed[part.stream] += to_bytes(part.data)
    more, instead, most = list[Entry](), {}, workload.limits.output_bytes
    for stream, before in streamed.items():
        whole = output[stream][:most]
        if whole.startswith(before):
            async for start in paced(range(len(before), len(whole), CHUNK_BYTES)):
                more.append(Entry(ledger.due + len(more), stream, to_content(whole[start : start + CHUNK_BYTES])))
        elif whole:
            instead[stream] = await log.blobs.put(workload.tenant, whole)
            stored.append(instead[stream])
    await numbered_output.append(log.output, workload, more, final=True)
    result = replace(result, streams=instead)
    return with_limit_on_output(result) if any(len(whole) > most for whole in output.values()) else result


def with_limit_on_output(result: Result) -> Result:
    return replace(result, limits_reached=tuple(sorted({*result.limits_reached, "output"})))


async def checked_files(given: list[wire.FileArtifact], masker: Masker, room: int) -> dict[str, wire.FileArtifact]:
    """Return the files by the paths that they will have, or refuse them."""
    if len(given) > MAX_ARTIFACTS or sum(len(each.content or b"") or each.size or 0 for each in given) > room:
        raise ApiError(413, f"artifacts.files: at most {MAX_ARTIFACTS} files of {room} bytes in all are kept")
    if any(each.content is None and each.size is None for each in given):
        raise BadRequest("artifacts.files: a file needs `content`, or a `size` to be uploaded")
    files = {await _path(each, masker): each async for each in paced(given)}
    if len(files) < len(given):
        raise BadRequest("artifacts.files: two files have the same name")
    return files


async def artifacts(
    log: Log, workload: Workload, files: dict[str, wire.FileArtifact], masker: Masker, stored: list[Blob]
) -> tuple[Artifact, ...]:
    """Store the files that have content, adding each blob to `stored`, and name a blob for each of the others."""
    made = []
    for path, each in files.items():
        if each.content is None and each.size:
            name = subject("tenant", workload.tenant, hashlib.sha256(signature(workload, path).encode()).hexdigest())
            blob = Blob(name, each.size, "")
        else:
            content = await (await masker.for_files()).whole(each.content or b"")
            blob = await log.blobs.put(workload.tenant, content)
            stored.append(blob)
        made.append(Artifact(path, blob))
    return tuple(made)


async def variables(given: dict[str, msgspec.Raw], masker: Masker) -> dict[str, str]:
    """Return each value as JSON. One that held a secret becomes a string, since masking may leave no JSON."""
    # Each takes at least five bytes, so a great many are refused without being encoded.
    if len(given) > _VARIABLES_BYTES // 5 or len(msgspec.json.encode(given)) > _VARIABLES_BYTES:
        raise ApiError(413, f"artifacts.variables exceeds {_VARIABLES_BYTES} bytes")
    masked: dict[str, str] = {}
    async for name, value in paced(given.items()):
        text = bytes(value).decode()
        masked[unused_name(await masker.text(name), masked)] = text if await masker.text(text) == text else '"***"'
    return masked


def signature(workload: Workload, path: str) -> str:
    """Derived, so that a repeated request is given the same upload URL."""
    return hashlib.sha256(f"{workload.lease and workload.lease.sha256} {path}".encode()).hexdigest()[:40]


async def _path(file: wire.FileArtifact, masker: Masker) -> str:
    """A path on the worker's own disk says nothing here."""
    given = file.path if file.path and not posixpath.isabs(file.path) else file.name or posixpath.basename(file.path)
    masked = await masker.text(given, _GIVEN_PATH_CHARACTERS + 1)
    path = posixpath.normpath(masked)
    is_too_long = len(masked) > _GIVEN_PATH_CHARACTERS or len(path.encode()) > MAX_ARTIFACT_PATH_BYTES
    if is_too_long or path.partition("/")[0] in ("", ".", "..") or "\0" in path:
        raise BadRequest(
            f"artifacts.files: {masked[:80]!r} is not a relative path of at most {MAX_ARTIFACT_PATH_BYTES} bytes"
        )
    return path


async def _decoded(text: str, encoding: str | None) -> bytes:
    """The contract does not mark base64. Unmarked, it is recognised only where it could hardly be a word."""
    if encoding == "base64" or (encoding is None and len(text) >= 8 and text.endswith("=")):
        try:
            data = b"".join([piece async for piece in paced(from_base64(slices_of(text)))])
        except ValueError:
            if encoding:
                raise BadRequest("output is not base64") from None
            return text.encode()
        with suppress(UnicodeDecodeError):
            if encoding is None and "\0" not in data.decode():
                return text.encode()
        return data
    return text.encode()
