"""The routes for the names of the hosts on which Torc starts its own workers. Vulcan only stores them."""

from functools import partial

from vulcan.api.faces.torc import rendering
from vulcan.api.faces.torc.call import Call
from vulcan.api.faces.torc.parsing import converted
from vulcan.api.faces.torc.routing import LIST_OF_OBJECTS, Routes
from vulcan.api.http.long_json import long_list
from vulcan_events.workflow import edits, facts
from vulcan_events.workflow.records import Name

ROUTES = Routes()


@ROUTES.add("POST /workflows/{id}/remote_workers", body=list[str], answer=LIST_OF_OBJECTS)
async def create_remote_workers(call: Call) -> object:
    """Note the names of workers. One that is already there is not added again."""
    names = await call.run(partial(_distinct_names, call.body))
    work = partial(edits.add_remote_workers, names=names)
    workflow_id = await call.change(facts.Edited, work, lambda workflow, _: workflow.id)
    return long_list({"worker": name, "workflow_id": workflow_id} for name in names)


def _distinct_names(body: object) -> dict[str, None]:
    # A comprehension lets other threads run, which one call of `dict.fromkeys` on a long list would not.
    return {name: None for name in converted(body, list[Name])}  # noqa: C420


@ROUTES.add("GET /workflows/{id}/remote_workers", answer=LIST_OF_OBJECTS)
async def list_remote_workers(call: Call) -> object:
    """List the names that have been noted."""
    return await call.look(lambda workflow: rendering.all_shown(workflow, workflow.records["remote_workers"].values()))


@ROUTES.add("DELETE /workflows/{id}/remote_workers/{worker}")
async def delete_remote_worker(call: Call) -> object:
    """Forget a worker's name."""
    work = partial(edits.remove_remote_worker, name=call.text("worker"))
    return await call.change(facts.Edited, work, rendering.shown)
