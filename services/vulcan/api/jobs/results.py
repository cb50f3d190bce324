"""From what a worker reports to a workload's result, output and artifacts."""

import base64
import hashlib
import posixpath
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from vulcan.api.errors import ApiError, BadRequest
from vulcan.api.jobs import wire
from vulcan.masking import Masker
from vulcan_events.content import Blob, to_bytes, to_content
from vulcan_events.log import Log, numbered_output
from vulcan_events.log.stream import subject
from vulcan_events.numbered_lines import Entry
from vulcan_events.output import CHUNK_BYTES, StreamName
from vulcan_events.workload import MAX_ARTIFACT_PATH_BYTES, MAX_ARTIFACTS, Artifact, Result, Workload

_REASONS = ("exit", "signal", "timeout", "oom", "compile", "setup")
_ERROR_CHARACTERS = 2000
_VARIABLES_BYTES = 64 << 10


def of(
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
        error=(masker.text(error.message)[:_ERROR_CHARACTERS] or usual) if reason else "",
        exit_code=exit_code if reason else 0,
        duration_ms=None if metrics.duration is None else round(metrics.duration),
        peak_mem_mb=-(-int(peak) >> 20) if peak else None,
        limits_reached=("time",) if reason == "timeout" else (),
    )


def entries(given: list[wire.LogEntry], masker: Masker) -> list[Entry]:
    made = [Entry(each.sequence, each.stream, masker.text(each.line) + "\n" * (not each.partial)) for each in given]
    if long := next((each for each in made if len(to_bytes(each.data)) > CHUNK_BYTES), None):
        raise BadRequest(f"the line {long.sequence} exceeds {CHUNK_BYTES} bytes; send it in `partial` pieces")
    return made


async def with_final_output(
    log: Log, workload: Workload, result: Result, output: wire.JobOutput, masker: Masker
) -> Result:
    """What goes on from the lines already sent is added to them. What differs from them stands beside them."""
    ledger, _ = await numbered_output.append(log.output, workload, [], final=True)
    streamed: dict[StreamName, bytearray] = {"stdout": bytearray(), "stderr": bytearray()}
    if ledger.shown and (output.stdout or output.stderr):
        async for _, chunk in log.output.read(workload.tenant, workload.id, 0):
            for part in chunk.parts if chunk.attempt == workload.attempt else ():
                streamed[part.stream] += to_bytes(part.data)
    more, instead, most, cut = list[Entry](), {}, workload.limits.output_bytes, output.truncated
    for (stream, before), text in zip(streamed.items(), (output.stdout, output.stderr), strict=True):
        whole = masker.whole(_decoded(text, output.encoding))
        whole, cut = whole[:most], cut or len(whole) > most
        if whole.startswith(before):
            for start in range(len(before), len(whole), CHUNK_BYTES):
                more.append(Entry(ledger.due + len(more), stream, to_content(whole[start : start + CHUNK_BYTES])))
        elif whole:
            instead[stream] = await log.blobs.put(workload.tenant, whole)
    await numbered_output.append(log.output, workload, more, final=True)
    return replace(result, streams=instead, limits_reached=(*result.limits_reached, *["output"] * cut))


async def with_artifacts(
    log: Log, workload: Workload, result: Result, given: wire.JobArtifacts | None, masker: Masker, room: int
) -> Result:
    given = given or wire.JobArtifacts()
    variables = msgspec.json.encode(given.variables or {})
    if len(variables) > _VARIABLES_BYTES:
        raise ApiError(413, f"artifacts.variables exceeds {_VARIABLES_BYTES} bytes")
    files = {_path(each, masker): each for each in given.files or ()}
    if len(files) < len(given.files or ()):
        raise BadRequest("artifacts.files: two files have the same name")
    if any(each.content is None and each.size is None for each in files.values()):
        raise BadRequest("artifacts.files: a file needs `content`, or a `size` to be uploaded")
    if len(files) > MAX_ARTIFACTS or sum(len(each.content or b"") or each.size or 0 for each in files.values()) > room:
        raise ApiError(413, f"artifacts.files: at most {MAX_ARTIFACTS} files of {room} bytes in all are kept")
    artifacts = []
    for path, each in files.items():
        if each.content is None and each.size:
            name = subject("tenant", workload.tenant, hashlib.sha256(signature(workload, path).encode()).hexdigest())
            artifacts.append(Artifact(path, Blob(name, each.size, "")))
        else:
            artifacts.append(Artifact(path, await log.blobs.put(workload.tenant, masker.file(each.content or b""))))
    return replace(result, artifacts=tuple(artifacts), variables=_masked(given.variables or {}, masker))


def signature(workload: Workload, path: str) -> str:
    """Derived, so that a repeated request is given the same upload URL."""
    return hashlib.sha256(f"{workload.lease and workload.lease.sha256} {path}".encode()).hexdigest()[:40]


def _path(file: wire.FileArtifact, masker: Masker) -> str:
    """A path on the worker's own disk says nothing here."""
    given = file.path if file.path and not posixpath.isabs(file.path) else file.name or posixpath.basename(file.path)
    path = posixpath.normpath(masker.text(given))
    if path.partition("/")[0] in ("", ".", "..") or "\0" in path or len(path.encode()) > MAX_ARTIFACT_PATH_BYTES:
        raise BadRequest(
            f"artifacts.files: {given[:80]!r} is not a relative path of at most {MAX_ARTIFACT_PATH_BYTES} bytes"
        )
    return path


def _masked(variables: dict[str, msgspec.Raw], masker: Masker) -> dict[str, str]:
    """Each as JSON. One that held a secret becomes a string, since masking may leave no JSON."""
    texts = {masker.text(name): bytes(value).decode() for name, value in variables.items()}
    return {name: text if masker.text(text) == text else '"***"' for name, text in texts.items()}


def _decoded(text: str, encoding: str | None) -> bytes:
    """The contract does not mark base64. Unmarked, it is recognised only where it could hardly be a word."""
    if encoding == "base64" or (encoding is None and len(text) >= 8 and text.endswith("=")):
        try:
            data = base64.b64decode(text, validate=True)
        except ValueError:
            if encoding:
                raise BadRequest("output is not base64") from None
            return text.encode()
        with suppress(UnicodeDecodeError):
            if encoding is None and "\0" not in data.decode():
                return text.encode()
        return data
    return text.encode()
