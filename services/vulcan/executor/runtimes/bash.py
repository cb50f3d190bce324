"""Bash: `bash main.sh`."""

from vulcan.executor.runtimes.base import Inputs, Plan, Step, path_of, source
from vulcan.text.slices import slices_of
from vulcan_events.program import ENTRY_FILES

CHECK = ("bash", "-n", "-O", "extglob")
_ENTRY = ENTRY_FILES["bash"]


def plan(inputs: Inputs) -> Plan:
    program = inputs.program
    run = Step(
        files=source(program, _ENTRY, as_unix(program.code)), argv=("bash", path_of(_ENTRY, program), *program.args)
    )
    return Plan(run=run, checks=(CHECK,))


def as_unix(code: str) -> str:
    """Bash would take a byte-order mark and carriage returns for parts of words."""
    if "\r" not in code:
        return code.removeprefix("\ufeff")
    line_break = "\r\n" if "\n" in code else "\r"
    converted: list[str] = []
    for each in slices_of(code.removeprefix("\ufeff")):
        # A line break may have been cut in two.
        if converted and converted[-1].endswith("\r") and each.startswith("\n"):
            converted[-1] = converted[-1][:-1]
        converted.append(each.replace(line_break, "\n"))
    return "".join(converted)
