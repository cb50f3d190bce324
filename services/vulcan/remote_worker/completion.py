"""The report with which a remote worker completes a remote job: its result, its artifacts and its binary output."""

import base64
import mimetypes
from collections.abc import Mapping
from datetime import UTC, datetime

from vulcan.buffering.spool import Payload, in_memory
from vulcan.remote_worker.contract import Outcome
from vulcan.remote_worker.logs import OutputLines

# In base64, these two together stay below the API's default limit on a request.
_INLINE_FILES_BYTES = 1 << 20
_BINARY_OUTPUT_BYTES = 10 << 20


async def describe_files(files: Mapping[str, Payload]) -> tuple[list[dict[str, object]], list[Payload]]:
    """Return the files as the report lists them, and the contents of those that are too large to go with it."""
    descriptions: list[dict[str, object]] = []
    large_contents: list[Payload] = []
    room_bytes = _INLINE_FILES_BYTES
    for path, content in files.items():
        mime_type, _ = mimetypes.guess_type(path)
        description: dict[str, object] = {
            "name": path.rpartition("/")[2],
            "path": path,
            "size": len(content),
            "mimeType": mime_type,
        }
        if len(content) <= room_bytes:
            room_bytes -= len(content)
            description["content"] = await in_memory(content)
        else:
            large_contents.append(content)
        descriptions.append(description)
    return descriptions, large_contents


def report(outcome: Outcome, lines: OutputLines, files: list[dict[str, object]]) -> dict[str, object]:
    """Return the body of the request that completes a remote job. `files` comes from `describe_files`."""
    result = outcome.result
    error = None
    if result.reason:
        error = {"type": result.reason, "message": result.error, "retryable": outcome.retryable}
    peak_memory_bytes = (result.peak_mem_mb or 0) << 20
    return {
        "status": outcome.status,
        "exitCode": result.exit_code,
        "output": _binary_output(lines, truncated=lines.truncated or "output" in result.limits_reached),
        "artifacts": {"variables": outcome.variables, "files": files},
        "metrics": {"duration": result.duration_ms, "resourceUsage": {"peakMemory": peak_memory_bytes}},
        "error": error,
        "timestamp": datetime.now(UTC),
    }


def _binary_output(lines: OutputLines, *, truncated: bool) -> dict[str, object]:
    """Return the report's `output`. It has only the streams that are not text, since lines have carried the others."""
    output: dict[str, object] = {"stdout": "", "stderr": "", "encoding": "base64", "truncated": truncated}
    binary_bytes = 0
    for stream, data in lines.exact.items():
        if _is_text(data):
            continue
        binary_bytes += len(data)
        if binary_bytes <= _BINARY_OUTPUT_BYTES:
            output[stream] = base64.b64encode(data).decode()
        else:
            # Only its lines arrive, in which the bytes that are not text have been replaced.
            output["truncated"] = True
    return output


def _is_text(data: bytearray) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True
