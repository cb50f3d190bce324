"""Finds this host's toolchains, each in the way that its runtime's entry in the catalog gives."""

import asyncio
from collections.abc import AsyncGenerator, Container

from vulcan import catalog
from vulcan.catalog.entries import Runtime, Toolchain
from vulcan.server import binaries
from vulcan.server.binaries import Missing
from vulcan.server.settings import Settings


async def find_toolchains(settings: Settings, but: Container[str] = ()) -> dict[str, Toolchain | Missing]:
    """Return the best toolchain, or why there is none, for each runtime that needs one and is not in `but`."""
    runtimes = [each for each in catalog.all_runtimes() if each.find_toolchains and each.name not in but]
    found = await asyncio.gather(*(binaries.or_missing(binaries.first(_search(settings, each))) for each in runtimes))
    return {runtime.name: toolchain for runtime, toolchain in zip(runtimes, found, strict=True)}


async def every_toolchain(settings: Settings, runtime: str) -> list[Toolchain]:
    """Return all of the toolchains that this host has for one runtime, best first."""
    found = await binaries.every(_search(settings, catalog.runtime(runtime)))
    # Several candidates may lead to the same program, as a version manager's shim does.
    return list({toolchain.found_at: toolchain for toolchain in found}.values())


def _search(settings: Settings, runtime: Runtime) -> AsyncGenerator[Toolchain, None]:
    assert runtime.find_toolchains
    return runtime.find_toolchains(getattr(settings, runtime.setting) if runtime.setting else "")
