"""What a client asks to have run, and under which limits."""

from typing import Annotated

from msgspec import Meta, Struct

from vulcan_events.content import Content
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


class Program(Struct, frozen=True, kw_only=True, omit_defaults=True):
    code: str = ""
    input: Content = ""
    # Replaces an image's entrypoint.
    command: tuple[str, ...] = ()
    args: tuple[str, ...] = ()
    env: dict[str, str] = {}
    files: dict[str, Content] = {}
