"""The routes that create, list, read, update and delete records. Every kind in `FILTERS` gets the same ones."""

from functools import partial
from typing import Any

from msgspec.structs import asdict, replace

from vulcan.api.faces.torc import filters, listing, parsing, rendering
from vulcan.api.faces.torc.call import Call, Handler
from vulcan.api.faces.torc.rendering import Snapshot
from vulcan.api.faces.torc.routing import Routes
from vulcan_events.aggregate import Refused
from vulcan_events.log.workflows import Effort, its_result
from vulcan_events.workflow import Workflow, edits, facts
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import JOB_LINKS, RECORDS, Job, Record, Requirements, UserData

ROUTES = Routes()
# An update leaves these fields as they are unless it gives a value, even if it is a PUT. A job from a list may lack its
# links, and the client knows nothing of its sandboxing.
_STICKY_FIELDS = {"jobs": (*JOB_LINKS, "sandboxing"), "events": ("timestamp",)}


class _Handlers:
    """The handlers of one kind of record."""

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self._noun = RECORDS[kind].noun.lower()
        self._sortable = {*RECORDS[kind].shape.__struct_fields__, "workflow_id"}
        if kind == "jobs":
            self._sortable |= {"status", "status_code", "attempt_id"}

    def declare(self) -> None:
        """Add the kind's routes. Its collection is at `/KIND?workflow_id=` and also at `/workflows/{id}/KIND`."""
        kind = self._kind
        shape = RECORDS[kind].shape
        flat = f"/{kind}"
        nested = f"/workflows/{{id}}/{kind}"
        one = f"/{kind}/{{id}}"
        list_query = ("workflow_id", *listing.PAGING, *filters.FILTERS[kind])
        self._add("Create", self.create, f"POST {flat}", f"POST {nested}", body=shape, query=("workflow_id",))
        self._add("List", self.list_page, f"GET {flat}", f"GET {nested}", query=list_query)
        self._add("Delete all", self.delete_all, f"DELETE {flat}", f"DELETE {nested}", query=("workflow_id",))
        self._add("Get", self.get, f"GET {one}")
        self._add("Update", self.update, f"PUT {one}", f"PATCH {one}", body=shape)
        self._add("Delete", self.delete, f"DELETE {one}")

    def _add(self, verb: str, handle: Handler, *forms: str, body: object = None, query: tuple[str, ...] = ()) -> None:
        name = f"{verb} {self._kind}".lower().replace(" ", "_")
        ROUTES.add(*forms, body=body, query=query, name=name, summary=f"{verb}: {self._noun}.")(handle)

    async def create(self, call: Call) -> object:
        record = await call.run(lambda: parsing.record(self._kind, call.fields))

        def work(draft: Draft) -> Record:
            if isinstance(record, Job):
                return edits.add_job(draft, record, is_disabled=parsing.given_status(call.fields) == "disabled")
            if isinstance(record, UserData):
                consumer_id = call.optional_number("consumer_job_id")
                producer_id = call.optional_number("producer_job_id")
                return edits.add_user_data(draft, record, consumer_id=consumer_id, producer_id=producer_id)
            if isinstance(record, Requirements):
                return edits.add_requirements(draft, record)
            return edits.add(draft, self._kind, record)

        return await call.change(facts.Edited, work, rendering.shown, _workflow_id(call), Effort.ANNOUNCED)

    async def list_page(self, call: Call) -> object:
        def page(workflow: Workflow) -> object:
            found = filters.filtered(call, workflow, self._kind)
            return listing.page(call, found, Snapshot.shown, self._sortable, partial(Snapshot.of, workflow))

        return await call.look(page, _workflow_id(call))

    async def get(self, call: Call) -> object:
        workflow, record = await call.read_record(self._kind)
        return rendering.shown(workflow, record)

    async def update(self, call: Call) -> object:
        def work(draft: Draft, before: Record) -> Record:
            # The body for an event may be its free data, in which a `workflow_id` means nothing.
            if self._kind != "events":
                _require_same_workflow(call, draft.workflow)
            after = _parse_update(call, self._kind, before)
            if isinstance(after, Job):
                return edits.update_job(draft, after, parsing.given_status(call.fields))
            return edits.update(draft, self._kind, after)

        return await call.change_record(self._kind, facts.Edited, work, rendering.shown)

    async def delete(self, call: Call) -> object:
        def work(draft: Draft, record: Record) -> object:
            edits.remove(draft, self._kind, {record.id})
            # It is shown now, while the workflow still has its status.
            return rendering.shown(draft.workflow, record) | {"message": f"Deleted {self._noun} {record.id}"}

        return await call.change_record(self._kind, facts.Edited, work, its_result)

    async def delete_all(self, call: Call) -> object:
        work = partial(edits.remove_all, kind=self._kind)
        count = await call.change(facts.Edited, work, its_result, _workflow_id(call))
        return {"count": count, "deleted_count": count, "message": f"Deleted {count}"}


def _workflow_id(call: Call) -> int:
    """Return the id of the workflow whose collection a request is about, in either form of the route."""
    if "id" in call.request.path_params:
        return call.number("id")
    return call.number("workflow_id")


def _require_same_workflow(call: Call, workflow: Workflow) -> None:
    if isinstance(call.body, dict) and call.body.get("workflow_id") not in (None, workflow.id):
        raise Refused("a record cannot be moved to another workflow")


def _parse_update(call: Call, kind: str, before: Any) -> Any:
    """Return the record that a PUT or a PATCH asks for in the place of `before`."""
    if kind == "events" and not _is_whole_event(call):
        return replace(before, data=call.body)
    sticky = _STICKY_FIELDS.get(kind, ())
    fields = asdict(before) if call.is_patch else {name: getattr(before, name) for name in sticky}
    for name, value in call.fields.items():
        if value is not None or name not in sticky:
            fields[name] = value
    after = replace(parsing.record(kind, fields), id=before.id)
    if isinstance(before, Job):
        return replace(after, parameters=before.parameters)
    return after


def _is_whole_event(call: Call) -> bool:
    """Return whether the body has an event's own fields. The client sends only the new data."""
    if not isinstance(call.body, dict) or "data" not in call.body:
        return False
    return call.is_patch or "workflow_id" in call.body


for _kind in filters.FILTERS:
    _Handlers(_kind).declare()
