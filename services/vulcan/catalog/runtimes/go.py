"""Go: one machine builds a static binary, and another runs it."""

import posixpath
import re
from collections.abc import AsyncGenerator
from pathlib import Path

from vulcan.catalog.entries import Feature, LibraryCache, Runtime, SnippetCommands, Toolchain
from vulcan.catalog.plans import GUEST_CODE, Build, Inputs, Plan, Step

_ENTRY_FILE = "main.go"
_BUILD_SCRIPT = ("bash", f"{GUEST_CODE}/go-build.sh")
_BINARY = "/tmp/main"
# The build script reads from this file what to build, if that is not the package in /workspace.
_TARGET_FILE = "/tmp/target"
_MIN_VERSION = (1, 19)
_USUAL_ROOT = "/usr/local/go"


def _plan(program: Inputs) -> Plan:
    files = _module_files(program)
    if program.entry != _ENTRY_FILE:
        files[_TARGET_FILE] = f"{_target(program)}\0".encode()
    compile_ = Step(files=files, argv=(), standby=_BUILD_SCRIPT)
    run = Step(
        files={},
        argv=(_BINARY, *program.args),
        # Go would size itself by the host's CPUs and memory.
        env={"GOMAXPROCS": str(program.cpus), "GOMEMLIMIT": f"{program.mem_mb * 3 // 4}MiB"},
        out_of_memory=b"fatal error: runtime: out of memory",
    )
    return Plan(build=Build(step=compile_, product=_BINARY, toolchain=f"go {program.version}"), run=run)


def _module_files(program: Inputs) -> dict[str, bytes]:
    """Return the files of the module to build. A go.mod of the program's own replaces the generated one."""
    language_version = ".".join(program.version.split(".")[:2])
    files = {"go.mod": f"module program\n\ngo {language_version}\n".encode()}
    brings_sources = any(path.endswith(".go") for path in program.files)
    if program.code or not brings_sources:
        files.update(program.as_entry(program.code))
    files.update(program.files)
    return files


def _target(program: Inputs) -> str:
    """Return what to build: the entry's directory and a slash, and then its name if it is alone in its package.

    As with `go run FILE`, a file that is named is built whatever its name or a build constraint says.
    """
    program.require_extension("Go", (".go",))
    directory = posixpath.dirname(program.entry)
    others = [path for path in program.files if path.endswith(".go") and path != program.entry]
    if any(posixpath.dirname(path) == directory for path in others):
        return f"./{directory}/"
    return f"./{program.entry}"


def _find(configured: str) -> AsyncGenerator[Toolchain, None]:
    from vulcan.server import binaries, extras

    candidates = binaries.candidates("go", configured, binaries.package_directory("go") / "bin/go")
    otherwise = (
        f"Go {binaries.dotted(_MIN_VERSION)} or later was not found: put it on PATH, name it in VULCAN_GO, "
        f"or {extras.advice('go')}"
    )
    return binaries.suitable(candidates, _examine, otherwise)


async def _examine(candidate: Path) -> Toolchain | None:
    from vulcan.server import binaries

    answer = await binaries.ask(str(candidate), "env", "GOROOT", "GOVERSION", env={"GOTOOLCHAIN": "local"})
    found = re.match(r"(?P<root>/.*)\ngo(?P<version>(?P<major>\d+)\.(?P<minor>\d+)(\.\d+)?)", answer)
    if found and (int(found["major"]), int(found["minor"])) >= _MIN_VERSION:
        return _toolchain(found["version"], Path(found["root"]))
    return None


def _toolchain(version: str, root: Path) -> Toolchain:
    mounts = {}
    if root.is_relative_to("/usr/lib"):
        # A distribution's Go has links to /usr/share, so it must stay where it is. Machines see it there already.
        inside = str(root)
    else:
        inside = _USUAL_ROOT
        mounts[inside] = root
    links = {"/usr/local/bin/go": f"{inside}/bin/go"}
    return Toolchain(version=version, found_at=root / "bin/go", mounts=mounts, links=links)


def _is_cache_entry(path: str) -> bool:
    """Return whether a file is an entry of Go's cache, such as 3f/3fa1-d. Go rewrites the files beside those."""
    parts = path.split("/")
    return len(parts) == 2 and parts[0].isalnum()


RUNTIME = Runtime(
    name="go",
    title="Go",
    plan=_plan,
    runs_on=frozenset({Feature.HOST_SYSTEM, Feature.COPIED_SYSTEM}),
    default_isolation="microvm",
    aliases=("golang",),
    extensions=(".go",),
    entry_file=_ENTRY_FILE,
    is_compiled=True,
    service_format="go_source",
    snippet=SnippetCommands(),
    find_toolchains=_find,
    setting="go",
    hint="go needs Go on PATH, or Vulcan's `go` extra.",
    test_program='package main\nimport "syscall"\nfunc main() { syscall.Exit(42) }',
    library_cache=LibraryCache(
        packages_setting="go_packages", fill_command=_BUILD_SCRIPT, directory="/tmp/cache", is_entry=_is_cache_entry
    ),
    sample='package main\n\nimport "fmt"\n\nfunc main() { fmt.Println(6 * 7) }\n',
)
