"""What a client asks to have run, and under which limits."""

from typing import Annotated

from msgspec import Meta, Struct

from vulcan_events.content import Blob, Content
from vulcan_events.envelope import Token

# The file in /workspace that a runtime's `code` is written to.
ENTRY_FILES = {
    "python": "main.py",
    "node": "main.js",
    "bash": "main.sh",
    "go": "main.go",
    "wasm": "main.wasm",
    "elixir": "main.ex",
}
ARTIFACT_DIRECTORY = "out"

Positive = Annotated[int, Meta(ge=1)]


class Limits(Struct, frozen=True, kw_only=True):
    cpus: Positive
    mem_mb: Positive
    timeout_s: Positive
    processes: Positive
    disk_mb: Positive
    output_bytes: Positive


class Sealed(Struct, frozen=True):
    """Secret environment variables, encrypted with a key that is kept outside the log."""

    key_id: Token
    names: tuple[str, ...]
    data: bytes


class HttpCall(Struct, frozen=True):
    method: str
    url: str
    headers: dict[str, str]
    body_json: str


class Server(Struct, frozen=True):
    """For SSH. Its key is among the workload's secrets."""

    id: str
    name: str
    host: str
    port: int
    username: str


class Program(Struct, frozen=True, kw_only=True, omit_defaults=True):
    code: str = ""
    input: Content = ""
    # Replaces an image's entrypoint.
    command: tuple[str, ...] = ()
    args: tuple[str, ...] = ()
    env: dict[str, str] = {}
    files: dict[str, Content] = {}
    # For a workflow's job: more files, by path, and the paths of those that it is to leave.
    inputs: dict[str, Blob] = {}
    outputs: tuple[str, ...] = ()
    # These are for remote workers.
    cwd: str = ""
    http: HttpCall | None = None
    server: Server | None = None
    workflow: int | None = None


def is_variable(name: str) -> bool:
    return name.isascii() and name.isidentifier()


def output_artifact(path: str) -> str:
    """The artifact that holds one of a program's `outputs`."""
    return f"outputs/{path.removeprefix('/')}"
