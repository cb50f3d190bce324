"""The routes about the server itself."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from litestar import Response, get
from msgspec import Struct
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from vulcan.api import openapi
from vulcan.api.inputs import HttpRequest
from vulcan.api.openapi import Contract
from vulcan_events.log.errors import LogUnavailable
from vulcan_projections.database import ViewsUnavailable

_OK = "ok"
# Each gives what is wrong with a part, or "".
Checks = Mapping[str, Callable[[], Awaitable[str]]]


class Health(Struct):
    status: str


class Readiness(Struct, omit_defaults=True):
    status: str
    # For `log`, `views` and `backends`: "ok", or what is wrong.
    checks: dict[str, str]
    error: str = ""


async def _run(check: Callable[[], Awaitable[str]]) -> str:
    try:
        return await check() or _OK
    except (LogUnavailable, ViewsUnavailable) as error:
        return str(error)


@get("/healthz", contract=Contract({200: Health}))
async def health() -> Health:
    """Whether the process is up."""
    return Health(_OK)


@get("/readyz", contract=Contract({200: Readiness, 503: Readiness}))
async def readiness(request: HttpRequest) -> Response[Readiness]:
    """Whether the parts that this process needs are usable: the log, the views, a backend."""
    wanted: Checks = request.app.state.checks
    checks = dict(zip(wanted, await asyncio.gather(*map(_run, wanted.values())), strict=True))
    if problems := [text for text in checks.values() if text != _OK]:
        return Response(Readiness("unavailable", checks, problems[0]), status_code=503, headers={"Retry-After": "1"})
    return Response(Readiness(_OK, checks))


@get("/metrics", contract=Contract({200: "text/plain"}))
async def metrics() -> Response[bytes]:
    """Prometheus metrics."""
    return Response(generate_latest(), headers={"content-type": CONTENT_TYPE_PLAIN_0_0_4})


@get("/openapi.json", contract=Contract({200: dict[str, Any]}))
async def openapi_document(request: HttpRequest) -> dict[str, Any]:
    """This document."""
    return openapi.document(request.app.routes)


ROUTES = [health, readiness, metrics, openapi_document]
