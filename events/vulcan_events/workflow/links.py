"""Who depends on whom.

A job depends on the jobs that it names, and on those that write a file or user data that it reads. The second kind is
never stored: 2,000 writers and 2,000 readers of one file are 4,000 entries here, and not four million. Two jobs can be
joined for several reasons, and then count as several dependencies.
"""

from collections.abc import Callable, Collection, Iterator

from vulcan_events.workflow.records import Job

Index = dict[int, list[int]]


class Links:
    def __init__(self) -> None:
        # The jobs that name a job, and those that write or read a file or user data.
        self.dependents: Index = {}
        self.producers: Index = {}
        self.consumers: Index = {}
        self.count = 0

    def upstream(self, job: Job) -> Iterator[int]:
        """Yield the jobs that this one waits for, each once for every reason."""
        yield from job.depends_on_job_ids
        yield from _others(job, job.inputs, self.producers)

    def downstream(self, job: Job) -> Iterator[int]:
        """Yield the jobs that wait for this one, each once for every reason."""
        yield from self.dependents.get(job.id, ())
        yield from _others(job, job.outputs, self.consumers)

    def count_around(self, job: Job) -> int:
        """Return about how many steps it takes to go through the job's own links and all that wait for it."""
        own = len(job.depends_on_job_ids) + len(job.inputs) + len(job.outputs)
        readers = sum(len(self.consumers.get(item, ())) for item in job.outputs)
        return own + readers + len(self.dependents.get(job.id, ()))

    def add(self, job: Job) -> None:
        self.count += count_dependencies(job, self.count_producers, self.count_consumers)
        for index, keys in self._places(job):
            for key in keys:
                if key in index:
                    index[key].append(job.id)
                else:
                    index[key] = [job.id]

    def remove(self, jobs: Collection[Job]) -> None:
        """Remove the jobs together, so that each list that holds some of them is gone through only once."""
        gone = {job.id for job in jobs}
        named = {key for job in jobs for key in job.depends_on_job_ids}
        items = {item for job in jobs for item in job.inputs + job.outputs}
        for job in jobs:
            self.count += len(set(job.inputs) & set(job.outputs)) - len(job.depends_on_job_ids)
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

    def _places(self, job: Job) -> tuple[tuple[Index, Collection[int]], ...]:
        return (
            (self.dependents, job.depends_on_job_ids),
            (self.consumers, set(job.inputs)),
            (self.producers, set(job.outputs)),
        )


def count_dependencies(job: Job, producers: Callable[[int], int], consumers: Callable[[int], int]) -> int:
    """Return how many dependencies a job adds, given how many other jobs write and read each item."""
    return len(job.depends_on_job_ids) + sum(map(producers, set(job.inputs))) + sum(map(consumers, set(job.outputs)))


def have_same_links(one: Job, other: Job) -> bool:
    return (one.depends_on_job_ids, one.inputs, one.outputs) == (other.depends_on_job_ids, other.inputs, other.outputs)


def _others(job: Job, items: tuple[int, ...], index: Index) -> Iterator[int]:
    """A job may read and write the same file, and does not wait for itself."""
    for item in dict.fromkeys(items):
        for each in index.get(item, ()):
            if each != job.id:
                yield each


def _drop(index: Index, key: int, gone: set[int]) -> None:
    if left := [each for each in index.get(key, ()) if each not in gone]:
        index[key] = left
    else:
        index.pop(key, None)
