"""Turns a program into the steps that run it, and moves a large program's contents out of memory.

The program's runtime makes the plan. A small program is planned on the event loop. A large one is planned in a thread,
which also moves its files and input to a spool, so that the program itself can be let go before it runs.
"""

import asyncio
import dataclasses
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from vulcan import catalog
from vulcan.buffering.spool import PIECE_BYTES, Payload, Spool
from vulcan.catalog.entries import Feature, Toolchain
from vulcan.catalog.plans import CannotPlan, Inputs, Plan, Step
from vulcan.executor.node.disk_cache import build_key
from vulcan.executor.node.images import Image
from vulcan.executor.node.tools import SetupFailed
from vulcan_events.content import Blob, to_bytes
from vulcan_events.long_work import in_thread
from vulcan_events.program import Case, Checker, Judging, Limits, Program

T = TypeVar("T")
LoadProgram = Callable[[], Awaitable[Program]]

# All tenants' large programs share one turn at the threads, under this name. Others wait for each such program, so it
# must not queue behind whatever else its tenant has asked for.
_SHARED_TURN = "(planning)"


@dataclass(frozen=True, kw_only=True)
class Circumstances:
    """What a program's plan depends on, beside the program itself."""

    tenant: str
    runtime: str
    isolation: str
    limits: Limits
    image: Image | None = None
    # The program's secret variables, in clear.
    secrets: Mapping[str, str] = field(default_factory=dict)

    @property
    def has_host_system(self) -> bool:
        return self.image is None and Feature.HOST_SYSTEM in catalog.isolation(self.isolation).features


class PlannedCase(NamedTuple):
    """One case of a program. A Blob is an upload, which is fetched only when the case's turn has come."""

    name: str
    args: tuple[str, ...]
    input: Payload | Blob
    expected: Payload | Blob | None


class PlannedJudging(NamedTuple):
    """A program's `Judging`, with contents that need not be in memory."""

    cases: tuple[PlannedCase, ...]
    compare: str
    tolerance: float
    checker: Checker | None
    stop_at_failure: bool


@dataclass(frozen=True)
class PlannedProgram:
    """All that is needed of a program once it has been planned."""

    given: Circumstances
    # The path of its entry file, or "" if its runtime takes no code.
    entry: str
    # Its `run` step has all of the program's files, and its input.
    plan: Plan
    # The name of its build's product in the cache, or "" if it has no build.
    build_key: str
    # The program's own variables, with its secrets.
    env: dict[str, str]
    # The input files of a workflow's job. Each has only a placeholder among the steps' files, until `with_files`.
    inputs: dict[str, Blob]
    # The paths of the files that a workflow's job is to leave.
    outputs: tuple[str, ...]
    keeps_outputs_of_failure: bool
    judging: PlannedJudging | None

    def with_files(self, contents: Mapping[str, Payload]) -> "PlannedProgram":
        """Return a copy in which some of the steps' files have other contents."""

        def with_contents(step: Step) -> Step:
            return step._replace(files={path: contents.get(path, content) for path, content in step.files.items()})

        return self._with_each_step(with_contents)

    def spooled(self, spool: Spool) -> "PlannedProgram":
        """Return a copy whose files and input are in a spool. This blocks."""

        def moved(content: T) -> T | Payload:
            return spool.add_blocking(content) if isinstance(content, bytes) else content

        def with_contents_moved(step: Step) -> Step:
            files = {path: moved(content) for path, content in step.files.items()}
            return step._replace(files=files, stdin=moved(step.stdin))

        planned = self._with_each_step(with_contents_moved)
        if self.judging is None:
            return planned
        cases = [case._replace(input=moved(case.input), expected=moved(case.expected)) for case in self.judging.cases]
        return dataclasses.replace(planned, judging=self.judging._replace(cases=tuple(cases)))

    def _with_each_step(self, change: Callable[[Step], Step]) -> "PlannedProgram":
        plan = self.plan._replace(run=change(self.plan.run))
        if plan.build:
            plan = plan._replace(build=plan.build._replace(step=change(plan.build.step)))
        return dataclasses.replace(self, plan=plan)


