"""`vulcan doctor`: runs real programs to find out what works on this machine."""

import logging
import os
import tempfile
import textwrap
from pathlib import Path
from typing import NamedTuple

import click
from msgspec.structs import replace

from vulcan.catalog import routing
from vulcan.executor.attempts.runner import Job, Runner
from vulcan.executor.backends.registry import Registry
from vulcan.executor.node.host import Host
from vulcan.executor.role import open_runner
from vulcan.machine.link import MachineLost
from vulcan.server.binaries import Missing
from vulcan.server.embedded_nats import find_server
from vulcan.server.settings import SUPPORTED, BadSetting, Settings
from vulcan_events.node import Needs
from vulcan_events.program import Program
from vulcan_events.workload import Result

_EXITS_WITH_42 = {
    "python": "raise SystemExit(42)",
    "node": "process.exit(42)",
    "bash": "exit 42",
    "go": 'package main\nimport "syscall"\nfunc main() { syscall.Exit(42) }',
    "wasm": '(module (func (export "main") (result i32) i32.const 42))',
}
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
    "memory": _Trial("import time; kept = b'x' * (200 << 20); time.sleep(1)", {"mem_mb": 48}),
    "cpu": _Trial("import os; os.fork(); os.fork()\nwhile True: pass", {"cpus": 1, "timeout_s": 2}),
    "processes": _Trial("import os, time\nfor _ in range(20): os.fork() or time.sleep(9)", {"processes": 8}),
    "disk": _Trial("open('big', 'wb').write(bytes(4 << 20))", {"disk_mb": 2}),
    "output": _Trial("print('x' * 2000)", {"output_bytes": 1000}),
}
_COLOURS = {"ok": "green", "warn": "yellow", "absent": "yellow", "FAIL": "red"}


class _Checkup:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.healthy = True

    def say(self, verdict: str, what: str, detail: str) -> None:
        self.healthy &= verdict != "FAIL"
        wrapped = "\n".join(textwrap.wrap(detail, 78, break_on_hyphens=False, break_long_words=False))
        text = textwrap.indent(wrapped, " " * 30).lstrip()
        click.echo(f"  {click.style(f'{verdict:<7}', fg=_COLOURS[verdict])} {what:<19} {text}")

    async def check_log(self) -> None:
        click.echo("Log")
        if self._settings.nats_url:
            self.say("ok", "nats-server", "not needed: VULCAN_NATS_URL is set")
            return
        try:
            found = await find_server(self._settings)
            self.say("ok", "nats-server", f"{found.version} at {found.path}")
        except Missing as error:
            self.say("FAIL", "nats-server", str(error))

    async def check_backends(self, host: Host, registry: Registry, runner: Runner) -> None:
        click.echo("Backends")
        for isolation, runtimes in reversed(SUPPORTED.items()):
            if isolation in registry.unavailable:
                self.say("absent" if registry.offered else "FAIL", isolation, registry.unavailable[isolation])
                continue
            offered = registry.backends[isolation].capabilities
            self.say("ok", isolation, "; ".join(f"{k}: {v}" for k, v in offered.details.items() if k not in runtimes))
            for runtime in runtimes:
                if runtime not in offered.runtimes:
                    self.say("absent", f"{isolation}: {runtime}", str(host.missing[runtime]))
                    continue
                if runtime in ("oci", "elixir"):
                    self.say(
                        "ok", f"{isolation}: {runtime}", offered.details.get(runtime, "skopeo and umoci are installed")
                    )
                    continue
                result = await self._run(runner, isolation, runtime, _Trial(_EXITS_WITH_42[runtime], {}))
                works = result.exit_code == 42
                detail = offered.details.get(runtime, "") if works else result.error or "a test program misbehaved"
                self.say("ok" if works else "FAIL", f"{isolation}: {runtime}", detail)

    async def check_limits(self, host: Host, runner: Runner) -> None:
        click.echo("Limits")
        if host.cgroups:
            self.say("ok", "cgroups", host.enforcement)
        else:
            self.say(
                "warn", "cgroups", f"none ({host.why_no_cgroups}), so {host.enforcement} stand in. {_CGROUP_ADVICE}"
            )
        for limit, trial in _TRIALS.items():
            if limit == "cpu" and len(os.sched_getaffinity(0)) == 1:
                self.say("ok", limit, "this machine has one CPU")
            elif limit in (result := await self._run(runner, "jail", "python", trial)).limits_reached:
                self.say("ok", limit, "enforced")
            elif limit == "cpu":
                self.say("warn", limit, "a test program never got more than one CPU; is this machine busy?")
            else:
                self.say(
                    "FAIL", limit, f"a test program got past it ({result.error or 'it completed'}). {_CGROUP_ADVICE}"
                )

    def check_store(self, host: Host) -> None:
        click.echo("Environments and images")
        for environment in host.environments.all():
            problem = host.environments.problem(environment)
            self.say(
                "FAIL" if problem else "ok", environment.name, problem or " ".join(environment.pip + environment.npm)
            )
        registries = ", ".join(self._settings.allowed_registries()) or "none (VULCAN_REGISTRIES)"
        self.say("ok", "images", f"{len(host.images.all())} stored; registries: {registries}")

    async def _run(self, runner: Runner, isolation: str, runtime: str, trial: _Trial) -> Result:
        limits = replace(self._settings.default_limits(), **trial.limits)
        try:
            return (
                await runner.run(
                    Job("doctor", Needs(isolation, runtime), Program(code=trial.code), limits, lambda *_: None)
                )
            ).result
        except MachineLost as error:
            return Result(reason="lost", error=str(error))


async def examine() -> bool:
    """Whether Vulcan can run programs here, with nothing broken."""
    try:
        settings = Settings.load()
        routing.Router(settings)
    except BadSetting as error:
        raise click.ClickException(str(error)) from error
    # The report says it all; warnings would only repeat it.
    logging.disable(logging.WARNING)
    checkup = _Checkup(settings)
    await checkup.check_log()
    with tempfile.TemporaryDirectory(prefix="vulcan-doctor-") as directory:
        async with open_runner(replace(settings, pool_mb=0), Path(directory)) as (host, registry, runner):
            await checkup.check_backends(host, registry, runner)
            if "jail" in registry.backends:
                await checkup.check_limits(host, runner)
            checkup.check_store(host)
    return checkup.healthy
