"""WebAssembly: compiled by wasmtime in one machine, and run with WASI in another."""

from importlib import metadata

from vulcan.executor.runtimes.base import Build, Inputs, Plan, Step
from vulcan.text.slices import from_base64, slices_of
from vulcan_events.content import to_bytes
from vulcan_events.program import ENTRY_FILES

STANDBY = ("@wasm",)
_ENTRY = ENTRY_FILES["wasm"]
_COMPILED = "/tmp/main.cwasm"
_TOOLCHAIN = f"wasmtime {metadata.version('wasmtime')}"


def plan(inputs: Inputs) -> Plan:
    program = inputs.program
    module = to_bytes(program.files[_ENTRY]) if _ENTRY in program.files else _module(program.code)
    compile_ = Step(files={_ENTRY: module}, argv=("compile", _ENTRY, _COMPILED), standby=STANDBY)
    return Plan(
        build=Build(step=compile_, product=_COMPILED, toolchain=_TOOLCHAIN),
        run=Step(files={}, argv=("run", _COMPILED, *program.args), standby=STANDBY, repeatable=True),
    )


def _module(code: str) -> bytes:
    """Base64, or else WAT text, which has brackets and so cannot be mistaken for it."""
    text = code.removeprefix("\ufeff")
    try:
        return b"".join(from_base64("".join(each.split()) for each in slices_of(text)))
    except ValueError:
        return text.encode()
