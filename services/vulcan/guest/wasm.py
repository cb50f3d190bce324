"""The standby that compiles and runs WebAssembly.

Its arguments are either `compile SOURCE TARGET`, or `run COMPILED NAME [ARGS]`. Each run has WASI and a fresh store, so
the standby can stay and run the same module again, as long as no run leaves a file behind.
"""

import os
import sys
from typing import NoReturn

import wasmtime

from . import layout, linux, standby

_ENTRY_POINTS = ("_start", "main")
_COMPILE_FAILED = 1
# The wasmtime command exits with this code after a trap.
_TRAPPED = 134
# The scratch directories hold these names before any run.
_UNTOUCHED = {layout.WORKSPACE: ["out"], layout.ARTIFACTS: [], "/tmp": [], "/dev/shm": []}


class Host:
    """A wasmtime engine with WASI. The warm parent makes it once, and each standby inherits it."""

    def __init__(self) -> None:
        config = wasmtime.Config()
        # The compiler's threads would not survive the fork.
        config.parallel_compilation = False
        config.memory_init_cow = False
        self._engine = wasmtime.Engine(config)
        self._linker = wasmtime.Linker(self._engine)
        self._linker.define_wasi()

    def main(self, launch: standby.Launch) -> NoReturn:
        """Do what the launch's arguments ask, and end the process."""
        action, path, *rest = launch["args"]
        is_compiling = action == "compile"
        try:
            exit_code = self._compile(path, *rest) if is_compiling else self._serve(path, launch)
        except (wasmtime.Trap, wasmtime.WasmtimeError) as error:
            print(str(error).rstrip("\0\n"), file=sys.stderr)
            exit_code = _COMPILE_FAILED if is_compiling else _TRAPPED
        os._exit(exit_code)

    def _compile(self, source: str, target: str) -> int:
        module = wasmtime.Module(self._engine, linux.read_file(source))
        # Linking now makes an import that WASI lacks a compile error.
        self._linker.instantiate_pre(module)
        if _entry_point(module) is None:
            print("the module exports no function _start or main without parameters", file=sys.stderr)
            return _COMPILE_FAILED
        linux.write_file(target, bytes(module.serialize()))
        return 0

    def _serve(self, compiled: str, launch: standby.Launch) -> int:
        """Run one module for each launch, for as long as the standby may stay. Return the last run's exit code."""
        module = wasmtime.Module.deserialize(self._engine, linux.read_file(compiled))
        os.unlink(compiled)
        linked = self._linker.instantiate_pre(module)
        entry = _entry_point(module) or ""
        machine_env = dict(os.environ)
        while True:
            _, _, *args = launch["args"]
            # As for any process, only the low byte of the exit code counts.
            exit_code = self._run(linked, entry, args, machine_env | launch["env"]) & 0xFF
            if not launch["stay"] or not _is_untouched():
                return exit_code
            launch = standby.stay(exit_code)

    def _run(self, linked: wasmtime.InstancePre, entry: str, args: list[str], env: dict[str, str]) -> int:
        wasi = _configure_wasi(args, env)
        with wasmtime.Store(self._engine) as store:
            store.set_wasi(wasi)
            try:
                function = linked.instantiate(store).exports(store)[entry]
                assert isinstance(function, wasmtime.Func)
                returned = function(store)
            except wasmtime.ExitTrap as exited:
                return int(exited.code)
        return returned if isinstance(returned, int) else 0


def _configure_wasi(args: list[str], env: dict[str, str]) -> wasmtime.WasiConfig:
    wasi = wasmtime.WasiConfig()
    wasi.argv = args
    wasi.env = env.items()
    # An inherited stdin is read by one thread for the whole process, which would remember its end.
    wasi.stdin_file = "/proc/self/fd/0"
    wasi.inherit_stdout()
    wasi.inherit_stderr()
    wasi.preopen_dir(layout.WORKSPACE, ".")
    for directory in (layout.WORKSPACE, "/tmp", "/dev/shm"):
        wasi.preopen_dir(directory, directory)
    return wasi


def _is_untouched() -> bool:
    """Return whether the scratch directories hold nothing that a later run could find."""
    try:
        names_are_same = all(os.listdir(directory) == names for directory, names in _UNTOUCHED.items())
        return names_are_same and not os.path.islink(layout.ARTIFACTS)
    except OSError:
        return False


def _entry_point(module: wasmtime.Module) -> str | None:
    """Return the name of the function that starts a module, if it exports one that takes no parameters."""
    candidates = {
        export.name
        for export in module.exports
        if isinstance(export.type, wasmtime.FuncType) and not export.type.params
    }
    for name in _ENTRY_POINTS:
        if name in candidates:
            return name
    return None
