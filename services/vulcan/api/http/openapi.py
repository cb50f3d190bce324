"""The OpenAPI document, from the routes and the very types that they parse and render.

Litestar derives a document from the handlers' signatures, but Vulcan's handlers read their own bodies and queries. So
each states a `Contract`, and this module makes the document from those.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from http import HTTPStatus
from importlib import metadata
from typing import Any

import msgspec
from litestar.handlers import HTTPRouteHandler
from litestar.routes import BaseRoute, HTTPRoute

from vulcan.api.http.envelopes import envelope_for
from vulcan.api.http.identity import Access

JSON = "application/json"
BYTES = "application/octet-stream"
EVENT_STREAM = "text/event-stream"
_SECURITY_SCHEMES = {
    "bearer": {"type": "http", "scheme": "bearer", "description": "An API key, or a single-use JWT."},
    "basic": {"type": "http", "scheme": "basic"},
    "certificate": {"type": "mutualTLS"},
}

_Object = dict[str, Any]


class ServerSentEvent(msgspec.Struct):
    data: str
    event: str = "message"
    id: str = ""


@dataclass(frozen=True)
class Parameter:
    """One parameter of a route, in its query unless `place` is "header" or "path"."""

    name: str
    shape: object
    description: str
    place: str = "query"


@dataclass(frozen=True)
class Contract:
    """What a route takes, and what it answers by status. A handler states it as its `contract`.

    The shape of a body is one of these:

    - None, for no body;
    - a type, for JSON;
    - a media type, for anything else;
    - a dictionary of types by media type, in which `bytes` stands for any content.
    """

    responses: Mapping[int, object]
    body: object = None
    parameters: Iterable[Parameter] = ()


TENANT = Parameter("X-Tenant-ID", str, "Without authentication, the caller's tenant; `default` if absent.", "header")


def document(routes: Iterable[BaseRoute]) -> dict[str, Any]:
    """Return the OpenAPI document of the routes that state a contract."""
    schemas = _Schemas()
    paths: dict[str, _Object] = {}
    for route, handler in _described_handlers(routes):
        for method in handler.http_methods - {"OPTIONS"}:
            operations = paths.setdefault(route.path_format, {})
            operations[method.lower()] = _operation(route, handler, schemas)
    components = schemas.fill_in()
    return {
        "openapi": "3.1.0",
        "info": {"title": "Vulcan", "version": metadata.version("vulcan-engine")},
        "paths": paths,
        "components": {"schemas": components, "securitySchemes": _SECURITY_SCHEMES},
    }


class _Schemas:
    """The JSON schemas of one document. msgspec must see all types at once to name them, so they are made last."""

    def __init__(self) -> None:
        self._shapes: list[object] = []
        self._placeholders: list[_Object] = []

    def of(self, shape: object) -> _Object:
        """Return an empty dictionary, which `fill_in` will turn into the schema of a type."""
        placeholder: _Object = {}
        self._shapes.append(shape)
        self._placeholders.append(placeholder)
        return placeholder

    def fill_in(self) -> _Object:
        """Fill in every schema, and return the named components that they refer to."""
        schemas, components = msgspec.json.schema_components(self._shapes, ref_template="#/components/schemas/{name}")
        for placeholder, schema in zip(self._placeholders, schemas, strict=True):
            placeholder.update(schema)
        return components


def _described_handlers(routes: Iterable[BaseRoute]) -> Iterator[tuple[HTTPRoute, HTTPRouteHandler]]:
    # OpenAPI has no words for a proxy or a WebSocket, and no use for the dashboard's files.
    for route in routes:
        if not isinstance(route, HTTPRoute):
            continue
        for handler in route.route_handlers:
            if handler.opt.get("contract"):
                yield route, handler


def _operation(route: HTTPRoute, handler: HTTPRouteHandler, schemas: _Schemas) -> _Object:
    contract: Contract = handler.opt["contract"]
    parameters = [Parameter(name, str, "", "path") for name in route.path_parameters]
    parameters += contract.parameters
    security: list[_Object] = []
    if handler.opt["access"] not in (Access.PUBLIC, Access.OWN_CHECK):
        parameters.append(TENANT)
        security = [{name: []} for name in _SECURITY_SCHEMES]
        # The empty requirement stands for a server whose authentication is off.
        security.append({})
    responses = {
        str(status): {"description": HTTPStatus(status).phrase, "content": _content(shape, schemas)}
        for status, shape in contract.responses.items()
    }
    described_parameters = [_parameter(parameter, schemas) for parameter in parameters]
    responses["default"] = {"description": "An error", "content": _content(envelope_for(route.path).shape, schemas)}
    operation = {
        "operationId": handler.handler_name,
        "summary": " ".join((handler.fn.__doc__ or "").split()),
        "deprecated": "sunset" in handler.opt,
        "security": security,
        "parameters": described_parameters,
        "responses": responses,
    }
    if contract.body:
        operation["requestBody"] = {"required": True, "content": _content(contract.body, schemas)}
    return operation


def _parameter(parameter: Parameter, schemas: _Schemas) -> _Object:
    described = {
        "name": parameter.name,
        "in": parameter.place,
        "required": parameter.place == "path",
        "schema": schemas.of(parameter.shape),
    }
    if parameter.description:
        described["description"] = parameter.description
    return described


def _content(shape: object, schemas: _Schemas) -> _Object:
    """Return the `content` of a request or a response, from any of the shapes that `Contract` allows."""
    if shape is None:
        return {}
    if isinstance(shape, dict):
        return {media_type: _media(each, schemas) for media_type, each in shape.items()}
    if shape == EVENT_STREAM:
        return {EVENT_STREAM: {"schema": schemas.of(ServerSentEvent)}}
    if isinstance(shape, str):
        return {shape: {"schema": {"type": "string"}}}
    return {JSON: {"schema": schemas.of(shape)}}


def _media(shape: object, schemas: _Schemas) -> _Object:
    if shape is bytes:
        return {}
    return {"schema": schemas.of(shape)}
