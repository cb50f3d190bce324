"""Runs a program's cases one after another, and sums them up as the workload's result."""

import asyncio
import dataclasses
import time
from collections.abc import Callable, Coroutine, Sequence
from functools import partial
from typing import Any, NamedTuple

from msgspec.structs import replace

from vulcan.buffering.spool import Payload, Spool
from vulcan.executor.attempts.judging.capture import Excerpts, WholeStdout
from vulcan.executor.attempts.judging.checker import CheckerFailed, Opinion, ReadyChecker
from vulcan.executor.attempts.judging.comparison import first_difference
from vulcan.executor.attempts.launch import Launch
from vulcan.executor.attempts.planning import PlannedCase, PlannedJudging
from vulcan.executor.attempts.step import OnOutput
from vulcan.executor.backends.pool import Pool
from vulcan.secrets.masking import Masker
from vulcan.server.settings import Settings
from vulcan.tasks import Stopped, following, unless_stopped
from vulcan_events.content import Blob
from vulcan_events.long_work import in_thread
from vulcan_events.output import StreamName
from vulcan_events.program import Limits
from vulcan_events.verdicts import CaseResult, Verdict
from vulcan_events.workload import Result

# The cases share this equally, for what is kept of their stdout. They have as much again for stderr.
_KEPT_BYTES = 2 << 20
# Outputs of this size together are compared on the event loop.
_SMALL_BYTES = 4 << 10
_VERDICTS: dict[str, Verdict] = {
    "timeout": "time_limit",
    "oom": "memory_limit",
    "exit": "runtime_error",
    "signal": "runtime_error",
    "output_limit": "output_limit",
    "wrong_answer": "wrong_answer",
}


class Judged(NamedTuple):
    """The result of a whole attempt, and that of each of its cases."""

    result: Result
    cases: list[CaseResult]


class _CannotGoOn(Exception):
    """The cases from here on cannot be judged. The argument is the workload's Result."""


def stdout_limit(case: PlannedCase, limits: Limits) -> int:
    """Return how much a program may print in a case. That is never too little for the expected output."""
    return max(limits.output_bytes, 2 * _size_bytes(case.expected))


def most_bytes_to_check(judging: PlannedJudging, limits: Limits) -> int:
    """Return the most that the input, the output and the expected output of one case can have together."""
    return max(
        _size_bytes(case.input) + stdout_limit(case, limits) + _size_bytes(case.expected) for case in judging.cases
    )


