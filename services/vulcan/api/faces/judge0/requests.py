"""The body of a submission, and its translation to an order."""

import io
import shlex
import zipfile
import zlib
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from vulcan import catalog
from vulcan.api.core import programs
from vulcan.api.core.context import Context
from vulcan.api.faces.judge0 import options
from vulcan.api.faces.judge0.tables import PREFIX, RUNTIMES_BY_ID
from vulcan.api.http import buffers
from vulcan.api.http.errors import BadRequest
from vulcan_events.content import Content, to_content
from vulcan_events.long_work import in_thread
from vulcan_events.order import Order
from vulcan_events.program import Case, Judging

# This label marks a workload as a submission, and holds the id of its language.
LANGUAGE_LABEL = "judge0/language_id"
# Each entry of a ZIP file's directory starts so.
_ZIP_ENTRY_MARK = b"PK\x01\x02"
# Folders are entries too.
_MAX_ZIP_ENTRIES = 4 * programs.MAX_FILES

_Words = Annotated[str, Meta(max_length=4096)]


class SubmissionRequest(options.Options, forbid_unknown_fields=True, kw_only=True):
    source_code: str
    # Some clients send the id as a string, as it came from a form.
    language_id: int | Annotated[str, Meta(pattern=r"^[0-9]{1,9}$")]
    stdin: str | None = None
    expected_output: str | None = None
    compiler_options: _Words | None = None
    command_line_arguments: _Words | None = None
    # This is a ZIP file, always in base64.
    additional_files: str | None = None
    callback_url: str | None = None


class SubmissionBatch(Struct, forbid_unknown_fields=True):
    submissions: Annotated[list[SubmissionRequest], Meta(min_length=1, max_length=options.MAX_BATCH)]


async def to_order(request: SubmissionRequest, tenant: str, context: Context, *, is_base64: bool, shares: int) -> Order:
    """Return the order that a submission stands for, or refuse it. It is one of `shares` in its request."""

    async def content(name: str) -> Content | None:
        text: str | None = getattr(request, name)
        if text is None or not is_base64:
            return text
        return to_content(await programs.decode_base64(text, name))

    language_id = int(request.language_id)
    runtime = RUNTIMES_BY_ID.get(language_id, "")
    if runtime not in catalog.workload_runtimes():
        raise BadRequest(f"language_id: there is no language with the id {language_id}; see {PREFIX}/languages")
    if request.callback_url:
        raise BadRequest("callback_url is not supported on this server: poll, or use wait=true")
    limits = options.to_limits(request, options.config(context.settings), context.admission)
    code = await content("source_code")
    if not code:
        raise BadRequest("source_code cannot be empty")
    source = programs.ProgramRequest(args=_split(request.command_line_arguments, "command_line_arguments"), files={})
    if request.additional_files:
        archive = await programs.decode_base64(request.additional_files, "additional_files")
        await buffers.reserve_for_document(context.settings.max_request_bytes)
        source.files = await in_thread(tenant, lambda: _unpacked(archive, context.settings.max_request_bytes // shares))
    if isinstance(code, str):
        source.code = code
    else:
        # Source in a code page is passed on as it is, for the compiler to make what it can of it.
        source.files = {**(source.files or {}), catalog.entry_file(runtime) or "": programs.BinaryFile(code.base64)}
    case = Case(name="1", input=await content("stdin") or "", expected=await content("expected_output"))
    program = programs.program(source, runtime, compiler_args=_split(request.compiler_options, "compiler_options"))
    program = replace(program, judging=Judging(cases=(case,)))
    labels = {LANGUAGE_LABEL: str(language_id)}
    return Order(needs=programs.needs(source, runtime), program=program, limits=limits, labels=labels)


def _split(line: str | None, name: str) -> list[str]:
    """Return the words of a line as a shell would cut it. Nothing is expanded."""
    try:
        return shlex.split(line or "")
    except ValueError as error:
        raise BadRequest(f"{name}: {str(error).lower()}") from None


def _unpacked(archive: bytes, max_bytes: int) -> dict[str, str | programs.BinaryFile]:
    """Return the files in a ZIP file, or refuse it. This blocks."""
    too_many = BadRequest(f"additional_files may hold {programs.MAX_FILES} files")
    if archive.count(_ZIP_ENTRY_MARK) > _MAX_ZIP_ENTRIES:
        raise too_many
    try:
        with zipfile.ZipFile(io.BytesIO(archive)) as opened:
            members = [member for member in opened.infolist() if not member.is_dir()]
            if len(members) > programs.MAX_FILES:
                raise too_many
            if sum(member.file_size for member in members) > max_bytes:
                raise BadRequest(f"additional_files may unpack to {max_bytes} bytes")
            return {member.filename: programs.BinaryFile(_read(opened, member)) for member in members}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, IndexError) as error:
        raise BadRequest(f"additional_files is not a usable ZIP file: {error}") from None


def _read(opened: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Return a member's content. One that is larger than it says is never unpacked whole."""
    # The other methods cannot be told to stop after so many bytes.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise BadRequest(f"additional_files: {member.filename[:80]!r} must be stored or deflated")
    with opened.open(member) as file:
        return file.read(member.file_size)
