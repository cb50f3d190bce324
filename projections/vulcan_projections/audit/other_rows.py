"""Compares the rows of sandboxes, services and workflows with the fold of the log up to the sequence `applied`."""

from vulcan_events import workflow
from vulcan_events.workflow import Workflow, facts
from vulcan_projections.audit.histories import Histories, name_of
from vulcan_projections.views import Views

_LISTINGS_MADE_BY = "SELECT tenant, id FROM @listings WHERE kind = $1 AND sequence <= $2"
_TENANTS_WITH_WORKFLOWS = "SELECT DISTINCT tenant FROM @workflows"

# The key is a tenant and a workflow's id.
_Headers = dict[tuple[str, int], facts.Header]


async def check_listings(views: Views, histories: Histories, applied: int) -> list[str]:
    """Return the findings on sandboxes and services. A row that has moved on since is left for the next audit."""
    found = []
    for view in (views.sandboxes, views.services):
        kind = view.kind.name
        logged = histories.others[kind]
        viewed = {(tenant, id_) for tenant, id_ in await views.database.fetch(_LISTINGS_MADE_BY, kind, applied)}
        for key in logged.keys() | viewed:
            try:
                row = await view.get(*key)
            except ValueError:
                # A row that cannot be read counts as missing.
                row = None
            if row and row.known.sequence > applied:
                continue
            if row is None or row.state != logged.get(key):
                found.append(f"{name_of(kind, *key)}: its row is missing, or is not the fold of its events")
    return found


async def check_workflows(views: Views, histories: Histories, applied: int) -> list[str]:
    """Return the findings on workflows. A row does not say how far it is, so there are none if the views have moved."""
    logged: _Headers = {
        (state.tenant, state.id): state.header
        for state in histories.others[workflow.KIND.name].values()
        if isinstance(state, Workflow) and not state.deleted
    }
    viewed = await _viewed_headers(views)
    await views.events_applied.reload()
    if views.events_applied.sequence != applied:
        return []
    return [
        f"{name_of(workflow.KIND.name, *key)}: its row is not the fold of its events"
        for key in logged.keys() | viewed.keys()
        if logged.get(key) != viewed.get(key)
    ]


async def _viewed_headers(views: Views) -> _Headers:
    headers: _Headers = {}
    for (tenant,) in await views.database.fetch(_TENANTS_WITH_WORKFLOWS):
        for listed in await views.workflows.of(tenant):
            headers[tenant, listed.id] = listed.header
    return headers
