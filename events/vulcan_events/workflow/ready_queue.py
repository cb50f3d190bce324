"""The order in which ready jobs are claimed."""

import bisect
from collections import OrderedDict
from collections.abc import Iterator

from vulcan_events.workflow.records import Job


class ReadyQueue:
    """The ids of the ready jobs: the highest priority first, and within a priority those that became ready first."""

    def __init__(self) -> None:
        # Unlike a dict, an OrderedDict finds its first key at once after many have been removed from its front.
        self._by_priority: dict[int, OrderedDict[int, None]] = {}
        self._ascending_priorities: list[int] = []

    def __iter__(self) -> Iterator[int]:
        for priority in reversed(self._ascending_priorities):
            yield from self._by_priority[priority]

    def add(self, job: Job) -> None:
        if job.priority not in self._by_priority:
            self._by_priority[job.priority] = OrderedDict()
            bisect.insort(self._ascending_priorities, job.priority)
        self._by_priority[job.priority][job.id] = None

    def remove(self, job: Job) -> None:
        queue = self._by_priority[job.priority]
        del queue[job.id]
        if not queue:
            del self._by_priority[job.priority]
            del self._ascending_priorities[bisect.bisect_left(self._ascending_priorities, job.priority)]
