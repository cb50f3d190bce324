"""Turns a program into the steps that run it, and moves a large program's contents out of memory."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from vulcan.buffering.spool import PIECE_BYTES, Payload, Spool
from vulcan.executor.node.build_cache import build_key
from vulcan.executor.runtimes import RUNTIMES
from vulcan.executor.runtimes.base import Inputs, Plan, Step
from vulcan_events.content import Blob, Content, to_bytes
from vulcan_events.long_work import in_thread

# All tenants' large programs share one turn at the threads. Others wait for each, so it must not queue behind
# whatever else its tenant has asked for.
_PLANNING = "(planning)"


@dataclass(frozen=True)
class Planned:
    """All that is needed of a program once it has been planned, so that the program itself can be let go."""

    # Its `run` has all of the program's files, and its input.
    plan: Plan
    # The name of its build's product in the cache, or "" where it has no build.
    build_key: str
    env: dict[str, str]
    # A workflow job's input files. Each has only a stand-in among the steps' files, until `with_files` replaces it.
    inputs: dict[str, Blob]
    outputs: tuple[str, ...]

    def with_files(self, contents: Mapping[str, Payload]) -> "Planned":
        """Return this with other contents for some of its files."""

        def changed(step: Step) -> Step:
            return replace(step, files={path: contents.get(path, content) for path, content in step.files.items()})

        return self.with_each_step(changed)

    def with_each_step(self, changed: Callable[[Step], Step]) -> "Planned":
        plan = replace(self.plan, run=changed(self.plan.run))
        if plan.build:
            plan = replace(plan, build=replace(plan.build, step=changed(plan.build.step)))
        return dataclasses.replace(self, plan=plan)


async def planned(tenant: str, runtime: str, inputs: Inputs, spool: Spool) -> Planned:
    program = inputs.program
    if program.inputs:
        # A stand-in names its content, since a build is cached by its files.
        stand_ins: dict[str, Content] = {path: f"\0{blob.sha256 or blob.name}" for path, blob in program.inputs.items()}
        inputs = replace(inputs, program=replace(program, files=program.files | stand_ins))
    if sum(map(_length, (program.code, program.input, *program.files.values()))) <= PIECE_BYTES:
        return _plan(tenant, runtime, inputs)
    return await in_thread(_PLANNING, lambda: _spooled(_plan(tenant, runtime, inputs), spool))


def _plan(tenant: str, runtime: str, inputs: Inputs) -> Planned:
    program, plan = inputs.program, RUNTIMES[runtime](inputs)
    files: Mapping[str, Payload] = {path: to_bytes(content) for path, content in program.files.items()}
    run = replace(
        plan.run,
        files={**files, **plan.run.files},
        cwd=program.cwd or plan.run.cwd,
        stdin=to_bytes(program.input),
    )
    key = build_key(tenant, plan.build) if plan.build else ""
    return Planned(replace(plan, run=run), key, program.env, program.inputs, program.outputs)


def _spooled(whole: Planned, spool: Spool) -> Planned:
    def moved(content: Payload) -> Payload:
        return spool.add_blocking(content) if isinstance(content, bytes) else content

    def lightened(step: Step) -> Step:
        files = {path: moved(content) for path, content in step.files.items()}
        return replace(step, files=files, stdin=moved(step.stdin))

    return whole.with_each_step(lightened)


def _length(content: Content) -> int:
    return len(content) if isinstance(content, str) else len(content.base64)
