"""API keys, as the log has them."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

from vulcan.api.http.identity.caller import Principal, Unauthenticated
from vulcan_events.key import Key, Presented
from vulcan_events.log import Log
from vulcan_events.log.errors import LogUnavailable
from vulcan_events.log.ttl_cache import FRESH_S, TtlCache


class Keys:
    def __init__(self, log: Log) -> None:
        self._keys: TtlCache[tuple[str, str], Key | None] = TtlCache(lambda name: log.keys.find(*name))
        self._any: TtlCache[None, bool] = TtlCache(lambda _: log.keys.any())
        self._exist = False
        self._watchers: dict[Presented, set[asyncio.Event]] = {}

    async def exist(self) -> bool:
        """Whether one was ever made: revoking the last must not open the server."""
        self._exist = self._exist or await self._any.get(None)
        return self._exist

    async def verify(self, presented: Presented) -> Principal:
        key = await self._keys.get((presented.tenant, presented.id))
        if key is None or not key.is_held_by(presented):
            raise Unauthenticated("the API key is not valid")
        if (status := key.status(datetime.now(UTC))) != "active":
            raise Unauthenticated(f"the API key is {status}", expired=status == "expired")
        scopes = frozenset(key.grant.all_scopes)
        return Principal(tenant=key.tenant, user=key.grant.user, scopes=scopes, actor=f"key:{key.id}", key=presented)

    @contextmanager
    def watch(self, presented: Presented | None) -> Iterator[asyncio.Event]:
        """An event that is set when the key is revoked or expires."""
        ended = asyncio.Event()
        watchers = self._watchers.setdefault(presented, set()) if presented else set()
        watchers.add(ended)
        try:
            yield ended
        finally:
            watchers.remove(ended)
            if presented and not watchers:
                del self._watchers[presented]

    async def review(self) -> None:
        """For ever."""
        while True:
            await asyncio.sleep(FRESH_S)
            for presented in list(self._watchers):
                try:
                    with suppress(LogUnavailable):
                        await self.verify(presented)
                except Unauthenticated:
                    for ended in self._watchers.get(presented, ()):
                        ended.set()
