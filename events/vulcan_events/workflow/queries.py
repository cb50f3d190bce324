"""What can be worked out from a workflow without changing it. Most of these go through the whole workflow."""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from vulcan_events.workflow import graph, units
from vulcan_events.workflow.records import File, Job, Requirements, Result, Sandboxing, UserData, default_requirements
from vulcan_events.workflow.sorting import first_in_order
from vulcan_events.workflow.state import Workflow
from vulcan_events.workflow.statuses import NEVER_INVALIDATED, UNSUCCESSFUL_OR_UNDECIDED

NO_REQUIREMENTS = Requirements(name="default")
# Checking one path is as much work as encoding this many bytes, or as checking this many variables.
BYTES_PER_PATH = 2000
_VARIABLES_PER_PATH = 10

# A use is a file or a piece of user data, with a job that writes it and a job that reads it.
Use = tuple[File | UserData, Job | None, Job | None]


class Demand(NamedTuple):
    """The resources that a set of jobs needs in all."""

    num_jobs: int
    num_cpus: int
    num_gpus: int
    memory_gb: float
    max_num_nodes: int
    max_runtime: str


def requirements(workflow: Workflow, job: Job) -> Requirements:
    """Return a job's requirements. One that names none has `NO_REQUIREMENTS`, unless the default ones were edited."""
    known: dict[int, Requirements] = workflow.records["resource_requirements"]
    if job.resource_requirements_id is not None:
        return known.get(job.resource_requirements_id, NO_REQUIREMENTS)
    as_created = default_requirements(workflow.id)
    default = known.get(as_created.id, as_created)
    return NO_REQUIREMENTS if default == as_created else default


def program_bytes(workflow: Workflow, job: Job) -> int:
    """Return about how large the program that runs a job is, which also tells how much work it is to make it."""
    how = job.sandboxing or Sandboxing()
    needs = requirements(workflow, job)
    code = (job.command, job.invocation_script, workflow.attempt(job.id).recovery_script)
    choices = (how.runtime, how.isolation, how.environment, how.image, needs.memory, needs.runtime)
    text_bytes = sum(len(each) for each in (*code, *choices, *how.env, *how.env.values(), *job.parameters) if each)
    data_bytes = sum(map(workflow.data_characters, job.input_user_data_ids))
    paths = 1 + len(job.inputs) + len(job.outputs) + (len(how.env) + len(job.parameters)) // _VARIABLES_PER_PATH
    return text_bytes + data_bytes + BYTES_PER_PATH * paths


def is_idle(workflow: Workflow) -> bool:
    """Return whether no job is claimed, and none can be."""
    can_be_claimed = workflow.counts["ready"] > 0 and not workflow.header.standing.is_canceled
    return not (workflow.active or can_be_claimed)


def count_unsuccessful(workflow: Workflow) -> int:
    """Return how many jobs have ended without success, with those whose failure waits for a decision."""
    return sum(workflow.counts[status] for status in UNSUCCESSFUL_OR_UNDECIDED)


def outdated_jobs(workflow: Workflow) -> list[int]:
    """Return the jobs whose inputs have changed, and all that follow them.

    A job that is claimed, disabled or uninitialized is left out.
    """
    eligible = {job_id for job_id, status in workflow.status.items() if status not in NEVER_INVALIDATED}
    changed = [
        job.id
        for job in workflow.jobs.values()
        if job.id in eligible and workflow.seen_inputs.get(job.id) != workflow.inputs_of(job)
    ]
    return [job_id for job_id in graph.with_descendants(workflow, changed) if job_id in eligible]


def dependencies(workflow: Workflow) -> Iterator[tuple[Job, Job]]:
    """Yield each job with each job that it depends on, once however many reasons join the two."""
    for job in workflow.jobs.values():
        for before in dict.fromkeys(workflow.upstream(job.id)):
            yield job, workflow.jobs[before]


def uses(workflow: Workflow, kind: str) -> Iterator[Use]:
    """Yield each file, or each piece of user data, with every pair of a job that writes it and one that reads it.

    None stands in where no job writes it, or none reads it. An item that no job uses at all is left out.
    """
    for item in workflow.records[kind].values():
        producer_ids = workflow.links.producers.get(item.id, [])
        consumer_ids = workflow.links.consumers.get(item.id, [])
        if not (producer_ids or consumer_ids):
            continue
        consumers = _jobs_or_none(workflow, consumer_ids)
        for producer in _jobs_or_none(workflow, producer_ids):
            for consumer in consumers:
                yield item, producer, consumer


def _jobs_or_none(workflow: Workflow, ids: list[int]) -> list[Job | None]:
    if not ids:
        return [None]
    return [workflow.jobs[each] for each in first_in_order(ids, len(ids))]


def required_files(workflow: Workflow) -> list[int]:
    """Return the ids of the files that should exist by now."""
    return [file.id for file in _items_due(workflow, "files")]


def missing_user_data(workflow: Workflow) -> list[int]:
    """Return the ids of the user data that should have a value by now and has none."""
    return [item.id for item in _items_due(workflow, "user_data") if item.data is None]


def _items_due(workflow: Workflow, kind: str) -> Iterator[Any]:
    """Yield the inputs that no job writes, and the outputs of the jobs that have completed."""
    for item in workflow.records[kind].values():
        producers = workflow.links.producers.get(item.id, ())
        comes_from_outside = not producers and item.id in workflow.links.consumers
        if comes_from_outside or any(workflow.status[each] == "completed" for each in producers):
            yield item


def file_with_content(workflow: Workflow, name: str) -> File | None:
    """Return the first file of this name whose bytes Vulcan has."""
    files: Collection[File] = workflow.records["files"].values()
    for file in files:
        if file.name == name and file.content:
            return file
    return None


def latest_results(workflow: Workflow) -> Collection[Result]:
    """Return the latest result of each job that has any."""
    return {result.job_id: result for result in workflow.records["results"].values()}.values()


def demand_of_ready_jobs(workflow: Workflow, scheduler_id: int | None) -> Demand:
    """Return what the ready jobs need: all of them, or those of one scheduler."""
    jobs_with: Counter[Requirements] = Counter()
    for job_id in workflow.ready():
        job = workflow.jobs[job_id]
        if scheduler_id is None or job.scheduler_id == scheduler_id:
            jobs_with[requirements(workflow, job)] += 1
    return Demand(
        num_jobs=jobs_with.total(),
        num_cpus=sum(needs.num_cpus * count for needs, count in jobs_with.items()),
        num_gpus=sum(needs.num_gpus * count for needs, count in jobs_with.items()),
        memory_gb=sum(units.size_bytes(needs.memory) * count for needs, count in jobs_with.items()) / units.GIB,
        max_num_nodes=max((needs.num_nodes for needs in jobs_with), default=0),
        max_runtime=max((needs.runtime for needs in jobs_with), key=units.seconds, default="PT0S"),
    )
