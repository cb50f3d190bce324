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

# The dynamic loader or the C library reads variables with these prefixes when a process starts.
_READ_BY_LIBC = ("LD_", "LC_", "LANG", "TZ", "GLIBC_", "MALLOC_")


class CannotPlan(Exception):
    """The program lacks something that its runtime needs. The message says what."""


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

    def as_entry(self, code: str) -> dict[str, bytes]:
        """Return `code` as the entry file, or no file if the program brings that one among its own."""
        if self.entry in self.files:
            return {}
        return {self.entry: code.encode()}

    @property
    def entry_argument(self) -> str:
        """The argument by which the program's process can open its entry file."""
        if self.cwd:
            return posixpath.join(WORKSPACE, self.entry)
        # An interpreter would take such a name for an option.
        if self.entry.startswith(("-", "+")):
            return f"./{self.entry}"
        return self.entry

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


class Build(NamedTuple):
    """A step that comes before the program's own, under limits of its own. Its product is cached."""

    step: Step
    # The path of the file that the step makes. The program's machine gets the file at the same path.
    product: str
    # The compiler's name and version, which are part of the cache's key.
    toolchain: str


class Plan(NamedTuple):
    """The steps that run one program. The executor adds the program's own files, variables and input to `run`."""

    run: Step
    build: Build | None = None
    # Commands that all fail if the files of `run` do not compile. Each also gets the entry file on stdin.
    checks: tuple[tuple[str, ...], ...] = ()
