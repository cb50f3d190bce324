"""The WebAssembly host: `compile SOURCE TARGET`, or `run COMPILED [ARGS]` with WASI in a fresh store."""

import os
import sys
from typing import NoReturn

import wasmtime

from . import layout, linux, standby

_ENTRY_POINTS = ("_start", "main")
# What the wasmtime command exits with after a trap.
_TRAPPED = 134
_UNTOUCHED = {layout.WORKSPACE: ["out"], layout.ARTIFACTS: [], "/tmp": [], "/dev/shm": []}


class Host:
    def __init__(self) -> None:
        config = wasmtime.Config()
        # Its threads would not survive the fork.
        config.parallel_compilation = False
        config.memory_init_cow = False
        self._engine = wasmtime.Engine(config)
        self._linker = wasmtime.Linker(self._engine)
        self._linker.define_wasi()

    def main(self, launch: standby.Launch) -> NoReturn:
        action, path, *rest = launch["args"]
        try:
            code = self._compile(path, *rest) if action == "compile" else self._serve(path, launch)
        except (wasmtime.Trap, wasmtime.WasmtimeError) as error:
            print(str(error).rstrip("\0\n"), file=sys.stderr)
            code = 1 if action == "compile" else _TRAPPED
        os._exit(code)

    def _compile(self, source: str, target: str) -> int:
        module = wasmtime.Module(self._engine, linux.read_file(source))
        self._linker.instantiate_pre(module)
        if _entry_point(module) is None:
            print("the module exports no function _start or main without parameters", file=sys.stderr)
            return 1
        linux.write_file(target, bytes(module.serialize()))
        return 0

    def _serve(self, compiled: str, launch: standby.Launch) -> int:
        """Runs this one module for as long as it leaves nothing behind."""
        module = wasmtime.Module.deserialize(self._engine, linux.read_file(compiled))
        os.unlink(compiled)
        linked, entry, env = self._linker.instantiate_pre(module), _entry_point(module) or "", dict(os.environ)
        while True:
            code = self._run(linked, entry, launch["args"][2:], env | launch["env"]) & 0xFF
            if not (launch["stay"] and _is_untouched()):
                return code
            launch = standby.stay(code)

    def _run(self, linked: wasmtime.InstancePre, entry: str, args: list[str], env: dict[str, str]) -> int:
        wasi = wasmtime.WasiConfig()
        wasi.argv = ["main.wasm", *args]
        wasi.env = env.items()
        # An inherited stdin is read by one thread for the whole process, which would remember its end.
        wasi.stdin_file = "/proc/self/fd/0"
        wasi.inherit_stdout()
        wasi.inherit_stderr()
        wasi.preopen_dir(layout.WORKSPACE, ".")
        for directory in (layout.WORKSPACE, "/tmp", "/dev/shm"):
            wasi.preopen_dir(directory, directory)
        with wasmtime.Store(self._engine) as store:
            store.set_wasi(wasi)
            try:
                function = linked.instantiate(store).exports(store)[entry]
                assert isinstance(function, wasmtime.Func)
                returned = function(store)
            except wasmtime.ExitTrap as exit_:
                return int(exit_.code)
        return returned if isinstance(returned, int) else 0


def _is_untouched() -> bool:
    try:
        names_are_same = all(os.listdir(directory) == names for directory, names in _UNTOUCHED.items())
        return names_are_same and not os.path.islink(layout.ARTIFACTS)
    except OSError:
        return False


def _entry_point(module: wasmtime.Module) -> str | None:
    callable_ = {
        export.name
        for export in module.exports
        if isinstance(export.type, wasmtime.FuncType) and not export.type.params
    }
    return next((name for name in _ENTRY_POINTS if name in callable_), None)
