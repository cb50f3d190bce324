"""The backends that work on this node, and why the others do not."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field

from vulcan.binaries import Missing
from vulcan.executor.backends.base import Backend
from vulcan.executor.backends.jail import open_jails
from vulcan.executor.host import Host

Opener = Callable[[Host], AbstractAsyncContextManager[Sequence[Backend]]]
_OPENERS: dict[tuple[str, ...], Opener] = {("isolate", "jail"): open_jails}


@dataclass(frozen=True)
class Registry:
    backends: dict[str, Backend] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)


@asynccontextmanager
async def open_registry(host: Host) -> AsyncIterator[Registry]:
    registry = Registry()
    async with AsyncExitStack() as stack:
        for isolations, opener in _OPENERS.items():
            try:
                for backend in await stack.enter_async_context(opener(host)):
                    registry.backends[backend.capabilities.isolation] = backend
            except Missing as error:
                registry.unavailable.update(dict.fromkeys(isolations, str(error)))
        yield registry
