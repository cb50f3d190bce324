"""Wakes the readers who wait for something in the views to change."""

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from vulcan_events.envelope import Event

# A tenant, and an aggregate's id, `any_of` a kind, or "" for any of its events.
Topic = tuple[str, str]


def any_of(kind: str) -> str:
    return f"{kind}:"


def topics_of(event: Event) -> tuple[Topic, ...]:
    return (event.tenant, event.aggregate), (event.tenant, any_of(event.kind)), (event.tenant, "")


class Changes:
    def __init__(self) -> None:
        self._watchers: dict[Topic, set[asyncio.Event]] = {}

    @contextmanager
    def watch(self, tenant: str, *subjects: str) -> Iterator[asyncio.Event]:
        """An event that is set at each change. Clear it, then read."""
        changed = asyncio.Event()
        for each in subjects:
            self._watchers.setdefault((tenant, each), set()).add(changed)
        try:
            yield changed
        finally:
            for each in subjects:
                self._watchers[tenant, each].remove(changed)
                if not self._watchers[tenant, each]:
                    del self._watchers[tenant, each]

    def is_watched(self, tenant: str, aggregate: str) -> bool:
        return (tenant, aggregate) in self._watchers

    def announce(self, topics: Iterable[Topic]) -> None:
        for topic in topics:
            for changed in self._watchers.get(topic, ()):
                changed.set()

    def announce_all(self) -> None:
        self.announce(self._watchers)
