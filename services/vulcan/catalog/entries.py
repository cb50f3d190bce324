"""What the catalog says about a runtime and about an isolation.

Neither kind of entry lists the other. An isolation says which features its machines have, a runtime says which features
it can run on, and a pair works if the two have one in common. So either can be added without a change to the rest.

The entries are named tuples because those cost next to nothing to import.
"""

import re
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from vulcan.catalog.plans import Inputs, Plan


class Feature(Enum):
    """Something that an isolation's machines have, and that a runtime can run on."""

    # The host's /usr, with every toolchain mounted on it.
    HOST_SYSTEM = auto()
    # A small system of the machine's own, into which the `files` of the interpreters' toolchains are copied.
    COPIED_SYSTEM = auto()
    # An OCI image as the machine's root.
    IMAGE = auto()
    # A language engine that confines its program in its own right, as V8 and wasmtime do. For a runtime that has only
    # this, the toolchain is a Python package, which the jail's backend loads for the standby "@<runtime>".
    LANGUAGE_ENGINE = auto()


class Toolchain(NamedTuple):
    """An interpreter or compiler that was found on a host, and how it appears inside a machine."""

    version: str
    found_at: Path
    # The host's path to mount at each path inside the machine.
    mounts: Mapping[str, Path] = {}
    # The target of each symbolic link to make inside the machine.
    links: Mapping[str, str] = {}
    # The content of each small file to write inside the machine.
    texts: Mapping[str, str] = {}
    # Variables that every program gets.
    env: Mapping[str, str] = {}
    # Like `mounts`, but with all that the toolchain consists of, for a machine that has not got the host's /usr.
    files: Mapping[str, Path] = {}


class SnippetCommands(NamedTuple):
    """The commands with which a sandbox runs a piece of code."""

    # The code runs as a workload's would, except in an OCI image. There the image's own interpreter is started with
    # this command, and the code's file as a last argument. A compiled runtime needs none.
    in_image: tuple[str, ...] = ()
    # Each compiles the code on stdin in one way that it may be meant, and runs none of it.
    checks: tuple[tuple[str, ...], ...] = ()
    # Whether the code could have effects before its interpreter comes upon a syntax error.
    reads_as_it_goes: bool = False


class LibraryCache(NamedTuple):
    """How a compiler's standard library is compiled once, for every later build to read."""

    # The field of `Settings` that lists which parts or variants of it to compile.
    packages_setting: str
    # The command that compiles them. They are added as its arguments.
    fill_command: tuple[str, ...]
    # Where that command leaves the cache, inside its machine.
    directory: str
    # Says, of a path relative to that directory, whether the file belongs in the cache.
    is_entry: Callable[[str], bool]


class CompilerFlags(NamedTuple):
    """The flags that a request may give a compiler.

    A build runs in the jail, whatever isolation its program has. So no flag may make the compiler run a user's code.
    """

    # A verbose regular expression for one flag. Where a flag's value may be the next word, a newline stands between.
    pattern: str
    # The same, for people.
    summary: str

    def first_refused(self, flags: Sequence[str]) -> str | None:
        """Return the first of the words that is neither an allowed flag nor the value of one."""
        one_flag = re.compile(f"(?:{self.pattern})\\n", re.VERBOSE | re.ASCII)
        for flag in flags:
            if "\n" in flag:
                return flag
        text = "".join(f"{flag}\n" for flag in flags)
        position = 0
        while position < len(text):
            allowed = one_flag.match(text, position)
            if allowed is None:
                return text[position : text.index("\n", position)]
            position = allowed.end()
        return None


class Runtime(NamedTuple):
    """All that Vulcan knows about one language or format of program."""

    name: str
    # Its name in a sentence.
    title: str
    # Turns a program into the files and commands that build, check and run it.
    plan: Callable[[Inputs], Plan]
    # It can run on any isolation that has one of these.
    runs_on: frozenset[Feature]
    # What `auto` tries first, unless VULCAN_ROUTES says otherwise.
    default_isolation: str

    # Other names that a request may use, in lower case.
    aliases: tuple[str, ...] = ()
    # The command line chooses this runtime for a file with one of these.
    extensions: tuple[str, ...] = ()
    # The file in /workspace that a program's `code` is written to, unless the program names an `entry`. A runtime that
    # takes no code has none.
    entry_file: str | None = None
    # Makes code that arrived as text fit to be stored as UTF-8 and read by the interpreter.
    normalize: Callable[[str], str] = str
    # Whether its program is an OCI image and a command, in place of code.
    takes_image: bool = False
    # Whether its plans have a build. Its toolchain is then not copied into a microVM.
    is_compiled: bool = False
    # Without these, a request cannot have `compiler_args`.
    compiler_flags: CompilerFlags | None = None

    for_workloads: bool = True
    # The `format` by which a service asks for it. Without one, services cannot.
    service_format: str = ""
    # Without one, sandboxes cannot run code in it.
    snippet: SnippetCommands | None = None
    # The command that runs a remote job's script on an SSH server. Without one, remote jobs cannot use it.
    remote_interpreter: str = ""
    # Whether its programs may ask for an environment of packages.
    uses_environments: bool = False

    # Yields the host's toolchains, best first, and then raises `binaries.Missing` with the remedy. It gets the value of
    # `setting`. A node uses the first with which `test_program` runs.
    find_toolchains: Callable[[str], AsyncGenerator[Toolchain, None]] | None = None
    # The field of `Settings` in which an operator may name the toolchain.
    setting: str = ""
    # A sentence for a client who asks for this runtime where no node offers it.
    hint: str = ""
    # A program that exits with code 42. A node runs it on each backend before it runs any other of this runtime there.
    test_program: str = ""
    # Whether that costs next to nothing in the jail. If so, a node runs it at its start, and not only at first use.
    is_quick_to_test: bool = False
    # What `vulcan doctor` shows in place of a version, if the runtime has no toolchain.
    when_found: str = ""

    library_cache: LibraryCache | None = None
    # Whether a node starts a machine for it before any workload has asked.
    warm_at_start: bool = False
    # The memory that a standby adds to a waiting machine, by its command's first word. A fork adds next to none.
    standby_mb: Mapping[str, int] = {}
    # A JSON file inside the machine, in which a running service reports its `Vitals`.
    vitals_file: str = ""
    # The program that the dashboard's playground starts with. Without one, the playground does not offer the runtime.
    sample: str = ""


class Isolation(NamedTuple):
    """All that Vulcan knows about one kind of machine, short of the backend that starts it."""

    name: str
    # The function that opens its backend, as "module:function". Isolations that name the same one are opened together.
    opener: str
    features: frozenset[Feature]
    # VULCAN_MIN_ISOLATION compares these. A higher number means stronger walls.
    strength: int
    # For the docs: what a machine is, and what must be installed.
    summary: str
    requires: str = "nothing"
    # A sentence for a client who asks for this isolation where no node offers it.
    hint: str = ""
    # Whether `auto` may take it where a runtime's default isolation is not on offer.
    is_fallback: bool = True
    for_sandboxes: bool = True
    # Whether its machines start in milliseconds, so that a node can test the quick runtimes on it at its start.
    is_quick_to_test: bool = False
    # The runtimes that its backend lists first. This only sets the order that clients see.
    listed_first: tuple[str, ...] = ()

    def can_run(self, runtime: Runtime) -> bool:
        return not self.features.isdisjoint(runtime.runs_on)
