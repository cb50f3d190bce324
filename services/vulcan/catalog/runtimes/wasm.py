"""WebAssembly: wasmtime compiles a module in one machine, and runs it with WASI in another."""

from collections.abc import AsyncGenerator

from vulcan.catalog.entries import Feature, Runtime, Toolchain
from vulcan.catalog.plans import Build, Inputs, Plan, Step
from vulcan.text.slices import from_spaced_base64

_STANDBY = ("@wasm",)
_ENTRY_FILE = "main.wasm"
_COMPILED = "/tmp/main.cwasm"


def _plan(program: Inputs) -> Plan:
    module = program.files.get(program.entry)
    if module is None:
        module = _module_from(program.code)
    compile_ = Step(files={_ENTRY_FILE: module}, argv=("compile", _ENTRY_FILE, _COMPILED), standby=_STANDBY)
    run = Step(files={}, argv=("run", _COMPILED, program.entry, *program.args), standby=_STANDBY, reusable=True)
    return Plan(build=Build(step=compile_, product=_COMPILED, toolchain=program.version), run=run)


def _module_from(code: str) -> bytes:
    """Return the module that `code` holds as base64, or else as WAT, whose brackets never pass for base64."""
    text = code.removeprefix("\ufeff")
    try:
        return b"".join(from_spaced_base64(text))
    except ValueError:
        return text.encode()


async def _find(_configured: str) -> AsyncGenerator[Toolchain, None]:
    """Describe the wasmtime that is installed with Vulcan. The jail's backend mounts it, only where it is needed."""
    from importlib import metadata

    from vulcan.server import binaries

    yield Toolchain(version=f"wasmtime {metadata.version('wasmtime')}", found_at=binaries.package_directory("wasmtime"))


RUNTIME = Runtime(
    name="wasm",
    title="WebAssembly",
    plan=_plan,
    runs_on=frozenset({Feature.LANGUAGE_ENGINE}),
    default_isolation="isolate",
    extensions=(".wasm", ".wat"),
    entry_file=_ENTRY_FILE,
    is_compiled=True,
    service_format="wasm",
    find_toolchains=_find,
    test_program='(module (func (export "main") (result i32) i32.const 42))',
    sample='(module\n  (func (export "_start")))\n',
)
