"""The index of which jobs depend on which.

A job depends on the jobs that it names, and on those that write a file or user data that it reads. The second kind is
never stored: 2,000 writers and 2,000 readers of one file are 4,000 entries here, and not four million. Two jobs can be
joined for several reasons, and then count as several dependencies.

An *item* is a file or a piece of user data. Its *producers* are the jobs that write it, and its *consumers* read it.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain

from vulcan_events.workflow.records import Job

Index = dict[int, list[int]]


class Links:
    """The dependencies between the jobs of one workflow."""

    def __init__(self) -> None:
        # For each job, these are the jobs that name it in `depends_on_job_ids`.
        self.dependents: Index = {}
        self.producers: Index = {}
        self.consumers: Index = {}
        # This counts all dependencies, with those that follow from items.
        self.count = 0

    def upstream(self, job: Job) -> Iterable[int]:
        """Return the jobs that this one waits for, each once for every reason."""
        if not (job.input_file_ids or job.input_user_data_ids):
            return job.depends_on_job_ids
        return chain(job.depends_on_job_ids, _others(job, job.inputs, self.producers))

    def downstream(self, job: Job) -> Iterable[int]:
        """Return the jobs that wait for this one, each once for every reason."""
        named = self.dependents.get(job.id, ())
        if not (job.output_file_ids or job.output_user_data_ids):
            return named
        return chain(named, _others(job, job.outputs, self.consumers))

    def count_around(self, job: Job) -> int:
        """Return about how many steps it takes to go through the job's own links and all that wait for it."""
        count = len(job.depends_on_job_ids) + len(self.dependents.get(job.id, ()))
        if has_items(job):
            count += len(job.inputs) + len(job.outputs) + sum(map(self.count_consumers, job.outputs))
        return count

    def add(self, job: Job) -> None:
        self.count += count_dependencies(job, self.count_producers, self.count_consumers)
        _enter(self.dependents, job.depends_on_job_ids, job.id)
        if has_items(job):
            _enter(self.consumers, set(job.inputs), job.id)
            _enter(self.producers, set(job.outputs), job.id)

    def remove(self, jobs: Collection[Job]) -> None:
        """Remove the jobs together, so that each list that holds some of them is gone through only once."""
        gone = {job.id for job in jobs}
        named = {key for job in jobs for key in job.depends_on_job_ids}
        items = {item for job in jobs for item in job.inputs + job.outputs}
        for job in jobs:
            self.count -= len(job.depends_on_job_ids)
            # The products below also pair a job with itself, which was never counted as a dependency.
            self.count += len(set(job.inputs) & set(job.outputs))
        for key in named:
            _drop(self.dependents, key, gone)
        for item in items:
            self.count -= self.count_producers(item) * self.count_consumers(item)
            _drop(self.producers, item, gone)
            _drop(self.consumers, item, gone)
            self.count += self.count_producers(item) * self.count_consumers(item)

    def count_producers(self, item: int) -> int:
        return len(self.producers.get(item, ()))

    def count_consumers(self, item: int) -> int:
        return len(self.consumers.get(item, ()))


def count_dependencies(job: Job, producers: Callable[[int], int], consumers: Callable[[int], int]) -> int:
    """Return how many dependencies a job adds, given how many other jobs write and read each item."""
    count = len(job.depends_on_job_ids)
    if has_items(job):
        count += sum(map(producers, set(job.inputs))) + sum(map(consumers, set(job.outputs)))
    return count


def has_items(job: Job) -> bool:
    """Return whether the job reads or writes any file or user data."""
    return bool(job.input_file_ids or job.output_file_ids or job.input_user_data_ids or job.output_user_data_ids)


def have_same_links(one: Job, other: Job) -> bool:
    return (one.depends_on_job_ids, one.inputs, one.outputs) == (other.depends_on_job_ids, other.inputs, other.outputs)


def _others(job: Job, items: tuple[int, ...], index: Index) -> Iterator[int]:
    """Yield the other jobs that the index lists for these items. A job never waits for itself."""
    for item in dict.fromkeys(items):
        for each in index.get(item, ()):
            if each != job.id:
                yield each


def _enter(index: Index, keys: Iterable[int], job_id: int) -> None:
    for key in keys:
        if key in index:
            index[key].append(job_id)
        else:
            index[key] = [job_id]


def _drop(index: Index, key: int, gone: set[int]) -> None:
    left = [each for each in index.get(key, ()) if each not in gone]
    if left:
        index[key] = left
    else:
        index.pop(key, None)
