"""A workflow job: claim the workflow's jobs, and run each in a sandbox here. Their lines become this job's."""

import asyncio
from collections.abc import Awaitable, Callable

import msgspec
from msgspec import Struct

from vulcan.buffering.spool import in_memory
from vulcan.catalog.routing import Unroutable
from vulcan.executor.attempts.runner import Ran
from vulcan.machine.link import MachineLost
from vulcan.remote_worker.api import Rejected
from vulcan.remote_worker.contract import Outcome, Refusal, Run
from vulcan.workflows.programs import Runnable
from vulcan_events.output import StreamName
from vulcan_events.program import output_artifact
from vulcan_events.workload import Result

RunStep = Callable[[Runnable, Callable[[StreamName, bytes], None]], Awaitable[Ran]]
_AT_ONCE = 4
_LOOK_S = 1


class _Step(Struct):
    id: int
    name: str
    run: Runnable


async def run_workflow(run: Run, run_step: RunStep) -> Outcome:
    running: dict[int, asyncio.Task[None]] = {}
    try:
        while True:
            answer = await run.call(
                "POST", "/workflow/claim", {"limit": _AT_ONCE - len(running), "holding": list(running)}
            )
            if answer["done"]:
                failed = answer["unsuccessful"]
                result = (
                    Result(reason="exit", exit_code=1, error=f"{failed} of its jobs did not succeed")
                    if failed
                    else Result(exit_code=0)
                )
                return Outcome(result, retryable=False)
            for step_id in running.keys() - set(answer["holding"]):
                running.pop(step_id).cancel()
            for step in msgspec.convert(answer["steps"], list[_Step]):
                running[step.id] = asyncio.create_task(_run(run, step, run_step))
            await (
                asyncio.wait(running.values(), timeout=_LOOK_S, return_when=asyncio.FIRST_COMPLETED)
                if running
                else asyncio.sleep(_LOOK_S)
            )
            for step_id in [step_id for step_id, task in running.items() if task.done()]:
                running.pop(step_id).result()
    except Rejected as error:
        raise Refusal(str(error)) from None
    finally:
        for task in running.values():
            task.cancel()


async def _run(run: Run, step: _Step, run_step: RunStep) -> None:
    unended: dict[StreamName, bytearray] = {"stdout": bytearray(), "stderr": bytearray()}

    def on_output(stream: StreamName, data: bytes) -> None:
        unended[stream] += data
        if b"\n" in data:
            *lines, unended[stream] = unended[stream].split(b"\n")
            run.on_output(stream, b"".join(b"[%s] %s\n" % (step.name.encode(), line) for line in lines))

    try:
        ran = await run_step(step.run, on_output)
    except (MachineLost, Refusal, Unroutable) as error:
        ran = Ran(Result(reason="setup", error=str(error)))
    for stream in [stream for stream, rest in unended.items() if rest]:
        on_output(stream, b"\n")
    outputs = {
        name: await in_memory(ran.artifacts[name])
        for name in map(output_artifact, step.run.program.outputs)
        if name in ran.artifacts
    }
    try:
        await run.call("POST", "/workflow/complete", {"id": step.id, "result": ran.result, "outputs": outputs})
    except Rejected as error:
        if error.status != 413:
            raise
        await run.call(
            "POST",
            "/workflow/complete",
            {"id": step.id, "result": Result(reason="setup", error=f"its outputs: {error}")},
        )
