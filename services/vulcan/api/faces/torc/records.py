"""Create, read, list, update and delete, for every kind of record from one table."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple, cast

from msgspec.structs import asdict, replace

from vulcan.api.faces.torc import forms, listing
from vulcan.api.faces.torc.routing import Call, Routes, converted, find, job_status
from vulcan.api.http.errors import BadRequest
from vulcan_events.aggregate import Refused
from vulcan_events.log.workflows import Effort, its_result
from vulcan_events.workflow import Workflow, facts, graph
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import RECORDS, Job, Record

ROUTES = Routes()
# Makes a test of records from a filter's name.
Filter = Callable[[Call, Workflow, str], Callable[[Any], object]]
_LINKS = tuple(field for field in RECORDS["jobs"].references if field.endswith("_ids"))


def _by_field(call: Call, _: Workflow, name: str) -> Callable[[Any], object]:
    wanted = call.text(name) or ""
    return lambda record: listing.matches(getattr(record, name), wanted, name)


def _of_job(field: str) -> Filter:
    """Those that a job refers to."""

    def make(call: Call, workflow: Workflow, name: str) -> Callable[[Any], object]:
        ids = getattr(workflow.jobs.get(call.number(name)), field, ())
        wanted = set(ids) if isinstance(ids, tuple) else {ids}
        return lambda record: record.id in wanted

    return make


def _by_number(test: Callable[[Workflow, Any, int], object]) -> Filter:
    return lambda call, workflow, name: partial(
        lambda number, record: test(workflow, record, number), call.number(name)
    )


def _by_status(call: Call, workflow: Workflow, name: str) -> Callable[[Any], object]:
    wanted = job_status(call.text(name))
    return lambda record: (workflow.status[record.id] if isinstance(record, Job) else record.status) == wanted


def _inside(field: str, key: str) -> Filter:
    return lambda call, _, name: (
        lambda r: isinstance(held := getattr(r, field), dict) and str(held.get(key)) == call.text(name)
    )


def _after_job(call: Call, workflow: Workflow, name: str) -> Callable[[Any], object]:
    dependents = set(workflow.downstream(call.number(name)))
    return lambda job: job.id in dependents


def _is_on_node(workflow: Workflow, job: Job, node_id: int) -> bool:
    return job.id in workflow.active and workflow.attempt(job.id).compute_node_id == node_id


def _plain(names: str) -> dict[str, Filter]:
    return dict.fromkeys(names.split(), _by_field)


_FILTERS: dict[str, dict[str, Filter]] = {
    "jobs": _plain("name")
    | {
        "status": _by_status,
        "needs_file_id": _by_number(lambda _, job, file_id: file_id in job.input_file_ids),
        "upstream_job_id": _after_job,
        "active_compute_node_id": _by_number(_is_on_node),
    },
    "files": _plain("name path")
    | {
        "produced_by_job_id": _of_job("output_file_ids"),
        "is_output": lambda call, workflow, name: lambda file: (file.id in workflow.links.producers) == call.flag(name),
    },
    "user_data": _plain("name is_ephemeral")
    | {"consumer_job_id": _of_job("input_user_data_ids"), "producer_job_id": _of_job("output_user_data_ids")},
    "events": {
        "category": _inside("data", "category"),
        "after_timestamp": _by_number(lambda _, note, after: note.timestamp > after),
    },
    "resource_requirements": _plain("name memory num_cpus num_gpus num_nodes runtime")
    | {"job_id": _of_job("resource_requirements_id")},
    "results": _plain("job_id run_id return_code compute_node_id") | {"status": _by_status},
    "compute_nodes": _plain("hostname is_active") | {"scheduled_compute_node_id": _inside("scheduler", "scheduler_id")},
    "scheduled_compute_nodes": _plain("scheduler_id scheduler_config_id status"),
    "local_schedulers": _plain("name memory num_cpus"),
    "slurm_schedulers": _plain("name account"),
    "slurm_stats": _plain("job_id run_id attempt_id"),
    "failure_handlers": _plain("name"),
    "ro_crate_entities": _plain("entity_id entity_type file_id"),
}


def _workflow_id(call: Call) -> int:
    return call.number("id" if "id" in call.request.path_params else "workflow_id")


def _listed(call: Call, workflow: Workflow, kind: str) -> Collection[Record]:
    found: Collection[Any] = workflow.records[kind].values()
    if kind == "results" and not (call.flag("all_runs") or call.text("run_id")):
        found = {each.job_id: each for each in found}.values()
    for name, make in _FILTERS[kind].items():
        if call.request.query_params.get(name):
            found = list(filter(make(call, workflow, name), found))
    return found


def _is_disabled(given: dict[str, Any]) -> bool:
    return given.get("status") is not None and job_status(given["status"]) == "disabled"


def _add(draft: Draft, kind: str, record: Record, *, is_disabled: bool) -> Record:
    added = draft.add(kind, record)
    if is_disabled:
        draft.set_status(added.id, "disabled")
    return added


def _link_data(call: Call, draft: Draft, data_id: int) -> None:
    for name, field in (("consumer_job_id", "input_user_data_ids"), ("producer_job_id", "output_user_data_ids")):
        if (job_id := call.optional_number(name)) is not None:
            job = draft.put["jobs"].get(job_id) or find(draft.workflow, "jobs", job_id)
            _update_job(draft, job, replace(job, **{field: (*getattr(job, field), data_id)}), None)


def _update_job(draft: Draft, before: Job, after: Job, status: object) -> None:
    draft.store("jobs", after)
    if status is not None:
        graph.move(draft, after.id, job_status(status))
    # Whether it is ready, and whether there is now a cycle, is for the next initialization to say.
    affected = []
    if (before.depends_on_job_ids, before.inputs) != (after.depends_on_job_ids, after.inputs):
        affected.append(after.id)
    for item in set(before.outputs) ^ set(after.outputs):
        affected += [each for each in draft.workflow.links.consumers.get(item, ()) if each != after.id]
    for job_id in (each for each in affected if draft.status(each) in ("blocked", "ready")):
        draft.set_status(job_id, "uninitialized")


def _updated(call: Call, kind: str, before: Any) -> Any:
    given = call.body
    if kind == "events" and not (
        isinstance(given, dict) and "data" in given and (call.request.method == "PATCH" or "workflow_id" in given)
    ):
        return replace(before, data=given)
    # A job from a list may lack its links, and the client knows nothing of its sandboxing.
    kept = (*_LINKS, "sandboxing") if kind == "jobs" else ("timestamp",) if kind == "events" else ()
    base = {name: value for name, value in asdict(before).items() if call.request.method == "PATCH" or name in kept}
    fields = {name: value for name, value in call.fields.items() if value is not None or name not in kept}
    after = replace(forms.parsed(kind, base | fields), id=before.id)
    return replace(after, content=before.content) if kind == "files" and after.st_mtime == before.st_mtime else after


def _declare(kind: str) -> None:
    shape, noun = RECORDS[kind].shape, RECORDS[kind].noun.lower()
    sortable = {
        *shape.__struct_fields__,
        "workflow_id",
        *(("status", "status_code", "attempt_id") if kind == "jobs" else ()),
    }

    async def create(call: Call) -> object:
        record = await call.run(lambda: forms.parsed(kind, call.fields))

        def work(draft: Draft) -> Record:
            added = _add(draft, kind, record, is_disabled=kind == "jobs" and _is_disabled(call.fields))
            if kind == "user_data":
                _link_data(call, draft, added.id)
            return added

        return await call.change(facts.Edited, work, forms.shown, _workflow_id(call), Effort.ANNOUNCED)

    async def list_(call: Call) -> object:
        def page(workflow: Workflow) -> object:
            found, snapshot = _listed(call, workflow, kind), partial(forms.Snapshot.of, workflow)
            return listing.page(call, found, forms.Snapshot.shown, sortable, snapshot)

        return await call.look(page, _workflow_id(call))

    async def get(call: Call) -> object:
        return forms.shown(*await call.read_record(kind))

    async def update(call: Call) -> object:
        def work(draft: Draft, before: Any) -> Record:
            if (
                isinstance(call.body, dict)
                and call.body.get("workflow_id") not in (None, draft.workflow.id)
                and kind != "events"
            ):
                raise Refused("a record cannot be moved to another workflow")
            after = _updated(call, kind, before)
            if kind == "jobs":
                _update_job(draft, before, after, call.fields.get("status"))
            else:
                # A worker that has written a file notes its time.
                draft.store(
                    kind, after, is_outcome=kind == "files" and (after.name, after.path) == (before.name, before.path)
                )
            return cast(Record, after)

        return await call.change_record(kind, facts.Edited, work, forms.shown)

    async def delete(call: Call) -> object:
        def work(draft: Draft, record: Record) -> object:
            graph.remove(draft, kind, {record.id})
            return forms.shown(draft.workflow, record) | {"message": f"Deleted {noun} {record.id}"}

        return await call.change_record(kind, facts.Edited, work, its_result)

    async def delete_all(call: Call) -> object:
        def work(draft: Draft) -> int:
            graph.remove(draft, kind, set(draft.workflow.records[kind]))
            return len(draft.workflow.records[kind])

        count = await call.change(facts.Edited, work, its_result, _workflow_id(call))
        return {"count": count, "deleted_count": count, "message": f"Deleted {count}"}

    every, one, nested = f"/{kind}", f"/{kind}/{{id}}", f"/workflows/{{id}}/{kind}"
    filters = f"workflow_id {listing.PAGING} {' '.join(_FILTERS[kind])}"
    for handle, verb, paths, options in (
        (create, "create", (f"POST {every}", f"POST {nested}"), {"body": shape, "query": "workflow_id"}),
        (list_, "list", (f"GET {every}", f"GET {nested}"), {"query": filters}),
        (delete_all, "delete_all", (f"DELETE {every}", f"DELETE {nested}"), {"query": "workflow_id"}),
        (get, "get", (f"GET {one}",), {}),
        (update, "update", (f"PUT {one}", f"PATCH {one}"), {"body": shape}),
        (delete, "delete", (f"DELETE {one}",), {}),
    ):
        handle.__doc__ = f"{verb.replace('_', ' ').capitalize()}: {noun}."
        ROUTES.add(*paths, name=f"{verb}_{kind}", **options)(handle)


for _kind in _FILTERS:
    _declare(_kind)


class _Bulk(NamedTuple):
    workflow_id: int
    jobs: list[Job]
    # The positions of the jobs that start disabled.
    disabled: set[int]


def _parse_bulk(call: Call) -> _Bulk | None:
    """Take each job out of the body as it is parsed, so that the two forms are not both held."""
    given = converted(call.fields.pop("jobs", None), list[Any], "jobs: ")
    if not given:
        return None
    first = converted(given[0], dict[str, Any], "jobs[0]: ")
    bulk, names = _Bulk(converted(first.get("workflow_id"), int, "jobs[0].workflow_id: "), [], set()), set[str]()
    given.reverse()
    for at in range(len(given)):
        fields = converted(given.pop(), dict[str, Any], f"jobs[{at}]: ")
        name = fields.get("name")
        job = forms.parsed(
            "jobs", fields, f"jobs[{at}] ({name[:80]!r}): " if isinstance(name, str) else f"jobs[{at}]: "
        )
        if fields.get("workflow_id") != bulk.workflow_id:
            raise BadRequest("all jobs must have the same workflow_id")
        if job.name in names:
            raise Refused(f"Job {job.name!r}: name: it is a duplicate")
        if _is_disabled(fields):
            bulk.disabled.add(at)
        names.add(job.name)
        bulk.jobs.append(job)
    return bulk


@ROUTES.add("POST /bulk_jobs", body=dict[str, list[Job]])
async def create_jobs_in_bulk(call: Call) -> object:
    """Create many jobs of one workflow: all of them, or none."""
    bulk = await call.run(partial(_parse_bulk, call))
    if bulk is None:
        return {"jobs": []}

    def work(draft: Draft) -> list[Record]:
        return [_add(draft, "jobs", job, is_disabled=at in bulk.disabled) for at, job in enumerate(bulk.jobs)]

    return {"jobs": await call.change(facts.Edited, work, forms.all_shown, bulk.workflow_id, Effort.ANNOUNCED)}
