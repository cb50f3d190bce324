"""C and C++, compiled by the host's GCC."""

from collections.abc import AsyncGenerator
from functools import partial
from pathlib import Path

from vulcan.catalog.entries import CompilerFlags, Feature, LibraryCache, Runtime, Toolchain
from vulcan.catalog.plans import GUEST_CODE, LIBRARY_CACHE, Inputs, Plan, as_operand
from vulcan.catalog.runtimes import native

_C_EXTENSIONS = (".c",)
_CPP_EXTENSIONS = (".cpp", ".cc", ".cxx")
_OPTIMISATION = "-O2"
_C_STANDARD = "-std=gnu17"
_CPP_STANDARD = "-std=gnu++17"
# None of these can name a program, a plugin or a file of further flags.
_FLAGS = CompilerFlags(
    pattern=r"""
        -O[0-3sgz]? | -Ofast | -std=[a-z0-9+]+ | -ansi | -g[0-3]? | -ggdb[0-3]? | -s | -w | -pipe
        | -pedantic(-errors)? | -pthread | -static(-libgcc|-libstdc\+\+|-libasan|-libubsan)? | -no-pie
        | -[DU]\n?\w+(=.*)? | -[ILl]\n?[\w.+][\w.+/-]* | -include\n[\w.][\w.+/-]*
        | -W[a-z][\w+-]*(=[\w+-]+)? | -m[a-z0-9][\w.-]*(=[\w.-]+)?
        | -f(?!plugin)[a-z][\w+-]*(=[0-9]+)? | -f(no-)?sanitize(-recover)?=[a-z,-]+ | -fdiagnostics-color=[a-z]+
    """,
    summary="-O, -std=, -D, -U, -I, -L, -l, -include, -W, -f, -m, -g, -pedantic, -pthread and -static",
)


def _plan_c(program: Inputs) -> Plan:
    program.require_extension("C", _C_EXTENSIONS)
    return native.plan(program, ["gcc", _C_STANDARD, *_arguments(program, _C_EXTENSIONS)])


def _plan_cpp(program: Inputs) -> Plan:
    program.require_extension("C++", _CPP_EXTENSIONS)
    arguments = _arguments(program, _CPP_EXTENSIONS + _C_EXTENSIONS)
    # The precompiled header is looked for in the first of these directories. GCC passes over one that does not fit.
    command = ["g++", _CPP_STANDARD, f"-I{LIBRARY_CACHE}", *arguments]
    return native.plan(program, command, out_of_memory=b"std::bad_alloc")


def _arguments(program: Inputs, extensions: tuple[str, ...]) -> list[str]:
    """Return the compiler's arguments. The program's own come late, to override others or to name a library."""
    sources = [as_operand(path) for path in sorted(program.all_files()) if path.endswith(extensions)]
    linking = [] if program.has_host_system else ["-static", "-s"]
    return [_OPTIMISATION, "-pipe", "-I.", *linking, "-o", native.EXECUTABLE, *sources, *program.compiler_args, "-lm"]


def _find(command: str, package: str, _configured: str) -> AsyncGenerator[Toolchain, None]:
    from vulcan.server import binaries

    async def examine(path: Path) -> Toolchain:
        version = await binaries.ask(str(path), "-dumpfullversion")
        return Toolchain(version=version.strip(), found_at=path)

    # A compiler needs its headers, libraries and linker, and machines have those only in the host's system directories.
    path = Path("/usr/bin", command)
    installed = [path] if path.exists() else []
    return binaries.suitable(installed, examine, f"{command} is not in /usr/bin (Debian: apt install {package})")


C = Runtime(
    name="c",
    title="C",
    plan=_plan_c,
    runs_on=frozenset({Feature.HOST_SYSTEM, Feature.COPIED_SYSTEM}),
    default_isolation="microvm",
    extensions=_C_EXTENSIONS,
    entry_file="main.c",
    is_compiled=True,
    compiler_flags=_FLAGS,
    find_toolchains=partial(_find, "gcc", "gcc libc6-dev"),
    hint="c needs gcc.",
    test_program="#include <stdlib.h>\nint main(void) { exit(42); }\n",
    sample='#include <stdio.h>\n\nint main(void) { printf("%d\\n", 6 * 7); }\n',
)

CPP = Runtime(
    name="cpp",
    title="C++",
    plan=_plan_cpp,
    runs_on=frozenset({Feature.HOST_SYSTEM, Feature.COPIED_SYSTEM}),
    default_isolation="microvm",
    aliases=("c++",),
    extensions=_CPP_EXTENSIONS,
    entry_file="main.cpp",
    is_compiled=True,
    compiler_flags=_FLAGS,
    find_toolchains=partial(_find, "g++", "g++"),
    hint="cpp needs g++.",
    test_program="int main() { try { throw 42; } catch (int code) { return code; } }\n",
    library_cache=LibraryCache(
        fill_command=("bash", f"{GUEST_CODE}/precompile-header.sh", _OPTIMISATION),
        packages_setting="cpp_standards",
        directory="/tmp/cache",
        is_entry=lambda path: path.startswith("bits/stdc++.h"),
    ),
    sample="#include <iostream>\n\nint main() { std::cout << 6 * 7 << '\\n'; }\n",
)
