"""Bash: `bash main.sh`."""

from vulcan.executor.runtimes.base import Plan, Step, source
from vulcan_events.program import ENTRY_FILES, Limits, Program

_ENTRY = ENTRY_FILES["bash"]


def plan(program: Program, limits: Limits) -> Plan:
    # Bash would take a byte-order mark and carriage returns for parts of words.
    code = program.code.removeprefix("\ufeff")
    code = code.replace("\r\n" if "\n" in code else "\r", "\n")
    return Plan(run=Step(files=source(program, _ENTRY, code), argv=("bash", _ENTRY, *program.args)))
