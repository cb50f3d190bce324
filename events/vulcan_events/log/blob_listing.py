"""Lists the blobs in the order in which they were stored. The object store's own list loads them all at once."""

from collections.abc import AsyncGenerator
from datetime import datetime

import msgspec
from msgspec import Struct

from vulcan_events.log.blobs import BUCKET, Blobs


class _Description(Struct):
    name: str
    mtime: datetime


async def stored_before(blobs: Blobs, cutoff: datetime) -> AsyncGenerator[tuple[str, str], None]:
    """Yield the tenant and the name of each blob that is older than `cutoff`."""
    async for message in blobs.stream.read(f"$O.{BUCKET}.M.>"):
        description = msgspec.json.decode(message.data, type=_Description)
        if description.mtime >= cutoff:
            return
        # `Blobs.put` names a blob `tenant.<tenant>.<id>`.
        _, tenant, _ = description.name.split(".")
        yield tenant, description.name
