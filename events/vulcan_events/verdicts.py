"""What is recorded of a program that was run against cases."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct

from vulcan_events.content import Blob, Count

Verdict = Literal[
    "accepted",
    "wrong_answer",
    "time_limit",
    "memory_limit",
    "output_limit",
    "runtime_error",
    "compile_error",
    "skipped",
]


class CaseResult(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """How one case went. One that did not run has only a name and a verdict."""

    name: str
    verdict: Verdict
    # This explains the verdict to people, for example with the first difference or the checker's words.
    message: str = ""
    exit_code: int | None = None
    signal: str | None = None
    cpu_ms: Count | None = None
    duration_ms: Count | None = None
    peak_mem_mb: Count | None = None
    # These are the start of each stream. In JSON they are base64.
    stdout: bytes = b""
    stderr: bytes = b""
    truncated: bool = False


class Judgement(Struct, frozen=True, kw_only=True):
    """The outcome of all the cases of one attempt."""

    verdict: Verdict
    cases_passed: Count
    # This holds a JSON list with a CaseResult for each case. It has the program's output, so it is in no event.
    results: Blob

    @classmethod
    def of(cls, cases: Sequence[CaseResult], results: Blob) -> "Judgement":
        """Return the judgement of these cases, whose verdict is that of the first one that was not accepted."""
        failures = [case.verdict for case in cases if case.verdict != "accepted"]
        verdict: Verdict = failures[0] if failures else "accepted"
        return cls(verdict=verdict, cases_passed=len(cases) - len(failures), results=results)
