"""Runs a job of any type, within its time."""

import asyncio
import math
import time
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from vulcan.catalog.routing import AUTO, Router, Unroutable
from vulcan.executor.attempts.runner import Job, Ran, Runner
from vulcan.executor.backends.registry import Registry
from vulcan.machine.link import MachineLost
from vulcan.network.guard import AllowedHosts
from vulcan.remote_worker.contract import Execution, Outcome, Refusal, Run, Script
from vulcan.remote_worker.http_jobs import HttpJobs
from vulcan.remote_worker.ssh_jobs import SshJobs
from vulcan.remote_worker.workflow_jobs import run_workflow
from vulcan.server.settings import Settings
from vulcan.workflows.programs import Runnable
from vulcan_events.node import Needs
from vulcan_events.output import StreamName
from vulcan_events.program import Limits, Program
from vulcan_events.workload import Result


class Runners:
    def __init__(
        self, settings: Settings, registry: Registry, runner: Runner, allowed: AllowedHosts, known_hosts: Path
    ) -> None:
        self._settings = settings
        self._registry = registry
        self._local = runner
        self._http = HttpJobs(allowed, settings.max_output_bytes)
        self.ssh = SshJobs(known_hosts)

    async def run(self, run: Run) -> Outcome:
        execution, started = run.execution, time.monotonic()
        try:
            if execution.script and not execution.target.server_details:
                return await self._in_sandbox(run, execution.script)
            async with asyncio.timeout(execution.timeout):
                outcome = await self._elsewhere(run)
        except TimeoutError:
            outcome = Outcome(
                Result(reason="timeout", error=f"timeout: it was stopped at the time limit of {execution.timeout} s")
            )
        except MachineLost as error:
            outcome = Outcome(Result(reason="setup", error=f"its machine was lost: {error}"))
        except (Refusal, Unroutable) as error:
            outcome = Outcome(Result(reason="setup", error=str(error)), retryable=False)
        timed = replace(outcome.result, duration_ms=round((time.monotonic() - started) * 1000))
        return Outcome(timed, outcome.files, outcome.variables, outcome.retryable)

    def _limits(self, execution: Execution) -> Limits:
        asked, usual = execution.resources, self._settings.default_limits()
        size = {
            "cpus": math.ceil(asked.cpu_limit),
            "mem_mb": asked.memory_limit >> 20,
            "disk_mb": asked.disk_limit >> 20,
        }
        return self._within_maxima(replace(usual, timeout_s=execution.timeout, **size))

    def _within_maxima(self, limits: Limits) -> Limits:
        if limits.cpus > self._settings.max_cpus or limits.mem_mb > self._settings.max_mem_mb:
            raise Refusal(
                f"this agent allows at most {self._settings.max_cpus} CPUs and {self._settings.max_mem_mb} MB"
            )
        return limits

    def _isolation(self, asked: str, runtime: str) -> str:
        return Router(self._settings).among(
            asked, runtime, [each.capabilities for each in self._registry.offered.values()]
        )

    async def _elsewhere(self, run: Run) -> Outcome:
        execution = run.execution
        if execution.script and execution.target.server_details:
            return await self.ssh.run(run, execution.script, execution.target.server_details)
        if execution.http:
            return await self._http.run(run, execution.http)
        if execution.workflow:
            return await run_workflow(run, self._step)
        raise Refusal("this agent does not know the job's type")

    async def _step(self, step: Runnable, on_output: Callable[[StreamName, bytes], None]) -> Ran:
        needs = replace(step.needs, isolation=self._isolation(step.needs.isolation, step.needs.runtime))
        return await self._local.run(Job("", needs, step.program, self._within_maxima(step.limits), on_output))

    async def _in_sandbox(self, run: Run, script: Script) -> Outcome:
        program = Program(code=script.content, env=run.execution.environment, cwd=script.working_directory)
        ran = await self._local.run(
            Job(
                "",
                Needs(self._isolation(AUTO, script.type), script.type),
                program,
                self._limits(run.execution),
                run.on_output,
            )
        )
        return Outcome(ran.result, ran.artifacts)
