"""Bash: `bash main.sh`."""

from vulcan.executor.runtimes.base import Inputs, Plan, Step, path_of, source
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
    return code.removeprefix("\ufeff").replace("\r\n" if "\n" in code else "\r", "\n")
