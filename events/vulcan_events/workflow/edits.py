"""The commands that add, change and remove a workflow's records, with what that means for the statuses of its jobs."""

from collections.abc import Container, Iterable, Iterator

from msgspec.structs import replace

from vulcan_events.workflow import graph
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.errors import Missing
from vulcan_events.workflow.records import File, Job, Record, RemoteWorker, Requirements, UserData, default_requirements
from vulcan_events.workflow.statuses import FINISHED, JobStatus


def add(draft: Draft, kind: str, record: Record) -> Record:
    """Add a record that affects no other, and return it with its id."""
    return draft.add(kind, record)


def add_job(draft: Draft, job: Job, *, is_disabled: bool = False) -> Job:
    """Add a job, which is uninitialized unless it is disabled, and return it with its id."""
    added = draft.add("jobs", job)
    if is_disabled:
        draft.set_status(added.id, "disabled")
    return added


def add_jobs(draft: Draft, jobs: Iterable[Job], disabled_positions: Container[int] = ()) -> list[Job]:
    """Add several jobs, and return them with their ids."""
    return [add_job(draft, job, is_disabled=position in disabled_positions) for position, job in enumerate(jobs)]


def add_user_data(
    draft: Draft, data: UserData, *, consumer_id: int | None = None, producer_id: int | None = None
) -> UserData:
    """Add a piece of user data, perhaps as an input of one job and an output of one, and return it with its id."""
    added = draft.add("user_data", data)
    if consumer_id is not None:
        consumer = _latest_job(draft, consumer_id)
        update_job(draft, replace(consumer, input_user_data_ids=(*consumer.input_user_data_ids, added.id)))
    if producer_id is not None:
        producer = _latest_job(draft, producer_id)
        update_job(draft, replace(producer, output_user_data_ids=(*producer.output_user_data_ids, added.id)))
    return added


def add_requirements(draft: Draft, requirements: Requirements) -> Requirements:
    """Add requirements, and return them with their id.

    If they are named `default`, the unedited ones that the workflow started with go, so that the name finds these.
    """
    as_created = default_requirements(draft.workflow.id)
    is_unedited = draft.workflow.records["resource_requirements"].get(as_created.id) == as_created
    if requirements.name == as_created.name and is_unedited:
        remove(draft, "resource_requirements", {as_created.id})
    return draft.add("resource_requirements", requirements)


def add_remote_workers(draft: Draft, names: Iterable[str]) -> None:
    """Note each of these distinct names that the workflow does not have yet."""
    known = {each.worker for each in draft.workflow.records["remote_workers"].values()}
    for name in names:
        if name not in known:
            draft.add("remote_workers", RemoteWorker(worker=name))


def update(draft: Draft, kind: str, record: Record) -> Record:
    """Put a record in the place of the one with its id, and return it as it is stored."""
    if isinstance(record, Job):
        return update_job(draft, record)
    if isinstance(record, File):
        return _update_file(draft, record)
    return draft.store(kind, record)


def _update_file(draft: Draft, file: File) -> File:
    before: File = draft.workflow.find("files", file.id)
    # With another time of modification, the bytes that Vulcan has are no longer the file's.
    if file.st_mtime == before.st_mtime:
        file = replace(file, content=before.content)
    # A worker that has written a file notes its time, and that must have room even in a full workflow.
    is_outcome = file.name == before.name and file.path == before.path
    return draft.store("files", file, is_outcome=is_outcome)


def update_job(draft: Draft, job: Job, status: JobStatus | None = None) -> Job:
    """Put a job in the place of the one with its id, perhaps move it to a status, and return it.

    A blocked or ready job whose dependencies change becomes uninitialized. Whether it is ready, and whether there is
    now a cycle, is for the next initialization to say.
    """
    before = _latest_job(draft, job.id)
    draft.store("jobs", job)
    if status is not None:
        graph.move(draft, job.id, status)
    for job_id in _with_other_dependencies(draft, before, job):
        if draft.status(job_id) in ("blocked", "ready"):
            draft.set_status(job_id, "uninitialized")
    return job


def _with_other_dependencies(draft: Draft, before: Job, after: Job) -> Iterator[int]:
    """Yield the jobs whose dependencies change when one job is edited."""
    if before.depends_on_job_ids != after.depends_on_job_ids or before.inputs != after.inputs:
        yield after.id
    for item in set(before.outputs) ^ set(after.outputs):
        for consumer_id in draft.workflow.links.consumers.get(item, ()):
            if consumer_id != after.id:
                yield consumer_id


def remove(draft: Draft, kind: str, ids: set[int]) -> None:
    """Delete records, and every reference to them. A job that waited only for what is deleted becomes ready."""
    workflow = draft.workflow
    draft.delete(kind, ids)
    if kind == "jobs":
        affected = {dependent for job_id in ids for dependent in workflow.downstream(job_id)}
    else:
        # These jobs have just lost a reference.
        affected = set(draft.put["jobs"])
    for job_id in affected - ids:
        if draft.status(job_id) == "blocked" and not _still_waits(draft, job_id, ids):
            draft.set_status(job_id, "ready")


def _still_waits(draft: Draft, job_id: int, deleted_ids: set[int]) -> bool:
    workflow = draft.workflow
    for before in workflow.links.upstream(_latest_job(draft, job_id)):
        if before != job_id and before not in deleted_ids and workflow.status[before] not in FINISHED:
            return True
    return False


def remove_all(draft: Draft, kind: str) -> int:
    """Delete every record of a kind, and return how many there were."""
    ids = set(draft.workflow.records[kind])
    remove(draft, kind, ids)
    return len(ids)


def remove_remote_worker(draft: Draft, name: str | None) -> RemoteWorker:
    """Delete the record with a worker's name, and return it. Raises Missing."""
    workers: Iterable[RemoteWorker] = draft.workflow.records["remote_workers"].values()
    for each in workers:
        if each.worker == name:
            draft.delete("remote_workers", [each.id])
            return each
    raise Missing("Remote worker not found")


def _latest_job(draft: Draft, job_id: int) -> Job:
    """Return a job with the edits that the draft already has. Raises Missing."""
    job: Job | None = draft.put["jobs"].get(job_id)
    if job is None:
        job = draft.workflow.find("jobs", job_id)
    return job
