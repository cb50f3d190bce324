"""Verifying API keys against the log, both when a request arrives and for as long as its stream is open."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from vulcan.api.http.identity.caller import Principal, Unauthenticated
from vulcan_events.key import Key, Presented
from vulcan_events.log import Log
from vulcan_events.log.errors import LogUnavailable
from vulcan_events.log.ttl_cache import FRESH_S, TtlCache


class Keys:
    """The API keys in the log, each cached for FRESH_S."""

    def __init__(self, log: Log) -> None:
        self._by_tenant_and_id: TtlCache[tuple[str, str], Key | None] = TtlCache(lambda name: log.keys.find(*name))
        self._log_has_any: TtlCache[None, bool] = TtlCache(lambda _: log.keys.any())
        self._exist = False
        self._watchers: dict[Presented, set[asyncio.Event]] = {}

    async def exist(self) -> bool:
        """Return whether a key was ever made. Revoking the last one must not open the server."""
        if not self._exist:
            self._exist = await self._log_has_any.get(None)
        return self._exist

    async def verify(self, presented: Presented) -> Principal:
        """Return the principal of a key. Raise Unauthenticated if it is unknown, wrong, revoked or expired."""
        key = await self._by_tenant_and_id.get((presented.tenant, presented.id))
        if key is None or not key.matches(presented):
            raise Unauthenticated("the API key is not valid")
        status = key.status(datetime.now(UTC))
        if status != "active":
            raise Unauthenticated(f"the API key is {status}", expired=status == "expired")
        scopes = frozenset(key.grant.all_scopes)
        return Principal(tenant=key.tenant, user=key.grant.user, scopes=scopes, actor=f"key:{key.id}", key=presented)

    @contextmanager
    def watch(self, presented: Presented | None) -> Iterator[asyncio.Event]:
        """Yield an event that is set when the key is revoked or expires. Without a key, it is never set."""
        ended = asyncio.Event()
        if presented is None:
            yield ended
            return
        watchers = self._watchers.setdefault(presented, set())
        watchers.add(ended)
        try:
            yield ended
        finally:
            watchers.remove(ended)
            if not watchers:
                del self._watchers[presented]

    async def review(self) -> None:
        """Verify the watched keys again and again, and tell the watchers of any that has ended. This never returns."""
        while True:
            await asyncio.sleep(FRESH_S)
            for presented in list(self._watchers):
                if await self._has_ended(presented):
                    for ended in self._watchers.get(presented, ()):
                        ended.set()

    async def _has_ended(self, presented: Presented) -> bool:
        try:
            await self.verify(presented)
        except Unauthenticated:
            return True
        except LogUnavailable:
            # Nothing is known against the key, so its streams stay open.
            return False
        return False
