"""Finds this host's toolchains, each in the way that its runtime's entry in the catalog gives."""

import asyncio

from vulcan import catalog
from vulcan.catalog.entries import Toolchain
from vulcan.server import binaries
from vulcan.server.binaries import Missing
from vulcan.server.settings import Settings


async def find_toolchains(settings: Settings) -> dict[str, Toolchain | Missing]:
    """Return, for each runtime that needs a toolchain, the one that was found or the reason why none was."""
    searches = {}
    for runtime in catalog.all_runtimes():
        if runtime.find_toolchain:
            configured = getattr(settings, runtime.setting) if runtime.setting else ""
            searches[runtime.name] = binaries.or_missing(runtime.find_toolchain(configured))
    found = await asyncio.gather(*searches.values())
    return dict(zip(searches, found, strict=True))
