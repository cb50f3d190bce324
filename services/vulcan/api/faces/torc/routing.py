"""Declaring this face's many small routes, and reading their requests."""

import re
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar, cast

import msgspec
from litestar import route
from litestar.handlers import HTTPRouteHandler
from litestar.types import ASGIApp

from vulcan.api.core.context import Context, context_of
from vulcan.api.core.workflow_bodies import RequestBody
from vulcan.api.http import inputs
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan.api.http.streaming import as_json
from vulcan_events.log.events import NotFound
from vulcan_events.log.workflows import Effort
from vulcan_events.workflow import Workflow, facts
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import IDS_PER_WORKFLOW, RECORDS, STATUSES, JobStatus, require_shallow

T = TypeVar("T")
U = TypeVar("U")
BASE = "/torc-service/v1"
_INTEGER = re.compile(r"-?[0-9]{1,19}")


class Call:
    """One request. A value may be in its path, its query or its body, since the two forms of a route differ in that."""

    def __init__(self, request: HttpRequest, sent: RequestBody) -> None:
        self.request = request
        self.body: Any = None
        self._sent = sent
        self.context: Context = context_of(request)
        self.caller = identify(request)

    async def answer(self, handle: Callable[["Call"], Awaitable[object]]) -> object:
        """Decode the body, and return what the handler makes of the request."""
        if not self._sent.is_empty:
            self.body = await self.run(partial(_decoded, self._sent))
        try:
            return await handle(self)
        finally:
            # The answer may take long to send, and must not keep a large body in memory.
            self.body = None

    async def run(self, work: Callable[[], T]) -> T:
        """Do work that grows with the body."""
        return await self._sent.run(self.caller.tenant, work)

    @property
    def fields(self) -> dict[str, Any]:
        if not isinstance(self.body, dict | None):
            raise BadRequest("the body must be a JSON object")
        return self.body or {}

    def text(self, name: str) -> str | None:
        given = self.request.path_params.get(name) or self.request.query_params.get(name)
        given = self.body.get(name) if not given and isinstance(self.body, dict) else given
        if isinstance(given, dict | list):
            raise BadRequest(f"{name} must be a single value")
        return None if given in (None, "") else str(given)

    def optional_number(self, name: str) -> int | None:
        if (text := self.text(name)) is not None and not (_INTEGER.fullmatch(text) and abs(int(text)) < 2**63):
            raise BadRequest(f"{name} must be a 64-bit integer")
        return None if text is None else int(text)

    def number(self, name: str, default: int | None = None) -> int:
        if (given := self.optional_number(name)) is None and default is None:
            raise BadRequest(f"{name} is required")
        return cast(int, default if given is None else given)

    def flag(self, name: str) -> bool:
        return inputs.truth(name, self.text(name) or "")

    async def read(self, workflow_id: int | None = None) -> Workflow:
        """Return the workflow for a quick look. It changes in place, so use it before the next await."""
        return await self.context.workflows.read(self.caller, self._given_or_in_path(workflow_id))

    async def look(self, look: Callable[[Workflow], T], workflow_id: int | None = None) -> T:
        """Return what `look` makes of the workflow. It may go through all of it."""
        return await self.context.workflows.look(self.caller, self._given_or_in_path(workflow_id), look)

    async def change(
        self,
        kind: type[facts.Edited],
        work: Callable[[Draft], T],
        show: Callable[[Workflow, T], U],
        workflow_id: int | None = None,
        effort: Effort = Effort.BY_SIZE,
    ) -> U:
        """Record what `work` writes to a draft, and return what `show` makes of the workflow and of work's result."""
        effort = Effort.LONG if self._sent.is_large else effort
        return await self.context.workflows.change(
            self.caller, self._given_or_in_path(workflow_id), kind, work, show, effort
        )

    async def read_record(self, kind: str) -> tuple[Workflow, Any]:
        """The one whose id is in the path."""
        record_id = self.number("id")
        try:
            workflow = await self.read(record_id // IDS_PER_WORKFLOW)
        except NotFound:
            raise missing(kind, record_id) from None
        return workflow, find(workflow, kind, record_id)

    async def change_record(
        self,
        kind: str,
        why: type[facts.Edited],
        work: Callable[[Draft, Any], T],
        show: Callable[[Workflow, T], U],
        effort: Effort = Effort.BY_SIZE,
    ) -> U:
        """Like `change`, for the record whose id is in the path."""
        record_id = self.number("id")

        def on_record(draft: Draft) -> T:
            return work(draft, find(draft.workflow, kind, record_id))

        try:
            return await self.change(why, on_record, show, record_id // IDS_PER_WORKFLOW, effort)
        except NotFound:
            raise missing(kind, record_id) from None

    def _given_or_in_path(self, workflow_id: int | None) -> int:
        return self.number("id") if workflow_id is None else workflow_id


def missing(kind: str, record_id: int) -> NotFound:
    return NotFound(f"{RECORDS[kind].noun} {record_id} not found")


def find(workflow: Workflow, kind: str, record_id: int) -> Any:
    if (record := workflow.records[kind].get(record_id)) is None:
        raise missing(kind, record_id)
    return record


def job_status(given: object) -> JobStatus:
    """From its name or its number."""
    text = str(given)[:80].lower() if isinstance(given, str | int) else ""
    if text in STATUSES:
        return text
    if text in map(str, range(len(STATUSES))):
        return STATUSES[int(text)]
    raise BadRequest(f"status must be a number from 0 to {len(STATUSES) - 1}, or one of {', '.join(STATUSES)}")


def converted(given: object, shape: type[T], place: str = "") -> T:
    try:
        return msgspec.convert(given, shape)
    except msgspec.ValidationError as error:
        raise BadRequest(f"invalid request: {place}{str(error).replace('`$.', '`')[:500]}") from None


class Routes(list[HTTPRouteHandler]):
    def add(
        self, *forms: str, body: object = None, query: str = "", answer: object = dict[str, Any], name: str = ""
    ) -> Callable[[Callable[[Call], Awaitable[object]]], Callable[[Call], Awaitable[object]]]:
        """Each form is `METHOD /path`. The handler returns what to answer as JSON, or an ASGI app."""

        def register(handle: Callable[[Call], Awaitable[object]]) -> Callable[[Call], Awaitable[object]]:
            parameters = [Parameter(each, str, "") for each in query.split()]
            for position, form in enumerate(forms):
                method, path = form.split()
                endpoint = _endpoint(handle, f"torc_{name or handle.__name__}{f'_{position + 1}' if position else ''}")
                contract = Contract({200: answer}, body, parameters)
                declare = route(
                    BASE + path.replace("}", ":str}"),
                    http_method=cast(Any, method),
                    status_code=200,
                    access=Access.USER,
                    contract=contract,
                )
                self.append(declare(endpoint))
            return handle

        return register


def _decoded(sent: RequestBody) -> Any:
    body = sent.decode(cast(type[Any], Any))
    try:
        require_shallow(body)
    except ValueError as error:
        raise BadRequest(f"invalid JSON: {error}") from None
    return body


def _endpoint(handle: Callable[[Call], Awaitable[object]], name: str) -> Any:
    async def endpoint(request: HttpRequest) -> ASGIApp:
        sent = RequestBody(request, b"") if request.method == "GET" else await RequestBody.of(request)
        call = Call(request, sent)
        async with call.context.workflows.turn_for_large_input(call.caller.tenant) if sent.is_large else nullcontext():
            answer = await call.answer(handle)
        return cast(ASGIApp, answer) if callable(answer) else as_json(200, answer)

    endpoint.__name__, endpoint.__doc__ = name, handle.__doc__
    return endpoint
