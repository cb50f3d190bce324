"""Python: `python main.py`, forked from the machine's agent."""

import re

from vulcan.executor.node import system
from vulcan.executor.runtimes.base import Inputs, Plan, Step, needs_cold_start, path_of, source
from vulcan_events.program import ENTRY_FILES

STANDBY = ("@python",)
_ENTRY = ENTRY_FILES["python"]
_CHECK = (system.PYTHON, "-I", "-m", "py_compile", _ENTRY)
_DECLARED_ENCODING = re.compile(r"\A((?:[^\n]{0,500}\n)??\ufeff?[ \t\f]*#[^\n]{0,500}?coding[:=][ \t]*)[-\w.]+")
_DECLARATION_CHARACTERS = 16 << 10


def plan(inputs: Inputs) -> Plan:
    program = inputs.program
    files = source(program, _ENTRY, as_utf8(program.code))
    if needs_cold_start(program, "PYTHON"):
        return Plan(
            run=Step(files=files, argv=(system.PYTHON, path_of(_ENTRY, program), *program.args)), checks=(_CHECK,)
        )
    return Plan(run=Step(files=files, argv=program.args, standby=STANDBY), checks=(_CHECK,))


def as_utf8(code: str) -> str:
    """The code arrived as text and is stored as UTF-8, whatever the file that it came from declared."""
    declared = _DECLARED_ENCODING.match(code, 0, _DECLARATION_CHARACTERS)
    return f"{declared[1]}utf-8{code[declared.end() :]}" if declared else code
