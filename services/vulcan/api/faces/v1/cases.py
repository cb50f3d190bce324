"""The part of a request for a workload that gives it cases, and its translation."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal

from msgspec import Meta, Raw, Struct, field, json

from vulcan import catalog
from vulcan.api.core import programs
from vulcan.api.faces.v1.remote_requests import RemoteRequest
from vulcan.api.http.errors import BadRequest
from vulcan.catalog import routing
from vulcan.text.choices import BadChoice
from vulcan_events.content import Blob
from vulcan_events.program import Case, Checker, Judging, Program

MAX_CASES = 1000
# A checker stays in the node's memory while the cases run.
_MAX_CHECKER_BYTES = 1 << 20
_NULL = Raw(b"null")

_Name = Annotated[str, Meta(min_length=1, max_length=255, pattern=r"^[^\x00-\x1f\x7f]*(?!\n)$")]


class CaseRequest(Struct, forbid_unknown_fields=True, kw_only=True):
    name: _Name | None = None
    args: list[str] | None = None
    # As in a workload's own `input`, a string is its text and any other value is its JSON.
    input: Raw = field(default_factory=lambda: _NULL)
    expected: Raw = field(default_factory=lambda: _NULL)
    # Each of these is the id of an upload, which takes the place of the field above.
    input_upload: str | None = None
    expected_upload: str | None = None


class CheckerRequest(Struct, forbid_unknown_fields=True, kw_only=True):
    runtime: str
    code: str | None = None
    entry: str | None = None
    files: Annotated[dict[str, str | programs.BinaryFile], Meta(max_length=programs.MAX_FILES)] | None = None
    compiler_args: list[str] | None = None
    isolation: str | None = None


class Comparison(Struct, forbid_unknown_fields=True):
    tolerance: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    checker: CheckerRequest | None = None


class JudgedRequest(RemoteRequest, kw_only=True):
    compiler_args: list[str] | None = None
    cases: Annotated[list[CaseRequest], Meta(min_length=1, max_length=MAX_CASES)] | None = None
    compare: Literal["lines", "tokens", "exact"] | Comparison | None = None
    stop_at_failure: bool | None = None

    def upload_ids(self) -> Iterator[str]:
        for case in self.cases or ():
            yield from (each for each in (case.input_upload, case.expected_upload) if each is not None)


def text_of(given: Raw) -> str | None:
    """Return what a program reads for a JSON value: a string's text, None for null, and otherwise compact JSON."""
    is_string = bytes(memoryview(given)[:1]) == b'"'
    if is_string:
        return json.decode(given, type=str)
    compact = json.format(given, indent=-1)
    return None if compact == b"null" else compact.decode()


def refuse_for_remote(request: JudgedRequest) -> None:
    for name in ("compiler_args", "cases", "compare", "stop_at_failure"):
        if getattr(request, name):
            raise BadRequest(f"a remote job cannot have {name}")


def to_judging(request: JudgedRequest, program: Program, uploads: Mapping[str, Blob]) -> Judging | None:
    """Return the cases that a request gives its program, if any, or refuse them. `uploads` has all that they name."""
    if request.cases is None:
        if request.compare or request.stop_at_failure:
            raise BadRequest("compare and stop_at_failure need cases")
        return None
    if program.input:
        raise BadRequest("a workload with cases has no input of its own: give it to each case")
    cases = tuple(_case(position, case, uploads) for position, case in enumerate(request.cases))
    programs.check_case_arguments(program, request.secrets or {}, [case.args for case in cases])
    stop_at_failure = bool(request.stop_at_failure)
    match request.compare:
        case Comparison(tolerance=float(tolerance), checker=None):
            return Judging(cases=cases, compare="tolerance", tolerance=tolerance, stop_at_failure=stop_at_failure)
        case Comparison(tolerance=None, checker=CheckerRequest() as asked):
            checker = _checker(asked, request.isolation)
            return Judging(cases=cases, compare="checker", checker=checker, stop_at_failure=stop_at_failure)
        case Comparison():
            raise BadRequest("compare must have either a tolerance or a checker")
    return Judging(cases=cases, compare=request.compare or "lines", stop_at_failure=stop_at_failure)


def _case(position: int, request: CaseRequest, uploads: Mapping[str, Blob]) -> Case:
    def upload(name: str, text: str | None, upload_id: str | None) -> Blob | None:
        if upload_id is None:
            return None
        if text is not None:
            raise BadRequest(f"cases[{position}]: give only one of {name} and {name}_upload")
        return uploads[upload_id]

    given = text_of(request.input)
    expected = text_of(request.expected)
    return Case(
        name=request.name or str(position + 1),
        args=tuple(request.args or ()),
        input=given or "",
        input_upload=upload("input", given, request.input_upload),
        expected=expected,
        expected_upload=upload("expected", expected, request.expected_upload),
    )


def _checker(request: CheckerRequest, programs_isolation: str | None) -> Checker:
    """Return a checker. Unless it names an isolation, it has the one that was asked for the program, if that can be."""
    try:
        runtime = routing.runtime_name(request.runtime)
        inherited = routing.isolation_name(programs_isolation or routing.AUTO)
        if inherited not in catalog.isolations_for(runtime):
            inherited = routing.AUTO
        source = programs.ProgramRequest(
            code=request.code, entry=request.entry, files=request.files, isolation=request.isolation or inherited
        )
        needs = programs.needs(source, runtime)
        program = programs.program(source, runtime, compiler_args=request.compiler_args)
    except (BadRequest, BadChoice) as error:
        raise BadRequest(f"compare.checker: {error}") from None
    if not program.code and not program.files:
        raise BadRequest("compare.checker needs code or files")
    if program.size_bytes > _MAX_CHECKER_BYTES:
        raise BadRequest(f"compare.checker may have {_MAX_CHECKER_BYTES} bytes of code and files")
    return Checker(
        runtime=runtime,
        isolation=needs.isolation,
        code=program.code,
        entry=program.entry,
        files=program.files,
        compiler_args=program.compiler_args,
    )
