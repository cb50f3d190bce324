"""Opens all that it takes to run programs on this host. None of it needs the log."""

import logging
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from pathlib import Path
from typing import NamedTuple

from vulcan.executor.attempts.runner import Runner
from vulcan.executor.backends.pool import Pool
from vulcan.executor.backends.registry import Registry, open_registry
from vulcan.executor.node import unit_checks
from vulcan.executor.node.host import Host, open_host
from vulcan.executor.probes import Probes
from vulcan.server.settings import Settings
from vulcan.tasks import all_of

logger = logging.getLogger(__name__)


class Engine(NamedTuple):
    """The parts with which one process runs programs."""

    host: Host
    registry: Registry
    runner: Runner
    probes: Probes

    async def tend(self) -> None:
        """Shrink the warm pool, and try again what has failed, until this is cancelled."""
        await all_of(self.runner.pool.review(), self.probes.keep_trying())


@asynccontextmanager
async def open_engine(settings: Settings, directory: Path) -> AsyncIterator[Engine]:
    """Yield the host, its backends and a runner for them. Scratch files go in a new folder of `directory`."""
    async with open_host(settings, directory) as host, open_registry(host) as registry:
        await _warn_of_weak_limits(host)
        pool = Pool(registry.backends, settings.pool_mb)
        probes = Probes(host, registry)
        runner = Runner(host, registry.backends, pool, require_working=probes.require)
        host.on_new_system = pool.discard_waiting
        async with aclosing(runner), aclosing(probes):
            await probes.begin()
            yield Engine(host, registry, runner, probes)


async def _warn_of_weak_limits(host: Host) -> None:
    if host.watched_limits:
        logger.warning(f"limits use {host.enforcement}", extra={"cause": host.why_watched})
    if problem := await unit_checks.lost_grace(host.cgroups):
        logger.warning("stopping this unit will end running work at once", extra={"cause": problem})
