"""The single-use tokens that have been used. NATS forgets each when it expires."""

import hashlib
import math

from vulcan_events.log.errors import Conflict
from vulcan_events.log.stream import Stream, subject

PREFIX = "vulcan.spent"
MAX_TOKENS = 1_000_000
_LONGEST_S = 10 * 365 * 86400


class UsedTokens:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    async def has(self, name: bytes) -> bool:
        return await self._stream.last(_subject(name)) is not None

    async def use(self, name: bytes, remember_s: float) -> bool:
        """False where it was spent before, on any node."""
        lifetime = {"Nats-TTL": str(math.ceil(min(max(1, remember_s), _LONGEST_S)))}
        try:
            await self._stream.append(_subject(name), b"", after=0, headers=lifetime)
        except Conflict:
            return False
        return True


def _subject(name: bytes) -> str:
    return subject(PREFIX, hashlib.sha256(name).hexdigest()[:32])
