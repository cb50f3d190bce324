"""Wakes the readers who wait for something in the views to change."""

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from vulcan_events.envelope import Event

# A topic is a tenant and a subject. The subject is an aggregate's id, `any_of` a kind, or ANY_EVENT.
Topic = tuple[str, str]

ANY_EVENT = ""


def any_of(kind: str) -> str:
    """Return the subject that stands for every aggregate of a kind."""
    return f"{kind}:"


def topics_of(event: Event) -> tuple[Topic, ...]:
    """Return the topics whose watchers an event wakes."""
    return (event.tenant, event.aggregate), (event.tenant, any_of(event.kind)), (event.tenant, ANY_EVENT)


class Changes:
    """The watchers in this process, by topic."""

    def __init__(self) -> None:
        self._watchers: dict[Topic, set[asyncio.Event]] = {}

    @contextmanager
    def watch(self, tenant: str, *subjects: str) -> Iterator[asyncio.Event]:
        """Yield a flag that is set at each change of a subject. To miss no change, clear it before reading the view."""
        changed = asyncio.Event()
        topics = [(tenant, subject) for subject in subjects]
        for topic in topics:
            self._watchers.setdefault(topic, set()).add(changed)
        try:
            yield changed
        finally:
            for topic in topics:
                self._watchers[topic].remove(changed)
                if not self._watchers[topic]:
                    del self._watchers[topic]

    def is_watched(self, tenant: str, subject: str) -> bool:
        return (tenant, subject) in self._watchers

    def announce(self, topics: Iterable[Topic]) -> None:
        for topic in topics:
            for changed in self._watchers.get(topic, ()):
                changed.set()

    def announce_all(self) -> None:
        """Wake every watcher. This is for when it is not known what has changed."""
        self.announce(self._watchers)
