"""Rust: `rustc` builds the crate whose root is the entry file. It has the standard library and no other crate."""

from collections.abc import AsyncGenerator
from pathlib import Path

from vulcan.catalog.entries import CompilerFlags, Feature, Runtime, Toolchain
from vulcan.catalog.plans import Inputs, Plan, as_operand
from vulcan.catalog.runtimes import native

_EXTENSIONS = (".rs",)
_SYSROOT = "/opt/rust"
# This is the first release that has both the edition of 2021 and `-C strip`.
_MIN_VERSION = (1, 59)
# None of these can name a linker or a library for the compiler to load.
_FLAGS = CompilerFlags(
    pattern=r"""
        -O | -g | --test | --edition[=\n][0-9]{4} | --cfg[=\n].+ | -[AWDF]\n?[\w:-]+
        | -C\n?(opt-level|overflow-checks|debug-assertions|debuginfo|panic|lto|codegen-units|strip|target-cpu
                |target-feature)(=[\w+,.-]+)?
    """,
    summary="-O, -g, --test, --edition, --cfg, -A, -W, -D, -F, and -C with an option such as opt-level",
)


def _plan(program: Inputs) -> Plan:
    program.require_extension("Rust", _EXTENSIONS)
    command = [f"{_SYSROOT}/bin/rustc", "--crate-name=main", "--crate-type=bin", "-o", native.EXECUTABLE]
    if not program.has_host_system:
        command.append("-Ctarget-feature=+crt-static")
    command += [*_defaults(program.compiler_args), *program.compiler_args, as_operand(program.entry)]
    return native.plan(program, command, out_of_memory=b"memory allocation of ")


def _defaults(flags: tuple[str, ...]) -> list[str]:
    """Return the usual flags for what the program's own do not settle. rustc refuses to be told some things twice."""
    defaults = []
    if not any(flag.startswith("--edition") for flag in flags):
        defaults.append("--edition=2021")
    if not any(flag == "-O" or "opt-level" in flag for flag in flags):
        defaults.append("-Copt-level=3")
    if not any(flag == "-g" or "debuginfo" in flag for flag in flags):
        defaults.append("-Cstrip=debuginfo")
    return defaults


def _find(configured: str) -> AsyncGenerator[Toolchain, None]:
    from vulcan.server import binaries

    otherwise = (
        f"rustc {binaries.dotted(_MIN_VERSION)} or later was not found: "
        "put it on PATH, or name it in VULCAN_RUSTC (Debian: apt install rustc)"
    )
    return binaries.suitable(binaries.candidates("rustc", configured), _examine, otherwise)


async def _examine(candidate: Path) -> Toolchain | None:
    from vulcan.server import binaries

    # rustup puts a shim on PATH, so the compiler is asked where it really is.
    sysroot = Path((await binaries.ask(str(candidate), "--print", "sysroot")).strip())
    compiler = sysroot / "bin/rustc"
    version = await binaries.version_of(compiler)
    if version < _MIN_VERSION:
        return None
    found = Toolchain(version=binaries.dotted(version), found_at=compiler)
    if sysroot == Path("/usr") or sysroot.is_relative_to("/usr/lib"):
        return found._replace(links={_SYSROOT: str(sysroot)})
    # Its root may be /usr/local, of which a program should see no more than the compiler needs.
    parts = [compiler, sysroot / "lib/rustlib", *sysroot.glob("lib/libLLVM*"), *sysroot.glob("lib/librustc_driver*")]
    parts += sysroot.glob("lib/libstd-*")
    return found._replace(mounts={f"{_SYSROOT}/{part.relative_to(sysroot)}": part for part in parts})


RUNTIME = Runtime(
    name="rust",
    title="Rust",
    plan=_plan,
    runs_on=frozenset({Feature.HOST_SYSTEM, Feature.COPIED_SYSTEM}),
    default_isolation="microvm",
    extensions=_EXTENSIONS,
    entry_file="main.rs",
    is_compiled=True,
    compiler_flags=_FLAGS,
    find_toolchains=_find,
    setting="rustc",
    hint="rust needs rustc, and gcc to link with.",
    test_program="fn main() { std::process::exit(42) }\n",
    sample='fn main() {\n    println!("{}", 6 * 7);\n}\n',
)
