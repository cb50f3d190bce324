"""Node: `node main.js`, in a process that was started with the machine."""

from vulcan.executor.runtimes.base import Inputs, Plan, Step, needs_cold_start, path_of, source
from vulcan.guest import layout
from vulcan_events.program import ENTRY_FILES

_ENTRY = ENTRY_FILES["node"]
# Given a file that looks like an ES module, `--check` checks nothing.
CHECKS = tuple(("node", f"--input-type={kind}", "--check", "-") for kind in ("commonjs", "module"))
_OUT_OF_MEMORY = b"JavaScript heap out of memory"


def plan(inputs: Inputs) -> Plan:
    program, limits = inputs.program, inputs.limits
    command = (
        "node",
        # V8 would size its heap by the host's memory, and be killed before it saw a need to collect.
        f"--max-old-space-size={max(16, limits.mem_mb * 3 // 4)}",
        f"--max-semi-space-size={max(1, limits.mem_mb // 32)}",
        "--require",
        f"{layout.HOME}/guest/standby.cjs",
        path_of(_ENTRY, program),
    )
    files = source(program, _ENTRY, program.code)
    # Node may have looked for a package.json before the program's files arrive.
    if needs_cold_start(program, "NODE_", "UV_", "OPENSSL_") or "package.json" in program.files:
        return Plan(run=Step(files=files, argv=(*command, *program.args), out_of_memory=_OUT_OF_MEMORY), checks=CHECKS)
    return Plan(run=Step(files=files, argv=program.args, standby=command, out_of_memory=_OUT_OF_MEMORY), checks=CHECKS)
