"""The backends that work on this node, and why the others do not."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field

from vulcan.executor.backends.base import Backend
from vulcan.executor.backends.gvisor import open_gvisor
from vulcan.executor.backends.jail import open_jails
from vulcan.executor.backends.microvm import open_microvm
from vulcan.executor.node.host import Host
from vulcan.server.binaries import Missing

Opener = Callable[[Host], AbstractAsyncContextManager[Sequence[Backend]]]
_OPENERS: dict[tuple[str, ...], Opener] = {
    ("isolate", "jail"): open_jails,
    ("gvisor",): open_gvisor,
    ("microvm",): open_microvm,
}


@dataclass(frozen=True)
class Registry:
    # The jail is here even where it is not offered: programs are compiled in it.
    backends: dict[str, Backend] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)

    @property
    def offered(self) -> dict[str, Backend]:
        return {name: backend for name, backend in sorted(self.backends.items()) if name not in self.unavailable}


@asynccontextmanager
async def open_registry(host: Host) -> AsyncIterator[Registry]:
    registry, wanted = Registry(), host.settings.wanted_backends()

    async def try_opening(isolations: tuple[str, ...], opener: Opener) -> None:
        try:
            if "jail" in host.missing:
                raise host.missing["jail"]
            if "jail" in isolations or isolations[0] in wanted:
                for backend in await stack.enter_async_context(opener(host)):
                    registry.backends[backend.capabilities.isolation] = backend
        except Missing as error:
            registry.unavailable.update(dict.fromkeys(isolations, str(error)))
        registry.unavailable.update({name: "it is not in VULCAN_BACKENDS" for name in isolations if name not in wanted})

    async with AsyncExitStack() as stack:
        await asyncio.gather(*(try_opening(*entry) for entry in _OPENERS.items()))
        if "jail" not in registry.backends:
            registry.unavailable.update(dict.fromkeys(registry.backends, "it needs the jail"))
        yield registry
