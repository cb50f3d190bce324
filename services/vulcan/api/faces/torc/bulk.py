"""The route that creates many jobs at once."""

from functools import partial
from typing import Any, NamedTuple

from vulcan.api.faces.torc import parsing, rendering
from vulcan.api.faces.torc.call import Call
from vulcan.api.faces.torc.parsing import converted
from vulcan.api.faces.torc.routing import Routes
from vulcan.api.http.errors import BadRequest
from vulcan_events.aggregate import Refused
from vulcan_events.log.workflows import Effort
from vulcan_events.workflow import edits, facts
from vulcan_events.workflow.records import Job

ROUTES = Routes()


class _Bulk(NamedTuple):
    workflow_id: int
    jobs: list[Job]
    disabled_positions: set[int]


@ROUTES.add("POST /bulk_jobs", body=dict[str, list[Job]])
async def create_jobs_in_bulk(call: Call) -> object:
    """Create many jobs of one workflow: all of them, or none."""
    bulk = await call.run(partial(_parse_bulk, call))
    if bulk is None:
        return {"jobs": []}
    work = partial(edits.add_jobs, jobs=bulk.jobs, disabled_positions=bulk.disabled_positions)
    return {"jobs": await call.change(facts.Edited, work, rendering.all_shown, bulk.workflow_id, Effort.ANNOUNCED)}


def _parse_bulk(call: Call) -> _Bulk | None:
    """Return the jobs in the body, or None if it has none.

    Each job is taken out of the body as it is parsed, so that the two forms are not both in memory.
    """
    unparsed = converted(call.fields.pop("jobs", None), list[Any], "jobs: ")
    if not unparsed:
        return None
    first = converted(unparsed[0], dict[str, Any], "jobs[0]: ")
    workflow_id = converted(first.get("workflow_id"), int, "jobs[0].workflow_id: ")
    bulk = _Bulk(workflow_id, jobs=[], disabled_positions=set())
    names: set[str] = set()
    unparsed.reverse()
    for position in range(len(unparsed)):
        fields = converted(unparsed.pop(), dict[str, Any], f"jobs[{position}]: ")
        job = parsing.record("jobs", fields, _place(position, fields.get("name")))
        if fields.get("workflow_id") != workflow_id:
            raise BadRequest("all jobs must have the same workflow_id")
        if job.name in names:
            raise Refused(f"Job {job.name!r}: name: it is a duplicate")
        if parsing.given_status(fields) == "disabled":
            bulk.disabled_positions.add(position)
        names.add(job.name)
        bulk.jobs.append(job)
    return bulk


def _place(position: int, name: object) -> str:
    """Return how an error about one of the jobs starts."""
    if isinstance(name, str):
        return f"jobs[{position}] ({name[:80]!r}): "
    return f"jobs[{position}]: "
