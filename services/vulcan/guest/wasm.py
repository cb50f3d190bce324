"""The WebAssembly host: `compile SOURCE TARGET`, or `run COMPILED [ARGS]` with WASI in a fresh store."""

import os
import sys
from typing import NoReturn

import wasmtime

from . import layout, linux

_ENTRY_POINTS = ("_start", "main")
# What the wasmtime command exits with after a trap.
_TRAPPED = 134


class Host:
    def __init__(self) -> None:
        config = wasmtime.Config()
        # Its threads would not survive the fork.
        config.parallel_compilation = False
        config.memory_init_cow = False
        self._engine = wasmtime.Engine(config)
        self._linker = wasmtime.Linker(self._engine)
        self._linker.define_wasi()

    def main(self) -> NoReturn:
        action, path, *args = sys.argv[1:]
        try:
            code = self._compile(path, *args) if action == "compile" else self._run(path, args)
        except wasmtime.ExitTrap as exit_:
            code = exit_.code
        except (wasmtime.Trap, wasmtime.WasmtimeError) as error:
            print(str(error).rstrip("\0\n"), file=sys.stderr)
            code = 1 if action == "compile" else _TRAPPED
        os._exit(code & 0xFF)

    def _compile(self, source: str, target: str) -> int:
        module = wasmtime.Module(self._engine, linux.read_file(source))
        self._linker.instantiate_pre(module)
        if _entry_point(module) is None:
            print("the module exports no function _start or main without parameters", file=sys.stderr)
            return 1
        linux.write_file(target, bytes(module.serialize()))
        return 0

    def _run(self, compiled: str, args: list[str]) -> int:
        module = wasmtime.Module.deserialize(self._engine, linux.read_file(compiled))
        os.unlink(compiled)
        wasi = wasmtime.WasiConfig()
        wasi.argv = ["main.wasm", *args]
        wasi.env = list(os.environ.items())
        wasi.inherit_stdin()
        wasi.inherit_stdout()
        wasi.inherit_stderr()
        wasi.preopen_dir(layout.WORKSPACE, ".")
        for directory in (layout.WORKSPACE, "/tmp", "/dev/shm"):
            wasi.preopen_dir(directory, directory)
        store = wasmtime.Store(self._engine)
        store.set_wasi(wasi)
        entry = self._linker.instantiate(store, module).exports(store)[_entry_point(module) or ""]
        assert isinstance(entry, wasmtime.Func)
        returned = entry(store)
        return returned if isinstance(returned, int) else 0


def _entry_point(module: wasmtime.Module) -> str | None:
    callable_ = {
        export.name
        for export in module.exports
        if isinstance(export.type, wasmtime.FuncType) and not export.type.params
    }
    return next((name for name in _ENTRY_POINTS if name in callable_), None)
