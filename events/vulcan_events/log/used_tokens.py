"""The single-use tokens that have been used. NATS forgets each when it expires."""

import hashlib
import math

from vulcan_events.log.errors import Conflict
from vulcan_events.log.stream import Stream, subject

PREFIX = "vulcan.spent"
MAX_TOKENS = 1_000_000
_SHORTEST_S = 1
_LONGEST_S = 10 * 365 * 86400
_HASH_DIGITS = 32


class UsedTokens:
    """The set of used tokens, which all nodes share. It holds only a hash of each token's name."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    async def has(self, name: bytes) -> bool:
        """Return whether the token has been used."""
        return await self._stream.last(_subject(name)) is not None

    async def use(self, name: bytes, remember_s: float) -> bool:
        """Mark the token as used for `remember_s` seconds. Return False if it was used before, on any node."""
        lifetime_s = math.ceil(min(max(_SHORTEST_S, remember_s), _LONGEST_S))
        try:
            await self._stream.append(_subject(name), b"", after=0, headers={"Nats-TTL": str(lifetime_s)})
        except Conflict:
            return False
        return True


def _subject(name: bytes) -> str:
    return subject(PREFIX, hashlib.sha256(name).hexdigest()[:_HASH_DIGITS])
