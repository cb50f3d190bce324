"""Opens all that it takes to run programs on this host. None of it needs the log."""

import logging
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from pathlib import Path

from vulcan.executor.attempts.runner import Runner
from vulcan.executor.backends.registry import Registry, open_registry
from vulcan.executor.node.host import Host, open_host
from vulcan.server.settings import Settings

logger = logging.getLogger(__name__)


@asynccontextmanager
async def open_runner(settings: Settings, directory: Path) -> AsyncIterator[tuple[Host, Registry, Runner]]:
    """Yield the host, its backends and a runner for them. Scratch files go in a new folder of `directory`."""
    async with open_host(settings, directory) as host, open_registry(host) as registry:
        for isolation, why in registry.unavailable.items():
            logger.info("backend unavailable", extra={"isolation": isolation, "cause": why})
        if not host.cgroups:
            logger.warning("limits use rlimits and a watchdog", extra={"cause": host.why_no_cgroups})
        async with aclosing(Runner(host, registry.backends)) as runner:
            yield host, registry, runner
