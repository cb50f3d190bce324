"""Running a remote job of the type `workflow`: claim the workflow's jobs, and run each in a machine here.

The API calls a workflow's job a *step* here, to tell it from the remote job. With each claim, the worker says which
steps it is running. The answer says which of those are still its own, and gives it new ones. The steps' lines, each
with its step's name in front, become the remote job's output.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec
from msgspec import Struct

from vulcan.buffering.spool import in_memory
from vulcan.catalog.routing import Unroutable
from vulcan.executor.attempts.runs import Ran
from vulcan.machine.link import MachineLost
from vulcan.remote_worker.api import Rejected
from vulcan.remote_worker.contract import OnOutput, Outcome, Refusal, Run
from vulcan.workflows.programs import Runnable
from vulcan_events.output import StreamName
from vulcan_events.program import output_artifact
from vulcan_events.workload import Result

RunStep = Callable[[Runnable, OnOutput], Awaitable[Ran]]
_STEPS_AT_ONCE = 4
_CLAIM_EVERY_S = 1

# The tasks of the steps that are running, by the steps' ids.
_Running = dict[int, asyncio.Task[None]]


class _Step(Struct):
    id: int
    name: str
    run: Runnable


async def run_workflow(run: Run, run_step: RunStep) -> Outcome:
    """Run steps until the API says that the workflow is done. Raise Refusal if it rejects a call."""
    running: _Running = {}
    try:
        while True:
            claim = {"limit": _STEPS_AT_ONCE - len(running), "holding": list(running)}
            answer = await run.call("POST", "/workflow/claim", claim)
            if answer["done"]:
                return _outcome(answer["unsuccessful"])
            taken_away = running.keys() - set(answer["holding"])
            for step_id in taken_away:
                running.pop(step_id).cancel()
            for step in msgspec.convert(answer["steps"], list[_Step]):
                running[step.id] = asyncio.create_task(_run_and_report(run, step, run_step))
            await _wait_for_next_claim(running)
    except Rejected as error:
        raise Refusal(str(error)) from None
    finally:
        for task in running.values():
            task.cancel()


def _outcome(unsuccessful: int) -> Outcome:
    if unsuccessful:
        result = Result(reason="exit", exit_code=1, error=f"{unsuccessful} of its jobs did not succeed")
    else:
        result = Result(exit_code=0)
    return Outcome(result, retryable=False)


async def _wait_for_next_claim(running: _Running) -> None:
    """Wait until a step ends or a claim is due. Remove the steps that have ended, and raise what any of them raised."""
    if not running:
        await asyncio.sleep(_CLAIM_EVERY_S)
        return
    await asyncio.wait(running.values(), timeout=_CLAIM_EVERY_S, return_when=asyncio.FIRST_COMPLETED)
    for step_id, task in list(running.items()):
        if task.done():
            del running[step_id]
            task.result()


async def _run_and_report(run: Run, step: _Step, run_step: RunStep) -> None:
    output = _NamedLines(step.name, run.on_output)
    try:
        ran = await run_step(step.run, output.write)
    except (MachineLost, Refusal, Unroutable) as error:
        ran = Ran(Result(reason="setup", error=str(error)))
    output.close()
    outputs = await _declared_outputs(step, ran)
    try:
        await run.call("POST", "/workflow/complete", {"id": step.id, "result": ran.result, "outputs": outputs})
    except Rejected as error:
        if error.status != 413:
            raise
        # The outputs are too large, which fails this step and not the whole remote job.
        result = Result(reason="setup", error=f"its outputs: {error}")
        await run.call("POST", "/workflow/complete", {"id": step.id, "result": result})


async def _declared_outputs(step: _Step, ran: Ran) -> dict[str, Any]:
    """Return the contents of the output files that a step declared and wrote, by their names as artifacts."""
    names = [output_artifact(path) for path in step.run.program.outputs]
    return {name: await in_memory(ran.artifacts[name]) for name in names if name in ran.artifacts}


class _NamedLines:
    """One step's output, which is passed on in whole lines, each with `[name]` in front."""

    def __init__(self, name: str, on_output: OnOutput) -> None:
        self._prefix = f"[{name}] ".encode()
        self._on_output = on_output
        self._unended: dict[StreamName, bytearray] = {"stdout": bytearray(), "stderr": bytearray()}

    def write(self, stream: StreamName, data: bytes) -> None:
        self._unended[stream] += data
        if b"\n" in data:
            *lines, rest = self._unended[stream].split(b"\n")
            self._unended[stream] = rest
            self._on_output(stream, b"".join(self._prefix + line + b"\n" for line in lines))

    def close(self) -> None:
        """End any line that has no line break yet."""
        for stream in self._unended:
            if self._unended[stream]:
                self.write(stream, b"\n")
