"""The OpenAPI document, from the routes and the very types that they parse and render.

Litestar derives one from handlers' signatures, but ours read their own bodies and queries.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from importlib import metadata
from typing import Any

import msgspec
from litestar.handlers import HTTPRouteHandler
from litestar.routes import BaseRoute, HTTPRoute

from vulcan.api.http.envelopes import envelope_for
from vulcan.api.http.identity import Access

JSON, BYTES = "application/json", "application/octet-stream"
EVENT_STREAM = "text/event-stream"
_SCHEMES = {
    "bearer": {"type": "http", "scheme": "bearer", "description": "An API key, or a single-use JWT."},
    "basic": {"type": "http", "scheme": "basic"},
    "certificate": {"type": "mutualTLS"},
}


class ServerSentEvent(msgspec.Struct):
    data: str
    event: str = "message"
    id: str = ""


@dataclass(frozen=True)
class Parameter:
    name: str
    shape: object
    description: str
    place: str = "query"


@dataclass(frozen=True)
class Contract:
    """A handler's `contract`. A body is a type, None, a media type that is not JSON, or types by media type."""

    responses: Mapping[int, object]
    body: object = None
    parameters: Iterable[Parameter] = field(default=())


TENANT = Parameter("X-Tenant-ID", str, "Without authentication, the caller's tenant; `default` if absent.", "header")


def document(routes: Iterable[BaseRoute]) -> dict[str, Any]:
    shapes: list[object] = []
    slots: list[dict[str, Any]] = []

    def schema(shape: object) -> dict[str, Any]:
        """Filled in below, when msgspec has seen every type."""
        shapes.append(shape)
        slots.append({})
        return slots[-1]

    def content(shape: object) -> dict[str, Any]:
        if shape is None or isinstance(shape, dict):
            return {media: {} if each is bytes else {"schema": schema(each)} for media, each in (shape or {}).items()}
        if shape == EVENT_STREAM:
            return {EVENT_STREAM: {"schema": schema(ServerSentEvent)}}
        return {shape: {"schema": {"type": "string"}}} if isinstance(shape, str) else {JSON: {"schema": schema(shape)}}

    def operation(route: BaseRoute, handler: HTTPRouteHandler) -> dict[str, Any]:
        contract, public = handler.opt["contract"], handler.opt["access"] in (Access.PUBLIC, Access.OWN_CHECK)
        in_path = [Parameter(each, str, "", "path") for each in route.path_parameters]
        parameters = [*in_path, *contract.parameters, *([] if public else [TENANT])]
        responses = {
            str(status): {"description": HTTPStatus(status).phrase, "content": content(shape)}
            for status, shape in contract.responses.items()
        }
        return {
            "operationId": handler.handler_name,
            "summary": " ".join((handler.fn.__doc__ or "").split()),
            "deprecated": "sunset" in handler.opt,
            "security": [] if public else [*({name: []} for name in _SCHEMES), {}],
            "parameters": [
                {"name": p.name, "in": p.place, "required": p.place == "path", "schema": schema(p.shape)}
                | ({"description": p.description} if p.description else {})
                for p in parameters
            ],
            "responses": responses
            | {"default": {"description": "An error", "content": content(envelope_for(route.path).shape)}},
        } | ({"requestBody": {"required": True, "content": content(contract.body)}} if contract.body else {})

    paths: dict[str, dict[str, Any]] = {}
    for route in routes:
        # OpenAPI has no words for a proxy or a WebSocket, and no use for the dashboard's files.
        for handler in route.route_handlers if isinstance(route, HTTPRoute) else ():
            for method in handler.http_methods - {"OPTIONS"} if handler.opt.get("contract") else ():
                paths.setdefault(route.path_format, {})[method.lower()] = operation(route, handler)
    schemas, components = msgspec.json.schema_components(shapes, ref_template="#/components/schemas/{name}")
    for slot, filled in zip(slots, schemas, strict=True):
        slot.update(filled)
    return {
        "openapi": "3.1.0",
        "info": {"title": "Vulcan", "version": metadata.version("vulcan-engine")},
        "paths": paths,
        "components": {"schemas": components, "securitySchemes": _SCHEMES},
    }
