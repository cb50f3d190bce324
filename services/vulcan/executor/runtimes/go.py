"""Go: built in one machine into a static binary, which runs in another."""

from vulcan.executor.runtimes.base import Build, Inputs, Plan, Step, source
from vulcan.guest import layout
from vulcan_events.content import to_bytes
from vulcan_events.program import ENTRY_FILES

BUILD = ("bash", f"{layout.HOME}/guest/go-build.sh")
_BINARY = "/tmp/main"


def plan(inputs: Inputs) -> Plan:
    program, version = inputs.program, inputs.versions["go"]
    files = {"go.mod": f"module program\n\ngo {'.'.join(version.split('.')[:2])}\n".encode()}
    if program.code or not any(path.endswith(".go") for path in program.files):
        files |= source(program, ENTRY_FILES["go"], program.code)
    files |= {path: to_bytes(content) for path, content in program.files.items()}
    # Go would size itself by the host's CPUs and memory.
    env = {"GOMAXPROCS": str(inputs.limits.cpus), "GOMEMLIMIT": f"{inputs.limits.mem_mb * 3 // 4}MiB"}
    return Plan(
        build=Build(
            step=Step(files=files, argv=(), standby=BUILD),
            product=_BINARY,
            toolchain=f"go {version}",
            uses_go_cache=True,
        ),
        run=Step(
            files={}, argv=(_BINARY, *program.args), env=env, out_of_memory=b"fatal error: runtime: out of memory"
        ),
    )
