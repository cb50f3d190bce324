"""Opens the backend of each isolation in the catalog, and records what does not work on this node, and why."""

import asyncio
import pkgutil
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from msgspec.structs import replace

from vulcan import catalog
from vulcan.catalog.isolations import JAIL
from vulcan.executor.backends.base import Backend, Opener
from vulcan.executor.node.host import Host
from vulcan.server.binaries import Missing
from vulcan_events.node import Capabilities


class Registry:
    """A node's backends, by isolation."""

    def __init__(self, host: Host, stack: AsyncExitStack) -> None:
        self._host = host
        self._stack = stack
        # Those that are open. The jail is here even if it is not offered, because programs are compiled in it.
        self.backends: dict[str, Backend] = {}
        # For each isolation that is not offered, the reason.
        self.unavailable: dict[str, Missing] = {}
        # For each isolation and runtime whose test program has failed, the reason. The pair is not offered.
        self.withdrawn: dict[tuple[str, str], Missing] = {}

    def offered(self) -> list[Capabilities]:
        """Return what this node can run now."""
        return [self._capabilities(name) for name in sorted(self.backends) if name not in self.unavailable]

    async def open_what_is_missing(self) -> None:
        """Open each backend that VULCAN_BACKENDS asks for and that is not open yet."""
        by_opener = _isolations_by_opener()
        # The jail comes first, since it settles the bubblewrap and the Python on which the others stand.
        jails_opener = catalog.isolation(JAIL).opener
        obstacle = await self._open(jails_opener, by_opener.pop(jails_opener), self._host.missing.get(JAIL))
        await asyncio.gather(*(self._open(opener, isolations, obstacle) for opener, isolations in by_opener.items()))

    def _capabilities(self, isolation: str) -> Capabilities:
        capabilities = self.backends[isolation].capabilities
        working = tuple(runtime for runtime in capabilities.runtimes if (isolation, runtime) not in self.withdrawn)
        return replace(capabilities, runtimes=working)

    async def _open(self, opener_name: str, isolations: list[str], obstacle: Missing | None) -> Missing | None:
        """Enter the backends of one opener, unless an obstacle is known already. Return the reason if they fail."""
        wanted = self._host.settings.wanted_backends()
        is_needed = JAIL in isolations or any(isolation in wanted for isolation in isolations)
        failure = obstacle
        if is_needed and not obstacle and self.backends.keys().isdisjoint(isolations):
            opener: Opener = pkgutil.resolve_name(opener_name)
            try:
                for backend in await self._stack.enter_async_context(opener(self._host)):
                    self.backends[backend.capabilities.isolation] = backend
            except Missing as error:
                failure = error
        for isolation in isolations:
            if isolation not in wanted:
                self.unavailable[isolation] = Missing("it is not in VULCAN_BACKENDS")
            elif failure:
                self.unavailable[isolation] = failure
            else:
                self.unavailable.pop(isolation, None)
        return failure


@asynccontextmanager
async def open_registry(host: Host) -> AsyncIterator[Registry]:
    """Open the backends that VULCAN_BACKENDS asks for, and close them afterwards."""
    async with AsyncExitStack() as stack:
        registry = Registry(host, stack)
        await registry.open_what_is_missing()
        yield registry


def _isolations_by_opener() -> dict[str, list[str]]:
    grouped: dict[str, list[str]] = {}
    for isolation in reversed(catalog.all_isolations()):
        grouped.setdefault(isolation.opener, []).append(isolation.name)
    return grouped
