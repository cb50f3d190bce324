"""Chooses the jobs that fit what an outside worker has free."""

from collections.abc import Iterable, Iterator
from functools import cache

from msgspec import Struct

from vulcan_events.aggregate import Refused
from vulcan_events.workflow import queries, units
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import Requirements

_STEPS_PER_JOB = 5


class Capacity(Struct, kw_only=True):
    """The resources that a worker has free on each of its nodes."""

    num_cpus: int
    memory_gb: float
    num_gpus: int = 0
    num_nodes: int = 1
    time_limit: str | None = None
    scheduler_config_id: int | None = None

    def check(self) -> None:
        """Raise Refused if the time limit is not a duration."""
        if not self.time_limit:
            return
        try:
            units.seconds(self.time_limit)
        except ValueError as error:
            raise Refused(f"time_limit: {error}") from None


def fitting(draft: Draft, job_ids: Iterable[int], free: Capacity, *, strict_scheduler: bool) -> Iterator[int]:
    """Yield each of the jobs that still fits beside those yielded before it.

    With `strict_scheduler`, a job that names another scheduler than the worker's is passed over.
    """
    room = _Room(free)
    for job_id in job_ids:
        draft.spend(_STEPS_PER_JOB)
        job = draft.workflow.jobs[job_id]
        is_for_this_worker = not strict_scheduler or job.scheduler_id in (None, free.scheduler_config_id)
        if is_for_this_worker and room.reserve(queries.requirements(draft.workflow, job)):
            yield job_id
        if room.cpus_left <= 0:
            return


class _Room:
    """The part of a worker's capacity, over all its nodes, that no job has been chosen for yet."""

    def __init__(self, free: Capacity) -> None:
        self._nodes = max(1, free.num_nodes)
        self._node_cpus = free.num_cpus
        self._node_bytes = free.memory_gb * units.GIB
        self._node_gpus = free.num_gpus
        self._time_limit_s = units.seconds(free.time_limit) if free.time_limit else None
        self.cpus_left = self._node_cpus * self._nodes
        self._bytes_left = self._node_bytes * self._nodes
        self._gpus_left = self._node_gpus * self._nodes
        # Many jobs have the same requirements, whose texts are then parsed only once.
        self._size_bytes = cache(units.size_bytes)
        self._seconds = cache(units.seconds)

    def reserve(self, needs: Requirements) -> bool:
        """Reserve room for a job, and return whether there was any. What it needs of each node must fit on one."""
        cpus = needs.num_cpus
        gpus = needs.num_gpus
        memory_bytes: float = self._size_bytes(needs.memory)
        fits_on_a_node = cpus <= self._node_cpus and memory_bytes <= self._node_bytes and gpus <= self._node_gpus
        if not fits_on_a_node or needs.num_nodes > self._nodes:
            return False
        if needs.num_nodes > 1:
            # A job of several nodes has them to itself.
            cpus = self._node_cpus
            gpus = self._node_gpus
            memory_bytes = self._node_bytes
        cpus *= needs.num_nodes
        gpus *= needs.num_nodes
        memory_bytes *= needs.num_nodes
        fits_in_the_rest = cpus <= self.cpus_left and memory_bytes <= self._bytes_left and gpus <= self._gpus_left
        if not (fits_in_the_rest and self._has_time_for(needs)):
            return False
        self.cpus_left -= cpus
        self._gpus_left -= gpus
        self._bytes_left -= memory_bytes
        return True

    def _has_time_for(self, needs: Requirements) -> bool:
        return self._time_limit_s is None or self._seconds(needs.runtime) <= self._time_limit_s
