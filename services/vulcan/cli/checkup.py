"""`vulcan doctor`: runs real programs to find out what works on this host."""

import logging
import os
import tempfile
import textwrap
from pathlib import Path
from typing import Literal, NamedTuple

import click
from msgspec.structs import replace

from vulcan import catalog
from vulcan.catalog.isolations import JAIL
from vulcan.catalog.routing import Router
from vulcan.executor.attempts.runner import Runner, RunRequest
from vulcan.executor.attempts.step import discard_output
from vulcan.executor.backends.registry import Registry
from vulcan.executor.node.host import Host
from vulcan.executor.startup import open_runner
from vulcan.machine.link import MachineLost
from vulcan.server.binaries import Missing
from vulcan.server.embedded_nats import find_server
from vulcan.server.settings import BadSetting, Settings
from vulcan_events.node import Capabilities, Needs
from vulcan_events.program import Program
from vulcan_events.workload import Result

Verdict = Literal["ok", "warn", "absent", "FAIL"]

_COLOURS = {"ok": "green", "warn": "yellow", "absent": "yellow", "FAIL": "red"}
_DETAIL_COLUMN = 30
_DETAIL_WIDTH = 78
# Each runtime's `test_program` exits with this.
_TEST_EXIT_CODE = 42
_CGROUP_ADVICE = (
    "For exact limits give Vulcan a cgroup: `systemd-run --user --scope -p Delegate=yes vulcan serve`, "
    "or Delegate=yes in its unit"
)


class _Trial(NamedTuple):
    """A Python program that goes past one limit, and the limits that make that quick."""

    code: str
    limits: dict[str, int]


_TRIALS = {
    "time": _Trial("import time; time.sleep(9)", {"timeout_s": 1}),
    "memory": _Trial("import time; data = b'x' * (200 << 20); time.sleep(1)", {"mem_mb": 48}),
    "cpu": _Trial("import os; os.fork(); os.fork()\nwhile True: pass", {"cpus": 1, "timeout_s": 2}),
    "processes": _Trial("import os, time\nfor _ in range(20): os.fork() or time.sleep(9)", {"processes": 8}),
    "disk": _Trial("open('big', 'wb').write(bytes(4 << 20))", {"disk_mb": 2}),
    "output": _Trial("print('x' * 2000)", {"output_bytes": 1000}),
}


async def examine() -> bool:
    """Print the report, and return whether Vulcan can run programs here with nothing broken."""
    try:
        settings = Settings.load()
        # This checks the settings of routing.
        Router(settings)
    except BadSetting as error:
        raise click.ClickException(str(error)) from error
    # The report says it all; warnings would only repeat it.
    logging.disable(logging.WARNING)
    report = _Report()
    await _check_log(report, settings)
    with tempfile.TemporaryDirectory(prefix="vulcan-doctor-") as directory:
        async with open_runner(replace(settings, pool_mb=0), Path(directory)) as (host, registry, runner):
            checkup = _HostCheckup(report, host, registry, runner)
            await checkup.check_backends()
            if JAIL in registry.backends:
                await checkup.check_limits()
            checkup.check_store()
    return report.healthy


class _Report:
    """The findings, which are printed as they are made."""

    def __init__(self) -> None:
        self.healthy = True

    def add(self, verdict: Verdict, subject: str, detail: str) -> None:
        if verdict == "FAIL":
            self.healthy = False
        lines = textwrap.wrap(detail, _DETAIL_WIDTH, break_on_hyphens=False, break_long_words=False)
        wrapped = textwrap.indent("\n".join(lines), " " * _DETAIL_COLUMN).lstrip()
        coloured = click.style(f"{verdict:<7}", fg=_COLOURS[verdict])
        click.echo(f"  {coloured} {subject:<19} {wrapped}")


async def _check_log(report: _Report, settings: Settings) -> None:
    click.echo("Log")
    if settings.nats_url:
        report.add("ok", "nats-server", "not needed: VULCAN_NATS_URL is set")
        return
    try:
        found = await find_server(settings)
    except Missing as error:
        report.add("FAIL", "nats-server", str(error))
    else:
        report.add("ok", "nats-server", f"{found.version} at {found.path}")


