"""What a client asks to have run, and under which limits."""

import math
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from vulcan_events.content import Blob, Content
from vulcan_events.envelope import Token

# What a program leaves in this directory of /workspace is collected as its artifacts.
ARTIFACT_DIRECTORY = "out"

Positive = Annotated[int, Meta(ge=1)]


class Limits(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The most that a program may use of each resource."""

    cpus: Positive
    mem_mb: Positive
    timeout_s: Positive
    processes: Positive
    disk_mb: Positive
    output_bytes: Positive
    # A remote job may ask for a number of CPUs that is not whole. `cpus` is then this, rounded up.
    fractional_cpus: Annotated[float, Meta(gt=0)] | None = None
    # This bounds the CPU time of all its processes together.
    cpu_time_ms: Positive | None = None
    # The clients of other services may ask for a time that is not whole. `timeout_s` is then this, rounded up.
    fractional_timeout_s: Annotated[float, Meta(gt=0)] | None = None
    # They may also give its build less time than the operator does.
    build_timeout_s: Annotated[float, Meta(gt=0)] | None = None

    @property
    def wall_s(self) -> float:
        """The exact limit on the time by the clock on the wall."""
        return self.fractional_timeout_s or self.timeout_s

    def with_wall_s(self, wall_s: float) -> "Limits":
        """Return these limits with another one on the time by the clock on the wall."""
        timeout_s = math.ceil(wall_s)
        return replace(self, timeout_s=timeout_s, fractional_timeout_s=None if wall_s == timeout_s else wall_s)


class Sealed(Struct, frozen=True):
    """Secret environment variables, encrypted with a key that is kept outside the log."""

    key_id: Token
    names: tuple[str, ...]
    data: bytes


class HttpCall(Struct, frozen=True):
    """The request that a remote job of the type `http` makes."""

    method: str
    url: str
    headers: dict[str, str]
    body_json: str


class Server(Struct, frozen=True):
    """A host on which a remote job runs over SSH. The key to log in with is among the workload's secrets."""

    id: str
    name: str
    host: str
    port: int
    username: str


class Case(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One run of a program that is judged, and the output that is expected of it."""

    name: str
    # These follow the program's own arguments.
    args: tuple[str, ...] = ()
    # An upload takes the place of the content beside it.
    input: Content = ""
    input_upload: Blob | None = None
    expected: Content | None = None
    expected_upload: Blob | None = None


class Checker(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A program that says whether another program's output is right."""

    runtime: Token
    # This is the one that was asked for, so it may be `auto`.
    isolation: Token
    code: str = ""
    entry: str = ""
    files: dict[str, Content] = {}
    compiler_args: tuple[str, ...] = ()

    @property
    def program(self) -> "Program":
        return Program(code=self.code, entry=self.entry, files=self.files, compiler_args=self.compiler_args)


class Judging(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The cases that a program is run against, and how its output is compared with what they expect."""

    cases: tuple[Case, ...]
    compare: Literal["lines", "tokens", "exact", "tolerance", "checker"] = "lines"
    # Each of these two belongs to the comparison of its name.
    tolerance: float = 0
    checker: Checker | None = None
    stop_at_failure: bool = False

    def uploads(self) -> set[Blob]:
        return {blob for case in self.cases for blob in (case.input_upload, case.expected_upload) if blob}


class Program(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The code to run, with its input, arguments, environment variables and files."""

    code: str = ""
    input: Content = ""
    # This replaces an image's entrypoint.
    command: tuple[str, ...] = ()
    args: tuple[str, ...] = ()
    env: dict[str, str] = {}
    files: dict[str, Content] = {}
    # The path in /workspace of the file to run, unless it is the runtime's usual one. It holds `code` or is in `files`.
    entry: str = ""
    # The paths of the files that are to be executable, whatever they start with.
    executables: tuple[str, ...] = ()
    compiler_args: tuple[str, ...] = ()
    # With this, the program runs once for each case, and has no `input` of its own.
    judging: Judging | None = None
    # A workflow's job is given more files, by path, and is to leave files at the paths in `outputs`.
    inputs: dict[str, Blob] = {}
    outputs: tuple[str, ...] = ()
    # Whether those are collected even if it exits with another code than 0.
    keeps_outputs_of_failure: bool = False
    # Only remote jobs have the remaining fields.
    cwd: str = ""
    http: HttpCall | None = None
    server: Server | None = None
    workflow: int | None = None

    @property
    def size_bytes(self) -> int:
        """About how many bytes its contents have. None of them is converted to find that out."""
        contents = [self.code, self.input, *self.files.values()]
        for case in self.judging.cases if self.judging else ():
            contents += (case.input, case.expected or "")
        return sum(len(content) if isinstance(content, str) else len(content.base64) for content in contents)


def is_variable(name: str) -> bool:
    """Return whether an environment variable may have this name."""
    return name.isascii() and name.isidentifier()


def output_artifact(path: str) -> str:
    """Return the path of the artifact that holds one of a program's `outputs`."""
    return f"outputs/{path.removeprefix('/')}"
