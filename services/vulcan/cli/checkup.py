"""`vulcan doctor`: runs real programs to find out what works on this host."""

import asyncio
import logging
import os
import tempfile
import textwrap
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

import click
from msgspec.structs import replace

from vulcan import catalog
from vulcan.catalog.isolations import JAIL
from vulcan.catalog.routing import Router
from vulcan.executor.attempts.runs import RunRequest
from vulcan.executor.attempts.step import discard_output
from vulcan.executor.backends.base import CAVEAT, Backend
from vulcan.executor.node import systemd, unit_checks
from vulcan.executor.startup import Engine, open_engine
from vulcan.machine.link import MachineLost
from vulcan.server import running_servers
from vulcan.server.binaries import Broken, Missing
from vulcan.server.embedded_nats import find_server
from vulcan.server.settings import BadSetting, Settings
from vulcan_events.node import Needs
from vulcan_events.program import Program
from vulcan_events.workload import Result

Verdict = Literal["ok", "warn", "absent", "FAIL"]

_COLOURS = {"ok": "green", "warn": "yellow", "absent": "yellow", "FAIL": "red"}
_DETAIL_COLUMN = 30
_DETAIL_WIDTH = 78


class _Trial(NamedTuple):
    """A Python program that goes past one limit, and the limits that make that quick."""

    code: str
    limits: dict[str, int]


_TRIALS = {
    "time": _Trial("import time; time.sleep(9)", {"timeout_s": 1}),
    "cpu_time": _Trial("while True: pass", {"cpu_time_ms": 200}),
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
        async with open_engine(replace(settings, pool_mb=0), Path(directory)) as engine:
            checkup = _HostCheckup(report, engine)
            await checkup.check_backends()
            if JAIL in engine.registry.backends:
                await checkup.check_limits()
            checkup.check_store()
    await _check_units(report)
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


async def _check_units(report: _Report) -> None:
    """Look at the systemd services in which servers are running, since their settings differ from this shell's."""
    units = set()
    for pid in running_servers.executors():
        # A server may end meanwhile, or belong to another user's systemd.
        with suppress(Broken, OSError):
            units.add(await systemd.unit_of(pid))
    services = sorted((unit for unit in units if unit and unit.is_service), key=lambda unit: unit.name)
    if services:
        click.echo("Running servers")
    for unit in services:
        problems = unit_checks.problems(unit)
        for problem in problems:
            report.add("warn", unit.name, problem)
        if not problems:
            report.add("ok", unit.name, "it is delegated, and stops its server first")


class _HostCheckup:
    """The checks that need this host's backends to be open."""

    def __init__(self, report: _Report, engine: Engine) -> None:
        self._report = report
        self._engine = engine
        self._host = engine.host

    async def check_backends(self) -> None:
        click.echo("Backends")
        registry = self._engine.registry
        for isolation in reversed(catalog.isolation_names()):
            if isolation not in registry.unavailable:
                await self._check_backend(registry.backends[isolation])
                continue
            why = registry.unavailable[isolation]
            self._report.add(_verdict_of_absence(why, others_work=bool(registry.offered())), isolation, str(why))
        for name, account in self._host.replacements.items():
            self._report.add("warn", name, account)
        for caveat in self._engine.probes.caveats():
            self._report.add("warn", "auto", caveat)

    async def check_limits(self) -> None:
        click.echo("Limits")
        host = self._host
        if host.watched_limits:
            self._report.add("warn", "cgroups", f"limits use {host.enforcement}: {host.why_watched}")
        elif host.cgroups and host.cgroups.scope:
            self._report.add("ok", "cgroups", f"{host.enforcement}, in a scope from systemd")
        else:
            self._report.add("ok", "cgroups", host.enforcement)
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

    async def _check_backend(self, backend: Backend) -> None:
        capabilities = backend.capabilities
        runtimes = catalog.runtimes_on(capabilities.isolation)
        # The runtimes' versions and a caveat get lines of their own.
        shown_apart = (*runtimes, CAVEAT)
        details = [f"{name}: {value}" for name, value in capabilities.details.items() if name not in shown_apart]
        self._report.add("ok", capabilities.isolation, "; ".join(details))
        for name in runtimes:
            await self._check_runtime(backend, catalog.runtime(name))

    async def _check_runtime(self, backend: Backend, runtime: catalog.Runtime) -> None:
        isolation = backend.capabilities.isolation
        subject = f"{isolation}: {runtime.name}"
        if runtime.name not in backend.capabilities.runtimes:
            why = self._host.missing[runtime.name]
            self._report.add(_verdict_of_absence(why, others_work=True), subject, str(why))
            return
        try:
            await self._engine.probes.require(Needs(isolation, runtime.name), asyncio.Event())
        except Broken as error:
            self._report.add("FAIL", subject, str(error))
        else:
            # The probe may have replaced the toolchain, so its version is read only now.
            self._report.add("ok", subject, backend.capabilities.details.get(runtime.name, runtime.when_found))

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
            self._report.add("FAIL", limit, f"a test program got past it ({ending}). {self._host.why_watched}")

    async def _run(self, needs: Needs, code: str, **other_limits: int) -> Result:
        limits = replace(self._host.settings.default_limits(), **other_limits)
        request = RunRequest(
            tenant="doctor", needs=needs, program=Program(code=code), limits=limits, on_output=discard_output
        )
        try:
            ran = await self._engine.runner.run(request)
        except MachineLost as error:
            return Result(reason="lost", error=str(error))
        return ran.result


def _verdict_of_absence(why: Missing, *, others_work: bool) -> Verdict:
    """Return how bad it is that something is not on offer. It is a failure only if nothing else is."""
    if not others_work:
        return "FAIL"
    return "warn" if isinstance(why, Broken) else "absent"