class _HostCheckup:
    """The checks that need this host's backends to be open."""

    def __init__(self, report: _Report, host: Host, registry: Registry, runner: Runner) -> None:
        self._report = report
        self._host = host
        self._registry = registry
        self._runner = runner

    async def check_backends(self) -> None:
        click.echo("Backends")
        for isolation in reversed(catalog.isolation_names()):
            if isolation in self._registry.unavailable:
                # A missing backend is a failure only if no other works.
                verdict: Verdict = "absent" if self._registry.offered else "FAIL"
                self._report.add(verdict, isolation, self._registry.unavailable[isolation])
            else:
                await self._check_backend(self._registry.backends[isolation].capabilities)

    async def check_limits(self) -> None:
        click.echo("Limits")
        host = self._host
        if host.cgroups:
            self._report.add("ok", "cgroups", host.enforcement)
        else:
            detail = f"none ({host.why_no_cgroups}), so {host.enforcement} stand in. {_CGROUP_ADVICE}"
            self._report.add("warn", "cgroups", detail)
        for limit, trial in _TRIALS.items():
            await self._check_limit(limit, trial)

    def check_store(self) -> None:
        click.echo("Environments and images")
        host = self._host
        for environment in host.environments.all():
            if problem := host.environments.problem(environment):
                self._report.add("FAIL", environment.name, problem)
            else:
                self._report.add("ok", environment.name, " ".join(environment.pip + environment.npm))
        registries = ", ".join(host.settings.allowed_registries()) or "none (VULCAN_REGISTRIES)"
        self._report.add("ok", "images", f"{len(host.images.all())} stored; registries: {registries}")

    async def _check_backend(self, backend: Capabilities) -> None:
        runtimes = catalog.runtimes_on(backend.isolation)
        # The other details are the runtimes' versions, which get lines of their own.
        own_details = [f"{name}: {value}" for name, value in backend.details.items() if name not in runtimes]
        self._report.add("ok", backend.isolation, "; ".join(own_details))
        for name in runtimes:
            await self._check_runtime(backend, catalog.runtime(name))

    async def _check_runtime(self, backend: Capabilities, runtime: catalog.Runtime) -> None:
        subject = f"{backend.isolation}: {runtime.name}"
        if runtime.name not in backend.runtimes:
            self._report.add("absent", subject, str(self._host.missing[runtime.name]))
            return
        if runtime.test_program:
            result = await self._run(Needs(backend.isolation, runtime.name), runtime.test_program)
            if result.exit_code != _TEST_EXIT_CODE:
                self._report.add("FAIL", subject, result.error or "a test program misbehaved")
                return
        self._report.add("ok", subject, backend.details.get(runtime.name, runtime.when_found))

    async def _check_limit(self, limit: str, trial: _Trial) -> None:
        if limit == "cpu" and len(os.sched_getaffinity(0)) == 1:
            self._report.add("ok", limit, "this machine has one CPU")
            return
        result = await self._run(Needs(JAIL, "python"), trial.code, **trial.limits)
        if limit in result.limits_reached:
            self._report.add("ok", limit, "enforced")
        elif limit == "cpu":
            self._report.add("warn", limit, "a test program never got more than one CPU; is this machine busy?")
        else:
            ending = result.error or "it completed"
            self._report.add("FAIL", limit, f"a test program got past it ({ending}). {_CGROUP_ADVICE}")

    async def _run(self, needs: Needs, code: str, **other_limits: int) -> Result:
        limits = replace(self._host.settings.default_limits(), **other_limits)
        request = RunRequest(
            tenant="doctor", needs=needs, program=Program(code=code), limits=limits, on_output=discard_output
        )
        try:
            ran = await self._runner.run(request)
        except MachineLost as error:
            return Result(reason="lost", error=str(error))
        return ran.result
