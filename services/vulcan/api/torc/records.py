"""Create, read, list, update and delete, for every kind of record from one table."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import msgspec
from msgspec.structs import replace

from vulcan.api.errors import BadRequest
from vulcan.api.torc import forms, listing
from vulcan.api.torc.routing import Call, Routes, converted, find, job_status
from vulcan_events.aggregate import Refused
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


def _is_on_node(workflow: Workflow, job: Job, node_id: int) -> bool:
    return job.id in workflow.active and workflow.attempt(job.id).compute_node_id == node_id


def _plain(names: str) -> dict[str, Filter]:
    return dict.fromkeys(names.split(), _by_field)


_FILTERS: dict[str, dict[str, Filter]] = {
    "jobs": _plain("name")
    | {
        "status": _by_status,
        "needs_file_id": _by_number(lambda _, job, file_id: file_id in job.input_file_ids),
        "upstream_job_id": _by_number(lambda workflow, job, job_id: job_id in workflow.upstream(job.id)),
        "active_compute_node_id": _by_number(_is_on_node),
    },
    "files": _plain("name path")
    | {
        "produced_by_job_id": _of_job("output_file_ids"),
        "is_output": lambda call, workflow, name: lambda file: bool(workflow.producers.get(file.id)) == call.flag(name),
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


def _listed(call: Call, workflow: Workflow, kind: str) -> Iterable[Record]:
    found: Iterable[Any] = workflow.records[kind].values()
    if kind == "results" and not (call.flag("all_runs") or call.text("run_id")):
        found = {each.job_id: each for each in found}.values()
    for name, make in _FILTERS[kind].items():
        if call.request.query_params.get(name):
            found = filter(make(call, workflow, name), found)
    return found


def add(draft: Draft, kind: str, record: Record, given: dict[str, Any]) -> int:
    record_id = draft.add(kind, record).id
    if kind == "jobs" and given.get("status") is not None and job_status(given["status"]) == "disabled":
        draft.set_status(record_id, "disabled")
    return record_id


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
    affected = [after.id] * ((before.depends_on_job_ids, before.inputs) != (after.depends_on_job_ids, after.inputs))
    for item in set(before.outputs) ^ set(after.outputs):
        affected += [each for each in draft.workflow.consumers.get(item, ()) if each != after.id]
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
    base = {
        name: value
        for name, value in msgspec.json.decode(msgspec.json.encode(before)).items()
        if call.request.method == "PATCH" or name in kept
    }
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
        record = forms.parsed(kind, call.fields)

        def work(draft: Draft) -> int:
            record_id = add(draft, kind, record, call.fields)
            if kind == "user_data":
                _link_data(call, draft, record_id)
            return record_id

        workflow, record_id = await call.change(facts.Edited, work, _workflow_id(call))
        return forms.shown(workflow, workflow.records[kind][record_id])

    async def list_(call: Call) -> object:
        workflow = await call.read(_workflow_id(call))
        return listing.page(call, _listed(call, workflow, kind), partial(forms.shown, workflow), sortable)

    async def get(call: Call) -> object:
        return forms.shown(*await call.read_record(kind))

    async def update(call: Call) -> object:
        def work(draft: Draft, before: Any) -> int:
            if (
                isinstance(call.body, dict)
                and call.body.get("workflow_id") not in (None, draft.workflow.id)
                and kind != "events"
            ):
                raise Refused("a record cannot be moved to another workflow")
            after = _updated(call, kind, before)
            _update_job(draft, before, after, call.fields.get("status")) if kind == "jobs" else draft.store(kind, after)
            return int(after.id)

        workflow, record_id = await call.change_record(kind, facts.Edited, work)
        return forms.shown(workflow, workflow.records[kind][record_id])

    async def delete(call: Call) -> object:
        def work(draft: Draft, record: Record) -> object:
            graph.remove(draft, kind, {record.id})
            return forms.shown(draft.workflow, record) | {"message": f"Deleted {noun} {record.id}"}

        return (await call.change_record(kind, facts.Edited, work))[1]

    async def delete_all(call: Call) -> object:
        def work(draft: Draft) -> int:
            graph.remove(draft, kind, set(draft.workflow.records[kind]))
            return len(draft.workflow.records[kind])

        _, count = await call.change(facts.Edited, work, _workflow_id(call))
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


@ROUTES.add("POST /bulk_jobs", body=dict[str, list[Job]])
async def create_jobs_in_bulk(call: Call) -> object:
    """Create many jobs of one workflow: all of them, or none."""
    given = converted(call.fields.get("jobs"), list[dict[str, Any]], "jobs: ")
    if not given:
        return {"jobs": []}
    workflow_id = converted(given[0].get("workflow_id"), int, "jobs[0].workflow_id: ")
    jobs = [forms.parsed("jobs", each, f"jobs[{at}] ({each.get('name')!r:.80}): ") for at, each in enumerate(given)]
    if any(each.get("workflow_id") != workflow_id for each in given):
        raise BadRequest("all jobs must have the same workflow_id")
    [(name, count)] = Counter(job.name for job in jobs).most_common(1)
    if count > 1:
        raise Refused(f"Job {name!r}: name: it is a duplicate")
    workflow, ids = await call.change(
        facts.Edited, lambda draft: [add(draft, "jobs", *each) for each in zip(jobs, given, strict=True)], workflow_id
    )
    return {"jobs": [forms.shown(workflow, workflow.jobs[each]) for each in ids]}
