"""Running a remote job of any type, within its time limit, and turning whatever goes wrong into its outcome."""

import asyncio
import dataclasses
import math
import time
from pathlib import Path

from msgspec.structs import replace

from vulcan.catalog.routing import AUTO, Router, Unroutable
from vulcan.executor.attempts.runner import Runner
from vulcan.executor.attempts.runs import Ran, RunRequest
from vulcan.executor.backends.registry import Registry
from vulcan.machine.link import MachineLost
from vulcan.network.guard import AllowedHosts
from vulcan.remote_worker.contract import Execution, OnOutput, Outcome, Refusal, Run, Script, setup_failure
from vulcan.remote_worker.http_jobs import HttpJobs
from vulcan.remote_worker.ssh_jobs import SshJobs
from vulcan.remote_worker.workflow_jobs import run_workflow
from vulcan.server.settings import Settings
from vulcan.workflows.programs import Runnable
from vulcan_events.node import Needs
from vulcan_events.program import Limits, Program
from vulcan_events.workload import Result

# All of a remote worker's jobs are of its key's tenant, so its machines and caches need not tell tenants apart.
_TENANT = ""


class Runners:
    """The runners of every type of remote job. Programs that run here use the same `Runner` as an executor's do."""

    def __init__(
        self, settings: Settings, registry: Registry, runner: Runner, allowed: AllowedHosts, known_hosts: Path
    ) -> None:
        self._settings = settings
        self._registry = registry
        self._local = runner
        self._http = HttpJobs(allowed, settings.max_output_bytes)
        self.ssh = SshJobs(known_hosts)

    async def run(self, run: Run) -> Outcome:
        """Run a remote job to its end, and return its outcome."""
        execution = run.execution
        started = time.monotonic()
        try:
            if execution.script and not execution.target.server_details:
                # The local runner applies the time limit and measures the duration itself.
                return await self._run_script_here(run, execution.script)
            async with asyncio.timeout(execution.timeout):
                outcome = await self._run_other_type(run)
        except TimeoutError:
            message = f"timeout: it timed out, and was stopped at the time limit of {execution.timeout} s"
            outcome = Outcome(Result(reason="timeout", error=message))
        except MachineLost as error:
            outcome = setup_failure(f"its machine was lost: {error}")
        except (Refusal, Unroutable) as error:
            outcome = setup_failure(str(error), retryable=False)
        duration_ms = round((time.monotonic() - started) * 1000)
        return dataclasses.replace(outcome, result=replace(outcome.result, duration_ms=duration_ms))

    async def _run_other_type(self, run: Run) -> Outcome:
        execution = run.execution
        if execution.script and execution.target.server_details:
            return await self.ssh.run(run, execution.script, execution.target.server_details)
        if execution.http:
            return await self._http.run(run, execution.http)
        if execution.workflow:
            return await run_workflow(run, self._run_step)
        raise Refusal("this agent does not know the job's type")

    async def _run_script_here(self, run: Run, script: Script) -> Outcome:
        needs = Needs(self._isolation(AUTO, script.type), script.type)
        program = Program(code=script.content, env=run.execution.environment, cwd=script.working_directory)
        ran = await self._run_here(needs, program, self._limits(run.execution), run.on_output)
        return Outcome(ran.result, ran.artifacts)

    async def _run_step(self, step: Runnable, on_output: OnOutput) -> Ran:
        needs = replace(step.needs, isolation=self._isolation(step.needs.isolation, step.needs.runtime))
        return await self._run_here(needs, step.program, step.limits, on_output)

    async def _run_here(self, needs: Needs, program: Program, limits: Limits, on_output: OnOutput) -> Ran:
        """Run a program in a machine on this host. Raise Refusal if it asks for more than the settings allow."""
        settings = self._settings
        if limits.cpus > settings.max_cpus or limits.mem_mb > settings.max_mem_mb:
            raise Refusal(f"this agent allows at most {settings.max_cpus} CPUs and {settings.max_mem_mb} MB")
        return await self._local.run(RunRequest(_TENANT, needs, program, limits, on_output))

    def _limits(self, execution: Execution) -> Limits:
        """Return the limits that a script asks for, with this worker's defaults for the others."""
        asked = execution.resources
        return replace(
            self._settings.default_limits(),
            timeout_s=execution.timeout,
            cpus=math.ceil(asked.cpu_limit),
            mem_mb=asked.memory_limit >> 20,
            disk_mb=asked.disk_limit >> 20,
        )

    def _isolation(self, asked: str, runtime: str) -> str:
        """Return the isolation that a program gets on this host. Raise Unroutable if none can run it."""
        return Router(self._settings).among(asked, runtime, self._registry.offered())
