"""Declares this face's many small routes, most of which have two forms."""

from collections.abc import Callable
from typing import Any, cast

from litestar import route
from litestar.handlers import HTTPRouteHandler
from litestar.types import ASGIApp

from vulcan.api.core.workflow_bodies import RequestBody
from vulcan.api.faces.torc.call import Call, Handler
from vulcan.api.http.identity import Access
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan.api.http.streaming import as_json

BASE = "/torc-service/v1"
# This is the `answer` of a route that answers with a plain list.
LIST_OF_OBJECTS = list[dict[str, Any]]


class Routes(list[HTTPRouteHandler]):
    """The routes of one module."""

    def add(
        self,
        *forms: str,
        body: object = None,
        query: tuple[str, ...] = (),
        answer: object = dict[str, Any],
        name: str = "",
        summary: str = "",
    ) -> Callable[[Handler], Handler]:
        """Return a decorator that serves a handler at each of the forms, which are written `METHOD /path`.

        The handler returns what to answer as JSON, or an ASGI app. The keywords only describe the route in
        /openapi.json, where its name and its summary are otherwise the handler's own name and docstring.
        """

        def register(handle: Handler) -> Handler:
            contract = Contract({200: answer}, body, [Parameter(each, str, "") for each in query])
            for number, form in enumerate(forms, 1):
                endpoint = _endpoint(handle)
                endpoint.__doc__ = summary or handle.__doc__
                endpoint.__name__ = f"torc_{name or handle.__name__}"
                if number > 1:
                    endpoint.__name__ += f"_{number}"
                self.append(_route(form, contract)(endpoint))
            return handle

        return register


def _route(form: str, contract: Contract) -> Callable[[Any], HTTPRouteHandler]:
    method, path = form.split()
    # Every value in a path is taken as text, so that `Call` can say what is wrong with it.
    typed_path = path.replace("}", ":str}")
    return route(
        BASE + typed_path, http_method=cast(Any, method), status_code=200, access=Access.USER, contract=contract
    )


def _endpoint(handle: Handler) -> Any:
    """Return a new function that Litestar can call for one form of a route."""

    async def endpoint(request: HttpRequest) -> ASGIApp:
        if request.method == "GET":
            sent = RequestBody(request, b"")
        else:
            sent = await RequestBody.of(request)
        call = Call(request, sent)
        if sent.is_large:
            async with call.context.workflows.turn_for_large_input(call.caller.tenant):
                answer = await call.answer(handle)
        else:
            answer = await call.answer(handle)
        if callable(answer):
            return cast(ASGIApp, answer)
        return as_json(200, answer)

    return endpoint
