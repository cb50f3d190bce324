"""Shows the verdicts of `vulcan judge`: as a table for people, as CSV for a spreadsheet, and as JSON."""

import csv
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TextIO

from vulcan import catalog
from vulcan.cli import tables
from vulcan.cli.printing import say
from vulcan.text.escaping import printable

if TYPE_CHECKING:
    from vulcan import CaseResult, Workload

# This stands in place of a verdict where something other than the solution has gone wrong.
NOT_JUDGED = "not_judged"
_TABLE_MESSAGE_CHARACTERS = 160
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


class Graded(NamedTuple):
    """One solution with its finished workload, or else with the reason why it was not sent."""

    name: str
    workload: "Workload | None"
    problem: str = ""

    @property
    def cases(self) -> "list[CaseResult]":
        return (self.workload.cases or []) if self.workload else []

    @property
    def verdict(self) -> str:
        workload = self.workload
        if workload is None or workload.verdict in (None, "skipped") or workload.reason == "setup":
            return NOT_JUDGED
        return str(workload.verdict)

    def summary(self) -> dict[str, object]:
        """Return its verdict, its worst figures, and what went wrong first."""
        failed = next((case for case in self.cases if case.verdict != "accepted" and case.cpu_ms is not None), None)
        return {
            "solution": self.name,
            "verdict": self.verdict,
            "passed": sum(case.verdict == "accepted" for case in self.cases),
            "cpu_ms": max((case.cpu_ms for case in self.cases if case.cpu_ms is not None), default=None),
            "peak_mem_mb": max((case.peak_mem_mb for case in self.cases if case.peak_mem_mb is not None), default=None),
            "failed_case": failed.name if failed else None,
            "message": _explanation(failed) if failed and self.verdict != NOT_JUDGED else self._trouble(),
        }

    def _trouble(self) -> str:
        if self.workload is None:
            return self.problem
        if self.workload.status == "killed":
            return "it was killed"
        if self.workload.reason == "compile":
            errors = [line for line in self.workload.stderr.splitlines() if "error" in line]
            if errors:
                return errors[0]
        return self.workload.error


def show_cases(graded: Graded, case_count: int) -> None:
    """Print a row for each case of one solution, or why none ran."""
    if graded.verdict == "compile_error" and graded.workload:
        say((graded.workload.stderr or graded.workload.error).rstrip(), err=True)
    elif graded.cases:
        rows = [
            {
                "case": case.name,
                "verdict": case.verdict,
                "cpu_ms": case.cpu_ms,
                "mem_mb": case.peak_mem_mb,
                "message": _shortened(_explanation(case)),
            }
            for case in graded.cases
        ]
        tables.show(rows, as_json=False)
    summary = graded.summary()
    if graded.verdict == NOT_JUDGED:
        say(f"Error: {summary['message']}", err=True)
    else:
        say(f"{graded.verdict}: {summary['passed']} of {case_count} passed")


def show_solutions(everyone: Sequence[Graded], case_count: int) -> None:
    """Print a row for each solution."""
    rows = []
    for graded in everyone:
        row = graded.summary()
        row["passed"] = f"{row['passed']}/{case_count}"
        row["message"] = _shortened(str(row["message"]))
        rows.append(row)
    tables.show(rows, as_json=False)


def note_slow_isolations(everyone: Sequence[Graded]) -> None:
    """Warn where a time limit was reached under an isolation whose own work counts as the program's."""
    isolations = {
        graded.workload.isolation for graded in everyone if graded.workload and graded.verdict == "time_limit"
    }
    slow = [each.name for each in catalog.all_isolations() if each.name in isolations and each.strength > 0]
    if slow:
        say(f"vulcan: programs take more CPU time on {' and '.join(slow)} than with --isolation jail", err=True)


def show_json(everyone: Sequence[Graded]) -> None:
    tables.show_json(
        [
            graded.summary() | {"workload_id": graded.workload.id if graded.workload else None, "cases": graded.cases}
            for graded in everyone
        ]
    )


def write_csv(file: TextIO, everyone: Sequence[Graded], case_names: Sequence[str]) -> None:
    """Write a row for each solution, which ends with the verdict of each case."""
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
    headings = [*everyone[0].summary(), "workload_id", *(f"case {name}" for name in case_names)]
    writer.writerow(map(_as_cell, headings))
    for graded in everyone:
        verdicts = [case.verdict for case in graded.cases] or [NOT_JUDGED] * len(case_names)
        row = [*graded.summary().values(), graded.workload.id if graded.workload else None, *verdicts]
        writer.writerow(map(_as_cell, row))


def _explanation(case: "CaseResult") -> str:
    """Return a case's message. For a crash, add the line of stderr that most likely names the cause."""
    lines = [line for line in case.stderr.splitlines() if line.strip()]
    if case.verdict != "runtime_error" or not lines:
        return case.message
    causes = [line for line in lines if not line[0].isspace() and ("Error" in line or "Exception" in line)]
    return f"{case.message}: {(causes or lines)[-1].strip()}"


def _shortened(message: str) -> str:
    if len(message) <= _TABLE_MESSAGE_CHARACTERS:
        return message
    return f"{message[:_TABLE_MESSAGE_CHARACTERS]}..."


def _as_cell(value: object) -> object:
    """Return a value in a form that a spreadsheet shows, and does not evaluate."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