def none_ran(judging: PlannedJudging, result: Result) -> Judged:
    """Return the outcome for a program that could not be made ready, for the reason that `result` gives."""
    verdict: Verdict = "compile_error" if result.reason == "compile" else "skipped"
    return Judged(result, [CaseResult(name=case.name, verdict=verdict) for case in judging.cases])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Judge:
    """All that it takes to judge one program."""

    tenant: str
    settings: Settings
    pool: Pool
    judging: PlannedJudging
    launch: Launch
    checker: ReadyChecker | None
    masker: Masker | None
    fetch_upload: Callable[[Blob], Coroutine[Any, Any, Payload]]
    # It gets a line of text as each case ends.
    on_progress: OnOutput
    stop: asyncio.Event

    async def run(self) -> Judged:
        """Run the cases. Raise MachineLost if a machine fails through no known fault of the program."""
        results: list[Result] = []
        cases: list[CaseResult] = []
        cut_short = None
        deadline = time.monotonic() + self.settings.max_timeout_s
        try:
            for case in self.judging.cases:
                self._require_time(deadline)
                result, shown = await self._run_case(case)
                results.append(result)
                cases.append(shown)
                self._report(shown, position=len(cases))
                if result.reason and self.judging.stop_at_failure:
                    break
        except Stopped:
            cut_short = Result(reason="signal", error="it was stopped before its last case had ended")
        except _CannotGoOn as error:
            [cut_short] = error.args
        total = _sum_up(results, cases)
        if cut_short:
            total = replace(total, reason=cut_short.reason, error=cut_short.error, exit_code=None, signal=None)
        skipped = [CaseResult(name=case.name, verdict="skipped") for case in self.judging.cases[len(cases) :]]
        return Judged(total, cases + skipped)

    def _require_time(self, deadline: float) -> None:
        if time.monotonic() > deadline:
            error = f"timeout: its cases together took more than {self.settings.max_timeout_s} s (VULCAN_MAX_TIMEOUT_S)"
            raise _CannotGoOn(Result(reason="timeout", error=error))

    async def _run_case(self, case: PlannedCase) -> tuple[Result, CaseResult]:
        """Return how a case ended, with a reason unless it is accepted, and the same as its client sees it."""
        given = await self._content(case.input)
        excerpts = Excerpts(_KEPT_BYTES // len(self.judging.cases), self.masker)
        result, stdout = await self._run_program(case, given, excerpts)
        if result.reason == "setup":
            raise _CannotGoOn(result)
        message = result.error
        if result.reason is None:
            opinion = await self._opinion(case, given, stdout)
            message = opinion.message
            if not opinion.is_accepted:
                result = replace(result, reason="wrong_answer", error="wrong answer")
        return result, CaseResult(
            name=case.name,
            verdict=_VERDICTS[result.reason] if result.reason else "accepted",
            message=message,
            exit_code=result.exit_code,
            signal=result.signal,
            cpu_ms=result.cpu_ms,
            duration_ms=result.duration_ms,
            peak_mem_mb=result.peak_mem_mb,
            stdout=bytes(excerpts.streams["stdout"]),
            stderr=bytes(excerpts.streams["stderr"]),
            truncated=excerpts.truncated,
        )

    async def _run_program(self, case: PlannedCase, given: Payload, excerpts: Excerpts) -> tuple[Result, Payload]:
        """Run the program in a fresh machine, and return how it ended and all of its stdout."""
        max_bytes = stdout_limit(case, self.launch.limits)
        step = self.launch.step._replace(argv=(*self.launch.step.argv, *case.args), stdin=given)
        # One byte more than the limit shows that there was more.
        launch = dataclasses.replace(
            self.launch, step=step, limits=replace(self.launch.limits, output_bytes=max_bytes + 1)
        )
        async with following(self.stop) as stop_case:
            stdout = WholeStdout(Spool(self.settings.cache_path), max_bytes, stop_case)

            def on_output(stream: StreamName, data: bytes) -> None:
                excerpts.write(stream, data)
                if stream == "stdout":
                    stdout.write(data)

            try:
                finished = await launch.run_judged(self.pool, on_output, stop_case)
            finally:
                printed = await stdout.close()
        if self.stop.is_set():
            raise Stopped
        result = finished.result
        excerpts.close(cut_short=result.signal is not None or "output" in result.limits_reached)
        reached = set(result.limits_reached) - {"output"}
        if finished.left_files:
            reached.add("artifacts")
        if stdout.has_overflowed:
            reached.add("output")
            result = replace(result, reason="output_limit", error=f"the program printed more than {max_bytes} bytes")
        return replace(result, limits_reached=tuple(reached)), printed

    async def _opinion(self, case: PlannedCase, given: Payload, stdout: Payload) -> Opinion:
        if case.expected is None and self.checker is None:
            return Opinion(is_accepted=True, message="")
        expected = await self._content(case.expected or b"")
        if self.checker:
            try:
                return await self.checker.ask(given, stdout, expected, self.stop)
            except CheckerFailed as failure:
                error = f"the checker failed on case {case.name!r}: {failure}"
                raise _CannotGoOn(Result(reason="setup", error=error)) from None
        compare = partial(first_difference, stdout, expected, self.judging.compare, self.judging.tolerance)
        is_small = isinstance(expected, bytes) and len(stdout) + len(expected) <= _SMALL_BYTES
        difference = compare() if is_small else await in_thread(self.tenant, compare)
        if difference is None:
            return Opinion(is_accepted=True, message="")
        if self.masker:
            # An excerpt might hold a part of a secret, which the mask would not know.
            return Opinion(is_accepted=False, message=f"{difference.place} differs")
        message = f"{difference.place}: expected {difference.expected}, got {difference.got}"
        return Opinion(is_accepted=False, message=message)

    async def _content(self, content: Payload | Blob) -> Payload:
        if not isinstance(content, Blob):
            return content
        return await unless_stopped(self.stop, self.fetch_upload(content))

    def _report(self, case: CaseResult, position: int) -> None:
        figures = f"{case.cpu_ms} ms, {case.peak_mem_mb} MB"
        line = f"{position}/{len(self.judging.cases)} case {case.name}: {case.verdict}, {figures}\n"
        self.on_progress("stdout", line.encode())


def _sum_up(results: Sequence[Result], cases: Sequence[CaseResult]) -> Result:
    """Return the usage of all the cases that ran, with the ending of the first that failed."""
    ending = Result(exit_code=0)
    for result, case in zip(results, cases, strict=True):
        if result.reason:
            ending = replace(result, error=f"case {case.name!r}: {result.error}")
            break
    return replace(
        ending,
        duration_ms=sum(result.duration_ms or 0 for result in results),
        cpu_ms=sum(result.cpu_ms or 0 for result in results),
        peak_mem_mb=max((result.peak_mem_mb or 0 for result in results), default=0),
        limits_reached=tuple(sorted({limit for result in results for limit in result.limits_reached})),
    )


def _size_bytes(content: Payload | Blob | None) -> int:
    if isinstance(content, Blob):
        return content.size_bytes
    return len(content or b"")
