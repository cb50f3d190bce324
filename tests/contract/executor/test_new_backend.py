"""A backend is its own module and one entry in the catalog. This module is such a backend, made of jails."""

from contextlib import asynccontextmanager

from vulcan.catalog.entries import Feature, Isolation
from vulcan.catalog.isolations import ISOLATIONS
from vulcan.executor.attempts.runs import RunRequest
from vulcan.executor.attempts.step import discard_output
from vulcan.executor.backends import base
from vulcan.executor.backends.jail import open_jails
from vulcan.executor.startup import open_engine
from vulcan.server.settings import Settings
from vulcan_events.node import Needs
from vulcan_events.program import Program

ENTRY = Isolation(
    name="vault", opener=f"{__name__}:open_vault", features=frozenset({Feature.HOST_SYSTEM}), strength=0, summary="New"
)


class Vault:
    def __init__(self, host, jail):
        self._jail = jail
        self.capabilities = base.describe(host, "vault", "vault", {})
        self.machines_started = 0

    async def start(self, spec):
        self.machines_started += 1
        return await self._jail.start(spec)

    def idle_mb(self, spec):
        return self._jail.idle_mb(spec)


@asynccontextmanager
async def open_vault(host):
    async with open_jails(host) as (_, jail):
        yield [Vault(host, jail)]


async def test_a_node_finds_a_backend_through_its_entry_and_runs_programs_on_it(monkeypatch, directory):
    monkeypatch.setitem(ISOLATIONS, ENTRY.name, ENTRY)
    settings = Settings(cache_dir=str(directory / "cache"), backends="vault", pool_mb=0)
    request = RunRequest(
        tenant="acme",
        needs=Needs("vault", "bash"),
        program=Program(code="exit 42"),
        limits=settings.default_limits(),
        on_output=discard_output,
    )
    async with open_engine(settings, directory) as engine:
        ran = await engine.runner.run(request)
    [offered] = engine.registry.offered()
    assert offered.isolation == "vault"
    assert "bash" in offered.runtimes
    # The first machine ran Bash's test program.
    assert engine.registry.backends["vault"].machines_started == 2
    assert ran.result.exit_code == 42
