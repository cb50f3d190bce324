"""What a client asks to have run, and under which limits."""

from typing import Annotated

from msgspec import Meta, Struct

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
    # A workflow's job is given more files, by path, and is to leave files at the paths in `outputs`.
    inputs: dict[str, Blob] = {}
    outputs: tuple[str, ...] = ()
    # Only remote jobs have the remaining fields.
    cwd: str = ""
    http: HttpCall | None = None
    server: Server | None = None
    workflow: int | None = None


def is_variable(name: str) -> bool:
    """Return whether an environment variable may have this name."""
    return name.isascii() and name.isidentifier()


def output_artifact(path: str) -> str:
    """Return the path of the artifact that holds one of a program's `outputs`."""
    return f"outputs/{path.removeprefix('/')}"
