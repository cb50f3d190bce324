"""What a runtime is: it says how a program becomes a command, on any backend."""

from collections.abc import Callable, Mapping

from msgspec import Struct

from vulcan.buffering.spool import Payload
from vulcan.executor.node.images import Image
from vulcan.guest import layout
from vulcan_events.program import Limits, Program

# Read by the dynamic loader or the C library when a process starts.
_READ_BY_LIBC = ("LD_", "LC_", "LANG", "TZ", "GLIBC_", "MALLOC_")


class Step(Struct, frozen=True, kw_only=True):
    """One command in a fresh machine."""

    # Paths relative to /workspace, or absolute.
    files: Mapping[str, Payload]
    # With a standby, only the arguments to add to it.
    argv: tuple[str, ...]
    standby: tuple[str, ...] = ()
    env: Mapping[str, str] = {}
    stdin: Payload = b""
    cwd: str = layout.WORKSPACE
    # Where the runtime aborts with this message, it ran out of memory.
    out_of_memory: bytes = b""
    # Whether the standby can run its build's product again, with nothing left of the run before.
    repeatable: bool = False


class Build(Struct, frozen=True, kw_only=True):
    """A step before the program's own, under its own limits. What it makes is cached."""

    step: Step
    # The file that it makes, which the program's machine then gets at the same path.
    product: str
    # Part of the cache's key.
    toolchain: str
    uses_go_cache: bool = False


class Plan(Struct, frozen=True, kw_only=True):
    run: Step
    build: Build | None = None
    # Commands that all fail where the files of `run` do not compile. Each gets the entry file on stdin too.
    checks: tuple[tuple[str, ...], ...] = ()


class Inputs(Struct, frozen=True, kw_only=True):
    program: Program
    limits: Limits
    # Of this node's toolchains.
    versions: Mapping[str, str]
    image: Image | None = None


Runtime = Callable[[Inputs], Plan]


def source(program: Program, entry: str, code: str) -> dict[str, bytes]:
    """`code` as the entry file, unless the program brings that among its files."""
    return {} if entry in program.files else {entry: code.encode()}


def needs_cold_start(program: Program, *prefixes: str) -> bool:
    """Whether a variable or the directory would come too late for a process that is already running."""
    return bool(program.cwd) or any(name.startswith(_READ_BY_LIBC + prefixes) for name in program.env)


def path_of(entry: str, program: Program) -> str:
    return f"{layout.WORKSPACE}/{entry}" if program.cwd else entry
