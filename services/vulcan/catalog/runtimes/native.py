"""What C, C++ and Rust have in common: one machine builds an executable, and another runs it on a deep stack."""

from collections.abc import Sequence

from vulcan.catalog.plans import Build, Inputs, Plan, Step

EXECUTABLE = "/tmp/main"


def plan(program: Inputs, compile_command: Sequence[str], *, out_of_memory: bytes = b"") -> Plan:
    """Return the plan for a program whose `compile_command` makes EXECUTABLE."""
    build = Build(
        step=Step(files=program.all_files(), argv=tuple(compile_command)),
        product=EXECUTABLE,
        toolchain=program.version,
    )
    env = {}
    if any(flag.startswith("-fsanitize=") for flag in program.compiler_args):
        # The search for leaks needs ptrace, which no machine allows. It would make every such program fail at its end.
        env["LSAN_OPTIONS"] = "detect_leaks=0"
    run = Step(files={}, argv=(EXECUTABLE, *program.args), env=env, out_of_memory=out_of_memory, has_deep_stack=True)
    return Plan(build=build, run=run)
