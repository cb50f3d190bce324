"""Bash: `bash main.sh`."""

from vulcan.executor.runtimes.base import Inputs, Plan, Step, source
from vulcan_events.program import ENTRY_FILES

_ENTRY = ENTRY_FILES["bash"]


def plan(inputs: Inputs) -> Plan:
    program = inputs.program
    # Bash would take a byte-order mark and carriage returns for parts of words.
    code = program.code.removeprefix("\ufeff")
    code = code.replace("\r\n" if "\n" in code else "\r", "\n")
    return Plan(run=Step(files=source(program, _ENTRY, code), argv=("bash", _ENTRY, *program.args)))
