"""The OpenAPI document, from the routes and the very types that they parse and render.

Litestar derives one from handlers' signatures, but ours read their own bodies and queries.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from importlib import metadata
from typing import Any

import msgspec
from litestar.routes import BaseRoute, HTTPRoute

from vulcan.api.errors import Error

JSON = "application/json"
EVENT_STREAM = "text/event-stream"


@dataclass(frozen=True)
class Parameter:
    name: str
    shape: object
    description: str
    place: str = "query"


@dataclass(frozen=True)
class Contract:
    """A handler's `contract`. A response is a type, or the name of a media type that is not JSON."""

    responses: Mapping[int, object]
    body: object = None
    parameters: Iterable[Parameter] = field(default=())


TENANT = Parameter("X-Tenant-ID", str, "The caller's tenant. The default is `default`.", "header")


def document(routes: Iterable[BaseRoute]) -> dict[str, Any]:
    shapes: list[object] = []
    slots: list[dict[str, Any]] = []

    def schema(shape: object) -> dict[str, Any]:
        """Filled in below, when msgspec has seen every type."""
        shapes.append(shape)
        slots.append({})
        return slots[-1]

    def content(shape: object) -> dict[str, Any]:
        return {shape: {"schema": {"type": "string"}}} if isinstance(shape, str) else {JSON: {"schema": schema(shape)}}

    def operation(route: HTTPRoute, name: str, text: str, contract: Contract) -> dict[str, Any]:
        in_path = [Parameter(each, str, "", "path") for each in route.path_parameters]
        parameters = [*in_path, *contract.parameters, *([TENANT] if route.path.startswith("/v1") else [])]
        responses = {
            str(status): {"description": HTTPStatus(status).phrase, "content": content(shape)}
            for status, shape in contract.responses.items()
        }
        return {
            "operationId": name,
            "summary": " ".join(text.split()),
            "parameters": [
                {"name": p.name, "in": p.place, "required": p.place == "path", "schema": schema(p.shape)}
                | ({"description": p.description} if p.description else {})
                for p in parameters
            ],
            "responses": responses | {"default": {"description": "An error", "content": content(Error)}},
        } | ({"requestBody": {"required": True, "content": content(contract.body)}} if contract.body else {})

    paths: dict[str, dict[str, Any]] = {}
    for route in routes:
        assert isinstance(route, HTTPRoute)
        for handler in route.route_handlers:
            for method in handler.http_methods - {"OPTIONS"}:
                described = operation(route, handler.handler_name, handler.fn.__doc__ or "", handler.opt["contract"])
                paths.setdefault(route.path_format, {})[method.lower()] = described
    schemas, components = msgspec.json.schema_components(shapes, ref_template="#/components/schemas/{name}")
    for slot, filled in zip(slots, schemas, strict=True):
        slot.update(filled)
    return {
        "openapi": "3.1.0",
        "info": {"title": "Vulcan", "version": metadata.version("vulcan-engine")},
        "paths": paths,
        "components": {"schemas": components},
    }
