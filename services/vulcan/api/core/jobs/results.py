"""From what a worker reports of a remote job's end to a workload's result."""

import math

import msgspec
from msgspec.structs import replace

from vulcan.api.core.jobs import wire
from vulcan.api.http.errors import ApiError
from vulcan.secrets.masking import Masker, unused_name
from vulcan_events.long_work import paced
from vulcan_events.workload import Result, Workload

_KNOWN_REASONS = ("exit", "signal", "timeout", "oom", "compile", "setup")
_MAX_ERROR_CHARACTERS = 2000
_MAX_VARIABLES_BYTES = 64 << 10
# As JSON, no variable is shorter than `"":0,`.
_LEAST_VARIABLE_BYTES = 5
_MB = 1 << 20


async def from_status(
    stage: str, exit_code: int | None, error: wire.ErrorDetails, metrics: wire.ExecutionMetrics | None, masker: Masker
) -> Result:
    """Return the result that a final stage stands for. It has no output, variables or artifacts yet."""
    measured = _measured(metrics or wire.ExecutionMetrics())
    if stage == "completed" and not exit_code:
        return replace(measured, exit_code=0)
    reason = _reason(stage, error)
    message = await masker.text(error.message, _MAX_ERROR_CHARACTERS)
    message = message or _default_message(stage, reason, exit_code)
    if reason == "timeout" and "timed out" not in message:
        # Clients look for these words.
        message = f"timed out: {message}"
    return replace(
        measured,
        reason=reason,
        error=message,
        exit_code=exit_code,
        limits_reached=("time",) if reason == "timeout" else (),
    )


async def from_completion(completion: wire.Completion, error: wire.ErrorDetails, masker: Masker) -> Result:
    """Return the result of a completion, with its variables. It has no output or artifacts yet."""
    result = await from_status(completion.status, completion.exit_code, error, completion.metrics, masker)
    if completion.output.truncated:
        result = with_truncated_output(result)
    given = completion.artifacts.variables if completion.artifacts else None
    return replace(result, variables=await _variables(given or {}, masker))


def error_of(completion: wire.Completion, job: Workload) -> wire.ErrorDetails:
    """Return a completion's error. If it names none, what an earlier status update said of the end stands."""
    if completion.error:
        return wire.error_details(completion.error)
    earlier = job.result if job.finished else None
    if job.claimed and job.lease:
        earlier = job.lease.result
    if earlier:
        return wire.ErrorDetails(type=earlier.reason or "", message=earlier.error, retryable=False)
    return wire.ErrorDetails()


def with_truncated_output(result: Result) -> Result:
    return replace(result, limits_reached=tuple(sorted({*result.limits_reached, "output"})))


def _measured(metrics: wire.ExecutionMetrics) -> Result:
    peak_bytes = metrics.resource_usage.peak_memory if metrics.resource_usage else None
    return Result(
        duration_ms=None if metrics.duration is None else round(metrics.duration),
        peak_mem_mb=math.ceil(int(peak_bytes) / _MB) if peak_bytes else None,
    )


def _reason(stage: str, error: wire.ErrorDetails) -> str:
    if stage == "timeout":
        return "timeout"
    return error.type if error.type in _KNOWN_REASONS else "exit"


def _default_message(stage: str, reason: str, exit_code: int | None) -> str:
    if exit_code and reason == "exit":
        return f"the program exited with code {exit_code}"
    return f"its worker reported {stage}"


async def _variables(given: dict[str, msgspec.Raw], masker: Masker) -> dict[str, str]:
    """Return each value as JSON. One that held a secret becomes a string, since masking may leave no JSON."""
    # Counting comes first, so that a great many are refused without being encoded.
    are_too_many = len(given) * _LEAST_VARIABLE_BYTES > _MAX_VARIABLES_BYTES
    if are_too_many or len(msgspec.json.encode(given)) > _MAX_VARIABLES_BYTES:
        raise ApiError(413, f"artifacts.variables exceeds {_MAX_VARIABLES_BYTES} bytes")
    masked: dict[str, str] = {}
    async for name, value in paced(given.items()):
        text = bytes(value).decode()
        if await masker.text(text) != text:
            text = '"***"'
        masked_name = unused_name(await masker.text(name), masked)
        masked[masked_name] = text
    return masked
