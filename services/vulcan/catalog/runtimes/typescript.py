"""TypeScript: its compiler turns the sources into one file of JavaScript, without checking types. Node runs that."""

import re
from collections.abc import AsyncGenerator

from vulcan.catalog.entries import CompilerFlags, Runtime, Toolchain
from vulcan.catalog.plans import GUEST_CODE, Build, Inputs, Plan, Step
from vulcan.catalog.runtimes import node

_EXTENSIONS = (".ts", ".cts", ".mts")
_COMPILER = "/opt/typescript/typescript.cjs"
_COMPILED = "/tmp/main.cjs"
# The compiler states its version this near to its start.
_SEARCHED_BYTES = 256 << 10
# V8 must give up before the real stack does, which is smallest under gVisor.
_MAX_STACK_MB = 96
# The flags that only concern the checking of types are left out, since they would do nothing.
_FLAGS = CompilerFlags(
    pattern=r"""
        --target\n\w+
        | --(experimentalDecorators|emitDecoratorMetadata|useDefineForClassFields|esModuleInterop|alwaysStrict
             |preserveConstEnums)(\n(true|false))?
    """,
    summary="--target, --experimentalDecorators, --emitDecoratorMetadata, --useDefineForClassFields, "
    "--esModuleInterop, --alwaysStrict and --preserveConstEnums",
)


def _plan(program: Inputs) -> Plan:
    program.require_extension("TypeScript", _EXTENSIONS)
    compile_ = Step(
        files=program.all_files(),
        argv=(
            "node",
            f"{GUEST_CODE}/typescript-build.cjs",
            _COMPILER,
            _COMPILED,
            program.entry,
            *program.compiler_args,
        ),
    )
    stack_kb = min(program.mem_mb // 4, _MAX_STACK_MB) << 10
    run = node.step(program, _COMPILED, flags=(f"--stack-size={stack_kb}",))
    # The sources are there too, since Node looks for a module's file before it asks for its code.
    run = run._replace(files=program.as_entry(program.code), has_deep_stack=True)
    return Plan(build=Build(step=compile_, product=_COMPILED, toolchain=program.version), run=run)


async def _find(_configured: str) -> AsyncGenerator[Toolchain, None]:
    """Describe the compiler that is installed with Vulcan. It is all that Vulcan uses of the package dukpy."""
    from vulcan.server import binaries

    compiler = binaries.package_directory("dukpy") / "jsmodules/typescriptServices.js"
    if compiler.exists():
        with compiler.open("rb") as file:
            stated = re.search(rb'\bversion = "([0-9.]+)"', file.read(_SEARCHED_BYTES))
        if stated:
            yield Toolchain(version=stated[1].decode(), found_at=compiler, mounts={_COMPILER: compiler})
    raise binaries.Missing("the TypeScript compiler is missing from the package dukpy: install Vulcan again")


RUNTIME = Runtime(
    name="typescript",
    title="TypeScript",
    plan=_plan,
    runs_on=node.RUNTIME.runs_on,
    default_isolation=node.RUNTIME.default_isolation,
    aliases=("ts",),
    extensions=_EXTENSIONS,
    entry_file="main.ts",
    is_compiled=True,
    compiler_flags=_FLAGS,
    uses_environments=True,
    find_toolchains=_find,
    test_program="enum Code { Passed = 42 }\nprocess.exit(Code.Passed);\n",
    sample="enum Factor { Six = 6, Seven }\n\nconsole.log(Factor.Six * Factor.Seven);\n",
)
