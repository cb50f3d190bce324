"""The query parameters that filter each kind of record's list.

A filter is a function of the request, the workflow and the parameter's name. It reads the parameter, and returns a test
that the wanted records pass.
"""

from collections.abc import Callable, Collection
from typing import Any

from vulcan.api.faces.torc import parsing
from vulcan.api.faces.torc.call import Call
from vulcan_events.workflow import Workflow, queries
from vulcan_events.workflow.records import Job, Record

Test = Callable[[Any], bool]
Filter = Callable[[Call, Workflow, str], Test]


def filtered(call: Call, workflow: Workflow, kind: str) -> Collection[Record]:
    """Return the workflow's records of one kind that pass all the filters in the request's query."""
    found: Collection[Record] = workflow.records[kind].values()
    if kind == "results" and not (call.flag("all_runs") or call.text("run_id")):
        found = queries.latest_results(workflow)
    for parameter, make_test in FILTERS[kind].items():
        if call.request.query_params.get(parameter):
            passes = make_test(call, workflow, parameter)
            found = [record for record in found if passes(record)]
    return found


def matches(value: object, wanted: str, field: str) -> bool:
    """Return whether a field's value passes a filter. Names, paths and descriptions match by part, all else whole."""
    if field in ("name", "description", "path"):
        return wanted in str(value or "")
    if isinstance(value, bool) or field.startswith("is_"):
        return bool(value) == (wanted.lower() in ("true", "1", "yes"))
    return str(value) == wanted


def _same_field(call: Call, _: Workflow, parameter: str) -> Test:
    """Pass the records whose field of the parameter's own name matches."""
    wanted = call.text(parameter) or ""
    return lambda record: matches(getattr(record, parameter), wanted, parameter)


def _job_has_status(call: Call, workflow: Workflow, parameter: str) -> Test:
    wanted = parsing.job_status(call.text(parameter))
    return lambda job: workflow.status[job.id] == wanted


def _job_reads_file(call: Call, _: Workflow, parameter: str) -> Test:
    file_id = call.number(parameter)
    return lambda job: file_id in job.input_file_ids


def _job_depends_on(call: Call, workflow: Workflow, parameter: str) -> Test:
    return _has_id_among(set(workflow.downstream(call.number(parameter))))


def _job_is_active_on_node(call: Call, workflow: Workflow, parameter: str) -> Test:
    node_id = call.number(parameter)
    return lambda job: job.id in workflow.active and workflow.attempt(job.id).compute_node_id == node_id


def _file_is_output(call: Call, workflow: Workflow, parameter: str) -> Test:
    return lambda file: (file.id in workflow.links.producers) == call.flag(parameter)


def _is_input_of_job(call: Call, workflow: Workflow, parameter: str) -> Test:
    job = _named_job(call, workflow, parameter)
    return _has_id_among(set(job.inputs if job else ()))


def _is_output_of_job(call: Call, workflow: Workflow, parameter: str) -> Test:
    job = _named_job(call, workflow, parameter)
    return _has_id_among(set(job.outputs if job else ()))


def _are_requirements_of_job(call: Call, workflow: Workflow, parameter: str) -> Test:
    job = _named_job(call, workflow, parameter)
    return lambda requirements: job is not None and requirements.id == job.resource_requirements_id


def _event_has_category(call: Call, _: Workflow, parameter: str) -> Test:
    wanted = call.text(parameter)
    return lambda event: _has_entry(event.data, "category", wanted)


def _event_is_after(call: Call, _: Workflow, parameter: str) -> Test:
    timestamp = call.number(parameter)
    return lambda event: event.timestamp > timestamp


def _result_has_status(call: Call, _: Workflow, parameter: str) -> Test:
    wanted = parsing.job_status(call.text(parameter))
    return lambda result: result.status == wanted


def _node_was_scheduled_as(call: Call, _: Workflow, parameter: str) -> Test:
    wanted = call.text(parameter)
    return lambda node: _has_entry(node.scheduler, "scheduler_id", wanted)


def _named_job(call: Call, workflow: Workflow, parameter: str) -> Job | None:
    return workflow.jobs.get(call.number(parameter))


def _has_id_among(ids: set[int]) -> Test:
    return lambda record: record.id in ids


def _has_entry(value: object, key: str, wanted: str | None) -> bool:
    """Return whether a free JSON value is an object whose `key` has the wanted value."""
    return isinstance(value, dict) and str(value.get(key)) == wanted


def _same_fields(*names: str) -> dict[str, Filter]:
    return dict.fromkeys(names, _same_field)


# Each kind that is listed here gets the routes of `records.py`.
FILTERS: dict[str, dict[str, Filter]] = {
    "jobs": {
        "name": _same_field,
        "status": _job_has_status,
        "needs_file_id": _job_reads_file,
        "upstream_job_id": _job_depends_on,
        "active_compute_node_id": _job_is_active_on_node,
    },
    "files": {
        **_same_fields("name", "path"),
        "produced_by_job_id": _is_output_of_job,
        "is_output": _file_is_output,
    },
    "user_data": {
        **_same_fields("name", "is_ephemeral"),
        "consumer_job_id": _is_input_of_job,
        "producer_job_id": _is_output_of_job,
    },
    "events": {
        "category": _event_has_category,
        "after_timestamp": _event_is_after,
    },
    "resource_requirements": {
        **_same_fields("name", "memory", "num_cpus", "num_gpus", "num_nodes", "runtime"),
        "job_id": _are_requirements_of_job,
    },
    "results": {
        **_same_fields("job_id", "run_id", "return_code", "compute_node_id"),
        "status": _result_has_status,
    },
    "compute_nodes": {
        **_same_fields("hostname", "is_active"),
        "scheduled_compute_node_id": _node_was_scheduled_as,
    },
    "scheduled_compute_nodes": _same_fields("scheduler_id", "scheduler_config_id", "status"),
    "local_schedulers": _same_fields("name", "memory", "num_cpus"),
    "slurm_schedulers": _same_fields("name", "account"),
    "slurm_stats": _same_fields("job_id", "run_id", "attempt_id"),
    "failure_handlers": _same_fields("name"),
    "ro_crate_entities": _same_fields("entity_id", "entity_type", "file_id"),
}
