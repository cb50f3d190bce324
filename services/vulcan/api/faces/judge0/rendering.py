"""A workload as Judge0 shows a submission. Only what the chosen fields need is read from the log."""

import shlex
import signal
import uuid
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import datetime

from ulid import ULID

from vulcan import catalog
from vulcan.api.core.context import Context
from vulcan.api.faces.judge0 import options, tables
from vulcan.api.faces.judge0.requests import LANGUAGE_LABEL
from vulcan.api.http import long_json
from vulcan.api.http.errors import BadRequest
from vulcan_events.content import to_bytes
from vulcan_events.log.errors import BlobMissing
from vulcan_events.verdicts import CaseResult
from vulcan_events.workload import Workload

DEFAULT_FIELDS = ("stdout", "time", "memory", "stderr", "token", "compile_output", "message", "status")
_OF_PROGRAM = ("source_code", "stdin", "expected_output", "compiler_options", "command_line_arguments")
_OF_OUTPUT = ("stdout", "stderr", "compile_output", "message")
_ALWAYS_NULL = ("additional_files", "callback_url")
_OF_WORKLOAD = (
    *("token", "language_id", "language", "status", "status_id", "created_at", "finished_at"),
    *("time", "wall_time", "memory", "exit_code", "exit_signal"),
)
ALL_FIELDS = (*_OF_WORKLOAD, *_OF_OUTPUT, *_OF_PROGRAM, *options.Options.__struct_fields__, *_ALWAYS_NULL)


def token_of(workload_id: str) -> str:
    """Return a submission's token, which is its workload's id in another spelling."""
    return str(ULID.from_str(workload_id).to_uuid())


def new_workload_id() -> str:
    """Return an id whose token is a UUID of version 4, as Judge0's clients insist. It still starts with the time."""
    return str(ULID.from_uuid(uuid.UUID(bytes=ULID().bytes, version=4)))


def workload_id_of(token: str) -> str | None:
    try:
        return str(ULID.from_uuid(uuid.UUID(token)))
    except ValueError:
        return None


async def submission(
    workload: Workload, fields: Sequence[str], context: Context, *, is_base64: bool
) -> dict[str, object]:
    """Return the chosen fields of a submission, for `as_json`."""
    values = _of_workload(workload) | options.of_limits(workload.limits, options.config(context.settings))
    if _any_of(_OF_OUTPUT, fields):
        values |= await _of_output(workload, context)
    if _any_of(_OF_PROGRAM, fields):
        values |= await _of_program(workload, context)
    return {name: _encoded(name, values.get(name), is_base64=is_base64) for name in fields}


def _any_of(group: Collection[str], fields: Sequence[str]) -> bool:
    return any(name in group for name in fields)


def _encoded(name: str, value: object, *, is_base64: bool) -> object:
    """Return a value for JSON. Bytes become text or base64, and null if there are none."""
    if not isinstance(value, bytes):
        return value
    if not value:
        return None
    if is_base64:
        return long_json.long_base64([value])
    return long_json.long_text(long_json.decoded([value]))


def _of_workload(workload: Workload) -> dict[str, object]:
    result = workload.result
    language_id = int(workload.labels[LANGUAGE_LABEL])
    status = _status(workload)
    has_run = result.cpu_ms is not None
    return {
        "token": token_of(workload.id),
        "language_id": language_id,
        "language": {"id": language_id, "name": catalog.title(workload.runtime)},
        "status": status,
        "status_id": status.id,
        "created_at": _instant(workload.created_at),
        "finished_at": _instant(workload.finished_at),
        "time": _seconds(result.cpu_ms),
        "wall_time": _seconds(result.duration_ms),
        "memory": None if result.peak_mem_mb is None else result.peak_mem_mb << 10,
        "exit_code": result.exit_code if has_run else None,
        "exit_signal": getattr(signal.Signals, result.signal or "", None),
    }


def _status(workload: Workload) -> tables.Status:
    if not workload.finished:
        return tables.PROCESSING if workload.status == "running" else tables.IN_QUEUE
    result = workload.result
    verdict = result.judgement.verdict if result.judgement else "skipped"
    if verdict != "runtime_error":
        return tables.STATUS_BY_VERDICT.get(verdict, tables.INTERNAL_ERROR)
    if result.signal:
        return tables.STATUS_BY_SIGNAL.get(result.signal, tables.OTHER_RUNTIME_ERROR)
    return tables.NON_ZERO_EXIT


async def _of_output(workload: Workload, context: Context) -> dict[str, object]:
    result = workload.result
    if workload.status == "killed":
        return {"message": b"the submission was killed"}
    if result.judgement is None or result.judgement.verdict == "skipped":
        return {"message": result.error.encode()}
    if result.reason == "compile":
        messages = b"".join([piece async for piece in context.workloads.stream(workload, "stderr")])
        return {"compile_output": messages or result.error.encode()}
    cases = await context.workloads.cases(workload)
    if cases is None:
        return {"message": b"its output has expired"}
    return {"stdout": cases[0].stdout, "stderr": cases[0].stderr, "message": _message(cases[0]).encode()}


def _message(case: CaseResult) -> str:
    # A wrong answer's message would show the expected output, which Judge0's users may pass on to a student unawares.
    notes = [] if case.verdict == "wrong_answer" else [case.message]
    if case.truncated:
        notes.append("only the start of the output was kept")
    return "; ".join(filter(None, notes))


async def _of_program(workload: Workload, context: Context) -> dict[str, object]:
    with suppress(BlobMissing):
        program = await context.workloads.program(await context.log.submission(workload.tenant, workload.id))
        assert program.judging
        case = program.judging.cases[0]
        return {
            "source_code": to_bytes(program.files.get(catalog.entry_file(workload.runtime) or "", program.code)),
            "stdin": to_bytes(case.input),
            "expected_output": to_bytes(case.expected or ""),
            "compiler_options": shlex.join(program.compiler_args) or None,
            "command_line_arguments": shlex.join(program.args) or None,
        }
    return {}


def chosen_fields(asked: Sequence[str]) -> Sequence[str]:
    """Return the fields that a request's `fields` parameter chooses."""
    if "*" in asked:
        return ALL_FIELDS
    if unknown := [name for name in asked if name not in ALL_FIELDS]:
        raise BadRequest(f"fields: there is no field {unknown[0][:80]!r}; valid: {', '.join(ALL_FIELDS)}")
    return list(dict.fromkeys(asked)) or DEFAULT_FIELDS


def _seconds(milliseconds: int | None) -> str | None:
    return None if milliseconds is None else f"{milliseconds / 1000:.3f}"


def _instant(time: datetime | None) -> str | None:
    return time.isoformat(timespec="milliseconds").replace("+00:00", "Z") if time else None
