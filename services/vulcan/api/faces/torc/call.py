"""One request to this face: its values, and the workflow or record that it is about."""

import re
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, TypeVar, cast

from vulcan.api.core.context import Context, context_of
from vulcan.api.core.workflow_bodies import RequestBody
from vulcan.api.http import inputs
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import identify
from vulcan.api.http.inputs import HttpRequest
from vulcan_events.log.errors import NotFound
from vulcan_events.log.workflows import Effort
from vulcan_events.workflow import Workflow, facts
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.errors import Missing, Taken, TooManyShares
from vulcan_events.workflow.records import IDS_PER_WORKFLOW, require_shallow
from vulcan_events.workflow.state import missing_record

T = TypeVar("T")
U = TypeVar("U")
Handler = Callable[["Call"], Awaitable[object]]
_INTEGER = re.compile(r"-?[0-9]{1,19}")


class Call:
    """One request. A value may be in its path, its query or its body, since the two forms of a route differ in that."""

    def __init__(self, request: HttpRequest, sent: RequestBody) -> None:
        self.request = request
        self.context: Context = context_of(request)
        self.caller = identify(request)
        # This is the decoded JSON, for as long as the handler runs.
        self.body: Any = None
        self._sent = sent

    async def answer(self, handle: Handler) -> object:
        """Decode the body, and return what the handler makes of the request. A command's refusal gets its status."""
        if not self._sent.is_empty:
            self.body = await self.run(partial(_decoded, self._sent))
        try:
            return await handle(self)
        except Missing as error:
            raise NotFound(str(error)) from None
        except Taken as error:
            raise ApiError(409, str(error)) from None
        except TooManyShares as error:
            raise ApiError(429, str(error)) from None
        finally:
            # The answer may take long to send, and must not keep a large body in memory.
            self.body = None

    async def run(self, work: Callable[[], T]) -> T:
        """Do work that grows with the body: in a thread if the body is large, and otherwise at once."""
        return await self._sent.run(self.caller.tenant, work)

    @property
    def is_patch(self) -> bool:
        return self.request.method == "PATCH"

    @property
    def fields(self) -> dict[str, Any]:
        """The body, which must be a JSON object or absent."""
        if self.body is None:
            return {}
        if not isinstance(self.body, dict):
            raise BadRequest("the body must be a JSON object")
        return self.body

    def text(self, name: str) -> str | None:
        """Return a value from the path, or else from the query, or else from the body. An empty one is None."""
        given = self.request.path_params.get(name)
        if not given:
            given = self.request.query_params.get(name)
        if not given and isinstance(self.body, dict):
            given = self.body.get(name)
        if isinstance(given, dict | list):
            raise BadRequest(f"{name} must be a single value")
        return None if given in (None, "") else str(given)

    def optional_number(self, name: str) -> int | None:
        """Return a value as a 64-bit integer, or None if it is not given."""
        text = self.text(name)
        if text is None:
            return None
        if not _INTEGER.fullmatch(text) or abs(int(text)) >= 2**63:
            raise BadRequest(f"{name} must be a 64-bit integer")
        return int(text)

    def number(self, name: str, default: int | None = None) -> int:
        """Return a value as a 64-bit integer. Without a default, it is required."""
        given = self.optional_number(name)
        if given is not None:
            return given
        if default is None:
            raise BadRequest(f"{name} is required")
        return default

    def flag(self, name: str) -> bool:
        """Return a value as a boolean, which is false if it is not given."""
        return inputs.truth(name, self.text(name) or "")

    async def read(self, workflow_id: int | None = None) -> Workflow:
        """Return the workflow for a quick look. It changes in place, so use it before the next await."""
        return await self.context.workflows.read(self.caller, self._given_or_in_path(workflow_id))

    async def look(self, look: Callable[[Workflow], T], workflow_id: int | None = None) -> T:
        """Return what `look` makes of the workflow. It may go through all of it."""
        return await self.context.workflows.look(self.caller, self._given_or_in_path(workflow_id), look)

    async def change(
        self,
        fact_type: type[facts.Edited],
        work: Callable[[Draft], T],
        show: Callable[[Workflow, T], U],
        workflow_id: int | None = None,
        effort: Effort = Effort.BY_SIZE,
    ) -> U:
        """Record what `work` writes to a draft, and return what `show` makes of the workflow and of work's result.

        `work` runs after the check of access. So a value that is parsed inside it gets a 403 or 404 before a 400.
        """
        if self._sent.is_large:
            effort = Effort.LONG
        return await self.context.workflows.change(
            self.caller, self._given_or_in_path(workflow_id), fact_type, work, show, effort
        )

    async def read_record(self, kind: str) -> tuple[Workflow, Any]:
        """Return the record whose id is in the path, after its workflow, which is for a quick look as with `read`."""
        record_id = self.number("id")
        try:
            workflow = await self.read(record_id // IDS_PER_WORKFLOW)
        except NotFound:
            raise missing_record(kind, record_id) from None
        return workflow, workflow.find(kind, record_id)

    async def change_record(
        self,
        kind: str,
        fact_type: type[facts.Edited],
        work: Callable[[Draft, Any], T],
        show: Callable[[Workflow, T], U],
        effort: Effort = Effort.BY_SIZE,
    ) -> U:
        """Do as `change` does, and also give `work` the record whose id is in the path."""
        record_id = self.number("id")

        def on_record(draft: Draft) -> T:
            return work(draft, draft.workflow.find(kind, record_id))

        try:
            return await self.change(fact_type, on_record, show, record_id // IDS_PER_WORKFLOW, effort)
        except NotFound:
            raise missing_record(kind, record_id) from None

    def _given_or_in_path(self, workflow_id: int | None) -> int:
        return self.number("id") if workflow_id is None else workflow_id


def _decoded(sent: RequestBody) -> Any:
    body = sent.decode(cast(type[Any], Any))
    try:
        require_shallow(body)
    except ValueError as error:
        raise BadRequest(f"invalid JSON: {error}") from None
    return body