class Planner:
    """Plans programs for the toolchains of one node."""

    def __init__(self, toolchains: Mapping[str, Toolchain]) -> None:
        self._toolchains = toolchains
        self._loading = asyncio.Lock()

    async def plan(self, program: Program | LoadProgram, given: Circumstances, spool: Spool) -> PlannedProgram:
        """Plan a program, after loading it if need be. Raise SetupFailed if its runtime cannot."""
        if isinstance(program, Program):
            return await self._plan_loaded(program, given, spool)
        # Only one large program is in memory at a time.
        async with self._loading:
            return await self._plan_loaded(await program(), given, spool)

    def usual_standby(self, runtime: str, limits: Limits) -> tuple[str, ...]:
        """Return the standby that an ordinary program of a runtime gets under these limits."""
        entry = catalog.entry_file(runtime) or ""
        inputs = Inputs(cpus=limits.cpus, mem_mb=limits.mem_mb, version=self._version(runtime), entry=entry)
        return catalog.runtime(runtime).plan(inputs).run.standby

    def _version(self, runtime: str) -> str:
        toolchain = self._toolchains.get(runtime)
        return toolchain.version if toolchain else ""

    async def _plan_loaded(self, program: Program, given: Circumstances, spool: Spool) -> PlannedProgram:
        if given.secrets:
            program = replace(program, env={**program.env, **given.secrets})
        if program.size_bytes <= PIECE_BYTES:
            return self._plan_now(program, given)
        return await in_thread(_SHARED_TURN, lambda: self._plan_now(program, given).spooled(spool))

    def _plan_now(self, program: Program, given: Circumstances) -> PlannedProgram:
        files = _files_of(program)
        inputs = Inputs(
            cpus=given.limits.cpus,
            mem_mb=given.limits.mem_mb,
            version=self._version(given.runtime),
            code=program.code,
            entry=program.entry or catalog.entry_file(given.runtime) or "",
            files=files,
            command=program.command,
            args=program.args,
            env=program.env,
            cwd=program.cwd,
            image=given.image.command() if given.image else None,
            compiler_args=program.compiler_args,
            has_host_system=given.has_host_system,
        )
        try:
            plan = catalog.runtime(given.runtime).plan(inputs)
        except CannotPlan as error:
            raise SetupFailed(str(error)) from None
        run = plan.run._replace(
            files={**files, **plan.run.files},
            executables=program.executables,
            cwd=program.cwd or plan.run.cwd,
            stdin=to_bytes(program.input),
        )
        return PlannedProgram(
            given=given,
            entry=inputs.entry,
            plan=plan._replace(run=run),
            build_key=build_key(given.tenant, plan.build) if plan.build else "",
            env=program.env,
            inputs=program.inputs,
            outputs=program.outputs,
            keeps_outputs_of_failure=program.keeps_outputs_of_failure,
            judging=_planned_judging(program.judging) if program.judging else None,
        )


def _planned_judging(judging: Judging) -> PlannedJudging:
    cases = tuple(map(_planned_case, judging.cases))
    return PlannedJudging(cases, judging.compare, judging.tolerance, judging.checker, judging.stop_at_failure)


def _planned_case(case: Case) -> PlannedCase:
    expected = None if case.expected is None else to_bytes(case.expected)
    return PlannedCase(
        case.name, case.args, case.input_upload or to_bytes(case.input), case.expected_upload or expected
    )


def _files_of(program: Program) -> dict[str, bytes]:
    """Return a program's files, with a placeholder for each input file that is still to be fetched."""
    files = {path: to_bytes(content) for path, content in program.files.items()}
    for path, blob in program.inputs.items():
        # A placeholder identifies the content, since a build is cached by its files.
        files[path] = f"\0{blob.sha256 or blob.name}".encode()
    return files
