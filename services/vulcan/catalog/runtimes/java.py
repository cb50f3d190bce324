"""Java: one machine compiles the sources into a jar, and another runs that in a JVM which is sized to the limits."""

import re
from collections.abc import AsyncGenerator
from pathlib import Path

from vulcan.catalog.entries import CompilerFlags, Feature, Runtime, Toolchain
from vulcan.catalog.plans import GUEST_CODE, WORKSPACE, Build, Inputs, Plan, Step
from vulcan.catalog.runtimes import python

_EXTENSIONS = (".java",)
_HOME = "/opt/java"
_JAR = "/tmp/main.jar"
_MIN_MAJOR_VERSION = 11
# The JVM needs about this much beside its heap, for its classes, its compiled code and its compiler.
_OVERHEAD_MB = 48
_MAX_STACK_MB = 1024
_PREVIEW = "--enable-preview"
# None of these can name an annotation processor, a plugin or a file of further flags.
_FLAGS = CompilerFlags(
    pattern=r"""
        -g(:[a-z,]+)? | -nowarn | -Werror | -deprecation | -parameters | --enable-preview | -Xlint(:[a-z,-]+)?
        | --?(source|target)\n[0-9.]+ | --release[=\n][0-9]+
    """,
    summary="-g, -nowarn, -Werror, -deprecation, -parameters, -Xlint, --release, -source, -target and --enable-preview",
)


def _plan(program: Inputs) -> Plan:
    program.require_extension("Java", _EXTENSIONS)
    script = (python.INTERPRETER, "-I", f"{GUEST_CODE}/java_build.py")
    compile_ = Step(
        files=program.all_files(),
        argv=(*script, f"{_HOME}/bin/javac", _JAR, f"{WORKSPACE}/{program.entry}", *program.compiler_args),
    )
    run = Step(
        files={},
        argv=(f"{_HOME}/bin/java", *_options(program), "-jar", _JAR, *program.args),
        out_of_memory=b"java.lang.OutOfMemoryError",
    )
    return Plan(build=Build(step=compile_, product=_JAR, toolchain=program.version), run=run)


def _options(program: Inputs) -> list[str]:
    heap_mb = max(program.mem_mb // 2, program.mem_mb * 15 // 16 - _OVERHEAD_MB)
    options = [
        f"-Xmx{heap_mb}m",
        # An array must fit in one generation, so the young one is small.
        f"-Xmn{max(1, heap_mb // 8)}m",
        f"-Xss{min(program.mem_mb // 2, _MAX_STACK_MB)}m",
        f"-XX:ActiveProcessorCount={program.cpus}",
        "-XX:+UseSerialGC",
        "-XX:-UsePerfData",
        # Otherwise a program whose heap overflows in another thread than the main one would exit with 0.
        "-XX:+ExitOnOutOfMemoryError",
        # The JVM's own words would go to stdout, where they would be taken for the program's answer.
        "-XX:+DisplayVMOutputToStderr",
        "-Xlog:disable",
        "-Xlog:all=warning:stderr",
    ]
    if _PREVIEW in program.compiler_args:
        options.append(_PREVIEW)
    return options


def _find(configured: str) -> AsyncGenerator[Toolchain, None]:
    from vulcan.server import binaries

    otherwise = (
        f"a JDK {_MIN_MAJOR_VERSION} or later was not found: "
        "put its javac on PATH, or name that in VULCAN_JAVAC (Debian: apt install default-jdk-headless)"
    )
    return binaries.suitable(binaries.candidates("javac", configured), _examine, otherwise)


async def _examine(candidate: Path) -> Toolchain | None:
    """Describe a JDK by its `release` file. Asking the JVM would take longer than the rest of a server's start."""
    compiler = candidate.resolve()
    home = compiler.parent.parent
    try:
        release = (home / "release").read_text(errors="replace")
    except OSError:
        return None
    found = re.search(r'^JAVA_VERSION="(?P<version>(?P<major>\d+)[^"]*)"', release, re.MULTILINE)
    if not found or int(found["major"]) < _MIN_MAJOR_VERSION:
        return None
    toolchain = Toolchain(version=found["version"], found_at=compiler)
    if home.is_relative_to("/usr/lib") or home.is_relative_to("/usr/lib64"):
        # A distribution's JDK has links to other places, so it must stay where it is.
        return toolchain._replace(links={_HOME: str(home)})
    return toolchain._replace(mounts={_HOME: home})


RUNTIME = Runtime(
    name="java",
    title="Java",
    plan=_plan,
    runs_on=frozenset({Feature.HOST_SYSTEM}),
    default_isolation="gvisor",
    extensions=_EXTENSIONS,
    entry_file="Main.java",
    is_compiled=True,
    compiler_flags=_FLAGS,
    find_toolchains=_find,
    setting="javac",
    hint="java needs a JDK.",
    test_program="class Main { public static void main(String[] args) { System.exit(42); } }\n",
    sample=(
        "public class Main {\n    public static void main(String[] args) {\n"
        "        System.out.println(6 * 7);\n    }\n}\n"
    ),
)
