"""The form in which a runtime says how a program is built, checked and run, on any backend.

A runtime's `plan` function gets `Inputs` and returns a `Plan`. It does no I/O: the executor carries the plan out.
"""

import posixpath
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from vulcan.buffering.spool import Payload

# These repeat `vulcan.guest.layout`, which is too slow to import here. A test holds the two together.
WORKSPACE = "/workspace"
# Where the files of `vulcan.guest` are inside a machine.
GUEST_CODE = "/opt/guest/guest"
# Where a build finds its runtime's compiled standard library. It is empty until that has been compiled.
LIBRARY_CACHE = "/opt/library-cache"

# The dynamic loader or the C library reads variables with these prefixes when a process starts.
_READ_BY_LIBC = ("LD_", "LC_", "LANG", "TZ", "GLIBC_", "MALLOC_")


class CannotPlan(Exception):
    """The program lacks something that its runtime needs. The message says what."""


def as_operand(path: str) -> str:
    """Return a relative path in a form that no command takes for an option, or for a file of options."""
    return f"./{path}" if path.startswith(("-", "+", "@")) else path


class ImageCommand(NamedTuple):
    """What an OCI image says to run."""

    reference: str
    entrypoint: tuple[str, ...]
    cmd: tuple[str, ...]
    working_dir: str


class Inputs(NamedTuple):
    """A program, with what a runtime may need to know of its limits and of the node."""

    cpus: int
    mem_mb: int
    # The version of the runtime's toolchain on this node.
    version: str = ""
    code: str = ""
    # The path in /workspace of the file to run: the program's own choice, or else the runtime's `entry_file`.
    entry: str = ""
    files: Mapping[str, bytes] = {}
    # It replaces an image's entrypoint.
    command: tuple[str, ...] = ()
    args: tuple[str, ...] = ()
    env: Mapping[str, str] = {}
    # The working directory, if the program asks for another than /workspace.
    cwd: str = ""
    image: ImageCommand | None = None
    compiler_args: tuple[str, ...] = ()
    # Whether the program's machine has the host's shared libraries. A microVM has only a few of them.
    has_host_system: bool = False

    def as_entry(self, code: str) -> dict[str, bytes]:
        """Return `code` as the entry file, or no file if the program brings that one among its own."""
        if self.entry in self.files:
            return {}
        return {self.entry: code.encode()}

    def all_files(self) -> dict[str, bytes]:
        """Return the program's files, with its `code` as the entry file."""
        return {**self.as_entry(self.code), **self.files}

    @property
    def entry_argument(self) -> str:
        """The argument by which the program's process can open its entry file."""
        if self.cwd:
            return posixpath.join(WORKSPACE, self.entry)
        return as_operand(self.entry)

    def require_extension(self, title: str, extensions: tuple[str, ...]) -> None:
        """Refuse an entry that the compiler of the language `title` would not take for source code."""
        if not self.entry.endswith(extensions):
            raise CannotPlan(f"the entry {self.entry!r} of a {title} program must end in {' or '.join(extensions)}")

    def needs_cold_start(self, *prefixes: str) -> bool:
        """Return whether the program's directory or a variable would come too late for a standby.

        `prefixes` are those of the variables that the interpreter itself reads when it starts.
        """
        return bool(self.cwd) or any(name.startswith(_READ_BY_LIBC + prefixes) for name in self.env)


class Step(NamedTuple):
    """One command in a fresh machine."""

    # The files to write first. A path is absolute, or relative to /workspace.
    files: "Mapping[str, Payload]"
    # The command. With a standby, these are only the arguments to add to it.
    argv: tuple[str, ...]
    # A command that is started with the machine, and waits for its arguments.
    standby: tuple[str, ...] = ()
    env: Mapping[str, str] = {}
    stdin: "Payload" = b""
    cwd: str = WORKSPACE
    # A command that fails with this on stderr has run out of memory.
    out_of_memory: bytes = b""
    # Whether the standby can run its build's product again, with nothing left of the run before.
    reusable: bool = False
    # Those of `files` that are executable even though they are no script with `#!` and no binary.
    executables: tuple[str, ...] = ()
    # Whether its stack may grow as large as its memory, and not only to the usual 8 MB.
    has_deep_stack: bool = False


class Build(NamedTuple):
    """A step that comes before the program's own, under limits of its own. Its product is cached."""

    step: Step
    # The path of the file that the step makes. The program's machine gets the file at the same path.
    product: str
    # The compiler's name and version, which are part of the cache's key.
    toolchain: str
    # A build that may run the user's code, as a macro does, gets the program's own isolation and not the jail.
    may_run_code: bool = False


class Plan(NamedTuple):
    """The steps that run one program. The executor adds the program's own files, variables and input to `run`."""

    run: Step
    build: Build | None = None
    # Commands that all fail if the files of `run` do not compile. Each also gets the entry file on stdin.
    checks: tuple[tuple[str, ...], ...] = ()
