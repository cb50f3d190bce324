"""Wakes the readers who wait for something in the views to change."""

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# A tenant and an aggregate's id; or a tenant and "", for any of its events.
Topic = tuple[str, str]


class Changes:
    def __init__(self) -> None:
        self._watchers: dict[Topic, set[asyncio.Event]] = {}

    @contextmanager
    def watch(self, tenant: str, aggregate: str = "") -> Iterator[asyncio.Event]:
        """An event that is set at each change. Clear it, then read."""
        changed = asyncio.Event()
        watchers = self._watchers.setdefault((tenant, aggregate), set())
        watchers.add(changed)
        try:
            yield changed
        finally:
            watchers.remove(changed)
            if not watchers:
                del self._watchers[tenant, aggregate]

    def is_watched(self, tenant: str, aggregate: str) -> bool:
        return (tenant, aggregate) in self._watchers

    def announce(self, topics: Iterable[Topic]) -> None:
        for topic in topics:
            for changed in self._watchers.get(topic, ()):
                changed.set()

    def announce_all(self) -> None:
        self.announce(self._watchers)
