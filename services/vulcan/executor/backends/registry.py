"""Opens the backend of each isolation in the catalog, and records why any of them does not work on this node."""

import asyncio
import pkgutil
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field

from vulcan import catalog
from vulcan.catalog.isolations import JAIL
from vulcan.executor.backends.base import Backend, Opener
from vulcan.executor.node.host import Host
from vulcan.server.binaries import Missing


@dataclass(frozen=True)
class Registry:
    """A node's backends, by isolation."""

    # Those that are open. The jail is here even if it is not offered, because programs are compiled in it.
    backends: dict[str, Backend] = field(default_factory=dict)
    # For each isolation that is not offered, the reason.
    unavailable: dict[str, str] = field(default_factory=dict)

    @property
    def offered(self) -> dict[str, Backend]:
        return {name: backend for name, backend in sorted(self.backends.items()) if name not in self.unavailable}


@asynccontextmanager
async def open_registry(host: Host) -> AsyncIterator[Registry]:
    """Open the backends that VULCAN_BACKENDS asks for, all at once, and close them afterwards."""
    registry = Registry()
    async with AsyncExitStack() as stack:
        openers = _isolations_by_opener().items()
        await asyncio.gather(*(_open(host, opener, isolations, registry, stack) for opener, isolations in openers))
        if JAIL not in registry.backends:
            for isolation in registry.backends:
                registry.unavailable[isolation] = "it needs the jail"
        yield registry


def _isolations_by_opener() -> dict[str, list[str]]:
    grouped: dict[str, list[str]] = {}
    for isolation in reversed(catalog.all_isolations()):
        grouped.setdefault(isolation.opener, []).append(isolation.name)
    return grouped


async def _open(host: Host, opener_name: str, isolations: list[str], registry: Registry, stack: AsyncExitStack) -> None:
    """Enter in the registry the backends of one opener, or the reason why they are not offered."""
    wanted = host.settings.wanted_backends()
    try:
        if JAIL in host.missing:
            raise host.missing[JAIL]
        if JAIL in isolations or any(isolation in wanted for isolation in isolations):
            opener: Opener = pkgutil.resolve_name(opener_name)
            for backend in await stack.enter_async_context(opener(host)):
                registry.backends[backend.capabilities.isolation] = backend
    except Missing as error:
        for isolation in isolations:
            registry.unavailable[isolation] = str(error)
    for isolation in isolations:
        if isolation not in wanted:
            registry.unavailable[isolation] = "it is not in VULCAN_BACKENDS"
